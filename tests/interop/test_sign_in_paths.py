"""No spelling of a path, and no proxy that lacks the route to /.tenantgate/, leads past a sign-in's checks."""

import secrets

import pytest

from lab.openid import Person, Provider
from lab.store import Redis

WITHOUT_THE_DIRECT_ROUTE = {
    "envoy": ("prefix: /.tenantgate/", "prefix: /.unused/"),
    "traefik": ("`/.tenantgate/`", "`/.unused/`"),
    "nginx": ("location /.tenantgate/ ", "location /.unused/ "),
    "caddy": ("/.tenantgate/*", "/.unused/*"),
}


@pytest.fixture(autouse=True)
def sign_in(site):
    (site.folder / "session-keys").write_text(secrets.token_urlsafe(32) + "\n")
    site.config["issuers"] = {"staff": site.stack.enter_context(Provider()).entry(site.folder)}
    site.config["sessions"] = {"keys_file": "session-keys"}
    site.route["auth"] = {"sign_in": True}


@pytest.mark.parametrize("dialect", WITHOUT_THE_DIRECT_ROUTE)
def test_a_proxy_never_takes_a_page_of_the_gateway_for_an_admission(site, dialect):
    site.config["store"] = {"url": site.stack.enter_context(Redis(site.folder)).url, "timeout": "2s"}
    url = f"https://localhost:{site.start_behind(dialect, WITHOUT_THE_DIRECT_ROUTE[dialect])}/.tenantgate/sign-out"
    for method in ("GET", "HEAD", "POST"):
        assert Person(site.ca).fetch(url, method).status == 404
        assert Person(site.ca).fetch(url, method, {"x-tenantgate-direct": "1"}).status != 200
    assert site.backend.seen == []


def test_a_session_on_a_rewritten_route_reaches_no_stricter_one(site):
    site.route |= {"path": "/app", "rewrite": "/"}
    site.config["routes"].insert(0, {"path": "/admin", "upstream": "api", "auth": {"sign_in": True, "roles": "Admin"}})
    url, person = site.start().url, Person(site.ca)
    assert person.open(url + "/app/x?q=1").status == 200
    paths = ("/app/admin", "/app/%61dmin", "/app//admin", "/admin")
    assert [person.fetch(url + path).status for path in paths] == [400, 400, 400, 403]
    assert [seen.path for seen in site.backend.seen] == ["/x?q=1"]
