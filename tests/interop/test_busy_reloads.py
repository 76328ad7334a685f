"""Files that never rest, issuers and routes that come and go, and a wall clock that jumps."""

import base64
import contextlib
import email.utils
import hashlib
import itertools
import json
import select
import shlex
import socket
import ssl
import subprocess
import threading
import time
import urllib.error
import uuid
from pathlib import Path

import jwt
import pytest
import requests
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

from lab.pki import AUDIENCE, Authority
from lab.process import BINARY, Gateway, fetch, wait_until

# The promised 2 seconds, and as many again for a debug build on a busy machine.
IN_FORCE = 4
HOUR = 3600


def replace(path, text):
    draft = path.with_name(f"{path.name}.draft")
    draft.write_text(text)
    draft.replace(path)


def keep_replacing(site, path, period, version):
    """Until the test ends, replaces `path` with `version(number)` as JSON. Returns once that is well under way."""
    stop = threading.Event()

    def work():
        for number in itertools.count():
            replace(path, json.dumps(version(number)) + "\n")
            if stop.wait(period):
                return

    writer = threading.Thread(target=work)
    writer.start()
    site.stack.callback(writer.join)
    site.stack.callback(stop.set)
    time.sleep(1)


def keep_changing_the_config(site, period):
    """Returns the list of routes, which the test may change too."""
    config = json.loads(site.gateway.path.read_text())
    keep_replacing(site, site.gateway.path, period, lambda n: config | {"routes": [public(f"v{n}"), *config["routes"]]})
    return config["routes"]


def public(name):
    return {"name": name, "path": f"/{name}", "upstream": "api", "public": True}


def start_with_revocations(site, routes):
    (site.folder / "revoked.json").write_text('{"tokens": []}\n')
    site.config["revoked_file"] = "revoked.json"
    site.config["routes"][:0] = [site.route | {"name": f"r{n}", "path": f"/r{n}"} for n in range(routes - 1)]
    site.start()
    token = site.signer.token(jti="stolen")
    assert site.get(token).status_code == 200
    return token


def await_revocation(site, token):
    wait_until(lambda: site.get(token).headers.get("x-tenantgate-error") == "token_revoked", "the revocation", IN_FORCE)
    assert site.get(site.signer.token(jti="another")).status_code == 200


@pytest.mark.parametrize(("routes", "period"), [(7000, 0.25), (2, 0.037)])
def test_a_revocation_file_that_keeps_changing_is_in_force(site, routes, period):
    token, revoked = start_with_revocations(site, routes), []
    keep_replacing(site, site.folder / "revoked.json", period, lambda number: {"tokens": [f"id-{number}", *revoked]})
    revoked.append("stolen")
    await_revocation(site, token)


@pytest.mark.parametrize(("routes", "period"), [(4000, 0.02), (2, 0.037)])
def test_a_revocation_is_in_force_while_the_config_keeps_changing(site, routes, period):
    token = start_with_revocations(site, routes)
    keep_changing_the_config(site, period)
    replace(site.folder / "revoked.json", '{"tokens": ["stolen"]}\n')
    await_revocation(site, token)


@pytest.mark.parametrize(("routes", "period"), [(4000, 0.02), (2, 0.037)])
def test_a_new_certificate_is_served_while_the_config_keeps_changing(site, routes, period):
    start_with_revocations(site, routes)
    keep_changing_the_config(site, period)
    Authority(site.folder)
    issued = ssl.PEM_cert_to_DER_cert((site.folder / "cert.pem").read_text())

    def served():
        return ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(("127.0.0.1", site.gateway.port), timeout=10))

    wait_until(lambda: served() == issued, "the new certificate", IN_FORCE)


def test_a_config_that_is_replaced_every_37_ms_is_loaded(site):
    site.start()
    routes = keep_changing_the_config(site, 0.037)
    assert site.get("bad", "/added").status_code == 401
    routes.insert(0, public("added"))
    wait_until(lambda: site.get("bad", "/added").status_code == 200, "the new route", IN_FORCE)


def test_a_ready_gateway_stays_ready_when_an_issuer_that_hangs_is_added(site):
    gateway, silent = site.start(), site.stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    site.config["issuers"]["silent"] = {"iss": f"http://127.0.0.1:{silent.getsockname()[1]}"}
    site.route["auth"]["issuers"] = "test"
    auth = {"issuers": "silent", "audiences": AUDIENCE}
    site.config["routes"].insert(0, {"name": "new", "path": "/new", "upstream": "api", "auth": auth})
    gateway.configure(site.config)
    statuses = []

    def probe():
        try:
            fetch(f"http://127.0.0.1:{gateway.admin_port}/readyz")
            statuses.append(200)
        except urllib.error.HTTPError as error:
            statuses.append(error.code)

    def is_loaded_and_fetching():
        probe()
        return gateway.metric("config_reloads_total", result="ok") and select.select([silent], [], [], 0)[0]

    wait_until(is_loaded_and_fetching, "the first fetch from the new issuer", 20)
    for _ in range(20):
        time.sleep(0.05)
        probe()
    assert set(statuses) == {200}
    assert site.get(site.signer.token()).status_code == 200


def test_the_series_of_removed_routes_go_away_and_the_others_keep_their_counts(site):
    reporting = {"name": "gone-too", "path": "/gone-too", "auth": site.route["auth"] | {"mode": "report"}}
    site.config["routes"][:0] = [public("gone"), site.route | reporting, public("kept")]
    gateway = site.start()

    def names_of_removed():
        lines = fetch(f"http://127.0.0.1:{gateway.admin_port}/metrics").splitlines()
        return {line.partition("{")[0] for line in lines if 'route="gone' in line}

    assert [site.get("bad", path).status_code for path in ("/gone", "/gone-too", "/kept")] == [200] * 3
    wait_until(lambda: gateway.metric("requests_total") == 3, "the requests to be counted", 10)
    assert {"tenantgate_requests_total", "tenantgate_reported_errors_total"} < names_of_removed()
    del site.config["routes"][:2]
    gateway.configure(site.config)
    wait_until(lambda: gateway.metric("config_reloads_total", result="ok"), "the reload", 20)
    with contextlib.suppress(TimeoutError):
        wait_until(lambda: not names_of_removed(), "the series to go", IN_FORCE)
    assert names_of_removed() == set()
    assert gateway.metric("requests_total", route="kept") == 1


def start_with_its_own_clock(site):
    """Returns a function that sets the gateway's wall clock, in seconds from the true time. No other clock changes."""
    (library,) = Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")
    offset, program = site.folder / "clock", site.folder / "with-its-own-clock"
    settings = [f"LD_PRELOAD={library}", f"FAKETIME_TIMESTAMP_FILE={offset}", "FAKETIME_NO_CACHE=1"]
    settings += ["DONT_FAKE_MONOTONIC=1", "NO_FAKE_STAT=1"]
    program.write_text(f'#!/bin/sh\nexec env {shlex.join([*settings, BINARY])} "$@"\n')
    program.chmod(0o755)

    def set_clock(seconds):
        replace(offset, f"{seconds:+}\n")

    set_clock(0)
    site.config["listen"] = {"workers": 1}
    site.gateway = site.stack.enter_context(Gateway(site.folder, site.config, binary=str(program)))
    # The library removes these only when its process ends by itself.
    for name in ("faketime_shm", "sem.faketime_sem"):
        site.stack.callback(Path(f"/dev/shm/{name}_{site.gateway.child.pid}").unlink, missing_ok=True)
    return set_clock


@pytest.mark.parametrize("version", ["1.1", "2"])
def test_date_follows_a_clock_that_is_set_forward_and_back(site, version):
    site.config["routes"].insert(0, public("forwarded"))
    set_clock = start_with_its_own_clock(site)

    def hours_ahead(path):
        command = ["curl", "-sS", f"--http{version}", "--cacert", site.ca, "-o/dev/null", "-w%header{date}"]
        date = subprocess.check_output([*command, site.gateway.url + path], text=True, timeout=30)
        return round((email.utils.parsedate_to_datetime(date).timestamp() - time.time()) / HOUR)

    for hours in (0, 2, 0, -2):
        set_clock(hours * HOUR)
        # The text may be kept for a second.
        time.sleep(1.2)
        assert {path: hours_ahead(path) for path in ("/refused", "/forwarded")} == {
            "/refused": hours,
            "/forwarded": hours,
        }


def test_a_used_proof_stays_used_when_the_clock_jumps_forward_and_back(site):
    site.route["auth"]["dpop"] = "required"
    set_clock, key = start_with_its_own_clock(site), ec.generate_private_key(ec.SECP256R1())
    jwk = ECAlgorithm.to_jwk(key.public_key(), as_dict=True)

    def digest(text):
        return base64.urlsafe_b64encode(hashlib.sha256(text.encode()).digest()).rstrip(b"=").decode()

    thumbprint = digest(json.dumps(jwk, sort_keys=True, separators=(",", ":")))
    token = site.signer.token(cnf={"jkt": thumbprint}, exp=int(time.time()) + 9 * HOUR)

    def proof(ahead=0):
        claims = {"htm": "GET", "htu": f"{site.gateway.url}/", "ath": digest(token), "jti": str(uuid.uuid4())}
        return jwt.encode(claims | {"iat": int(time.time()) + ahead}, key, "ES256", {"typ": "dpop+jwt", "jwk": jwk})

    session = site.stack.enter_context(requests.Session())

    def status(proof):
        headers = {"authorization": f"DPoP {token}", "dpop": proof}
        return session.get(site.gateway.url, headers=headers, verify=site.ca, timeout=30).status_code

    used = [proof() for _ in range(10)]
    assert [status(one) for one in used * 2] == [200] * 10 + [401] * 10
    # Traffic at each later time gives the gateway every occasion to forget.
    for ahead in (HOUR, 2 * HOUR):
        set_clock(ahead)
        assert {status(proof(ahead)) for _ in range(50)} == {200}
    set_clock(0)
    assert [status(one) for one in used] == [401] * 10
    assert status(proof()) == 200
