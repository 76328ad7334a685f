"""Browser sign-in at a mock provider: the ways in which other gateways fail, each real proxy, and a session's end."""

import base64
import contextlib
import json
import os
import signal
import subprocess
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser
from urllib.parse import parse_qsl, urlencode, urlsplit

import pytest
from conftest import Site
from cryptography.hazmat.primitives.asymmetric import ec
from test_fleet import await_store, start_replicas

from lab.ingress import FILES
from lab.openid import FLOW_COOKIE, FORM, SESSION_COOKIE, Person, Provider
from lab.pki import AUDIENCE, private_pem
from lab.process import BINARY, wait_until
from lab.store import Redis

GROUPS = [str(uuid.uuid4()) for _ in range(200)]
# The life of a token that a test waits out.
BRIEF = 1
DIRECT = "x-tenantgate-direct"
MARKUP = "\"'><script>alert(1)</script><img src=x onerror=alert(1)>$host"


def new_key():
    return base64.b64encode(os.urandom(32)).decode()


def query(url):
    return dict(parse_qsl(urlsplit(url).query))


class App:
    """An application whose people sign in at `provider`. /api takes bearer tokens, and /public anyone."""

    def __init__(self, site, has_store=False):
        self.site, self.seen, self.provider = site, site.backend.seen, site.stack.enter_context(Provider())
        self.config, self.key, self.store = site.config, new_key(), None
        self.write_keys(self.key)
        (site.folder / "signing.pem").write_text(private_pem(ec.generate_private_key(ec.SECP256R1())))
        self.issuer = self.config["issuers"]["staff"] = self.provider.entry(site.folder)
        self.config["sessions"] = {"keys_file": "session-keys"}
        self.config["signing"] = {"iss": "https://gate.example.com", "keys": ["signing.pem"]}
        self.auth, signed = self.signs_in_at("staff"), {"forward": {"assertion": {"audience": "app"}}}
        routes = [
            {"name": "api", "path": "/api", "auth": {"issuers": "test", "audiences": AUDIENCE, "tenants": "*"}}
            | signed,
            {"name": "public", "path": "/public", "public": True},
            {"name": "admin", "path": "/admin", "auth": self.auth | {"roles": "Admin"}},
            {"name": "app", "auth": self.auth} | signed,
        ]
        self.config["routes"] = [route | {"upstream": "api"} for route in routes]
        if has_store:
            self.store = site.stack.enter_context(Redis(site.folder))
            self.config["store"] = {"url": self.store.url, "timeout": "2s"}

    @staticmethod
    def signs_in_at(issuer):
        return {"issuers": issuer, "sign_in": {"issuer": issuer}}

    def add_route(self, **route):
        self.config["routes"].insert(0, route | {"upstream": "api"})

    def add_tenants(self, *names):
        """Each tenant's own provider. /t/NAME and the host NAME.test are that tenant's."""
        folder = self.site.folder / "tenants"
        folder.mkdir()
        providers = {name: self.site.stack.enter_context(Provider()) for name in names}
        self.tenants = {name: {"issuer": one.entry(folder), "hosts": f"{name}.test"} for name, one in providers.items()}
        self.write_tenants()
        self.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
        auth = {"tenant_issuers": True, "sign_in": True}
        self.add_route(name="by-path", path="/t/{tenant}", auth=auth | {"tenants": "{tenant}"})
        self.add_route(name="by-host", hosts=[f"{name}.test" for name in names], auth=auth | {"tenants": "{host}"})
        return providers.values()

    def write(self, name, text):
        (self.site.folder / "next").write_text(text)
        (self.site.folder / "next").replace(self.site.folder / name)

    def write_tenants(self):
        self.write("tenants/all.yaml", json.dumps(self.tenants))

    def write_keys(self, *keys):
        self.write("session-keys", "".join(f"{key}\n" for key in keys))

    def start(self, door=None):
        self.door, self.port = door, self.site.start_behind(door)
        self.gateway = self.site.gateway
        if self.store:
            await_store([self.gateway], is_up=True)
        return self

    def reload(self):
        before = self.gateway.metric("config_reloads_total", result="ok")
        self.gateway.child.send_signal(signal.SIGHUP)
        wait_until(lambda: self.gateway.metric("config_reloads_total", result="ok") > before, "the reload", 20)

    def url(self, path="/", host="localhost"):
        return f"https://{host}:{self.port}{path}"

    def stranger(self):
        return Person(self.site.ca)

    def begin(self, person, path="/", host="localhost"):
        """The callback's URL, to which the provider sends the person back."""
        sent = person.open(self.url(path, host), follow=False)
        assert sent.status == 302, sent.text
        back = person.open(sent.location, follow=False)
        assert back.location.startswith(self.url("/.tenantgate/callback?", host)), back.text
        return back.location

    def begin_together(self, person, paths):
        """Each path's callback, from tabs whose requests all left before the first answer came."""
        before, tabs = person.cookies(), {path: person.copy() for path in paths}
        callbacks = {path: self.begin(tab, path) for path, tab in tabs.items()}
        for tab in tabs.values():
            person.set_cookies(dict(tab.cookies().items() - before.items()))
        return callbacks

    def sign_in(self, path="/", host="localhost"):
        person = self.stranger()
        reply = person.open(self.url(path, host))
        assert (reply.status, reply.url) == (200, self.url(path, host)), reply.text
        return person

    def sign_in_and_age(self, path="/", provider=None):
        """A person whose tokens are due for their one refresh."""
        person, provider = self.stranger(), provider or self.provider
        callback, usual, provider.lifetime = self.begin(person, path), provider.lifetime, BRIEF
        reply, provider.lifetime = person.open(callback, follow=False), usual
        assert person.cookies(prefix=SESSION_COOKIE), reply.text
        time.sleep(BRIEF)
        return person

    def admitted(self, person, path="/", host="localhost"):
        """What the backend saw."""
        before, reply = len(self.seen), person.fetch(self.url(path, host))
        assert (reply.status, len(self.seen) - before) == (200, 1), reply.text
        return self.seen[-1]

    def refused(self, person, path="/", host="localhost"):
        """The status and code."""
        with self.unseen():
            reply = person.fetch(self.url(path, host))
        return reply.status, reply.code

    def assert_signed_out(self, person, path="/", host="localhost", provider=None):
        assert self.refused(person.copy(), path, host)[0] == 401
        with self.unseen():
            reply = person.copy().open(self.url(path, host), follow=False)
        assert reply.status == 302 and reply.location.startswith(f"{(provider or self.provider).iss}/authorize?")

    def await_refusal(self, person, path="/"):
        wait_until(lambda: person.copy().fetch(self.url(path)).status != 200, "the refusal", 10)

    def await_role(self, person, role):
        wait_until(lambda: self.admitted(person).headers["x-tenantgate-roles"] == role, "the refreshed claims", 10)

    def post_logout(self, token):
        body = urlencode({"logout_token": token})
        with self.unseen():
            return self.stranger().send("POST", self.url("/.tenantgate/back-channel-logout"), FORM, body)

    @contextlib.contextmanager
    def unseen(self):
        before = len(self.seen)
        yield
        assert self.seen[before:] == []

    def reset(self):
        provider = self.provider
        for record in (provider.claims, provider.errors, provider.delays, provider.calls, provider.logins, self.seen):
            record.clear()
        provider.subject, provider.lifetime = "alice", 3600
        return self


class Page(HTMLParser):
    """One of the gateway's own, which runs and loads nothing."""

    def __init__(self, reply):
        super().__init__()
        self.text = ""
        assert [line.partition(";")[0] for line in reply.headers.get_all("content-type")] == ["text/html"]
        self.feed(reply.text)
        assert "<html" in reply.text and "nginx" not in reply.text

    def handle_starttag(self, tag, attributes):
        assert tag not in ("script", "img", "iframe")
        for name, value in attributes:
            assert not name.startswith("on") and name != "src" and not (value or "").startswith("javascript:")

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    """One application for each door, for the tests that change only the provider."""
    apps = {}
    with contextlib.ExitStack() as stack:

        def find(door, has_store):
            if (door, has_store) not in apps:
                site = Site(tmp_path_factory.mktemp("sign-in"), stack)
                apps[door, has_store] = App(site, has_store).start(door)
            return apps[door, has_store].reset()

        yield find


def with_and_without_a_store(test):
    """Runs both at once, since these tests mostly wait."""

    def run(folder, has_store):
        folder.mkdir()
        with contextlib.ExitStack() as stack:
            test(Site(folder, stack), has_store)

    def both(tmp_path):
        with ThreadPoolExecutor() as pool:
            with_store = pool.submit(run, tmp_path / "store", True)
            run(tmp_path / "cookies", False)
            with_store.result()

    return both


@pytest.fixture(params=[False, True], ids=["cookies", "store"])
def app(request, running):
    return running(None, request.param)


@pytest.fixture
def plain(running):
    return running(None, False)


@pytest.fixture(params=[*((door, True) for door in FILES), ("envoy-grpc", False)], ids=[*FILES, "envoy-grpc-cookies"])
def edge(request, running):
    return running(*request.param)


# Ten ways in which other gateways fail.


@pytest.mark.parametrize("door, has_store", [(None, False), (None, True), ("nginx", True), ("envoy-grpc", False)])
def test_a_user_with_200_groups_gets_through(site, door, has_store):
    app = App(site, has_store)
    app.issuer["roles_claim"], app.auth["roles"], app.provider.claims["groups"] = "groups", GROUPS[-1], GROUPS
    person = app.start(door).sign_in()
    assert sorted(app.admitted(person).headers["x-tenantgate-roles"].split()) == sorted(GROUPS)
    assert person.fetch(app.url("/.tenantgate/me")).status == 200
    if has_store:
        (ticket,) = person.cookies().values()
        assert len(ticket) < 512
    reply = person.open(app.url("/.tenantgate/sign-out"), form={}, follow=False)
    assert reply.status < 400, reply.text
    assert person.cookies() == {}
    app.provider.claims["groups"] = GROUPS[:-1]
    with app.unseen():
        assert app.stranger().open(app.url()).status == 403


def test_the_gateways_cookies_reach_the_backend_on_no_route(app):
    person = app.stranger()
    app.begin(person, "/another-tab")
    assert person.open(app.url()).status == 200
    assert person.cookies(prefix=FLOW_COOKIE) and person.cookies(prefix=SESSION_COOKIE)
    assert [app.admitted(person, path).headers["cookie"] for path in ("/", "/public")] == [None, None]
    person.set_cookies({"theme": "dark", "cart": "a=b"})
    assert {app.admitted(person, path).headers["cookie"] for path in ("/", "/public")} == {"theme=dark; cart=a=b"}
    assert person.fetch(app.url("/api"), headers={"authorization": f"Bearer {app.site.signer.token()}"}).status == 200
    assert app.seen[-1].headers["cookie"] == "theme=dark; cart=a=b"


def assert_one_refresh(app, person, urls):
    latecomer = person.copy()
    with ThreadPoolExecutor(20) as pool:
        replies = list(pool.map(person.fetch, urls * (20 // len(urls))))
    assert [reply.status for reply in replies] == [200] * 20
    app.await_role(person, "Refreshed")
    assert [latecomer.copy().fetch(url).status for url in urls] == [200] * len(urls)
    assert [call.status for call in app.provider.called("refresh_token")] == [200]
    assert not app.provider.grants[-1].revoked


def test_parallel_requests_and_a_latecomer_spend_one_refresh_token(plain):
    person = plain.sign_in_and_age()
    plain.provider.claims["roles"], plain.provider.delays["refresh_token"] = ["Refreshed"], 0.3
    assert_one_refresh(plain, person, [plain.url()])


def test_a_slow_refresh_happens_once_on_all_replicas_together(site):
    app = App(site, has_store=True).start()
    (second,) = start_replicas(site, 1)
    person = app.sign_in_and_age()
    app.provider.claims["roles"], app.provider.delays["refresh_token"] = ["Refreshed"], 2.5
    assert_one_refresh(app, person, [app.url(), f"{second.url}/"])


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "reversed"])
def test_two_tabs_sign_in_at_once_and_each_returns_to_its_own_page(app, order):
    person, paths = app.stranger(), ["/first?a=%2F&b", "/second"]
    callbacks = app.begin_together(person, paths)
    for path in paths[::order]:
        reply = person.open(callbacks[path])
        assert (reply.status, reply.url, len(reply.history), app.seen[-1].path) == (200, app.url(path), 1, path)
    assert person.cookies(prefix=FLOW_COOKIE) == {}


def test_two_tabs_sign_in_at_once_after_many_abandoned_flows(plain):
    person = plain.stranger()
    for _ in range(15):
        plain.begin(person)
    for path, callback in plain.begin_together(person, ["/first", "/second"]).items():
        reply = person.open(callback)
        assert (reply.status, reply.url) == (200, plain.url(path))


@pytest.mark.parametrize("padding", [0, 1500, 5000])
def test_abandoned_flows_do_not_pile_up(plain, padding):
    person, path = plain.stranger(), f"/?{'a' * padding}x"
    for _ in range(15):
        callback = plain.begin(person, path)
    flows = person.cookies(prefix=FLOW_COOKIE)
    # Many servers allow 8 KB for one header.
    assert 0 < len(flows) <= 10 and sum(len(f"{name}={value}; ") for name, value in flows.items()) < 8000
    assert all(cookie.expires < time.time() + 3600 for cookie in person.jar["localhost"].values())
    assert plain.seen == []
    assert person.open(callback).status == 200


@pytest.mark.parametrize(
    "method, headers, status",
    [
        ("GET", {"sec-fetch-mode": "navigate"}, 302),
        ("GET", {"accept": "text/html,*/*"}, 302),
        ("GET", {"sec-fetch-mode": "cors", "accept": "text/html"}, 401),
        ("GET", {"sec-fetch-mode": "no-cors", "accept": "image/*"}, 401),
        ("GET", {"accept": "*/*"}, 401),
        ("GET", {}, 401),
        ("POST", {"accept": "text/html"}, 401),
        ("GET", {"sec-fetch-mode": "navigate", "authorization": "Bearer unknown"}, 401),
    ],
)
def test_only_a_navigation_with_no_credential_begins_a_flow(plain, method, headers, status):
    reply = plain.stranger().send(method, plain.url(), headers)
    assert (reply.status, plain.seen) == (status, [])
    assert ("location" in reply.headers, "set-cookie" in reply.headers) == (status == 302, status == 302)


def test_behind_a_proxy_one_refresh_serves_all_later_requests(edge):
    person = edge.sign_in_and_age()
    ticket, edge.provider.claims["roles"] = person.cookies(), ["Refreshed"]
    edge.await_role(person, "Refreshed")
    assert {edge.admitted(person).headers["x-tenantgate-roles"] for _ in range(5)} == {"Refreshed"}
    assert len(edge.provider.called("refresh_token")) == 1
    assert (person.cookies() == ticket) == bool(edge.store)


def assert_hosts_are_apart(app):
    person, hosts = app.stranger(), ["shop.test", "blog.shop.test", "other.test"]
    for host in hosts:
        reply = person.open(app.url("/", host))
        assert (reply.status, reply.url, len(reply.history)) == (200, app.url("/", host), 3)
        for line in (line for step in reply.history[::2] for line in step.headers.get_all("set-cookie")):
            attributes = {part.strip().partition("=")[0].lower() for part in line.split(";")[1:]}
            assert line.startswith("__Host-") and "secure" in attributes and "domain" not in attributes
        assert all("httponly" in cookie.attributes for cookie in person.jar[host].values())
    for host in hosts[1:]:
        thief = app.stranger()
        thief.set_cookies(person.cookies(hosts[0]), host)
        app.assert_signed_out(thief, host=host)
        with app.unseen():
            assert thief.fetch(app.url(host=host), headers={"x-forwarded-host": hosts[0]}).status == 401
    for host in hosts:
        app.admitted(person, host=host)


def test_each_host_signs_in_once_and_its_session_is_worth_nothing_at_another(app):
    assert_hosts_are_apart(app)


def assert_signs_out(app):
    person = app.sign_in()
    thief, id_token = person.copy(), app.provider.issued[-1]["id_token"]
    with app.unseen():
        reply = person.open(app.url("/.tenantgate/sign-out"), form={}, follow=False)
    assert reply.status in (302, 303) and reply.location.startswith(f"{app.provider.iss}/end_session?"), reply.text
    assert query(reply.location)["id_token_hint"] == id_token
    assert person.cookies() == {}
    if app.store:
        app.assert_signed_out(thief)
    person.open(reply.location, follow=False)
    assert person.open(app.url()).status == 200 and len(app.provider.logins) == 2


def test_sign_out_ends_the_session_at_the_provider_too(app):
    assert_signs_out(app)


def assert_logs_out_by_back_channel(app):
    other, person = app.sign_in(), app.sign_in()
    reply = app.post_logout(app.provider.logout_token())
    assert reply.status in (200, 204), reply.text
    app.await_refusal(person)
    assert app.refused(person.copy())[0] == 401
    app.admitted(other)
    person.jar.pop("127.0.0.1")
    assert person.open(app.url()).status == 200


def test_back_channel_logout_ends_that_session_alone_and_the_person_can_sign_in_again(app):
    assert_logs_out_by_back_channel(app)


@pytest.mark.parametrize(
    "target",
    [
        "//evil.test/",
        "///evil.test",
        "/\\evil.test",
        "/\\/evil.test",
        "/%09/evil.test",
        "/%20/evil.test",
        "/%5Cevil.test",
        "/%2Fevil.test",
        "/.//evil.test",
        "/%0D%0Alocation:https://evil.test",
        "/?rd=https://evil.test&redirect_uri=//evil.test&return_to=//evil.test",
    ],
)
def test_the_return_address_stays_on_this_host(plain, target):
    person = plain.stranger()
    if person.open(plain.url(target), follow=False).status != 400:
        reply = person.open(f"{plain.begin(person, target)}&rd=//evil.test", follow=False)
        (location,) = reply.headers.get_all("location")
        path = location.removeprefix(plain.url(""))
        assert path[0] == "/" and path[1:2] not in ("/", "\\") and not any(map(str.isspace, path)), location
    assert plain.seen == []


# Behind each file of deploy/ingress.


@pytest.mark.parametrize("door", FILES)
def test_only_envoy_grpc_loads_without_a_store(site, door):
    config, path = App(site).config, site.folder / "config.json"
    config["listen"] = {"address": "127.0.0.1:9191", "plaintext": True, "decision_service": door}
    config["listen"]["trusted_proxies"] = "127.0.0.1"

    def check(**more):
        path.write_text(json.dumps(config | more))
        return subprocess.run([BINARY, "check", "--config", path], capture_output=True, text=True)

    done = check()
    if door == "envoy-grpc":
        assert done.returncode == 0, done.stderr
    else:
        assert done.returncode == 1 and "store" in done.stderr + done.stdout
        assert check(store={"url": site.stack.enter_context(Redis(site.folder)).url}).returncode == 0


def test_behind_a_proxy_a_person_signs_in_and_the_backend_sees_only_its_own_cookies(edge):
    person, path = edge.stranger(), "/reports?a=%2F&b"
    assert edge.refused(person) == (401, "token_missing") and person.cookies() == {}
    edge.begin(person, "/another-tab")
    reply = person.open(edge.url(path))
    assert (reply.status, reply.url, [seen.path for seen in edge.seen]) == (200, edge.url(path), [path])
    assert edge.seen[0].headers["x-tenantgate-subject"] == "alice"
    assert not any(edge.admitted(person, path).headers["cookie"] for path in ("/", "/public"))
    person.set_cookies({"theme": "dark", "cart": "a=b"})
    for seen in (edge.admitted(person), edge.admitted(person, "/public")):
        assert seen.headers.get_all("cookie") == ["theme=dark; cart=a=b"]
        assert not any(value in str(seen.headers) for value in person.cookies(prefix="__Host-").values())
        assert sum("theme=dark" in value for value in seen.headers.values()) == 1


def test_behind_a_proxy_the_gateways_cookies_are_removed_from_any_place_and_line(edge):
    session = [f"{name}={value}" for name, value in edge.sign_in().cookies().items()]
    for version, lines in [
        ("--http1.1", ["; ".join(["a=1", "b=2", *session])]),
        ("--http1.1", [";".join(["a=1", *session, "b=2"])]),
        ("--http2", ["a=1", *session, "b=2"]),
    ]:
        edge.seen.clear()
        options = [version, "--cacert", edge.site.ca, *(f"-HCookie: {line}" for line in lines)]
        subprocess.run(["curl", "-fsS", *options, edge.url()], check=True, capture_output=True)
        (seen,) = edge.seen
        assert ";".join(seen.headers.get_all("cookie")).replace(";", " ").split() == ["a=1", "b=2"]


def test_behind_a_proxy_a_caller_with_no_session_keeps_its_cookies(edge):
    person = edge.stranger()
    person.set_cookies({"theme": "dark"})
    assert edge.admitted(person, "/public").headers.get_all("cookie") == ["theme=dark"]
    assert person.fetch(edge.url("/api"), headers={"authorization": f"Bearer {edge.site.signer.token()}"}).status == 200
    assert edge.seen[-1].headers.get_all("cookie") == ["theme=dark"]


def test_behind_a_proxy_abandoned_flows_do_not_pile_up(edge):
    person = edge.stranger()
    edge.begin_together(person, [f"/restored/{tab}" for tab in range(15)])
    for _ in range(3):
        callback = edge.begin(person)
    assert 0 < len(person.cookies(prefix=FLOW_COOKIE)) <= 10 and edge.seen == []
    assert person.open(callback).status == 200


def test_behind_a_proxy_me_gives_the_identity_and_no_token(edge):
    person = edge.sign_in()
    with edge.unseen():
        reply = person.fetch(edge.url("/.tenantgate/me"))
    assert (reply.status, reply.headers.get_content_type()) == (200, "application/json")
    assert "alice" in reply.json().values() and "no-store" in reply.headers["cache-control"]
    assert "eyJ" not in reply.text and edge.provider.issued[-1]["refresh_token"] not in reply.text
    assert edge.refused(edge.stranger(), "/.tenantgate/me")[0] == 401


def test_behind_a_proxy_hosts_are_apart(edge):
    assert_hosts_are_apart(edge)


def test_behind_a_proxy_a_person_signs_out(edge):
    assert_signs_out(edge)


def test_behind_a_proxy_back_channel_logout_ends_the_session(edge):
    assert_logs_out_by_back_channel(edge)


def test_behind_a_proxy_another_origin_can_neither_write_nor_sign_out(edge):
    person, sibling = edge.sign_in(), {"origin": "https://blog.localhost", "sec-fetch-site": "same-site"}
    for path in ("/", "/.tenantgate/sign-out"):
        with edge.unseen():
            reply = person.fetch(edge.url(path), "POST", sibling)
        assert (reply.status, reply.code) == (403, "origin_not_allowed")
    with edge.unseen():
        person.open(edge.url("/.tenantgate/sign-out"), follow=False)
    assert person.fetch(edge.url(), "POST").status == 200


def test_behind_a_proxy_a_person_is_refused_with_a_page_and_a_script_with_json(edge):
    person = edge.sign_in()
    with edge.unseen():
        page, call = person.open(edge.url("/admin")), person.fetch(edge.url("/admin"))
    assert (page.status, page.code, page.history) == (403, "insufficient_access", []) and Page(page).text
    assert (call.status, call.headers.get_content_type()) == (403, "application/json") and call.json()


def assert_provider_text_stays_text(app, kind):
    app.provider.errors[kind] = (400, {"error": "access_denied", "error_description": MARKUP, "trace_id": MARKUP})
    described = app.stranger().open(app.url())
    app.provider.errors[kind] = (400, {"error": MARKUP, "error_uri": "javascript:alert(1)"})
    for reply in (described, app.stranger().open(app.url())):
        assert (reply.status, reply.code, app.seen) == (401, "sign_in_failed", [])
        assert Page(reply).text and "<script" not in reply.text
    assert kind != "authorize" or "<script>alert(1)</script>" in Page(described).text


def test_behind_a_proxy_the_providers_text_stays_text(edge):
    assert_provider_text_stays_text(edge, "authorize")


def assert_no_answer_header_reaches_a_client(app, person):
    """The decision service answers a proxy with an assertion, which is for the backend alone."""
    bearer = {"authorization": f"Bearer {app.site.signer.token(sub='alice')}"}
    assert person.fetch(app.url("/api"), headers=bearer).status == 200
    assert app.seen[-1].headers["x-tenantgate-assertion"]
    forged = {"x-original-url": app.url("/api"), "x-original-method": "GET", "x-original-body": "length=0"}
    forged |= {"x-forwarded-uri": "/api", "x-forwarded-method": "GET", "x-forwarded-proto": "https"}
    forged |= {"x-forwarded-host": f"localhost:{app.port}", "x-envoy-original-path": "/api"}
    paths = [f"/.tenantgate{rest}" for rest in ("", "/", "/me", "/me/", "/ME", "/other", "/callback", "/me;x", "/me?x")]
    paths += ["/.tenantgate/../api", "/.tenantgate/%2e%2e/api", "/api/../.tenantgate/me", "/api/..%2F.tenantgate/me"]
    paths += ["//.tenantgate/me", "/%2etenantgate/me", "/.tenantgate%2Fme", "/.TENANTGATE/me", "/.tenantgate//me"]
    private = [f"x-tenantgate-{name}" for name in ("assertion", "subject", "issuer", "cookie")]
    # The files mark the direct route with this header, and a proxy removes what Connection names.
    unmarked = [bearer | forged | more for more in ({"connection": DIRECT}, {DIRECT: ""}, {DIRECT: "0"})]
    for path in paths:
        others = [("PUT", forged), *(("GET", one) for one in [{}, *unmarked])] if path in paths[1:3] else []
        for method, headers in [("GET", bearer | forged), *others]:
            reply = person.fetch(app.url(path), method, headers)
            assert not [name for name in [*private, "cookie"] if name in reply.headers], (method, path, list(headers))
            assert "eyJ" not in reply.text


def test_the_direct_route_gives_a_client_none_of_the_services_answer_headers(edge):
    assert_no_answer_header_reaches_a_client(edge, edge.sign_in())


def test_a_client_that_marks_its_own_request_as_direct_is_not_admitted(edge):
    person = edge.sign_in()
    for caller, path in [(edge.stranger(), "/"), (person, "/admin"), (person, "/admin/../.tenantgate/me")]:
        with edge.unseen():
            reply = caller.fetch(edge.url(path), headers={DIRECT: "1", "x-forwarded-uri": "/.tenantgate/me"})
        assert reply.status >= 400 or path.endswith("/me")


@pytest.mark.parametrize("door", FILES)
def test_without_sessions_the_direct_route_gives_none_either_and_cookies_pass(site, door):
    app = App(site)
    api = app.config["routes"][0]
    app.config["routes"] = [api, {key: value for key, value in api.items() if key not in ("name", "path")}]
    del app.config["sessions"]
    person = app.start(door).stranger()
    person.set_cookies({"theme": "dark", "cart": "a=b"})
    assert_no_answer_header_reaches_a_client(app, person)
    assert app.seen[0].headers.get_all("cookie") == ["theme=dark; cart=a=b"]


# What ends a session, and what does not.


@with_and_without_a_store
def test_keys_rotate_by_reload_and_no_one_is_signed_out(site, has_store):
    app, key = App(site, has_store).start(), new_key()
    early, under_way = app.sign_in(), app.stranger()
    callback = app.begin(under_way)
    app.write_keys(key, app.key)
    app.reload()
    app.admitted(early)
    assert under_way.open(callback).status == 200
    late = app.sign_in()
    app.write_keys(key)
    app.reload()
    app.admitted(late)
    assert len(app.provider.called("authorize")) == 3


def test_a_session_whose_key_is_withdrawn_ends(site):
    app = App(site).start()
    person = app.sign_in()
    app.write_keys(new_key())
    app.reload()
    app.assert_signed_out(person)
    assert person.open(app.url()).status == 200


@with_and_without_a_store
def test_idle_ends_an_unused_session_and_lifetime_a_used_one(site, has_store):
    app, idle, lifetime = App(site, has_store), 3, 6
    app.config["sessions"] |= {"idle": f"{idle}s", "lifetime": f"{lifetime}s"}
    app.start().provider.lifetime = 2
    # A copy keeps its cookies past their Max-Age, so the gateway must do the ending.
    unused = app.sign_in().copy()
    began, used = time.monotonic(), app.sign_in()
    signed_in = time.monotonic()

    def use_until(seconds):
        nonlocal used
        while time.monotonic() < signed_in + seconds:
            if (latest := used.copy()).fetch(app.url()).status == 200:
                used = latest
            # The gateway may count in whole seconds.
            assert used is latest or time.monotonic() > began + lifetime - 1
            time.sleep(0.1)

    use_until(idle + 1.2)
    app.assert_signed_out(unused)
    use_until(lifetime + 1.1)
    assert app.provider.called("refresh_token")
    app.assert_signed_out(used)


def transplants(app, cookies, names, host):
    """People with a session's cookies at `host`, under their own names and under `names`."""
    for chosen in {tuple(cookies), tuple(names)}:
        thief = app.stranger()
        thief.set_cookies(dict(zip(sorted(chosen), (cookies[name] for name in sorted(cookies)), strict=True)), host)
        yield thief


@with_and_without_a_store
def test_a_session_is_worth_nothing_at_another_tenant_or_issuer(site, has_store):
    app, partner = App(site, has_store), site.stack.enter_context(Provider())
    acme, globex = app.add_tenants("acme", "globex")
    acme.claims["tid"] = "globex"
    app.config["issuers"]["partner"] = partner.entry(site.folder)
    app.add_route(name="partner", path="/partner", auth=app.signs_in_at("partner"))
    app.start()
    places = {
        ("/", "localhost"): app.provider,
        ("/partner", "localhost"): partner,
        ("/t/acme", "localhost"): acme,
        ("/t/globex", "localhost"): globex,
        ("/", "acme.test"): acme,
        ("/", "globex.test"): globex,
    }
    people = {place: app.sign_in(*place) for place in places}
    assert [seen.headers["x-tenantgate-issuer"] for seen in app.seen] == [one.iss for one in places.values()]
    assert [seen.headers["x-tenantgate-tenant"] for seen in app.seen[2:]] == ["acme", "globex"] * 2
    sessions = {(path, host): person.cookies(host, SESSION_COOKIE) for (path, host), person in people.items()}
    for (path, host), provider in places.items():
        for other in places.keys() - {(path, host)}:
            for thief in transplants(app, sessions[other], sessions[path, host], host):
                assert app.refused(thief.copy(), path, host)[0] == 401, (other, path, host)
        app.assert_signed_out(thief, path, host, provider)
    both = people["/t/acme", "localhost"]
    assert both.open(app.url("/t/globex")).status == 200
    assert [app.admitted(both, f"/t/{name}").headers["x-tenantgate-tenant"] for name in app.tenants] == [*app.tenants]


@with_and_without_a_store
def test_revocation_ends_a_session_and_a_refresh_does_not_bring_it_back(site, has_store):
    app = App(site, has_store)
    app.config["revoked_file"], app.issuer["clock_skew"] = "revoked.yaml", "30s"
    app.write("revoked.yaml", "callers: []")
    people, provider = {}, app.start().provider
    for provider.subject in ("kept", "subject", "session", "before", "last"):
        provider.lifetime, people[provider.subject] = 3, app.stranger()
        people[provider.subject].open(app.begin(people[provider.subject]), follow=False)
    provider.lifetime, due = 3600, time.time() + 3
    before = int(time.time()) + 1
    callers = [
        {"iss": provider.iss, "subject": "subject"},
        {"session": provider.grants[2].sid},
        {"subject": "before", "before": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(before))},
        {"subject": "last"},
    ]
    app.write("revoked.yaml", json.dumps({"callers": callers}))
    app.await_refusal(people.pop("last"))
    kept = people.pop("kept")
    for _ in ("at once", "when a refresh is due", "after it"):
        for name, person in people.items():
            # The second request has whatever cookies the first was given.
            assert [app.refused(copy)[0] for copy in [person.copy()] * 2] == [401, 401], name
        app.admitted(kept)
        time.sleep(max(0, due - time.time()))
    with app.unseen():
        reply = people["subject"].open(app.url())
    assert reply.status == 401 and Page(reply).text
    people["before"].jar.pop("127.0.0.1")
    provider.subject = "before"
    assert people["before"].open(app.url()).status == 200


def test_a_revocation_that_first_meets_a_session_at_its_refresh_ends_it(running):
    app = running(None, True)
    app.provider.subject = "revoked at a refresh"
    person = app.sign_in_and_age()
    witness, now = app.sign_in(), int(time.time())
    # It covers the session's first tokens, and not those of a refresh.
    before = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(now))
    for flags in (["--subject", app.provider.subject, "--before", before], ["--session", app.provider.grants[-1].sid]):
        subprocess.run([BINARY, "revoke", "--config", app.gateway.path, *flags], check=True, capture_output=True)
    app.await_refusal(witness)
    assert [app.refused(person)[0] for _ in range(2)] == [401, 401]


@with_and_without_a_store
def test_suspension_refuses_a_tenants_sessions_also_across_a_refresh(site, has_store):
    app = App(site, has_store)
    acme, _ = app.add_tenants("acme", "globex")
    fresh, other = app.start().sign_in("/t/acme"), app.sign_in("/t/globex")
    due = app.sign_in_and_age("/t/acme", acme)
    app.tenants["acme"]["suspended"] = True
    app.write_tenants()
    app.await_refusal(fresh, "/t/acme")
    assert {app.refused(person, "/t/acme") for person in (fresh, due, due)} == {(403, "tenant_suspended")}
    with app.unseen():
        for reply in (person.open(app.url("/t/acme")) for person in (fresh, app.stranger())):
            assert reply.status == 403 and Page(reply).text
    app.admitted(other, "/t/globex")


@with_and_without_a_store
def test_a_refresh_that_fails_for_a_passing_reason_does_not_end_the_session(site, has_store):
    app = App(site, has_store)
    app.issuer["clock_skew"] = "0s"
    app.start().provider.claims["exp"] = expiry = int(time.time()) + 3
    person = app.sign_in_and_age()
    app.provider.errors["refresh_token"] = (500, {"error": "temporarily_unavailable"})
    assert person.fetch(app.url()).status == 200 or time.time() > expiry
    time.sleep(max(0, expiry + 1 - time.time()))
    assert app.refused(person) == (503, "credential_unavailable")
    with app.unseen():
        page = person.open(app.url())
    assert (page.status, page.history) == (503, []) and Page(page).text
    app.provider.errors, app.provider.claims = {}, {}
    wait_until(lambda: person.fetch(app.url()).status == 200, "the next refresh", 20)
    assert len(app.provider.called("authorize")) == 1


def test_a_refresh_that_the_provider_refuses_ends_the_session(app):
    person = app.sign_in_and_age()
    app.provider.grants[-1].revoked = True
    app.await_refusal(person)
    app.assert_signed_out(person)
    assert person.open(app.url()).status == 200


def test_a_store_that_is_down_gives_503_and_signs_no_one_out(site):
    app = App(site, has_store=True).start()
    person = app.sign_in()
    ticket = person.cookies()
    app.store.ask("save")
    app.store.stop()
    app.await_refusal(person)
    assert app.refused(person) == (503, "credential_unavailable") and person.cookies() == ticket
    site.stack.enter_context(Redis(site.folder, port=app.store.port))
    wait_until(lambda: person.fetch(app.url()).status == 200, "the store", 20)


@pytest.mark.parametrize("kind", ["authorize", "authorization_code"])
def test_the_providers_text_stays_text(plain, kind):
    assert_provider_text_stays_text(plain, kind)


def test_a_name_from_the_provider_stays_text_on_a_refusal(plain):
    plain.provider.claims |= dict.fromkeys(["sub", "name", "email", "preferred_username"], MARKUP)
    reply = plain.stranger().open(plain.url("/admin"))
    assert (reply.status, plain.seen) == (403, []) and Page(reply).text and "<script" not in reply.text
