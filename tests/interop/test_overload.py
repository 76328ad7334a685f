"""An issuer or a store that cannot keep up: the gateway sheds what it must, and serves the rest."""

import base64
import contextlib
import heapq
import itertools
import json
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs

import pytest
from crowd import (
    HOST,
    QUIET,
    Prover,
    allow_time_for,
    ask,
    ask_on,
    assert_shed_politely,
    bearer,
    connect,
    flooding,
    on_schedule,
    serve,
    start,
    tally,
)

from lab.pki import Signer, claims, key_set
from lab.process import wait_until
from lab.store import Redis

ISS = "https://id.example.com"
WORKERS, SERVICE_TIME = 4, 0.1
CAPACITY = round(WORKERS / SERVICE_TIME)


class Issuer(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def reply(self, body, headers=""):
        head = f"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\n{headers}content-length: {len(body)}\r\n\r\n"
        self.wfile.write((head + body).encode())

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()


class Introspection(Issuer):
    """Calls a token active if it begins with `valid`. A call takes its worker's time even if its caller has left."""

    def do_POST(self):
        server, form = self.server, self.rfile.read(int(self.headers["content-length"]))
        (token,) = parse_qs(form.decode())["token"]
        server.asked.append(token)
        server.secrets.append(base64.b64decode(self.headers["authorization"].split()[1]).decode().partition(":")[2])
        # Workers are booked by the clock, so that a busy machine does not lower the capacity.
        with server.lock:
            done = max(time.monotonic(), server.free_at[0]) + server.service_time
            heapq.heapreplace(server.free_at, done)
        server.hurry.wait(max(0, done - time.monotonic()))
        self.reply(json.dumps(claims(iss=ISS, active=True) if token.startswith("valid") else {"active": False}))


class KeyServer(Issuer):
    """Serves each realm's keys. For a realm in `held`, it answers only after `release` is set."""

    def do_GET(self):
        server, realm = self.server, self.path[1:]
        server.asked.append(realm)
        if realm in server.held:
            server.release.wait(30)
        self.reply(server.rotated.get(realm, server.keys), f"cache-control: max-age={server.max_age}\r\n")


@pytest.fixture
def issuer(site):
    server = serve(site, Introspection)
    server.asked, server.secrets, server.lock, server.hurry = [], [], threading.Lock(), threading.Event()
    server.free_at, server.service_time = [0] * WORKERS, 0
    (site.folder / "secret").write_text("first")
    url = f"http://127.0.0.1:{server.server_port}"
    server.settings = {"url": url, "client_id": "gate", "client_secret_file": "secret"}
    site.config["issuers"]["test"] = {"iss": ISS, "introspection": server.settings}
    yield server
    server.hurry.set()


@pytest.fixture
def key_server(site):
    server = serve(site, KeyServer)
    server.asked, server.held, server.release = [], [], threading.Event()
    server.keys, server.rotated, server.max_age = key_set(site.signer.jwk()), {}, 3600
    url = f"http://127.0.0.1:{server.server_port}"
    site.config["issuers"]["test"] = {"iss": ISS + "/{tenantid}", "jwks_uri": url + "/{tenantid}"}
    yield server
    server.release.set()


def opaque(kind):
    return bearer(f"{kind}-{uuid.uuid4().hex}")


@pytest.mark.parametrize("load", [2, 10], ids=["twice", "ten times"])
def test_an_overloaded_issuers_capacity_is_still_admitted_and_the_rest_is_shed(site, issuer, load):
    issuer.service_time, seconds = SERVICE_TIME, 6
    start(site)
    # The run opens with three seconds of the issuer's work, so that it soon behaves as a long overload does.
    times = [0] * 3 * CAPACITY + [number / (load * CAPACITY) for number in range(seconds * load * CAPACITY)]
    with ThreadPoolExecutor(700) as pool:
        calls = on_schedule(site, pool, [(due, opaque("valid")) for due in times])
        ended = time.monotonic()
        issuer.hurry.set()
    answers = [call.result() for call in calls]

    def share_of_capacity(last_seconds):
        recent = [answer for answer in answers if ended - last_seconds < answer.answered <= ended]
        return tally(recent).get(200, 0) / (last_seconds * CAPACITY)

    whole, late = share_of_capacity(seconds - 0.5), share_of_capacity(2.5)
    assert min(whole, late) >= 0.9, f"admitted {whole:.0%} of the capacity, and late in the run {late:.0%}"
    assert set(tally(answers)) == {200, 503}
    assert_shed_politely(answers)
    assert len(site.backend.seen) == tally(answers)[200]


def ask_during(flood, ask_one):
    """Asks twenty times over more than a second, once the flood is under way."""
    wait_until(lambda: len(flood) > 250, "the flood", 20)
    answers = []
    for _ in range(20):
        time.sleep(0.06)
        answers.append(ask_one())
    return answers


def test_a_flood_of_invented_tokens_does_not_shut_out_new_valid_ones_on_other_connections(site, issuer):
    start(site)
    with flooding(site, lambda: opaque("invented")) as flood:
        valid = ask_during(flood, lambda: ask(site, opaque("valid"), "/valid"))
    assert tally(valid) == {200: 20}
    assert set(tally(flood)) <= {401, 503}
    assert_shed_politely(flood)
    assert [request.path for request in site.backend.seen] == ["/valid"] * 20


def test_a_flood_of_invented_tokens_does_not_shut_out_other_clients_of_the_same_ingress(site, issuer):
    site.config["listen"] = {"decision_service": "nginx", "trusted_proxies": "127.0.0.1"}
    start(site)
    original = {"x-original-method": "GET", "x-original-url": f"https://{HOST}/", "x-original-body": "length=0"}
    # These addresses are only named in a header. As with nginx, a kept connection carries any client's question.
    stranger, client = (original | {"x-forwarded-for": address} for address in ("192.0.2.1", "198.51.100.1"))
    with flooding(site, lambda: stranger | opaque("invented")) as flood, connect(site) as kept:

        def ask_after_the_stranger():
            flood.extend(ask_on(kept, stranger | opaque("invented")) for _ in range(3))
            return ask_on(kept, client | opaque("valid"))

        valid = ask_during(flood, ask_after_the_stranger)
    assert tally(valid) == {200: 20}
    assert set(tally(flood)) <= {401, 503}
    assert_shed_politely(flood)
    assert not site.backend.seen


def rotate_secret(site, issuer):
    before = site.gateway.metric("config_reloads_total", result="ok")
    (site.folder / "next").write_text("second")
    (site.folder / "next").replace(site.folder / "secret")
    site.gateway.child.send_signal(signal.SIGHUP)
    wait_until(lambda: site.gateway.metric("config_reloads_total", result="ok") > before, "the reload", 20)
    wait_until(lambda: ask(site, opaque("invented")) and issuer.secrets[-1] == "second", "the new secret", 20)


def test_rotating_the_introspection_secret_keeps_cached_answers(site, issuer):
    issuer.settings["cache"] = "10m"
    start(site)
    assert ask(site, bearer("valid")).status == 200
    rotate_secret(site, issuer)
    assert ask(site, bearer("valid")).status == 200
    assert issuer.asked.count("valid") == 1


def test_rotating_the_introspection_secret_keeps_known_tokens_out_of_a_floods_reach(site, issuer):
    issuer.settings["cache"] = "100ms"
    start(site)
    known = [opaque("valid") for _ in range(20)]
    assert tally(ask(site, headers) for headers in known) == {200: 20}
    time.sleep(0.1)
    rotate_secret(site, issuer)
    with flooding(site, lambda: opaque("invented")) as flood, connect(site) as kept:
        # The known tokens share a connection with invented ones, so only their past speaks for them.
        def ask_after_the_stranger():
            flood.extend(ask_on(kept, opaque("invented")) for _ in range(3))
            return ask_on(kept, known.pop())

        again = ask_during(flood, ask_after_the_stranger)
    assert tally(again) == {200: 20}
    assert set(tally(flood)) <= {401, 503}
    assert len(site.backend.seen) == 40


def of_realm(signer, realm):
    return bearer(signer.token(realm, iss=f"{ISS}/{realm}"))


def make_known(site, count):
    """Has the gateway fetch the keys of `shop` and of `count` other realms, and returns the others."""
    realms = [f"realm{number}" for number in range(count)]
    assert tally(ask(site, of_realm(site.signer, realm)) for realm in [*realms, "shop"]) == {200: count + 1}
    site.backend.seen.clear()
    return realms


def test_forged_key_ids_over_fifty_realms_do_not_keep_another_from_rotating_its_key(site, key_server):
    site.config["issuers"]["test"]["refetch_cooldown"] = "1s"
    forger, newer = Signer("unknown"), Signer("key-2")
    start(site)
    forged = itertools.cycle([of_realm(forger, realm) for realm in make_known(site, 50)])
    key_server.asked.clear()
    with flooding(site, lambda: next(forged), pause=0.012) as flood:
        allow_time_for(lambda: len(flood) > 50, 1.5)
        assert key_server.asked
        key_server.rotated["shop"] = key_set(site.signer.jwk(), newer.jwk())
        valid = [ask(site, of_realm(newer, "shop"), "/valid") for _ in range(10)]
    assert tally(valid) == {200: 10}
    assert set(tally(flood)) <= {401, 503}
    assert [request.path for request in site.backend.seen] == ["/valid"] * 10


def test_an_unknown_key_id_whose_fetch_was_shed_is_never_a_401(site, key_server):
    forger = Signer("unknown")
    start(site)
    realms = make_known(site, 30)
    forged = [of_realm(forger, realm) for realm in realms]
    key_server.asked.clear()
    with ThreadPoolExecutor(len(realms)) as pool:
        answers = list(pool.map(lambda headers: ask(site, headers), forged))
    unchecked = [answer for realm, answer in zip(realms, answers, strict=True) if realm not in key_server.asked]
    assert set(tally(unchecked)) <= {503}, tally(unchecked)
    assert set(tally(answers)) <= {401, 503}
    assert_shed_politely(answers)
    assert not site.backend.seen


@pytest.mark.parametrize("lifetime", ["refresh", "max-age"])
def test_sixty_four_realms_whose_key_servers_hang_do_not_hold_up_anothers_renewal(site, key_server, lifetime):
    if lifetime == "refresh":
        site.config["issuers"]["test"]["refresh"] = "1s"
    else:
        key_server.max_age = 1
    newer = Signer("key-2")
    start(site)
    realms = make_known(site, 64)
    tokens = [of_realm(site.signer, realm) for realm in realms]
    key_server.held, key_server.rotated["shop"] = realms, key_set(newer.jwk())
    key_server.asked.clear()
    time.sleep(1.1)
    with ThreadPoolExecutor(len(realms)) as pool:
        for headers in tokens:
            pool.submit(ask, site, headers)
        allow_time_for(lambda: set(realms) <= set(key_server.asked), 1.5)
        # Only a renewal shows that the key of this token has been removed.
        removed = ask(site, of_realm(site.signer, "shop"), "/removed")
        key_server.release.set()
    assert removed.status == 401
    assert ask(site, of_realm(newer, "shop")).status == 200
    assert "/removed" not in [request.path for request in site.backend.seen]


def test_a_short_pause_of_the_store_refuses_only_the_proofs_that_met_it(site):
    store, timeout, rate = site.stack.enter_context(Redis(site.folder)), 0.05, 250
    site.config["store"] = {"url": store.url, "timeout": f"{timeout * 1000:.0f}ms"}
    site.route["auth"]["dpop"] = "required"
    prover, gateway = Prover(site, QUIET), start(site)
    schedule = [(number / rate, prover.headers()) for number in range(2 * rate)]
    wait_until(lambda: gateway.metric("store_up"), "the store")

    def pause():
        time.sleep(0.7)
        began = time.monotonic()
        store.child.send_signal(signal.SIGSTOP)
        time.sleep(0.07)
        store.child.send_signal(signal.SIGCONT)
        return began, time.monotonic()

    with ThreadPoolExecutor(200) as pool:
        pausing = pool.submit(pause)
        answers = [call.result() for call in on_schedule(site, pool, schedule)]
    began, ended = pausing.result()
    clear = [answer for answer in answers if answer.answered < began or answer.sent > ended]
    # A busy machine can make any call outlast the timeout, which is a pause of its own.
    prompt = [answer for answer in clear if answer.answered - answer.sent < timeout]
    assert set(tally(prompt)) <= {200}, tally(prompt)
    assert any(answer.status == 200 and answer.sent > ended for answer in answers)
    assert set(tally(answers)) <= {200, 503}
    assert_shed_politely(answers)
    assert len(site.backend.seen) == tally(answers)[200]


def test_the_log_says_that_proofs_are_refused_while_the_store_is_down(site):
    store = site.stack.enter_context(Redis(site.folder))
    site.config["store"] = {"url": store.url, "timeout": "2s"}
    site.route["auth"]["dpop"] = "required"
    gateway = start(site)
    wait_until(lambda: gateway.metric("store_up"), "the store")
    store.stop()
    wait_until(lambda: "the store is down" in gateway.log.read_text(), "a warning", 20)
    assert ask(site, Prover(site, QUIET).headers()).status == 503
    warnings = [line for line in gateway.log.read_text().splitlines() if "the store is down" in line]
    assert all("DPoP" in line or "proof" in line for line in warnings), warnings
    assert not site.backend.seen
