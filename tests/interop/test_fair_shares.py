"""Who gives way when callers fill something that all share: strangers first, and then whoever holds the most."""

import contextlib
import json
import os
import select
import shlex
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler

import pytest
from crowd import (
    HOST,
    NOISY,
    QUIET,
    Http2,
    Prover,
    allow_time_for,
    ask,
    assert_shed_politely,
    bearer,
    begin_upload,
    prepare,
    serve,
    start,
    tally,
)

from lab.process import BINARY, Gateway, wait_until
from lab.store import Redis

STREAMS = 80
# A quiet caller has this many streams, or proofs, at once.
SEVERAL = 4
LARGE_BODY = 64 << 10
SMALL_BODY = json.dumps({"note": "x" * 8000})
JSON = {"content-type": "application/json"}
PROOFS = 64


class Holder(BaseHTTPRequestHandler):
    """Notes each path at once, and answers only after `release` is set."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.server.seen.add(self.path)
        self.server.release.wait(30)
        with contextlib.suppress(ConnectionError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")


@pytest.fixture
def holder(site):
    server = serve(site, Holder)
    server.seen, server.release = set(), threading.Event()
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{server.server_port}"
    yield server
    server.release.set()


def await_streams(connections, streams, condition):
    def is_settled():
        for connection in connections:
            connection.read()
        return all(stream.status or stream.is_reset or condition(stream) for stream in streams)

    wait_until(is_settled, "each stream's outcome", 20)


def open_streams(holder, connections, each, name, headers=None):
    """Opens streams, and returns them once each has reached the backend or been turned away."""
    paths = (f"/{name}/{number}" for number in range(each * len(connections)))
    streams = [connection.request(next(paths), headers) for connection in connections for _ in range(each)]
    await_streams(connections, streams, lambda stream: stream.path in holder.seen)
    return streams


def finish(holder, connection, streams):
    holder.release.set()
    await_streams([connection], streams, lambda _: False)
    return [stream.status for stream in streams]


def test_strangers_streams_with_no_window_leave_room_for_a_valid_callers(site, holder):
    start(site, streams=STREAMS)
    strangers = open_streams(holder, [Http2(site, window=0) for _ in range(8)], STREAMS, "stranger")
    connection = Http2(site)
    quiet = open_streams(holder, [connection], 2 * SEVERAL, "quiet", bearer(site.signer.token(QUIET)))
    assert finish(holder, connection, quiet) == [200] * len(quiet)
    assert {stream.status for stream in strangers} <= {401, 503, None}
    assert holder.seen == {stream.path for stream in quiet}


def test_a_strangers_streams_with_no_window_are_reset_after_the_idle_timeout(site, holder):
    start(site, streams=STREAMS, idle_timeout="1s")
    connection = Http2(site, window=0)
    streams = open_streams(holder, [connection], 20, "stranger")

    def count_open():
        connection.read()
        return sum(not (stream.is_reset or stream.has_ended) for stream in streams)

    # A response to HEAD needs no window, so the connection itself is never idle.
    deadline = time.monotonic() + 5
    while count_open() and time.monotonic() < deadline:
        connection.request("/", method="HEAD")
        time.sleep(0.2)
    assert count_open() == 0
    assert not holder.seen


@pytest.mark.parametrize("layout", ["separate connections", "one shared connection"])
def test_a_tenant_that_fills_the_streams_does_not_shut_out_another(site, holder, layout):
    start(site, streams=STREAMS)
    is_shared = layout == "one shared connection"
    connections = [Http2(site) for _ in range(1 if is_shared else 8)]
    noisy = open_streams(
        holder, connections, 2 * STREAMS // len(connections), "noisy", bearer(site.signer.token(NOISY))
    )
    refused = {stream.path for stream in noisy if stream.status or stream.is_reset}
    connection = connections[0] if is_shared else Http2(site)
    quiet = open_streams(holder, [connection], SEVERAL, "quiet", bearer(site.signer.token(QUIET)))
    assert finish(holder, connection, quiet) == [200] * SEVERAL
    assert refused and not refused & holder.seen


def test_a_tenant_that_is_alone_can_use_nearly_all_streams_and_no_more(site, holder):
    start(site, streams=STREAMS)
    connection = Http2(site)
    streams = open_streams(holder, [connection], STREAMS + 10, "alone", bearer(site.signer.token(NOISY)))
    # A connection's first request is not counted against the limit.
    assert 0.85 * STREAMS <= len(holder.seen) <= STREAMS + 1
    assert set(finish(holder, connection, streams)) <= {200, 503, None}
    assert holder.seen == {stream.path for stream in streams if stream.status == 200}


def inspect_bodies(site):
    site.config["owners"] = {"s1": [NOISY]}
    site.route["auth"]["linked"] = {"anywhere": True}


def limit_tenants(site, rate):
    site.config["rate_limits"] = {"own": {"by": "tenant", "rate": rate}}
    site.route["rate_limits"] = "own"


def use_up_quota(site, headers, quota):
    assert [ask(site, headers, "/quota").status for _ in range(quota + 1)] == [200] * quota + [429]


def send_small_bodies(site):
    """Sends ten, spread out, since nothing shows when the gateway has read the bodies that came before."""
    headers, answers = bearer(site.signer.token(QUIET)) | JSON, []
    for _ in range(10):
        time.sleep(0.05)
        answers.append(ask(site, headers, "/small", SMALL_BODY))
    return tally(answers)


def paths_seen(site):
    return [request.path for request in site.backend.seen]


def test_unfinished_puts_on_a_public_route_leave_room_for_small_inspected_bodies(site):
    inspect_bodies(site)
    site.config["routes"].insert(0, {"path": "/public", "upstream": "api", "public": True})
    start(site, inspected_body=LARGE_BODY, buffered_total=4 * LARGE_BODY)
    # The smaller ones fill what room the larger ones leave.
    for sent in [60_000] * 6 + [4000] * 16:
        begin_upload(site, "PUT", "/public", {}, sent + 1000, sent)
    assert send_small_bodies(site) == {200: 10}


@pytest.mark.parametrize("standing", ["at 429", "within its rate limit"])
def test_a_tenants_unfinished_large_bodies_leave_room_for_anothers_small_ones(site, standing):
    inspect_bodies(site)
    limit_tenants(site, "20/h")
    start(site, inspected_body=LARGE_BODY, buffered_total=16 * LARGE_BODY)
    noisy = bearer(site.signer.token(NOISY))
    if standing == "at 429":
        use_up_quota(site, noisy, 20)
    for _ in range(16):
        begin_upload(site, "POST", "/large", noisy, LARGE_BODY, LARGE_BODY - 10)
    assert send_small_bodies(site) == {200: 10}
    assert "/large" not in paths_seen(site)


@pytest.mark.parametrize("headers", [{}, {"expect": "100-continue"}], ids=["plain", "expecting 100"])
def test_a_throttled_caller_gets_its_429_without_sending_its_body(site, headers):
    inspect_bodies(site)
    limit_tenants(site, "1/h")
    start(site)
    noisy = bearer(site.signer.token(NOISY))
    use_up_quota(site, noisy, 1)
    client = begin_upload(site, "POST", "/large", noisy | headers, 4_000_000, 0)
    assert select.select([client], [], [], 5)[0], "the gateway waits for the body"
    assert client.recv(12) == b"HTTP/1.1 429"
    assert paths_seen(site) == ["/quota"]


def start_with_proofs(site, has_store):
    site.route["auth"]["dpop"] = "required"
    if not has_store:
        start(site, proofs=PROOFS)
        return None
    store = site.stack.enter_context(Redis(site.folder))
    site.config["store"] = {"url": store.url, "timeout": "2s"}
    gateway = start(site, proofs=PROOFS)
    wait_until(lambda: gateway.metric("store_up"), "the store")
    return store


def count_proofs(store):
    return len(store.ask("KEYS", "tenantgate:proof:*").split())


def test_fresh_proofs_of_a_tenant_at_429_fill_neither_the_limit_nor_the_store(site):
    limit_tenants(site, "5/h")
    store, noisy, quiet = start_with_proofs(site, has_store=True), Prover(site, NOISY), Prover(site, QUIET)
    flood = [ask(site, noisy.headers()) for _ in range(2 * PROOFS)]
    served = [ask(site, quiet.headers()) for _ in range(SEVERAL)]
    assert (tally(served), tally(flood)) == ({200: SEVERAL}, {200: 5, 429: 2 * PROOFS - 5})
    assert 5 + SEVERAL <= count_proofs(store) <= PROOFS
    assert len(site.backend.seen) == 5 + SEVERAL


@pytest.mark.parametrize("has_store", [False, True], ids=["no store", "a store"])
def test_a_tenant_that_fills_the_proofs_shuts_out_no_other_and_can_replay_none(site, has_store):
    store, noisy, quiet = start_with_proofs(site, has_store), Prover(site, NOISY), Prover(site, QUIET)
    proofs = [noisy.headers() for _ in range(2 * PROOFS)]
    flood = [ask(site, headers) for headers in proofs]
    used = [headers for headers, answer in zip(proofs, flood, strict=True) if answer.status == 200]
    assert set(tally(flood)) <= {200, 503} and len(used) >= 0.75 * PROOFS
    assert_shed_politely(flood)
    others = [quiet.headers() for _ in range(SEVERAL)]
    assert tally(ask(site, headers) for headers in others) == {200: SEVERAL}
    assert set(tally(ask(site, headers) for headers in used + others)) <= {401, 503}
    assert len(site.backend.seen) == len(used) + SEVERAL
    assert not store or count_proofs(store) <= PROOFS


def start_logging_to(site, target):
    script = site.folder / "redirected"
    script.write_text(f'#!/bin/sh\nexec {shlex.quote(BINARY)} "$@" 2>{shlex.quote(str(target))}\n')
    script.chmod(0o700)
    prepare(site)
    site.gateway = site.stack.enter_context(Gateway(site.folder, site.config, binary=str(script)))
    return lambda: site.gateway.metric("log_lines_dropped_total")


def test_log_lines_that_a_full_disk_loses_are_counted(site):
    dropped = start_logging_to(site, "/dev/full")
    before = dropped()
    assert tally(ask(site, {}) for _ in range(50)) == {401: 50}
    allow_time_for(lambda: dropped() >= before + 50, 4)
    # The few lines of the start may be counted late.
    assert 50 <= dropped() - before < 60
    assert not site.backend.seen


def refuse_strangers(client, count):
    """Pipelines requests that have no token, and waits for all their refusals."""
    client.sendall(f"GET /stranger/{'x' * 200} HTTP/1.1\r\nhost: {HOST}\r\n\r\n".encode() * count)
    received = b""
    while received.count(b"HTTP/1.1 401 ") < count:
        data = client.recv(1 << 20)
        assert data, "the connection closed"
        received += data


def test_a_tenants_lines_outlast_a_flood_of_strangers_refusals_in_a_blocked_log(site):
    pipe, output = site.folder / "log.pipe", bytearray()
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    site.stack.callback(os.close, reader)
    site.config["log"] = {"access": "all"}
    dropped = start_logging_to(site, pipe)
    stranger = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 20))

    def flood():
        for _ in range(10):
            refuse_strangers(stranger, 50)
        return dropped()

    wait_until(flood, "the log to overflow", 30)
    paths, quiet = [f"/quiet/{number}" for number in range(10)], bearer(site.signer.token(QUIET))
    assert tally(ask(site, quiet, path) for path in paths) == {200: len(paths)}
    flood()

    def missing():
        with contextlib.suppress(BlockingIOError):
            while data := os.read(reader, 1 << 20):
                output.extend(data)
        return [path for path in paths if f'"{path}"'.encode() not in output]

    deadline = time.monotonic() + 4
    while missing() and time.monotonic() < deadline:
        select.select([reader], [], [], 0.1)
    assert missing() == []
    assert paths_seen(site) == paths
