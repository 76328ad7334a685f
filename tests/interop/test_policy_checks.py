"""`check`'s search for ways around a route, and `test`, compared with what a served gateway does."""

import base64
import json
import os
import subprocess
from xml.etree import ElementTree

import pytest
import requests

from lab.pki import AUDIENCE, ISS, TENANTS, claims
from lab.process import BINARY, usual_config

OWN, OTHER = TENANTS[:2]
PUBLIC = {"public": True}
PLAIN = {"listen": {"plaintext": True}}
READER = {"iss": ISS.format(tenantid=OWN), "aud": AUDIENCE, "sub": "u1", "tid": OWN, "scp": "read"}


def auth(**rules):
    return {"auth": {"audiences": AUDIENCE, "tenants": OWN} | rules}


def route(path, access, **more):
    return {"path": path} | ({} if "deny" in access else {"upstream": "api"}) | access | more


def with_routes(routes, port=8081):
    config = usual_config(port) | PLAIN | {"routes": routes}
    config["upstreams"]["hostless"] = config["upstreams"]["api"] | {"preserve_host": False}
    return config


def run(folder, config, *arguments, **environment):
    (folder / "gateway.json").write_text(json.dumps(config))
    command = [BINARY, *arguments, "--config", "gateway.json"]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)


def check(folder, config):
    return run(folder, config, "check", "--strict", "--without-secrets")


def run_cases(folder, config, cases, *arguments):
    (folder / "cases.yaml").write_text(cases if isinstance(cases, str) else json.dumps(cases))
    return run(folder, config, "test", "cases.yaml", *arguments)


def send(site, target, token=None, method="GET", headers=None):
    host, slash, path = target.partition("/")
    headers = (
        {"host": host or "a.example.com"} | ({"authorization": f"Bearer {token}"} if token else {}) | (headers or {})
    )
    return requests.request(method, f"http://127.0.0.1:{site.gateway.port}{slash}{path}", headers=headers)


ADMIN = auth(roles="admin")
OWN_PATH = auth(tenants="{tenant}")
A, B = "a.example.com", "b.example.com"

# The routes, a request that gets in, and whether it has a token of the first tenant with no role.
OPEN = {
    "a host's public route before a deny for all hosts": (
        [route("/api", PUBLIC, hosts=A), route("/api/admin", {"deny": True})],
        "/api/admin/users",
        False,
    ),
    "a public host whose backend cannot tell it from the protected one": (
        [route("/", ADMIN, hosts=A, upstream="hostless"), route("/api", PUBLIC, hosts=B, upstream="hostless")],
        f"{B}/api/users",
        False,
    ),
    "a lenient route for both hosts of a backend that cannot tell them apart": (
        [route("/admin", ADMIN, hosts=A, upstream="hostless"), route("/", auth(), hosts=[A, B], upstream="hostless")],
        f"{B}/admin/users",
        True,
    ),
    "a public prefix before a longer protected path with a capture": (
        [route("/api/v1", PUBLIC, methods="GET"), route("/api/{version}/admin", ADMIN)],
        "/api/v1/admin/users",
        False,
    ),
    "a second mount that takes the tenant from the wrong capture": (
        [
            route("/v2/{tenant}/{id}", OWN_PATH, rewrite="/t/{id}"),
            route("/v1/t/{tenant}", OWN_PATH, rewrite="/t/{tenant}"),
        ],
        f"/v2/{OWN}/{OTHER}/orders",
        True,
    ),
    "a second mount that lists tenants in place of comparing them": (
        [
            route("/v2/t/{id}", auth(tenants=[OWN, OTHER]), rewrite="/t/{id}"),
            route("/v1/t/{tenant}", OWN_PATH, rewrite="/t/{tenant}"),
        ],
        f"/v2/t/{OTHER}/orders",
        True,
    ),
    "a public route straight to a part of a mounted service": (
        [route("/v1/admin", ADMIN, rewrite="/admin"), route("/admin/users", PUBLIC)],
        "/admin/users",
        False,
    ),
    "a public route for any host below a path that one host protects": (
        [route("/admin", ADMIN, hosts=A), route("/admin/users", PUBLIC)],
        f"{B}/admin/users",
        False,
    ),
    "a mount above a route that has more rules": (
        [route("/v2", auth(tenants="*"), rewrite="/"), route("/t/{tenant}", OWN_PATH)],
        f"/v2/t/{OTHER}/orders",
        True,
    ),
    "listed tenants and an unused {org}": (
        [route("/orgs/{org}", auth(tenants=[OWN, OTHER]))],
        f"/orgs/{OTHER}/orders",
        True,
    ),
    "listed tenants and an unused {tid}": (
        [route("/t/{tid}", auth(tenants=[OWN, OTHER]))],
        f"/t/{OTHER}/orders",
        True,
    ),
    "a public rewrite on another host of a backend that gets no Host": (
        [
            route("/assets/{file}", PUBLIC, rewrite="/{file}", hosts=B, upstream="hostless"),
            route("/", ADMIN, hosts=A, upstream="hostless"),
        ],
        f"{B}/assets/admin/users",
        False,
    ),
    "a public rewrite with a capture onto a catch-all": (
        [route("/assets/{file}", PUBLIC, rewrite="/{file}"), route("/", ADMIN)],
        "/assets/admin/users",
        False,
    ),
}


@pytest.mark.parametrize("name", OPEN)
def test_a_way_around_is_refused_or_warned_of(site, name):
    routes, target, has_token = OPEN[name]
    site.config = with_routes(routes, site.backend.server_port)
    site.start()
    answer = send(site, target, site.signer.token() if has_token else None)
    checked = check(site.folder, site.config)
    assert answer.status_code != 200 or "warning:" in checked.stderr, f"the backend got {site.backend.seen[0].path}"


SOUND = {
    "one public host before a protected wildcard": [
        route("/", PUBLIC, hosts="www.example.com"),
        route("/", auth(), hosts="*.example.com"),
    ],
    "an exception within a mounted service": [
        route("/api/public", PUBLIC, rewrite="/v1/public"),
        route("/api", auth(), rewrite="/v1"),
    ],
}


@pytest.mark.parametrize("name", SOUND)
def test_an_exception_is_not_warned_of(tmp_path, name):
    checked = check(tmp_path, with_routes(SOUND[name]))
    assert checked.returncode == 0, checked.stderr


def test_the_remedy_for_public_reads_gives_a_config_that_loads(tmp_path):
    routes = [route("/", PUBLIC, methods="GET"), route("/", auth())]
    if "move this route after that one" in check(tmp_path, with_routes(routes)).stderr:
        checked = check(tmp_path, with_routes(routes[::-1]))
        assert checked.returncode == 0, checked.stderr


def test_the_remedy_for_a_rewrite_that_is_meant_silences_the_warning(tmp_path):
    routes = [route("/docs", PUBLIC, rewrite="/admin/docs"), route("/admin", ADMIN)]
    assert "give /admin/docs an earlier route" in check(tmp_path, with_routes(routes)).stderr
    assert check(tmp_path, with_routes([route("/admin/docs", PUBLIC), *routes])).returncode == 0


def test_the_remedy_for_an_unused_capture_silences_the_warning(tmp_path):
    assert "no rule compares" in check(tmp_path, with_routes([route("/t/{tenant}", auth(tenants=[OWN, OTHER]))])).stderr
    assert check(tmp_path, with_routes([route("/t/{tenant}", OWN_PATH)])).returncode == 0


def test_the_remedy_for_an_unused_capture_lets_in_no_further_tenant(tmp_path):
    advice = check(tmp_path, with_routes([route("/t/{tenant}", auth(tenants=[OWN, OTHER]))])).stderr
    if 'write tenants: "{tenant}", or tenants: "*" if that is meant\n' in advice:
        third = TENANTS[2]
        cases = {
            "callers": {"unlisted": {"claims": claims(third)}},
            "requests": {"list": f"GET https://{A}/t/{third}/orders"},
        }
        result = run_cases(tmp_path, with_routes([route("/t/{tenant}", OWN_PATH)]), cases)
        assert result.returncode == 0, result.stdout


def test_the_remedy_for_a_rewrite_to_the_root_gives_a_config_that_loads(tmp_path):
    routes = [route("/assets", PUBLIC, rewrite="/"), route("/", auth())]
    if "give / an earlier route with this one's\n" in check(tmp_path, with_routes(routes)).stderr:
        checked = check(tmp_path, with_routes([routes[0], route("/", PUBLIC), routes[1]]))
        assert checked.returncode == 0, checked.stderr


def test_a_faulty_entry_of_a_tenant_stops_the_test(tmp_path):
    """`check` calls the entry an error. Without it, its callers are refused and each of their pairs passes."""
    (tmp_path / "tenants").mkdir()
    (tmp_path / "tenants/acme.yaml").write_text("acme: {issuer: {iss: 'https://acme.example'}, suspend: false}\n")
    config = with_routes([route("/", auth(tenant_issuers=True, tenants="{known}"))]) | {"tenants": {"dir": "tenants"}}
    cases = {
        "callers": {"acme": {"claims": {"iss": "https://acme.example", "aud": AUDIENCE, "sub": "u1"}}},
        "requests": {"list": f"GET https://{A}/orders"},
    }
    result = run_cases(tmp_path, config, cases)
    assert result.returncode == 2, result.stdout + result.stderr


FLOW = f'iss: "{READER["iss"]}", aud: "{AUDIENCE}", tid: {OWN}, sub: u1'
MISTAKES = {
    "no space after a claim's colon": (f"{FLOW}, scp:read", "GET"),
    "a comma between scopes": (f"{FLOW}, scp: write, read", "GET"),
    "a repeated claim": (f"{FLOW}, scp: read, scp: write", "GET"),
    "no iss": (f'aud: "{AUDIENCE}", tid: {OWN}, sub: u1, scp: read', "GET"),
    "a mistyped method": (f"{FLOW}, scp: read", "GTE"),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_in_the_cases_does_not_pass_as_a_refusal(tmp_path, name):
    """The route admits the pair that is meant, and `admit` does not list it."""
    written, method = MISTAKES[name]
    cases = f"callers:\n  reader: {{claims: {{{written}}}}}\nrequests:\n  list: {method} https://{A}/orders\n"
    result = run_cases(tmp_path, with_routes([route("/orders", auth(scopes="read"), methods="GET")]), cases)
    assert result.returncode != 0 or "warning" in result.stderr, result.stdout


def test_a_signed_token_in_a_request_does_not_pass_as_refused(site):
    site.config = with_routes([route("/", auth())], site.backend.server_port)
    site.start()
    token = site.signer.token()
    assert send(site, "/", token).status_code == 200
    request = {"url": f"https://{A}/", "headers": {"authorization": f"Bearer {token}"}}
    result = run_cases(site.folder, site.config, {"callers": {"any": {}}, "requests": {"list": request}})
    assert result.returncode != 0, result.stdout


def test_verdicts_are_those_of_a_served_gateway(site):
    routes = [
        route("/t/{tenant}", auth(tenants="{tenant}", scopes="read")),
        route("/cookie", auth(token_sources=[{"cookie": "session"}])),
        route("/optional", auth(mode="optional")),
        route("/internal", {"deny": True}),
        route("/v2", PUBLIC, rewrite="/"),
    ]
    site.config = with_routes(routes, site.backend.server_port)
    site.start()
    callers = {
        "reader": {"scp": "read"},
        "app": {},
        "expired": {"scp": "read", "exp": 1},
        "early": {"scp": "read", "nbf": 4102444800},
        "numbered": {"scp": "read", "sub": 1001},
        "bound": {"scp": "read", "cnf": {"jkt": "x" * 43}},
        "elsewhere": {"scp": "read", "aud": "other"},
        "large": {"scp": "read", "groups": "g" * 30000},
    }
    paths = [f"/t/{OWN}", f"/t/{OTHER}", "/cookie", "/optional", "/internal", "/v2/internal", "/v2/x", "/none"]
    cases = {"callers": {name: {"claims": claims(**own)} for name, own in callers.items()}, "admit": {}, "refuse": {}}
    cases["requests"] = {path: f"GET http://{A}{path}" for path in paths}
    for name, own in callers.items():
        token = site.signer.token(**own)
        for path in paths:
            if code := send(site, path, token).headers.get("x-tenantgate-error"):
                cases["refuse"].setdefault(path, {})[name] = code
            else:
                cases["admit"].setdefault(path, []).append(name)
    result = run_cases(site.folder, site.config, cases)
    assert result.returncode == 0, [line for line in result.stdout.splitlines() if "wrong" in line] + [result.stderr]


def test_serve_and_explain_take_no_given_claims(site):
    site.config = with_routes([route("/", auth())], site.backend.server_port)
    site.start()
    token = f".{base64.urlsafe_b64encode(json.dumps(claims()).encode()).decode().rstrip('=')}."
    assert send(site, "/", token).status_code == 401
    explained = run(site.folder, site.config, "explain", "-H", f"authorization: Bearer {token}", f"http://{A}/")
    assert explained.returncode == 1, explained.stdout + explained.stderr


def test_no_roots_of_the_system_are_needed(tmp_path):
    (tmp_path / "none.pem").touch()
    (tmp_path / "none").mkdir()
    config = with_routes([route("/", auth())])
    config["upstreams"] = {"api": {"url": "https://localhost:8081"}}
    roots = {"SSL_CERT_FILE": str(tmp_path / "none.pem"), "SSL_CERT_DIR": str(tmp_path / "none")}
    result = run(tmp_path, config, "check", "--strict", "--without-secrets", **roots)
    assert result.returncode == 0, result.stderr


def test_junit_holds_any_name_and_claim(tmp_path):
    name = '<a> & "b" ]]> \ufffe'
    cases = {
        "callers": {name: {"claims": READER | {"aud": "\x00\x1b</failure>\uffff"}}},
        "requests": {"list": f"GET https://{A}/?a=1&b=2"},
        "admit": {"list": [name]},
    }
    result = run_cases(tmp_path, with_routes([route("/", auth())]), cases, "--junit", "report.xml", "--all-routes")
    assert result.returncode == 1, result.stderr
    assert len(ElementTree.parse(tmp_path / "report.xml").findall(".//failure")) == 2


def test_the_config_of_the_demo_has_no_warning(demo):
    config = os.path.join(os.path.dirname(demo.ca), "config.yaml")
    checked = subprocess.run([BINARY, "check", "--strict", "--config", config], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
