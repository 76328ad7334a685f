"""`tenantgate revoke`, through a real redis-server to three replicas."""

import contextlib
import datetime
import http.client
import json
import re
import signal
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from types import SimpleNamespace

import crowd
import pytest
from conftest import Site
from crowd import HOST, Http2, ask, bearer, connect, prepare
from test_fleet import await_store, start_replicas
from websockets.exceptions import ConnectionClosed
from websockets.sync import client, server

from lab.pki import ISS, TENANTS
from lab.process import BINARY, ROOT, Process, fetch, free_port, wait_until
from lab.store import Redis

A, B = TENANTS[:2]
REVOKED = "token_revoked"
# What a loaded machine may add to the second in which a revocation arrives.
SLACK = 2
# Each replica reads the store four times in this long.
SEVERAL_READS = 1


class Fleet:
    def __init__(self, site, *store_options):
        self.site, self.store = site, site.stack.enter_context(Redis(site.folder, *store_options))
        prepare(site)
        site.config["store"] = {"url": self.store.url, "timeout": "2s"}

    def start(self):
        self.replicas = start_replicas(self.site, 3)
        return self

    def at(self, replica):
        """What `crowd` takes for a site."""
        return SimpleNamespace(gateway=replica, stack=self.site.stack)

    def run(self, command, *arguments):
        line = [BINARY, command, "--config", self.replicas[0].path, *arguments]
        return subprocess.run(line, capture_output=True, text=True, check=False, timeout=60)

    def revoke(self, *flags):
        done = self.run("revoke", *flags)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def listed(self):
        """From each revocation's flags to the time at which it ends."""
        lines = (line.split("  until ") for line in self.revoke("--list").splitlines())
        return {flags: datetime.datetime.fromisoformat(end).timestamp() for flags, end in lines}

    def code(self, replica, token):
        """The refusal's code, or None. The backend sees the request only if it is admitted."""
        before = len(self.site.backend.seen)
        answer = ask(self.at(replica), bearer(token))
        code = answer.headers.get("x-tenantgate-error")
        assert (answer.status, len(self.site.backend.seen) - before) == ((401, 0) if code else (200, 1)), code
        return code

    def codes(self, token, replicas=None):
        return {self.code(replica, token) for replica in replicas or self.replicas}

    def await_code(self, token, code, replicas=None):
        wait_until(lambda: self.codes(token, replicas) == {code}, f"each replica to answer {code or 200}", 10)

    def assert_spreads(self, flags, token, code, replicas=None):
        self.revoke(*flags)
        began = time.monotonic()
        self.await_code(token, code, replicas)
        took = time.monotonic() - began
        print(f"revoke {' '.join(flags)} reached each replica in {took:.2f} s")
        assert took < 1 + SLACK

    def assert_stays(self, token, code, replicas=None, seconds=SEVERAL_READS):
        end = time.monotonic() + seconds

        def has_held():
            is_over = time.monotonic() > end
            assert self.codes(token, replicas) == {code}
            return is_over

        wait_until(has_held, "the time to pass")

    def digests(self):
        """The distinct values of each digest. That of `config` differs, since each replica has its own ports."""
        statuses = [json.loads(fetch(f"http://127.0.0.1:{one.admin_port}/status")) for one in self.replicas]
        return {name: {status[name] for status in statuses} for name in ("tenants", "revocations")}

    def add_replica(self):
        """Returns as soon as it takes a connection. `Gateway` would wait for /readyz too."""
        port, config = free_port(), json.loads(self.replicas[0].path.read_text())
        config["listen"]["address"], config["admin"]["address"] = f"127.0.0.1:{port}", f"127.0.0.1:{free_port()}"
        path = self.site.folder / f"late-{port}.json"
        path.write_text(json.dumps(config))
        late = Process([BINARY, "serve", "--config", str(path)], port, path.with_suffix(".log"))
        return self.site.stack.enter_context(late)

    def restart_store(self):
        self.store.stop()
        self.store = self.site.stack.enter_context(Redis(self.site.folder, port=self.store.port))


@pytest.fixture
def fleet(site):
    return Fleet(site).start()


@pytest.fixture(scope="module")
def common(tmp_path_factory):
    """One fleet for the tests that harm no process, and that lift what they revoke."""
    with contextlib.ExitStack() as stack:
        yield Fleet(Site(tmp_path_factory.mktemp("revocation"), stack)).start()


@contextlib.contextmanager
def paused(*processes):
    for process in processes:
        process.child.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        for process in processes:
            process.child.send_signal(signal.SIGCONT)


def revoked_token(fleet, *flags):
    """A token of the subject `one`, which each replica has come to refuse."""
    token = fleet.site.signer.token(sub="one")
    fleet.assert_spreads(["--subject", "one", *flags], token, REVOKED)
    return token


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        ("--tenant", A.upper()),
        ("--iss", ISS.format(tenantid=A).rstrip("/")),
        ("--subject", "Subject-1"),
        ("--client", "client-1"),
        ("--token", "token-1"),
        ("--session", "session-1"),
    ],
    ids=["tenant", "iss", "subject", "client", "token", "session"],
)
def test_each_id_is_revoked_and_restored_on_every_replica_and_on_one_that_starts_later(common, flag, value):
    site, fleet = common.site, common
    token, other = (
        site.signer.token(tenant, sub=f"subject-{n}", appid=f"client-{n}", jti=f"token-{n}", sid=f"session-{n}")
        for n, tenant in ((1, A), (2, B))
    )
    assert (fleet.codes(token), fleet.listed()) == ({None}, {})
    fleet.assert_spreads([flag, value], token, REVOKED)
    late = fleet.add_replica()
    assert (fleet.code(late, token), fleet.code(late, other)) == (REVOKED, None)
    late.stop()
    assert fleet.codes(other) == {None}
    assert fleet.listed() == {f"{flag} {value}": pytest.approx(time.time() + 86_400, abs=60)}
    fleet.assert_spreads([flag, value, "--undo"], token, None)
    assert fleet.listed() == {}


def test_a_new_replica_waits_for_a_slow_store_before_its_first_request(fleet):
    token = revoked_token(fleet)
    fleet.store.ask("CLIENT", "PAUSE", "500")
    assert fleet.code(fleet.add_replica(), token) == REVOKED


def test_all_ids_must_match_and_before_spares_a_later_sign_in(common):
    site, fleet = common.site, common
    now = int(time.time())
    before = datetime.datetime.fromtimestamp(now - 60, datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    old, *spared = (
        site.signer.token(tenant, sub=subject, iat=now - age)
        for tenant, subject, age in ((A, "one", 61), (A, "one", 60), (B, "one", 61), (A, "two", 61))
    )
    ids = ["--tenant", A, "--subject", "one"]
    fleet.assert_spreads([*ids, "--before", before], old, REVOKED)
    assert [fleet.codes(token) for token in spared] == [{None}] * 3
    assert fleet.run("revoke", *ids, "--undo").returncode != 0
    (flags,) = fleet.listed()
    assert flags.split() == [*ids, "--before", before] and fleet.codes(old) == {REVOKED}
    fleet.assert_spreads([*flags.split(), "--undo"], old, None)


def test_a_revocation_runs_out_after_its_time_and_repeating_one_never_shortens_it(site, fleet):
    lasting, brief = revoked_token(fleet, "--for", "1h"), site.signer.token(sub="two")
    fleet.revoke("--subject", "one", "--for", "1s")
    began = time.monotonic()
    fleet.assert_spreads(["--subject", "two", "--for", "2s"], brief, REVOKED)
    fleet.await_code(brief, None)
    assert 2 <= time.monotonic() - began < 3 + SLACK
    assert fleet.codes(lasting) == {REVOKED}
    assert fleet.listed() == {"--subject one": pytest.approx(time.time() + 3600, abs=60)}


def test_a_store_that_is_down_or_restarts_empty_lifts_nothing_and_is_written_back(site, fleet):
    token, brief, other = revoked_token(fleet), site.signer.token(sub="two"), site.signer.token()
    listed = fleet.listed()
    fleet.assert_spreads(["--subject", "two", "--for", "2s"], brief, REVOKED)
    fleet.store.stop()
    fleet.assert_stays(brief, REVOKED, seconds=2.5)
    await_store(fleet.replicas, is_up=False)
    assert (fleet.codes(token), fleet.codes(other)) == ({REVOKED}, {None})
    assert fleet.run("revoke", "--subject", "one", "--undo").returncode != 0
    started_meanwhile = fleet.add_replica()
    fleet.restart_store()

    def is_written_back():
        assert fleet.codes(token) == {REVOKED}
        return fleet.listed() == listed

    wait_until(is_written_back, "the replicas to write their copies back", 10)
    assert fleet.code(fleet.add_replica(), token) == REVOKED
    fleet.await_code(token, REVOKED, [started_meanwhile])
    fleet.await_code(brief, None)
    assert fleet.codes(token) == {REVOKED}


def test_a_brief_repeat_that_reaches_an_empty_store_first_shortens_nothing(fleet):
    token = revoked_token(fleet, "--for", "1h")
    with paused(*fleet.replicas):
        fleet.restart_store()
        fleet.revoke("--subject", "one", "--for", "2s")
    fleet.assert_stays(token, REVOKED, seconds=2 + SEVERAL_READS)


def test_an_undo_lifts_a_revocation_that_was_repeated_to_an_empty_store_in_another_case(fleet):
    token = revoked_token(fleet)
    with paused(*fleet.replicas):
        fleet.restart_store()
        fleet.revoke("--subject", "ONE")
        version = fleet.store.ask("GET", "tenantgate:{revocations}:version")
    await_store(fleet.replicas, is_up=True)
    crowd.allow_time_for(lambda: fleet.store.ask("GET", "tenantgate:{revocations}:version") != version, 2)
    fleet.revoke("--subject", "one", "--undo")
    assert fleet.listed() == {}
    fleet.await_code(token, None)


@pytest.mark.parametrize("store", ["keeps its data", "restarts and hears the stale replica first"])
def test_a_replica_that_missed_an_undo_does_not_bring_the_revocation_back(fleet, store):
    token, (stale, *others) = revoked_token(fleet), fleet.replicas
    with contextlib.ExitStack() as later, paused(stale):
        fleet.assert_spreads(["--subject", "one", "--undo"], token, None, others)
        if store != "keeps its data":
            later.enter_context(paused(*others))
            fleet.restart_store()
            later.callback(wait_until, fleet.listed, "the stale replica to write its copy back", 10)

    def has_learnt():
        assert fleet.codes(token, others) == {None}
        return fleet.code(stale, token) is None

    wait_until(has_learnt, "the stale replica to learn of the undo", 10)
    fleet.assert_stays(token, None)
    assert fleet.listed() == {}


def test_a_missed_undo_holds_after_a_brief_revocation_of_the_same_caller_has_run_out(fleet):
    token, (stale, *others) = revoked_token(fleet), fleet.replicas
    with paused(stale):
        fleet.assert_spreads(["--subject", "one", "--undo"], token, None, others)
        fleet.revoke("--subject", "one", "--for", "1s")
        wait_until(lambda: not fleet.listed(), "the brief revocation to run out", 10)
        fleet.await_code(token, None, others)
    fleet.assert_stays(token, None, others)
    fleet.await_code(token, None)


def test_concurrent_commands_lose_nothing(site, fleet):
    lifted, added = [f"old-{n}" for n in range(4)], [f"new-{n}" for n in range(12)]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda name: fleet.revoke("--subject", name), lifted))
        commands = [[name, "--undo"] for name in lifted] + [[name] for name in added]
        list(pool.map(lambda words: fleet.revoke("--subject", *words), commands))
    assert set(fleet.listed()) == {f"--subject {name}" for name in added}
    for name in added + lifted:
        fleet.await_code(site.signer.token(sub=name), REVOKED if name in added else None)


def test_the_documented_acl_user_can_revoke_list_undo_and_write_back(site):
    sentence = re.search(r"An ACL user needs (.*) on `(.*)`", (ROOT / "docs/rate-limits.md").read_text())
    rights = [f"~{sentence[2]}", *(f"+{command}" for command in re.findall(r"`(\w+)`", sentence[1]))]
    fleet = Fleet(site, "--user", "gate", "on", ">word", *rights)
    (site.folder / "password").write_text("word")
    site.config["store"] |= {"url": f"redis://gate@127.0.0.1:{fleet.store.port}/3", "password_file": "password"}
    token = revoked_token(fleet.start())
    keys = fleet.store.ask("-n", "3", "KEYS", "tenantgate:{revocations}:*").split()
    assert len(keys) == 2 and all(int(fleet.store.ask("-n", "3", "TTL", key)) > 0 for key in keys)
    fleet.store.ask("FLUSHALL")
    wait_until(lambda: list(fleet.listed()) == ["--subject one"], "the replicas to write their copies back", 10)
    fleet.assert_spreads(["--subject", "one", "--undo"], token, None)
    assert fleet.store.ask("ACL", "LOG") == "" and "user=gate" in fleet.store.ask("CLIENT", "LIST")


def test_the_digests_of_revocations_agree_and_follow_what_is_in_force(fleet):
    at_first = fleet.digests()
    token = revoked_token(fleet)
    fleet.replicas += start_replicas(fleet.site, 1)
    revoked = fleet.digests()
    assert [len(digests[name]) for digests in (at_first, revoked) for name in ("tenants", "revocations")] == [1] * 4
    assert revoked["revocations"] != at_first["revocations"]
    fleet.assert_spreads(["--subject", "one", "--undo"], token, None)
    assert fleet.digests()["revocations"] == at_first["revocations"]


def test_explain_sees_the_stores_revocations(common):
    site, fleet = common.site, common
    site.backend.seen.clear()

    def explain(token):
        done = fleet.run("explain", "--json", "-H", f"authorization: Bearer {token}", f"http://{HOST}/")
        return done.returncode, json.loads(done.stdout)["code"]

    token = site.signer.token(sub="one")
    fleet.revoke("--subject", "one")
    assert (explain(token), explain(site.signer.token())) == ((1, REVOKED), (0, None))
    fleet.revoke("--subject", "one", "--undo")
    assert (explain(token), site.backend.seen) == ((0, None), [])


class Events(BaseHTTPRequestHandler):
    """Sends one event, and a last one when the test says so."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.close_connection = True
        head = b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n"
        self.wfile.write(head + b"9\r\ndata: 1\n\n\r\n")
        self.server.finish.wait(60)
        with contextlib.suppress(ConnectionError):
            self.wfile.write(b"9\r\ndata: 2\n\n\r\n0\r\n\r\n")


def test_a_revoked_callers_streams_end_within_two_seconds_and_anothers_go_on(site):
    heard = []

    def echo(socket):
        with contextlib.suppress(ConnectionClosed):
            for message in socket:
                heard.append(message)
                socket.send(message)

    fleet, events = Fleet(site), crowd.serve(site, Events)
    events.finish = threading.Event()
    site.stack.callback(events.finish.set)
    sockets = site.stack.enter_context(server.serve(echo, "127.0.0.1", 0))
    threading.Thread(target=sockets.serve_forever, daemon=True).start()
    for name, port in (("events", events.server_port), ("sockets", sockets.socket.getsockname()[1])):
        site.config["upstreams"][name] = {"url": f"http://127.0.0.1:{port}"}
        site.config["routes"].insert(0, site.route | {"name": name, "path": f"/{name}", "upstream": name})
    first, second, third = fleet.start().replicas
    # Both callers share this connection, which must outlast the stream that is ended.
    http2 = Http2(fleet.at(third))

    def open_streams(subject):
        headers = bearer(site.signer.token(sub=subject))
        url = f"ws://127.0.0.1:{first.port}/sockets"
        socket = site.stack.enter_context(client.connect(url, additional_headers=headers, close_timeout=1))
        socket.send(subject)
        connection = site.stack.enter_context(connect(fleet.at(second)))
        connection.request("GET", "/events", headers=headers)
        response, stream = connection.getresponse(), http2.request("/events", headers)
        wait_until(lambda: http2.read() or stream.status, "the HTTP/2 response's head")
        assert (socket.recv(30), response.read(9), stream.status) == (subject, b"data: 1\n\n", 200)
        return SimpleNamespace(socket=socket, response=response, stream=stream)

    revoked, other = open_streams("one"), open_streams("two")
    fleet.revoke("--tenant", A, "--subject", "one")
    began = time.monotonic()
    with pytest.raises(ConnectionClosed):
        revoked.socket.recv(10)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        revoked.response.read()
    wait_until(lambda: http2.read() or revoked.stream.is_reset, "the HTTP/2 stream's reset", 10)
    took = time.monotonic() - began
    print(f"all three streams ended in {took:.2f} s")
    assert took < 2

    fleet.assert_stays(site.signer.token(sub="two"), None)
    other.socket.send("still here")
    assert (other.socket.recv(30), heard) == ("still here", ["one", "two", "still here"])
    events.finish.set()
    assert other.response.read() == b"data: 2\n\n"
    wait_until(lambda: http2.read() or other.stream.has_ended or other.stream.is_reset, "the other stream's end")
    assert (other.stream.is_reset, revoked.stream.has_ended, http2.is_closed) == (False, False, False)
