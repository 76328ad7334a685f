"""What one request may cost: memory, calls to an issuer, and room that other callers need. Nothing here is timed."""

import http.client
import json
import socket
import time
from http.server import BaseHTTPRequestHandler

import pytest

from lab.pki import AUDIENCE, Signer, claims, key_set

ISS = "https://id.example.com"
FORM = "application/x-www-form-urlencoded"
# On the route /{id}, its readings give eight different captures.
MANY_CAPTURES = "//%20a%2561/%20b%2561"


class Issuer(BaseHTTPRequestHandler):
    def answer(self):
        self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.calls += 1
        status, reply = self.server.reply
        head = f"HTTP/1.0 {status} X\r\ncache-control: max-age=1\r\ncontent-length: {len(reply)}\r\n\r\n"
        self.wfile.write((head + reply).encode())

    do_GET = do_POST = answer


@pytest.fixture
def issuer(site):
    server = site.serve(Issuer)
    server.calls, server.url = 0, f"http://127.0.0.1:{server.server_port}"
    server.reply = 200, json.dumps(claims(iss=ISS, active=True))
    return server


def introspect(site, issuer, **settings):
    (site.folder / "secret").write_text("s3cret")
    client = {"url": issuer.url, "client_id": "gate", "client_secret_file": "secret"}
    site.config["issuers"]["test"] = {"iss": ISS, "introspection": client | settings}
    site.route["auth"] = {"audiences": AUDIENCE}


def start(site):
    site.config["listen"] = {"plaintext": True}
    return site.start()


def status(site, target, token=None, method="GET", body=None, kind=None):
    headers = {"authorization": token and f"Bearer {token}", "content-type": kind}
    connection = http.client.HTTPConnection("127.0.0.1", site.gateway.port, timeout=60)
    connection.request(method, target, body, {name: value for name, value in headers.items() if value})
    with connection.getresponse() as response:
        connection.close()
        return response.status


def test_a_strangers_path_of_64_kb_takes_little_memory(site):
    gateway = start(site)
    before = gateway.memory_mib()
    assert status(site, "/a" * 32_000 + "/b;x/c%2Fd%5Ce%0A") in (400, 401, 414)
    assert gateway.memory_mib() - before < 8


def test_a_field_name_of_1_mib_takes_little_more_memory_than_its_form(site):
    site.route["auth"]["allow_if"] = 'query.org == ["a"]'
    gateway = start(site)
    before = gateway.memory_mib()
    assert status(site, "/?org=a", site.signer.token(), "POST", b"a[" * 2**19, FORM) in (200, 403)
    assert gateway.memory_mib() - before < 12


@pytest.mark.parametrize("case", ["a failing issuer in report mode", "no cache"])
def test_the_readings_of_a_path_share_one_call_to_the_issuer(site, issuer, case):
    introspect(site, issuer, cache="0s" if case == "no cache" else "30s")
    site.route["path"] = "/{id}"
    if case != "no cache":
        site.route["auth"]["mode"], issuer.reply = "report", (500, "")
    start(site)
    assert status(site, MANY_CAPTURES, "opaque") in (200, 400)
    assert issuer.calls <= 1


def test_a_short_max_age_does_not_lift_the_cooldown_for_unknown_key_ids(site, issuer):
    issuer.reply = 200, key_set(site.signer.jwk())
    site.config["issuers"]["test"] = {"iss": ISS, "jwks_uri": issuer.url, "refetch_cooldown": "10m"}
    forged = Signer("unknown").token(iss=ISS)
    start(site)
    before = issuer.calls
    for _ in range(3):
        time.sleep(1.1)
        assert status(site, "/", forged) == 401
    assert issuer.calls - before <= 1


def test_forged_tokens_make_resting_realms_fetch_their_keys_at_most_50_times_a_second(site, issuer):
    issuer.reply = 200, key_set(site.signer.jwk())
    site.config["issuers"]["test"] = {"iss": ISS + "/{tenantid}", "jwks_uri": issuer.url + "/{tenantid}"}
    site.route["auth"]["tenants"] = "*"
    realms, forger = [f"realm{number}" for number in range(200)], Signer()
    start(site)
    assert {status(site, "/", site.signer.token(name, iss=f"{ISS}/{name}")) for name in realms} == {200}
    before = issuer.calls
    time.sleep(1.1)
    forged, began = [forger.token(name, iss=f"{ISS}/{name}") for name in realms], time.monotonic()
    assert {status(site, "/", token) for token in forged} <= {401, 503}
    assert issuer.calls - before <= 50 * (1 + time.monotonic() - began)


def test_an_untyped_put_passes_while_another_caller_fills_the_buffers(site):
    site.route["auth"]["allow_if"] = 'query.org == ["a"]'
    site.config["limits"] = {"inspected_body": "64KiB", "buffered_total": "64KiB"}
    gateway, token = start(site), site.signer.token()
    head = f"POST /?org=a HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token}\r\ncontent-type: {FORM}\r\n"
    with socket.create_connection(("127.0.0.1", gateway.port), 20) as stalled:
        # The gateway asks for the body once it has taken room for all of it.
        stalled.sendall(f"{head}content-length: 65536\r\nexpect: 100-continue\r\n\r\n".encode())
        assert stalled.recv(12) == b"HTTP/1.1 100"
        assert status(site, "/?org=a", token, "POST", b"x" * 1000, FORM) == 503
        assert [status(site, "/?org=a", token, "PUT", b"x" * size) for size in (100_000, 1000)] == [200, 200]
