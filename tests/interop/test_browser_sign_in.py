"""A person signs in with Chromium, at oidc-provider and at django-oauth-toolkit."""

import base64
import json
import os
import shutil
import sys
import time
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest
import requests

from lab.browser import Browser
from lab.pki import AUDIENCE, Authority, Signer, private_pem
from lab.process import ROOT, Process, fetch, free_port, wait_until
from lab.store import Redis

PROGRAMS = Path(__file__).parent / "provider"
CALLBACK, ME, SIGN_OUT = (f"/.tenantgate/{name}" for name in ("callback", "me", "sign-out"))
# In seconds: the life of a token that a test waits out, and the gateway's allowance on top.
SHORT, SKEW = 3, 1
BEGIN_QUERIES = """count => {
    const ask = number => fetch(`/api/v1/query?query=${number}`, {cache: "no-store"}).then(reply => reply.status);
    window.queries = Promise.all(Array.from({length: count}, (_, number) => ask(number)));
}"""


class Office:
    """Replicas of a gateway on `localhost`, whose one route signs people in at oidc-provider on 127.0.0.1."""

    def __init__(self, site, browser):
        self.browser = browser
        self.site, self.ports, provider_port = site, [free_port(), free_port()], free_port()
        self.urls = [f"https://localhost:{port}" for port in self.ports]
        self.url, self.iss = self.urls[0], f"https://127.0.0.1:{provider_port}"
        self.client = {"client_secret": "secret", "redirect_uris": [url + CALLBACK for url in self.urls]}
        self.issuer = {"iss": self.iss, "ca_file": "ca.pem", "clock_skew": f"{SKEW}s"}
        self.issuer["client"] = {"id": "gate", "secret_file": "secret"}
        self.auth = site.route["auth"] = {"sign_in": True}
        site.config |= {"issuers": {"staff": self.issuer}, "sessions": {"keys_file": "session-keys"}}
        (site.folder / "secret").write_text("secret\n")
        (site.folder / "session-keys").write_bytes(base64.b64encode(os.urandom(32)) + b"\n")

    def run(self, name, command, port):
        self.site.stack.enter_context(Process(command, port, self.site.folder / f"{name}.log"))

    def use_a_store(self):
        self.site.config["store"] = {"url": self.site.stack.enter_context(Redis(self.site.folder)).url}

    def use_prometheus(self):
        port, folder = free_port(), self.site.folder
        (folder / "prometheus.json").write_text("{}")
        files = [f"--config.file={folder}/prometheus.json", f"--storage.tsdb.path={folder}/data"]
        self.run("prometheus", ["prometheus", *files, f"--web.listen-address=127.0.0.1:{port}"], port)
        wait_until(lambda: fetch(f"http://127.0.0.1:{port}/-/ready"), "Prometheus to be ready")
        self.site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{port}"

    def start_provider(self, **settings):
        folder, port = self.site.folder, urlsplit(self.iss).port
        for name in ("sign-in.js", "package.json"):
            shutil.copy(PROGRAMS / name, folder)
        (folder / "provider.pem").write_text(private_pem(self.site.signer.key))
        os.symlink(ROOT / "target/tools/provider/node_modules", folder / "node_modules")
        arguments = [str(port), json.dumps(settings | {"client": self.client})]
        self.run("provider", ["env", "-C", str(folder), "node", "sign-in.js", *arguments], port)

    def start(self, replicas=1, **settings):
        """Returns the browser. The settings are those of sign-in.js."""
        self.start_provider(**settings)
        for port in self.ports[:replicas]:
            self.site.start(port)
        return self.browser

    def events(self, what):
        """The provider's grants of one type, or its back-channel calls. None of any kind may have failed."""
        events = requests.get(f"{self.iss}/events", verify=self.site.ca).json()
        assert not [event for event in events if "error" in event]
        return [event for event in events if event["what"] == what]

    def outlive_the_tokens(self):
        grants = self.events("authorization_code") + self.events("refresh_token")
        time.sleep(max(0, max(grant["expires"] for grant in grants) + SKEW - time.time()))

    def status_with(self, cookies, url=None):
        """What a copy of the browser's cookies gets."""
        header = "; ".join(f"{cookie['name']}={cookie['value']}" for cookie in cookies)
        return requests.get(f"{url or self.url}/-/ready", headers={"cookie": header}, verify=self.site.ca).status_code

    def seen(self, path):
        return [request for request in self.site.backend.seen if request.path == path]


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    """One browser for all tests, and the folder with the certificate that it trusts."""
    folder = Authority(tmp_path_factory.mktemp("chromium")).folder
    with Browser(folder) as browser:
        yield browser, folder


@pytest.fixture
def office(site, chromium):
    browser, folder = chromium
    for name in ("ca.pem", "cert.pem", "key.pem"):
        shutil.copy(folder / name, site.folder)
    browser.open("about:blank")
    browser.command("Network.clearBrowserCookies")
    return Office(site, browser)


def assert_asks_for_a_login(tab):
    assert tab.text.startswith("Provider login"), (tab.url, tab.text)


def log_in(tab, name="ada"):
    assert_asks_for_a_login(tab)
    tab.run("name => { document.forms[0].login.value = name }", name)
    tab.click("button")


def assert_shows(tab, url):
    assert (tab.url, tab.status) == (url, 200), tab.text


def sign_in(tab, url, name="ada"):
    tab.open(url)
    log_in(tab, name)
    assert_shows(tab, url)


def confirm_logout(tab):
    assert tab.text.startswith("Provider logout"), (tab.url, tab.text)
    tab.click("button")
    assert tab.text == "Provider logged out"


def sign_out(tab, origin):
    tab.open(origin + SIGN_OUT)
    tab.click("button")
    assert "post_logout_redirect_uri" not in parse_qs(urlsplit(tab.url).query)
    confirm_logout(tab)


def sign_in_to_prometheus_at_once(tabs, origins):
    pages = [origin + path for origin, path in zip(origins, ("/classic/flags", "/classic/status"), strict=True)]
    for tab, page in zip(tabs, pages, strict=True):
        tab.open(page)
    for tab, page in zip(tabs, pages, strict=True):
        log_in(tab)
        assert_shows(tab, page)
        assert "Prometheus" in tab.run("() => document.title")


def query_in_parallel_through_a_refresh(office, tabs):
    office.outlive_the_tokens()
    before, began = len(office.events("refresh_token")), time.monotonic()
    for tab in tabs:
        tab.run(BEGIN_QUERIES, 10)
    assert [status for tab in tabs for status in tab.run("() => queries")] == [200] * 20
    # On a busy machine the new token may itself grow old before the last query is sent.
    assert 1 <= len(office.events("refresh_token")) - before <= 1 + int(time.monotonic() - began)


def test_two_tabs_on_two_replicas_sign_in_to_prometheus_last_through_three_refreshes_and_sign_out(office):
    office.use_prometheus()
    office.use_a_store()
    office.auth["roles"] = "Viewer"
    browser = office.start(replicas=2, lifetime=SHORT)
    tabs = [browser, browser.new_tab()]
    sign_in_to_prometheus_at_once(tabs, office.urls)
    ticket = browser.cookies("localhost")
    assert [(one["domain"], one["secure"], one["httpOnly"]) for one in ticket] == [("localhost", True, True)]

    for _ in range(3):
        query_in_parallel_through_a_refresh(office, tabs)
    assert [one["value"] for one in browser.cookies("localhost")] == [ticket[0]["value"]]
    assert len(office.events("authorization_code")) == 2
    assert [office.status_with(ticket, url) for url in office.urls] == [200, 200]

    sign_out(browser, office.url)
    assert browser.cookies("localhost") == []
    assert tabs[1].fetch("/api/v1/query?query=1")["status"] == 401
    assert office.status_with(ticket) == 401
    wait_until(lambda: office.status_with(ticket, office.urls[1]) == 401, "the other replica to refuse a copy", 2)
    tabs[1].open(f"{office.urls[1]}/classic/status")
    assert_asks_for_a_login(tabs[1])


def test_with_no_store_two_tabs_sign_in_to_prometheus_last_through_a_refresh_and_sign_out(office):
    office.use_prometheus()
    browser = office.start(lifetime=SHORT)
    tabs = [browser, browser.new_tab()]
    sign_in_to_prometheus_at_once(tabs, [office.url] * 2)
    query_in_parallel_through_a_refresh(office, tabs)

    sign_out(browser, office.url)
    assert browser.cookies("localhost") == []
    assert tabs[1].fetch("/api/v1/query?query=1")["status"] == 401
    tabs[1].open(f"{office.url}/classic/status")
    assert_asks_for_a_login(tabs[1])


def start_two_tenants(office):
    """acme.test signs in at oidc-provider, and globex.test at Django. Returns a browser and the two origins."""
    site, port = office.site, free_port()
    acme, globex = (f"https://{name}.test:{office.ports[0]}" for name in ("acme", "globex"))
    key, tenants = site.folder / "django.pem", site.folder / "tenants"
    key.write_text(private_pem(Signer().key))
    arguments = [str(port), str(site.folder / "django.db"), str(key), globex + CALLBACK]
    office.run("django", [sys.executable, str(PROGRAMS / "django_sign_in.py"), *arguments], port)
    office.client["redirect_uris"] = [acme + CALLBACK]

    tenants.mkdir()
    shutil.copy(site.ca, tenants)
    for name, issuer in {"acme": office.issuer, "globex": {"iss": f"http://127.0.0.1:{port}/o"}}.items():
        shutil.copy(site.folder / "secret", tenants / f"{name}-secret")
        issuer["client"] = {"id": "gate", "secret_file": f"{name}-secret"}
        (tenants / f"{name}.yaml").write_text(json.dumps({name: {"issuer": issuer, "hosts": [f"{name}.test"]}}))
    del site.config["issuers"]
    site.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
    office.auth |= {"tenant_issuers": True, "tenants": "{host}"}
    return office.start(), acme, globex


def log_in_at_django(tab):
    assert tab.run("() => document.title") == "Django login", (tab.url, tab.text)
    tab.run("() => { id_username.value = 'bob'; id_password.value = 'password' }")
    tab.click("button")


def test_each_tenants_host_signs_in_at_its_own_provider(office):
    browser, acme, globex = start_two_tenants(office)
    sign_in(browser, f"{acme}/home")

    for cookie in browser.cookies("acme.test"):
        copy = {name: cookie[name] for name in ("name", "value", "path", "secure", "httpOnly")}
        browser.command("Network.setCookie", url=globex, **copy)
    assert browser.cookies("globex.test")
    browser.open(f"{globex}/home")
    log_in_at_django(browser)
    assert_shows(browser, f"{globex}/home")
    callers = [[one.headers[f"x-tenantgate-{name}"] for name in ("tenant", "subject")] for one in office.seen("/home")]
    assert callers == [["acme", "ada"], ["globex", "1"]]
    assert not [request for request in office.site.backend.seen if "cookie" in request.headers]

    # This provider has no end_session_endpoint.
    browser.open(globex + SIGN_OUT)
    browser.click("button")
    assert browser.url.startswith(globex) and "signed out" in browser.text.lower()
    assert browser.cookies("globex.test") == []
    browser.open(f"{acme}/home")
    assert_shows(browser, f"{acme}/home")
    assert len(office.events("authorization_code")) == 1


@pytest.mark.parametrize("replicas", [1, 2], ids=["no store", "store"])
def test_a_logout_at_the_provider_ends_the_session_through_the_back_channel(office, replicas):
    if replicas > 1:
        office.use_a_store()
    office.client["backchannel_logout_uri"] = f"{office.urls[replicas - 1]}/.tenantgate/back-channel-logout"
    # Without this, the logout token names only the subject.
    office.client["backchannel_logout_session_required"] = replicas > 1
    browser = office.start(replicas)
    sign_in(browser, f"{office.url}/home")
    cookies = browser.cookies("localhost")
    assert office.status_with(cookies) == 200

    browser.open(f"{office.iss}/session/end")
    # So that, on a quiet machine, the next sign-in falls in the same second as the logout. It must outlive it.
    time.sleep(1 - time.time() % 1)
    confirm_logout(browser)
    assert len(office.events("back-channel")) == 1
    wait_until(lambda: office.status_with(cookies) == 401, "the session to end", 3)
    sign_in(browser, f"{office.url}/home")


def test_a_client_with_a_private_key_signs_in_and_refreshes_an_access_token(office):
    signer = Signer()
    (office.site.folder / "client.pem").write_text(private_pem(signer.key))
    office.issuer["client"] = {"id": "gate", "key_file": "client.pem"}
    # No key of the config names a `kid`, so the provider's copy has none.
    jwk = {name: value for name, value in signer.jwk().items() if name != "kid"}
    office.client |= {"token_endpoint_auth_method": "private_key_jwt", "jwks": {"keys": [jwk]}}
    del office.client["client_secret"]
    office.auth |= {"sign_in": {"token": "access", "scopes": ["openid", "read"]}}
    office.auth |= {"audiences": AUDIENCE, "scopes": "read"}
    browser = office.start(lifetime=SHORT)
    sign_in(browser, f"{office.url}/home")
    assert "read" in office.seen("/home")[0].headers["x-tenantgate-scopes"].split()
    office.outlive_the_tokens()
    me = browser.fetch(ME)
    assert me["status"] == 200 and "ada" in json.loads(me["body"]).values() and "eyJ" not in me["body"]
    assert browser.fetch("/home")["status"] == 200
    assert office.events("refresh_token")


def test_step_up_asks_for_a_login_again_once_the_last_is_too_old(office):
    strict = {"name": "admin", "path": "/admin", "auth": office.auth | {"step_up": {"max_age": f"{SHORT}s"}}}
    office.site.config["routes"].insert(0, office.site.route | strict)
    browser = office.start()
    sign_in(browser, f"{office.url}/home")
    time.sleep(SHORT + SKEW + 1)
    refusal = browser.fetch("/admin")
    assert (refusal["status"], refusal["headers"]["x-tenantgate-error"]) == (401, "step_up_required")
    assert browser.fetch("/home")["status"] == 200
    assert not office.seen("/admin")
    sign_in(browser, f"{office.url}/admin")


def test_a_person_who_cancels_reads_the_providers_words_as_they_were_written(office):
    browser = office.start()
    browser.open(f"{office.url}/home")
    browser.click("[name=cancel]")
    assert (browser.status, browser.run("() => document.contentType")) == (401, "text/html")
    assert browser.run("() => document.querySelectorAll('script, b, [src]').length") == 0
    assert "The user said <b>no</b> & left.<script>document.title = 'ran'</script>" in browser.text


def test_a_person_who_lacks_the_role_gets_a_page_and_can_sign_in_as_another(office):
    office.auth["roles"] = "Viewer"
    browser = office.start()
    browser.open(f"{office.url}/home")
    log_in(browser, "bob")
    assert (browser.status, browser.run("() => document.contentType")) == (403, "text/html")
    assert not office.site.backend.seen
    sign_out(browser, office.url)
    sign_in(browser, f"{office.url}/home")


def test_a_person_comes_back_to_the_very_address_that_was_asked_for(office):
    """oauth2-proxy/oauth2-proxy#786, #844 and #1570, and bitly/oauth2_proxy#597."""
    browser = office.start()
    sign_in(browser, f"{office.url}/a%20b/caf%C3%A9?next=https://app.test/x|1&q=a%26b+c&empty=")
    browser.command("Network.clearBrowserCookies")
    sign_in(browser, f"{office.url}/graph?expr={os.urandom(500).hex()}#part")

    # This one fits in no cookie. The person must still get in.
    browser.command("Network.clearBrowserCookies")
    browser.open(f"{office.url}/graph?expr={os.urandom(3000).hex()}")
    log_in(browser)
    assert browser.url.startswith(office.url) and browser.status == 200, browser.text


def test_a_callback_that_is_stale_or_opened_twice_is_no_dead_end(office):
    """oauth2-proxy/oauth2-proxy#607 and #1736 (a bookmarked login page), and #1387 (the back button)."""
    browser = office.start()
    browser.open(f"{office.url}/home")
    for cookie in browser.cookies("localhost"):
        browser.command("Network.deleteCookies", **{name: cookie[name] for name in ("name", "domain", "path")})
    log_in(browser)
    callback = browser.url
    assert callback.startswith(office.url + CALLBACK) and browser.status == 401
    browser.click("a")
    assert browser.url.startswith(office.url) and browser.status == 200, browser.text

    browser.open(callback)
    if browser.status != 200:
        browser.click("a")
    assert_shows(browser, f"{office.url}/")
    assert len(office.events("authorization_code")) == 1


def test_a_provider_that_renews_no_id_token_does_not_lock_the_person_out(office):
    """envoyproxy/envoy#33943."""
    browser = office.start(lifetime=SHORT, omit=["id_token", "refresh_token"])
    sign_in(browser, f"{office.url}/home")
    office.outlive_the_tokens()
    assert [browser.fetch("/later")["status"] for _ in range(5)] == [200] * 5
    assert office.events("refresh_token")
