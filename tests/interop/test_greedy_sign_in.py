"""What a greedy tenant, its provider, or a stranger must not take from another tenant's people who sign in."""

import json
import secrets
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import parse_qsl, urlsplit

from crowd import allow_time_for, prepare

from lab.openid import FORM, SESSION_COOKIE, Person, Provider
from lab.process import wait_until
from lab.store import Redis

# An ID token with this much in its claims is just within the 64 KiB that the gateway takes.
LARGE = 45_000
SERVED = {"page": 200, "refreshes": 1, "sign out": 303, "copied cookie": 401}


def start(site, store=None, others=(), **limits):
    """Serves the tenants `quiet`, `noisy` and any `others` below /t/. Returns the providers of the first two."""
    prepare(site, **limits)
    (site.folder / "tenants").mkdir()
    (site.folder / "session-keys").write_text(secrets.token_urlsafe(32) + "\n")
    providers = {name: site.stack.enter_context(Provider()) for name in ("quiet", "noisy", *others)}
    for name, provider in providers.items():
        entry = {name: {"issuer": provider.entry(site.folder / "tenants")}}
        (site.folder / f"tenants/{name}.yaml").write_text(json.dumps(entry) + "\n")
    del site.config["issuers"]
    site.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
    site.config["sessions"] = {"keys_file": "session-keys"}
    if store:
        site.config["store"] = {"url": store.url, "timeout": "2s"}
    site.route["path"] = "/t/{tenant}"
    site.route["auth"] = {"tenant_issuers": True, "tenants": "{tenant}", "sign_in": True}
    site.start()
    return providers["quiet"], providers["noisy"]


def url(site, path):
    return f"http://localhost:{site.gateway.port}{path}"


def sign_in(site, tenant):
    """Stops once the session is made, so that no refresh has happened."""
    person, address = Person(site.ca), url(site, f"/t/{tenant}")
    for _ in range(3):
        address = person.open(address, follow=False).location
    assert person.cookies(prefix=SESSION_COOKIE)
    return person


def sign_out(site, person):
    return person.open(url(site, "/.tenantgate/sign-out"), form={}, follow=False).status


def many(work, count, threads=4):
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, range(count)))


def make_due_at_once(provider):
    """New tokens are then due for a refresh after half a second, though the ID token stays valid."""
    provider.token_answer = {"expires_in": 0}


def wait_until_due():
    time.sleep(0.6)


def whole_visit(site, provider):
    """One person of the quiet tenant signs in, has a refresh and signs out. Returns what came of each step."""
    make_due_at_once(provider)
    person, page = sign_in(site, "quiet"), url(site, "/t/quiet")
    provider.token_answer = {}
    wait_until_due()
    steps = {"page": person.fetch(page).status}
    allow_time_for(lambda: provider.called("refresh_token"), 5)
    steps["refreshes"], copy = len(provider.called("refresh_token")), person.copy()
    return steps | {"sign out": sign_out(site, person), "copied cookie": copy.fetch(page).status}


def leave_waiting(site, person, path):
    """Sends a request with this person's cookies, on a socket that stays open until the test ends."""
    client = site.stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port), 20))
    cookies = "; ".join(f"{name}={value}" for name, value in person.cookies().items())
    client.sendall(f"GET {path} HTTP/1.1\r\nhost: localhost\r\ncookie: {cookies}\r\n\r\n".encode())


def test_a_provider_that_hangs_costs_only_its_own_tenant(site):
    quiet, noisy = start(site, site.stack.enter_context(Redis(site.folder)), streams=16)
    make_due_at_once(noisy)
    noisy.delays["refresh_token"] = 9
    people = many(lambda _: sign_in(site, "noisy"), 18)
    wait_until_due()
    for person in people:
        leave_waiting(site, person, "/t/noisy")
    wait_until(lambda: len(noisy.called("refresh_token")) >= 16, "the refreshes to hang", 10)
    assert whole_visit(site, quiet) == SERVED


def test_large_refreshes_of_one_tenant_make_no_other_spend_a_refresh_token_twice(site):
    quiet, noisy = start(site)
    make_due_at_once(quiet)
    make_due_at_once(noisy)
    people = many(lambda _: sign_in(site, "quiet"), 4)
    crowd = many(lambda _: sign_in(site, "noisy"), 195)
    quiet.token_answer, noisy.token_answer = {}, {"access_token": "opaque"}
    noisy.claims = {"padding": "x" * LARGE}
    wait_until_due()

    def ask(person, tenant):
        """The browser never gets the answer, as when a tab is closed, so it keeps its cookie."""
        return person.copy().fetch(url(site, f"/t/{tenant}")).status

    assert [ask(person, "quiet") for person in people] == [200] * 4
    many(lambda number: ask(crowd[number], "noisy"), 170)
    # A full cache favours what is used again.
    many(lambda number: [ask(crowd[170 + number], "noisy") for _ in range(2)], 25)
    statuses = [ask(person, "quiet") for person in people]
    assert (statuses, sum(grant.revoked for grant in quiet.grants)) == ([200] * 4, 0)


def test_a_tenant_that_has_used_its_budget_in_the_store_adds_no_more_and_others_go_on(site):
    store = site.stack.enter_context(Redis(site.folder, "--maxmemory-policy", "noeviction"))
    quiet, noisy = start(site, store)
    earlier = sign_in(site, "noisy")
    (budget,) = store.ask("KEYS", "tenantgate:budget:*").split()
    assert int(store.ask("GET", budget)) > 1000
    store.ask("SET", budget, str((64 << 20) - 100))
    refused = Person(site.ca).open(url(site, "/t/noisy"))
    logout = f"logout_token={noisy.logout_token()}"
    logged_out = earlier.send("POST", url(site, "/.tenantgate/back-channel-logout"), FORM, logout)
    assert (refused.status, logged_out.status, site.backend.seen) == (503, 503, [])
    assert (earlier.fetch(url(site, "/t/noisy")).status, whole_visit(site, quiet)) == (200, SERVED)


def test_one_tenant_s_large_cookies_push_no_small_session_out_of_a_browser(site):
    _, noisy = start(site, others=["third"])
    person = sign_in(site, "quiet")
    noisy.claims = {"padding": secrets.token_urlsafe(11_000)}
    for tenant in ("noisy", "third"):
        person.open(url(site, f"/t/{tenant}"))
    assert [person.fetch(url(site, f"/t/{tenant}")).status for tenant in ("quiet", "third")] == [200, 200]


def test_strangers_junk_takes_nothing_from_a_tenant_and_seldom_reaches_its_provider(site):
    quiet, _ = start(site)
    sign_in(site, "quiet")
    forged = quiet.logout_token()[:-8] + "AAAAAAAA"
    junk = "; ".join(f"{SESSION_COOKIE}{number:08x}=1.{secrets.token_urlsafe(60)}" for number in range(80))

    def pester(number):
        stranger = Person(site.ca)
        asked = dict(parse_qsl(urlsplit(stranger.open(url(site, "/t/quiet"), follow=False).location).query))
        return (
            stranger.open(url(site, f"/.tenantgate/callback?code=x&state={asked['state']}"), follow=False).status,
            stranger.open(url(site, "/.tenantgate/callback?code=x&state=x"), follow=False).status,
            stranger.open(url(site, f"/t/invented-{number}"), follow=False).status,
            stranger.fetch(url(site, "/t/quiet"), headers={"cookie": junk}).status,
            stranger.send("POST", url(site, "/.tenantgate/back-channel-logout"), FORM, f"logout_token={forged}").status,
        )

    with ThreadPoolExecutor(1) as pool:
        pestering = pool.submit(many, pester, 60, 4)
        wait_until(lambda: len(quiet.called("authorization_code")) > 10, "the strangers' codes")
        assert whole_visit(site, quiet) == SERVED
    assert set(pestering.result()) == {(302, 401, 401, 401, 400)}
    assert len(quiet.called("discovery")) <= 2 and len(quiet.called("keys")) <= 2
