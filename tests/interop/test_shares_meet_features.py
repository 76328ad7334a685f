"""Where shares, outliers and separate reloads meet the other features."""

import contextlib
import http.client
import json
import select
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler

from crowd import HOST, NOISY, QUIET, Prover, allow_time_for, ask, bearer, begin_upload, flooding, serve, start, tally

from lab.pki import key_set
from lab.process import wait_until

BODY = 64 << 10
OWNERS = 60_000
JSON = {"content-type": "application/json"}
# Nothing shows when the gateway has read what a client sent.
A_MOMENT = 0.3


class Scripted(BaseHTTPRequestHandler):
    """Notes each path, and answers with the text that its server's `behave` returns, or hangs up if that is None."""

    protocol_version = "HTTP/1.1"

    def answer(self):
        self.server.seen.append(self.path)
        with contextlib.suppress(OSError):
            self.rfile.read(int(self.headers.get("content-length", 0)))
            text = self.server.behave()
            self.close_connection = text is None
            if text is not None:
                head = f"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {len(text)}\r\n\r\n"
                self.wfile.write((head + text).encode())

    do_GET = do_PUT = do_POST = answer


def scripted(site, behave):
    server = serve(site, Scripted)
    server.seen, server.behave, server.url = ([], behave, f"http://127.0.0.1:{server.server_port}")
    return server


def holding(site):
    """A backend that answers only after its `release` is set."""
    release = threading.Event()
    server = scripted(site, lambda: release.wait(30) and "{}")
    server.release = release
    site.stack.callback(release.set)
    return server


def status_on(client):
    with contextlib.closing(http.client.HTTPResponse(client)) as response:
        response.begin()
        return response.status


def replace(path, text):
    draft = path.with_name(f"{path.name}.draft")
    draft.write_text(text)
    draft.replace(path)


def reloads(site):
    return site.gateway.metric("config_reloads_total", result="ok")


def inspect_bodies(site):
    site.config["owners"] = {"s1": [NOISY]}
    site.route["auth"]["linked"] = {"anywhere": True}


def test_a_proof_that_was_evicted_stays_used_after_a_reload_renames_its_issuer(site):
    site.route["auth"]["dpop"] = "required"
    start(site, proofs=8)
    noisy, quiet = Prover(site, NOISY), Prover(site, QUIET)
    used = [noisy.headers() for _ in range(8)]
    assert tally(ask(site, headers) for headers in used) == {200: 8}
    assert ask(site, quiet.headers()).status == 200
    site.config["issuers"] = {"renamed": site.config["issuers"]["test"]}
    site.gateway.configure(site.config)
    wait_until(lambda: reloads(site), "the reload", 5)
    assert set(tally(ask(site, headers) for headers in used)) <= {401, 503}


def test_a_revocation_in_both_files_stays_in_force_while_a_reload_moves_from_one_to_the_other(site):
    def revoke(*ids):
        for name in ("new.json", "old.json"):
            replace(site.folder / name, json.dumps({"tokens": ids}) + "\n")

    revoke()
    site.config["revoked_file"] = "old.json"
    start(site)
    stolen = bearer(site.signer.token(jti="stolen"))
    # The owners are read after the revocations, and take a while.
    (site.folder / "owners.json").write_text(json.dumps({f"s{n}": NOISY for n in range(OWNERS)}) + "\n")
    site.gateway.configure(site.config | {"revoked_file": "new.json", "owners_file": "owners.json"})
    time.sleep(A_MOMENT)
    revoke("stolen")
    wait_until(lambda: ask(site, stolen).status == 401, "the revocation", 4)
    with flooding(site, lambda: stolen, connections=1) as answers:
        allow_time_for(lambda: reloads(site) >= 2, 6)
        time.sleep(A_MOMENT)
    assert set(tally(answers)) == {401}


def test_a_revocation_file_that_is_rewritten_line_by_line_lifts_no_revocation(site):
    path, lines = (site.folder / "revoked.yaml", ["tokens:\n", *(f"- id-{n}\n" for n in range(60)), "- stolen\n"])
    path.write_text("".join(lines))
    site.config["revoked_file"] = path.name
    start(site)
    stolen = bearer(site.signer.token(jti="stolen"))
    with flooding(site, lambda: stolen, connections=1) as answers:
        path.write_text("".join(lines[:2]))
        # Like a shell loop with `>>`, this closes the file after each line, and never lets it rest.
        for line in [*lines[2:], "- another\n"]:
            time.sleep(0.02)
            with path.open("a") as file:
                file.write(line)
    assert set(tally(answers)) == {401}


def test_an_address_that_breaks_every_connection_leaves_though_its_requests_are_sent_again(site):
    good, broken = scripted(site, lambda: "{}"), scripted(site, lambda: None)
    site.config["upstreams"]["api"]["url"] = [good.url, broken.url]
    start(site)
    headers = bearer(site.signer.token())
    assert tally(ask(site, headers) for _ in range(100)) == {200: 100}
    assert len(broken.seen) <= 10


def test_a_providers_address_that_hangs_beyond_the_federations_timeout_leaves(site):
    good, hanging = scripted(site, lambda: '{"value": []}'), holding(site)
    site.config["upstreams"]["api"]["url"] = [good.url, hanging.url]
    provider = {"vendor": "Contoso", "provider": "Watch", "upstream": site.route.pop("upstream")}
    site.route["federate"] = {"order_by": "id", "timeout": "150ms", "providers": [provider]}
    start(site)
    headers = bearer(site.signer.token())
    assert set(tally(ask(site, headers) for _ in range(60))) <= {200, 206}
    assert len(hanging.seen) <= 10


def test_a_reported_upload_that_holds_no_buffer_is_not_evicted_for_another_tenants_body(site):
    inspect_bodies(site)
    backend = scripted(site, lambda: "{}")
    site.config["upstreams"]["api"]["url"] = backend.url
    site.config["routes"].insert(0, site.route | {"name": "trial", "path": "/trial"})
    site.config["routes"][0]["auth"] = site.route["auth"] | {"mode": "report"}
    start(site, inspected_body=BODY, buffered_total=2 * BODY)
    noisy = bearer(site.signer.token(NOISY))
    for _ in range(2):
        begin_upload(site, "POST", "/large", noisy, BODY, 10)
    time.sleep(A_MOMENT)
    # There is no room to inspect this body, so report mode streams it.
    streamed = begin_upload(site, "POST", "/trial", noisy, BODY, 10)
    wait_until(lambda: "/trial" in backend.seen, "the request to be forwarded", 4)
    assert ask(site, bearer(site.signer.token(QUIET)) | JSON, "/small", "{}").status == 200
    if not select.select([streamed], [], [], A_MOMENT)[0]:
        streamed.sendall(b"x" * (BODY - 10))
    assert status_on(streamed) == 200


def test_a_chunked_body_that_grows_does_not_evict_its_own_subjects_request_at_the_backend(site):
    inspect_bodies(site)
    backend = holding(site)
    site.config["upstreams"]["api"]["url"] = backend.url
    start(site, inspected_body=BODY, buffered_total=BODY)
    headers = bearer(site.signer.token(NOISY)) | JSON
    # This leaves a pooled connection, so that the PUT's body is kept in case it must be sent again.
    backend.release.set()
    assert ask(site, headers).status == 200
    backend.release.clear()

    def chunk(size):
        return b"%x\r\n%s\r\n" % (size, b" " * size)

    chunked = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 10))
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    head = f"POST /chunked HTTP/1.1\r\nhost: {HOST}\r\ntransfer-encoding: chunked\r\n{lines}\r\n"
    chunked.sendall(head.encode() + chunk(10_000))
    time.sleep(A_MOMENT)
    put = begin_upload(site, "PUT", "/put", headers, 30_000, 29_999)
    put.sendall(b'"')
    wait_until(lambda: "/put" in backend.seen, "the PUT to be forwarded", 4)
    chunked.sendall(chunk(30_000))
    time.sleep(A_MOMENT)
    backend.release.set()
    assert status_on(put) == 200


def test_a_key_server_that_takes_over_half_a_second_still_admits_a_burst_of_real_tenants(site):
    keys, iss = key_set(site.signer.jwk()), "https://id.example.com"
    server = scripted(site, lambda: time.sleep(0.6) or keys)
    site.config["issuers"]["test"] = {"iss": iss + "/{tenantid}", "jwks_uri": server.url + "/{tenantid}"}
    start(site)
    callers = [bearer(site.signer.token(f"realm-{n}", iss=f"{iss}/realm-{n}")) for n in range(50)]
    with ThreadPoolExecutor(len(callers)) as pool:
        assert tally(pool.map(lambda headers: ask(site, headers), callers)) == {200: len(callers)}
