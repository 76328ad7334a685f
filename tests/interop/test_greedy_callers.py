"""What one greedy caller, or too many callers at once, must not take from the others."""

import collections
import contextlib
import heapq
import json
import shlex
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace
from urllib.parse import parse_qs

import h2.events
import pytest
from crowd import (
    HOST,
    NOISY,
    QUIET,
    Http2,
    allow_time_for,
    ask,
    ask_on,
    bearer,
    begin_upload,
    connect,
    flooding,
    on_schedule,
    prepare,
    serve,
    start,
    tally,
)

from lab.pki import claims
from lab.process import BINARY, Gateway, wait_until

ISS = "https://id.example.com"
CHECK = "/envoy.service.auth.v3.Authorization/Check"
BODY = 64 << 10
JSON = {"content-type": "application/json"}


class Introspection(BaseHTTPRequestHandler):
    """Calls a token active if it begins with `valid`. It answers 429 unless `admits` says otherwise."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        server, form = self.server, self.rfile.read(int(self.headers["content-length"]))
        (token,) = parse_qs(form.decode())["token"]
        with server.lock:
            server.asked.append(token)
            status = 200 if server.admits() else 429
            # Workers are booked by the clock, so that a busy machine does not lower the capacity.
            done = max(time.monotonic(), server.free_at[0]) + server.service_time
            heapq.heapreplace(server.free_at, done)
        server.hurry.wait(max(0, done - time.monotonic()))
        body = json.dumps(claims(QUIET, iss=ISS, active=True) if token.startswith("valid") else {"active": False})
        extra = "retry-after: 1\r\n" if status == 429 else ""
        head = f"HTTP/1.1 {status} \r\ncontent-type: application/json\r\n{extra}content-length: {len(body)}\r\n\r\n"
        self.wfile.write((head + body).encode())

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()


@pytest.fixture
def issuer(site):
    server = serve(site, Introspection)
    server.asked, server.lock, server.hurry = [], threading.Lock(), threading.Event()
    server.free_at, server.service_time, server.admits = [0], 0, lambda: True
    (site.folder / "secret").write_text("secret")
    url = f"http://127.0.0.1:{server.server_port}"
    server.settings = {"url": url, "client_id": "gate", "client_secret_file": "secret"}
    site.config["issuers"]["opaque"] = {"iss": ISS, "tenants": [QUIET], "introspection": server.settings}
    site.route["auth"]["issuers"] = ["test", "opaque"]
    yield server
    server.hurry.set()


def opaque(kind):
    return bearer(f"{kind}-{uuid.uuid4().hex}")


def field(number, *parts):
    """A protobuf field that holds a text or a message."""
    value = b"".join(part.encode() if isinstance(part, str) else part for part in parts)
    length, encoded = len(value), bytearray([number << 3 | 2])
    while length > 127:
        encoded.append(length & 127 | 128)
        length >>= 7
    return bytes([*encoded, length]) + value


def question(client, headers, body=""):
    """Envoy's CheckRequest. The client's address is only named in it."""
    headers = headers | {"x-forwarded-for": client}
    if body:
        headers |= JSON | {"content-length": str(len(body)), "x-envoy-auth-partial-body": "false"}
    lines = [field(3, field(1, name), field(2, value)) for name, value in headers.items()]
    target = (field(2, "POST" if body else "GET"), field(4, "/"), field(5, HOST), field(6, "https"))
    source = field(1, field(1, field(1, field(2, client))))
    return field(1, source, field(4, field(2, *target, *lines, field(12, body))))


class Envoy(Http2):
    """One connection to the decision service, which carries every client's question."""

    def __init__(self, site, **limits):
        site.config["listen"] = {"decision_service": "envoy-grpc", "trusted_proxies": "127.0.0.1"}
        start(site, **limits)
        super().__init__(site)

    def send(self, message):
        number, rest = (self.state.get_next_available_stream_id(), b"\0" + len(message).to_bytes(4) + message)
        head = {":method": "POST", ":scheme": "http", ":authority": HOST, ":path": CHECK}
        self.state.send_headers(number, [*head.items(), ("content-type", "application/grpc")])
        stream = self.streams[number] = SimpleNamespace(status=None, has_ended=False, is_reset=False, body=b"")
        while rest and not stream.is_reset:
            size = min(16384, self.state.local_flow_control_window(number))
            if size:
                self.state.send_data(number, rest[:size], end_stream=size >= len(rest))
            rest = rest[size:]
            self._flush()
            self.read()
        return stream

    def decide(self, message):
        stream = self.send(message)
        wait_until(lambda: self.read() or stream.has_ended or stream.is_reset, "a verdict", 5)
        if b"overloaded" in stream.body:
            return "overloaded"
        return "allowed" if QUIET.encode() in stream.body else stream.body

    def _note(self, event):
        super()._note(event)
        if isinstance(event, h2.events.DataReceived):
            self.streams[event.stream_id].body += event.data


def decide_beside(envoy, quiet, flood):
    assert envoy.decide(quiet) == "allowed"
    streams = [envoy.send(message) for message in flood]
    allow_time_for(lambda: envoy.read() or any(stream.has_ended for stream in streams), 1)
    return collections.Counter(envoy.decide(quiet) for _ in range(10))


def test_a_strangers_waiting_tokens_do_not_shut_a_tenant_out_of_the_grpc_decision_service(site, issuer):
    issuer.service_time = 30
    quiet = question("198.51.100.1", bearer(site.signer.token(QUIET)))
    flood = [question("192.0.2.1", opaque("invented")) for _ in range(180)]
    assert decide_beside(Envoy(site, streams=80), quiet, flood) == {"allowed": 10}


def test_a_strangers_small_bodies_give_way_to_a_tenants_larger_one_in_the_grpc_decision_service(site, issuer):
    issuer.service_time = 30
    inspect_bodies(site)
    envoy = Envoy(site, inspected_body=BODY, buffered_total=16 * BODY)
    quiet = question("198.51.100.1", bearer(site.signer.token(QUIET)), json.dumps("x" * 50_000))
    flood = [question("192.0.2.1", opaque("invented"), json.dumps("x" * 20_000)) for _ in range(80)]
    assert decide_beside(envoy, quiet, flood) == {"allowed": 10}


def rate_limit(rate, burst):
    left, filled = burst, time.monotonic()

    def admits():
        nonlocal left, filled
        now = time.monotonic()
        left, filled = min(burst, left + (now - filled) * rate), now
        is_admitted = left >= 1
        left -= is_admitted
        return is_admitted

    return admits


def test_invented_tokens_do_not_use_up_an_issuers_rate_limit_at_the_cost_of_known_ones(site, issuer):
    issuer.admits = rate_limit(30, 30)
    issuer.settings["cache"] = "1s"
    start(site)
    known = [opaque("valid") for _ in range(10)]
    assert tally(ask(site, headers) for headers in known) == {200: 10}
    answers = []
    with flooding(site, lambda: opaque("invented")):
        time.sleep(2)
        for headers in known:
            answers.append(ask(site, headers))
            time.sleep(0.2)
    assert tally(answers) == {200: 10}


def test_an_issuer_that_answers_one_call_at_a_time_in_most_of_a_second_still_has_its_capacity_admitted(site, issuer):
    issuer.service_time, seconds = 0.8, 6.5
    start(site)
    with ThreadPoolExecutor(100) as pool:
        calls = on_schedule(site, pool, [(number / 12, opaque("valid")) for number in range(int(seconds * 12))])
        ended = time.monotonic()
        issuer.hurry.set()
    answers = [call.result() for call in calls]
    in_time = tally(answer for answer in answers if answer.answered <= ended)
    # The issuer has answered eight calls by then.
    assert in_time.get(200, 0) >= 6, in_time


def test_an_overloaded_issuers_capacity_is_admitted_when_many_clients_wait_only_a_second(site, issuer):
    issuer.free_at, issuer.service_time, capacity, seconds = [0] * 4, 0.1, 40, 5
    site.config["listen"] = {"trusted_proxies": "127.0.0.1"}
    start(site)

    def ask_briefly(number):
        with connect(site) as connection, contextlib.suppress(TimeoutError):
            connection.timeout = 1
            return ask_on(connection, opaque("valid") | {"x-forwarded-for": f"192.0.2.{number % 250}"})
        return None

    with ThreadPoolExecutor(250) as pool:
        began, calls = time.monotonic(), []
        for number in range(4 * capacity * seconds):
            time.sleep(max(0, began + number / (4 * capacity) - time.monotonic()))
            calls.append(pool.submit(ask_briefly, number))
    answers = filter(None, (call.result() for call in calls))
    late = tally(answer for answer in answers if seconds - 3 < answer.answered - began <= seconds)
    assert late.get(200, 0) >= 0.85 * 3 * capacity


def inspect_bodies(site):
    site.config["owners"] = {"s1": [NOISY]}
    site.route["auth"]["linked"] = {"anywhere": True}


def upload_slowly(site, headers):
    """Sends 60 KB in twelve chunks, and returns the status."""
    pieces = [b" " * 5000] * 11 + [b" " * 4998 + b"{}"]
    framing = {"transfer-encoding": "chunked"}
    lines = "".join(f"{name}: {value}\r\n" for name, value in ({"host": HOST} | JSON | framing | headers).items())
    with socket.create_connection(("127.0.0.1", site.gateway.port), 5) as client:
        client.sendall(f"POST / HTTP/1.1\r\n{lines}\r\n".encode())
        client.settimeout(0.02)
        for piece in pieces:
            with contextlib.suppress(TimeoutError):
                return int(client.recv(12)[9:])
            client.sendall(b"%x\r\n%s\r\n" % (len(piece), piece))
        client.settimeout(5)
        client.sendall(b"0\r\n\r\n")
        return int(client.recv(12)[9:])


class Sink(BaseHTTPRequestHandler):
    def do_POST(self):
        if length := self.headers["content-length"]:
            self.rfile.read(int(length))
        else:
            while self.rfile.readline() not in (b"0\r\n", b""):
                pass
        self.wfile.write(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")


def test_too_many_bodies_of_unknown_length_do_not_keep_each_other_from_finishing(site):
    inspect_bodies(site)
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{serve(site, Sink).server_port}"
    start(site, inspected_body=BODY, buffered_total=8 * BODY)
    users, statuses = [bearer(site.signer.token(NOISY)) for _ in range(24)], []
    began = time.monotonic()

    def keep_uploading(number):
        time.sleep(number / 100)
        while time.monotonic() < began + 4:
            with contextlib.suppress(ConnectionError, ValueError):
                statuses.append((time.monotonic() - began, upload_slowly(site, users[number])))
            time.sleep(0.02)

    with ThreadPoolExecutor(24) as pool:
        list(pool.map(keep_uploading, range(24)))
    late = collections.Counter(status for sent, status in statuses if 1 < sent < 3.5)
    # Eight bodies fit at once, and each takes a quarter of a second, so there is time for eighty.
    assert late[200] >= 20


def federate(site):
    providers = [{"vendor": "Contoso", "provider": name, "upstream": "api"} for name in ("One", "Two")]
    auth = site.route["auth"] | {"tenants": "*"}
    site.config["routes"].insert(0, {"path": "/alerts", "auth": auth, "federate": {"providers": providers}})


def test_a_federated_request_with_no_room_for_its_answers_gets_503_and_not_an_empty_list(site):
    federate(site)
    inspect_bodies(site)
    site.backend.reply = {"value": [{"id": "1", "note": "x" * 20_000}]}
    start(site, inspected_body=BODY, buffered_total=4 * BODY)
    noisy = bearer(site.signer.token(NOISY))
    assert ask(site, noisy, "/alerts").status == 200
    for _ in range(4):
        begin_upload(site, "POST", "/large", noisy, BODY, 10)
    wait_until(lambda: ask(site, noisy | JSON, "/", json.dumps("x" * 9000)).status == 503, "full buffers", 3)
    answer = ask(site, noisy, "/alerts")
    assert answer.status in (200, 503), answer.headers["warning"]


def test_merged_answers_that_are_never_read_count_against_the_buffered_total(site):
    federate(site)
    # Each merged answer has 1 MB.
    site.backend.reply = {"value": [{"id": str(number), "note": "x" * 50_000} for number in range(10)]}
    start(site, inspected_body=1 << 20, buffered_total=4 << 20)
    connection, noisy, streams = (Http2(site, window=0), bearer(site.signer.token(NOISY)), [])

    def is_answered():
        connection.read()
        return streams[-1].status or streams[-1].is_reset

    for _ in range(24):
        streams.append(connection.request("/alerts", noisy))
        wait_until(is_answered, "an answer", 5)
    # docs/memory.md allows twice the total, and 300 KiB for each stream.
    assert sum(stream.status == 200 and not stream.is_reset for stream in streams) <= 15


def test_a_caller_whose_address_is_at_its_rate_limit_costs_no_call_to_the_issuer(site, issuer):
    site.config["rate_limits"] = {"own": {"by": "address", "rate": "2/h"}}
    site.route["rate_limits"] = "own"
    start(site)
    assert tally(ask(site, opaque("valid")) for _ in range(22)) == {200: 2, 429: 20}
    assert len(issuer.asked) == 2


class Holder(BaseHTTPRequestHandler):
    """Answers a request for `/held` only after `release` is set."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        if self.path == "/held":
            self.server.held.append(self.path)
            self.server.release.wait(30)
        with contextlib.suppress(ConnectionError):
            self.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n")


def test_a_tenant_whose_streams_take_all_open_files_does_not_shut_out_another(site):
    backend = serve(site, Holder)
    backend.held, backend.release = [], threading.Event()
    site.stack.callback(backend.release.set)
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{backend.server_port}"
    script = site.folder / "limited"
    script.write_text(f'#!/bin/sh\nulimit -n 256\nexec {shlex.quote(BINARY)} "$@"\n')
    script.chmod(0o700)
    prepare(site)
    site.gateway = site.stack.enter_context(Gateway(site.folder, site.config, binary=str(script)))
    noisy, quiet = (bearer(site.signer.token(tenant)) for tenant in (NOISY, QUIET))
    with connect(site) as kept:
        assert ask_on(kept, quiet).status == 200
        connection = Http2(site)
        streams = [connection.request("/held", noisy) for _ in range(190)]

        def is_settled():
            connection.read()
            return len(backend.held) + sum(bool(stream.status or stream.is_reset) for stream in streams) >= 190

        allow_time_for(is_settled, 4)
        assert tally(ask_on(kept, quiet) for _ in range(5)) == {200: 5}
