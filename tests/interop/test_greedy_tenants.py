"""What one greedy or broken tenant, by its entry, its provider or its callers, must not take from the others."""

import contextlib
import json
import os
import secrets
import select
import shlex
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler

from crowd import HOST, allow_time_for, ask, ask_on, assert_shed_politely, bearer, connect, prepare, serve, tally

from lab.pki import key_set
from lab.process import BINARY, Gateway, fetch, wait_until

# A change is promised within one or two seconds. The rest is for a loaded machine.
PATIENCE = 3
# Ten thousand tenants are promised to fit in 100 MiB, so one must take far less.
MOST_MIB = 25


def iss(name):
    return f"https://{name}.example.com"


def issuer(name, **settings):
    has_keys = settings.keys() & {"jwks_uri", "secret_file", "introspection"}
    return {"iss": iss(name)} | ({} if has_keys else {"keys_file": "keys.json"}) | settings


def replace(path, content):
    draft = path.with_name(".draft")
    draft.write_text((content if isinstance(content, str) else json.dumps(content)) + "\n")
    draft.replace(path)


def write(site, name, entry):
    replace(site.folder / f"tenants/{name}.yaml", {name: entry})


def start(site, entries=None, log=None, **limits):
    """Serves the tenants `quiet` and `noisy`, whose keys are in a file, and any `entries`."""
    prepare(site, **limits)
    (site.folder / "tenants").mkdir(exist_ok=True)
    (site.folder / "tenants/keys.json").write_text(key_set(site.signer.jwk()))
    replace(site.folder / "revoked.yaml", {"callers": []})
    for name, entry in ({own: {"issuer": issuer(own)} for own in ("quiet", "noisy")} | (entries or {})).items():
        write(site, name, entry)
    del site.config["issuers"]
    site.config |= {"tenants": {"dir": "tenants", "allow_networks": ["127.0.0.1"]}, "revoked_file": "revoked.yaml"}
    site.route["path"] = "/t/{tenant}"
    site.route["auth"] |= {"tenant_issuers": True, "tenants": "{tenant}"}
    if log is None:
        return site.start()
    script = site.folder / "redirected"
    script.write_text(f'#!/bin/sh\nexec {shlex.quote(BINARY)} "$@" 2>{shlex.quote(str(log))}\n')
    script.chmod(0o700)
    site.gateway = site.stack.enter_context(Gateway(site.folder, site.config, binary=str(script)))
    return site.gateway


def token(site, name, **claims):
    return bearer(site.signer.token(iss=iss(name), **claims))


def call(site, name, **claims):
    return ask(site, token(site, name, **claims), f"/t/{name}")


def admin(site, path):
    return fetch(f"http://127.0.0.1:{site.gateway.admin_port}{path}")


def status_soon(site, name, wanted):
    allow_time_for(lambda: call(site, name).status == wanted, PATIENCE)
    return call(site, name).status


def suspend_quiet(site):
    write(site, "quiet", {"issuer": issuer("quiet"), "suspended": True})
    return status_soon(site, "quiet", 403)


def growth_from(site, content):
    """Writes the noisy tenant's file, and returns the MiB that loading it takes, as far as the limit."""
    reloads, before = site.gateway.metric("config_reloads_total"), site.gateway.memory_mib()
    replace(site.folder / "tenants/noisy.yaml", content)

    def is_decided():
        return site.gateway.memory_mib() - before >= MOST_MIB or site.gateway.metric("config_reloads_total") > reloads

    wait_until(is_decided, "the entry to be read")
    return site.gateway.memory_mib() - before


def send(site, headers, path):
    """Sends a request on a socket that stays open until the test ends, and does not wait for its answer."""
    client = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 20))
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    client.sendall(f"GET {path} HTTP/1.1\r\nhost: {HOST}\r\n{lines}\r\n".encode())
    return client


class Peer(BaseHTTPRequestHandler):
    """A provider or backend. It does what `server.ways` has for the path's last segment, or else sends the keys."""

    protocol_version = "HTTP/1.1"

    def act(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        name = self.path.rpartition("/")[2]
        self.server.seen.append(name)
        with contextlib.suppress(ConnectionError):
            getattr(self, self.server.ways.get(name, name if hasattr(self, name) else "keys"))()

    do_GET = do_POST = act

    def log_message(self, *_):
        pass

    def reply(self, body, status=200):
        self.wfile.write(f"HTTP/1.1 {status} X\r\ncontent-length: {len(body)}\r\n\r\n{body}".encode())

    def keys(self):
        self.reply(self.server.keys)

    def hang(self):
        self.server.released.wait(30)
        self.reply("{}")

    def fail_slowly(self):
        time.sleep(0.7)
        self.reply("{}", 502)

    def drip(self, piece=b" ", pause=0.2):
        self.close_connection = True
        self.wfile.write(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n" + piece)
        while not self.server.released.wait(pause):
            self.wfile.write(piece)

    def gush(self):
        self.drip(b" " * (1 << 20), 0.01)

    def redirect(self):
        self.wfile.write(f"HTTP/1.1 302 Found\r\nlocation: {self.path}\r\ncontent-length: 0\r\n\r\n".encode())


def peer(site):
    server = serve(site, Peer)
    server.seen, server.ways, server.released = [], {}, threading.Event()
    server.keys, server.url = key_set(site.signer.jwk()), f"http://127.0.0.1:{server.server_port}"
    site.stack.callback(server.released.set)
    return server


def fetching(provider, name, last_segment=None):
    return {"issuer": issuer(name, jwks_uri=f"{provider.url}/{last_segment or name}")}


def test_one_request_cannot_multiply_its_roles_by_its_tenants_role_map(site):
    start(site, {"noisy": {"issuer": issuer("noisy", role_map={"a": [f"r{number}" for number in range(5000)]})}})
    before = site.gateway.memory_mib()
    client = send(site, token(site, "noisy", roles=["a"] * 2000), "/t/noisy")

    def is_decided():
        return select.select([client], [], [], 0)[0] or site.gateway.memory_mib() - before >= MOST_MIB

    wait_until(is_decided, "the answer")
    assert site.gateway.memory_mib() - before < MOST_MIB


def test_an_entry_that_repeats_a_host_holds_back_no_revocation_or_health_check(site):
    start(site)
    before = site.gateway.metric("config_reloads_total")
    write(site, "noisy", {"hosts": ["a.b"] * 60_000})
    # The revocation must come once the file has been parsed, which nothing shows until all of its load is over.
    allow_time_for(lambda: site.gateway.metric("config_reloads_total") > before, 2)
    replace(site.folder / "revoked.yaml", {"callers": [{"tenant": "quiet"}]})
    with ThreadPoolExecutor(1) as pool:
        pool.submit(admin, site, "/status")
        found = {"revoked": status_soon(site, "quiet", 401), "healthz": None}
        probe = socket.create_connection(("127.0.0.1", site.gateway.admin_port), 1)
        with probe, contextlib.suppress(TimeoutError):
            probe.sendall(b"GET /healthz HTTP/1.1\r\nhost: admin\r\n\r\n")
            found["healthz"] = int(probe.recv(100).split()[1])
        site.gateway.stop()
    assert found == {"revoked": 401, "healthz": 200}


def test_an_entry_cannot_fill_the_memory_by_naming_one_secret_many_times(site):
    start(site)
    (site.folder / "tenants/secret").write_text("!" + secrets.token_hex(1 << 19) + "\n")
    entry = {"issuer": issuer("noisy", secret_file=["secret"] * 100, secret_encoding="text")}
    assert growth_from(site, {"noisy": entry}) < MOST_MIB


def test_an_entry_of_under_a_megabyte_cannot_fill_the_memory_while_it_is_found_too_large(site):
    start(site)
    assert growth_from(site, "noisy: {attributes: {a: [" + "1," * 400_000 + "1]}}") < MOST_MIB


def test_an_entrys_patterns_hold_back_no_other_tenants_suspension(site):
    start(site)
    rule = " || ".join(['claims.sub.matches("a[ab]{15}c")'] * 24)
    write(site, "noisy", {"issuer": [issuer(f"noisy{number}", app_only_if=rule) for number in range(16)]})
    time.sleep(0.3)
    assert suspend_quiet(site) == 403


def test_a_small_file_of_aliases_cannot_fill_the_status_with_faults(site):
    start(site)
    nulls, aliases = ", ".join(["~"] * 100), ", ".join(["*a"] * 100)
    replace(site.folder / "tenants/noisy.yaml", f"noisy: {{attributes: {{a: &a [{nulls}], b: [{aliases}]}}}}")
    wait_until(lambda: site.gateway.metric("tenants", state="faulty"), "the entry to be read")
    assert len(json.loads(admin(site, "/status"))["faults"]) <= 1000


def test_a_tenants_busy_secret_holds_back_no_other_tenants_suspension(site):
    secret = site.folder / "tenants/secret"
    secret.parent.mkdir()
    secret.write_text(secrets.token_hex(32) + "\n")
    start(site, {"noisy": {"issuer": issuer("noisy", secret_file=["secret"] * 200, secret_encoding="text")}})
    stop = threading.Event()

    def rotate():
        while not stop.wait(0.02):
            secret.with_name(".next").write_text(secrets.token_hex(32) + "\n")
            secret.with_name(".next").replace(secret)

    with ThreadPoolExecutor(1) as pool:
        pool.submit(rotate)
        try:
            time.sleep(0.7)
            assert suspend_quiet(site) == 403
        finally:
            stop.set()


def test_pipes_links_and_deep_or_huge_files_in_the_folder_are_faults_of_their_own_tenants(site):
    start(site)
    folder = site.folder / "tenants"
    os.mkfifo(folder / "pipe.yaml")
    os.mkfifo(folder / "keys.pipe")
    write(site, "piped", {"issuer": issuer("piped", keys_file="keys.pipe")})
    (folder / "loop.yaml").symlink_to("loop.yaml")
    replace(folder / "deep.yaml", "deep: " + "[" * 5000 + "]" * 5000)
    with (folder / "huge.yaml").open("wb") as huge:
        huge.truncate(17 << 20)
    allow_time_for(lambda: site.gateway.metric("tenants", state="faulty") == 5, 10)
    assert site.gateway.metric("tenants", state="faulty") == 5
    assert (suspend_quiet(site), call(site, "noisy").status) == (403, 200)


def test_providers_that_hang_drip_gush_or_redirect_take_nothing_from_a_tenants_first_token(site):
    provider = peer(site)
    ways = ["hang"] * 280 + ["drip", "gush", "redirect"] * 8
    broken = {f"t{number}": fetching(provider, f"t{number}", way) for number, way in enumerate(ways)}
    start(site, broken | {"quiet": fetching(provider, "quiet")})
    before = site.gateway.memory_mib()
    for name, headers in [(name, token(site, name)) for name in broken]:
        send(site, headers, f"/t/{name}")
    assert (call(site, "quiet").status, call(site, "noisy").status) == (200, 200)
    assert admin(site, "/readyz").strip() == "ready"
    assert site.gateway.memory_mib() - before < 2 * MOST_MIB
    assert len(provider.seen) <= len(broken) + 1


def test_a_provider_that_has_recovered_is_asked_again_while_four_other_tenants_providers_hang(site):
    provider = peer(site)
    owners = {f"t{number}": f"tenant{number % 4}" for number in range(64)}
    entries = {
        tenant: {"issuer": [fetching(provider, name)["issuer"] for name in owners if owners[name] == tenant]}
        for tenant in owners.values()
    }
    start(site, entries | {"quiet": fetching(provider, "quiet")})
    requests = [(token(site, name), f"/t/{tenant}") for name, tenant in owners.items()]
    provider.ways = dict.fromkeys([*owners, "quiet"], "fail_slowly")
    clients = [send(site, *request) for request in requests]
    assert call(site, "quiet").status == 503
    assert {client.recv(12) for client in clients} == {b"HTTP/1.1 503"}
    provider.ways, provider.seen = dict.fromkeys(owners, "hang"), []
    # A failure is remembered for two seconds.
    time.sleep(2.1)
    for request in requests:
        send(site, *request)
    allow_time_for(lambda: len(provider.seen) == len(owners), 1)
    client = send(site, token(site, "quiet"), "/t/quiet")
    allow_time_for(lambda: "quiet" in provider.seen, PATIENCE)
    assert provider.seen.count("quiet") == 1
    assert client.recv(12) == b"HTTP/1.1 200"


def test_a_customers_hanging_introspection_takes_nothing_from_another_customers(site):
    provider, entries = peer(site), {}
    provider.keys = json.dumps({"active": True, "aud": site.route["auth"]["audiences"], "sub": "u", "exp": 2**32})
    (site.folder / "tenants").mkdir()
    for name, way in {"noisy": "hang", "quiet": "keys"}.items():
        (site.folder / f"tenants/{name}.secret").write_text(secrets.token_hex(16))
        settings = {"url": f"{provider.url}/{way}", "client_id": "gateway", "client_secret_file": f"{name}.secret"}
        entries[name] = {"issuer": issuer(name, introspection=settings)}
    start(site, entries, streams=64)
    for number in range(200):
        send(site, bearer(f"opaque-{number}"), "/t/noisy")
    wait_until(lambda: provider.seen, "the first call")
    assert tally(ask(site, bearer(f"quiet-{number}"), "/t/quiet") for number in range(10)) == {200: 10}


def test_a_revocation_ends_all_of_one_tenants_many_streams_and_none_of_anothers(site):
    backend = peer(site)
    site.config["upstreams"]["api"]["url"] = backend.url
    start(site)
    tokens = {name: token(site, name, sub="1001") for name in ("noisy", "quiet")}
    streams = [(name, send(site, tokens[name], f"/t/{name}/drip")) for name in ["noisy"] * 150 + ["quiet"] * 5]
    assert {client.recv(12) for _, client in streams} == {b"HTTP/1.1 200"}
    replace(site.folder / "revoked.yaml", {"callers": [{"tenant": "noisy", "subject": "1001"}]})

    def is_open(client):
        client.setblocking(False)
        try:
            while client.recv(1 << 16):
                pass
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def still_open():
        return [name for name, client in streams if is_open(client)]

    allow_time_for(lambda: "noisy" not in still_open(), 10)
    assert still_open() == ["quiet"] * 5


def start_with_a_blocked_log(site):
    """Returns a function that reads what the log has by then."""
    pipe, output = site.folder / "log.pipe", bytearray()
    os.mkfifo(pipe)
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    site.stack.callback(os.close, reader)
    site.config["log"] = {"access": "all", "when_full": "refuse", "claims": ["groups"]}
    start(site, log=pipe)

    def read():
        with contextlib.suppress(BlockingIOError):
            while data := os.read(reader, 1 << 20):
                output.extend(data)
        return output

    return read


def with_large_claims(site):
    return token(site, "noisy", groups=["g" * 500] * 20)


def test_a_blocked_log_refuses_the_tenant_that_filled_it_and_loses_no_admitted_request(site):
    read, noisy, answers = start_with_a_blocked_log(site), with_large_claims(site), []
    with connect(site) as connection:
        while len(answers) < 1000 and tally(answers).get(503, 0) < 10:
            answers.append(ask_on(connection, noisy, "/t/noisy"))
    assert tally(answers) == {200: len(site.backend.seen), 503: 10}
    assert_shed_politely(answers)
    assert tally(call(site, "quiet") for _ in range(10)) == {200: 10}
    allow_time_for(lambda: read().count(b'"message":"request"') == len(site.backend.seen), 10)
    assert read().count(b'"message":"request"') == len(site.backend.seen)
    assert status_soon(site, "noisy", 200) == 200


def test_one_tenants_requests_in_flight_cannot_take_all_the_room_of_a_blocked_log(site):
    backend = peer(site)
    site.config["upstreams"]["api"]["url"] = backend.url
    start_with_a_blocked_log(site)
    noisy = with_large_claims(site)
    # These fill the pipe, so that the log's thread holds no lines of those that follow.
    assert tally(ask(site, noisy, "/t/noisy") for _ in range(20)) == {200: 20}
    clients = [send(site, noisy, "/t/noisy/hang") for _ in range(300)]
    allow_time_for(lambda: backend.seen.count("hang") == len(clients), PATIENCE)
    backend.released.set()
    assert {client.recv(12) for client in clients} <= {b"HTTP/1.1 200", b"HTTP/1.1 503"}
    assert tally(call(site, "quiet") for _ in range(10)) == {200: 10}


def test_a_strangers_unknown_key_ids_cause_few_fetches_and_spare_the_tenants_genuine_tokens(site):
    provider = peer(site)
    start(site, {"quiet": fetching(provider, "quiet")})
    genuine, answers = token(site, "quiet"), []
    assert call(site, "quiet").status == 200
    for number in range(50):
        site.signer.kid = f"invented-{number}"
        answers.append(call(site, "quiet"))
    assert tally(answers) == {401: 50}
    assert len(provider.seen) <= 3
    assert ask(site, genuine, "/t/quiet").status == 200
