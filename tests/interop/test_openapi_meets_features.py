"""Where `openapi`, `include`, `deny` and paths such as {name}.{ext} meet the other features."""

import base64
import email.utils
import hashlib
import hmac
import json
import secrets
import subprocess
import sys
from types import SimpleNamespace

import pytest
from crowd import HOST, allow_time_for, bearer, connect, prepare

from lab.pki import AUDIENCE
from lab.process import BINARY, Process, free_port, wait_until

SCHEMES = {
    "oauth": {"type": "oauth2", "flows": {}},
    "key": {"type": "apiKey", "in": "header", "name": "x-api-key"},
}
OPEN = {"security": []}
PREFLIGHT = {"origin": "https://app.example.com", "access-control-request-method": "GET"}


def needs(*scopes):
    return {"security": [{"oauth": list(scopes)}]}


def optional(*scopes):
    return {"security": [{}, {"oauth": list(scopes)}]}


@pytest.fixture(autouse=True)
def mounted(site):
    prepare(site)
    site.route |= {"path": "/v1", "openapi": {"file": "api.yaml", "allow_public": True}}


def write(site, name, content):
    draft = site.folder / "draft"
    draft.write_text(content if isinstance(content, str) else json.dumps(content) + "\n")
    draft.replace(site.folder / name)


def describe(site, gets, **more):
    """Writes a document with a GET for each path."""
    paths = {path: {"get": operation} for path, operation in gets.items()}
    write(site, "api.yaml", {"openapi": "3.1.0", "components": {"securitySchemes": SCHEMES}, "paths": paths} | more)


def holder(site, scopes):
    return bearer(site.signer.token(scp=scopes, idtyp="user"))


def send(site, path, headers=None, method="GET"):
    with connect(site) as connection:
        connection.request(method, path, None, {"host": HOST} | (headers or {}))
        with connection.getresponse() as response:
            text, error = response.read().decode(), response.headers.get("x-tenantgate-error")
    return SimpleNamespace(status=response.status, headers=response.headers, text=text, error=error)


def complaints(site):
    """What `check --strict` says, or nothing if it passes."""
    write(site, "checked.json", site.config | {"listen": {"address": "127.0.0.1:8080", "plaintext": True}})
    command = [BINARY, "check", "--strict", "--config", site.folder / "checked.json"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.stdout + done.stderr if done.returncode else ""


def serve_fastapi(site, operations):
    """Writes the document, and serves an app with a handler for each operation in the same order."""
    lines, paths = ["from fastapi import FastAPI, Response", "app = FastAPI()"], {}
    for name, operation in operations.items():
        method, path = name.lower().split()
        paths.setdefault(path, {})[method] = operation
        lines.append(f"app.{method}('/v1{path}')(lambda: Response(headers={{'x-handler': {name!r}}}))")
    describe(site, {}, paths=paths)
    write(site, "app.py", "\n".join(lines))
    port = free_port()
    command = [sys.executable, "-m", "uvicorn", "--app-dir", str(site.folder), "--port", str(port), "app:app"]
    site.stack.enter_context(Process(command, port, site.folder / "app.log"))
    site.config["upstreams"]["api"]["url"] = f"http://127.0.0.1:{port}"


def hmac_caller(site):
    """Returns a function that signs a GET."""
    secret = secrets.token_bytes(32)
    write(site, "hmac.yaml", {"red-1": {"secret": base64.b64encode(secret).decode(), "host": HOST, "tenant": "red"}})
    site.route["auth"]["hmac_keys_file"] = "hmac.yaml"

    def sign(path):
        date, digest = email.utils.formatdate(usegmt=True), base64.b64encode(hashlib.sha256().digest()).decode()
        signature = hmac.digest(secret, f"GET\n{path}\n{date};{HOST};{digest}".encode(), "sha256")
        fields = "Credential=red-1&SignedHeaders=x-ms-date;host;x-ms-content-sha256&Signature="
        authorization = f"HMAC-SHA256 {fields}{base64.b64encode(signature).decode()}"
        return {"x-ms-date": date, "x-ms-content-sha256": digest, "authorization": authorization}

    return sign


def api_key(site):
    site.route["auth"]["api_keys_file"] = "api-keys.yaml"
    command = [BINARY, "key", "new", "ci", "--file", site.folder / "api-keys.yaml", "--tenant", "red"]
    return {"x-api-key": subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()}


@pytest.mark.parametrize("has_document", [False, True])
@pytest.mark.parametrize(
    "guard",
    [{"deny": True}, {"upstream": "api", "auth": {"audiences": AUDIENCE, "tenants": "*", "roles": "Admin"}}],
    ids=["deny", "auth"],
)
def test_a_rewrite_from_above_does_not_reach_a_guarded_path(site, guard, has_document):
    describe(site, {"/items": {}, "/internal/keys": {}})
    site.route["rewrite"] = "/"
    if not has_document:
        del site.route["openapi"]
    site.config["routes"].insert(0, {"path": "/internal"} | guard)
    site.start()
    assert send(site, "/v1/items", holder(site, "read")).status == 200
    send(site, "/v1/internal/keys", holder(site, "read"))
    assert [request.path for request in site.backend.seen] == ["/items"]


@pytest.mark.parametrize(("ending", "cut_at"), [("", "Keys"), ("...\n", "security:")], ids=["mid-line", "end-marker"])
def test_a_document_that_is_cut_off_does_not_reload(site, ending, cut_at):
    """A generator that sorts its keys writes `security` last. A config that is cut in these ways is refused."""
    head = f"components: {json.dumps({'securitySchemes': SCHEMES})}\nopenapi: 3.1.0\n"
    whole = head + "paths:\n  /keys:\n    get:\n      operationId: listKeys\nsecurity:\n- oauth: [admin]\n" + ending
    write(site, "api.yaml", whole)
    site.start()
    reader = holder(site, "read")
    assert send(site, "/v1/keys", reader).error == "insufficient_scope"
    (site.folder / "api.yaml").write_text(whole[: whole.index(cut_at)])
    allow_time_for(lambda: send(site, "/v1/keys", reader).status == 200, 2)
    assert send(site, "/v1/keys", reader).error == "insufficient_scope"


@pytest.mark.parametrize("key", ["Security", "securty"])
def test_a_misspelt_security_of_the_whole_document_is_warned_of(site, key):
    describe(site, {"/keys": {}}, **{key: needs("admin")["security"]})
    assert key in complaints(site)


def test_security_can_come_from_a_merge_key(site):
    head = f"openapi: 3.1.0\ncomponents: {json.dumps({'securitySchemes': SCHEMES})}\n"
    write(site, "api.yaml", head + "x-a: &a {security: [{oauth: [admin]}]}\npaths:\n  /keys:\n    get: {<<: *a}\n")
    site.start()
    assert send(site, "/v1/keys", holder(site, "read")).error == "insufficient_scope"


@pytest.mark.parametrize(
    ("guarded", "public", "asked"),
    [
        ("HEAD /files/{id}", "GET /files/{name}.{ext}", "HEAD /files/payroll.pdf"),
        ("GET /{org}/secrets", "GET /docs/{page}", "GET /docs/secrets"),
        ("GET /users/{id}/", "GET /users/me", "GET /users/me/"),
    ],
    ids=["head", "crossing", "slash"],
)
def test_a_guest_does_not_reach_a_guarded_handler_in_silence(site, guarded, public, asked):
    serve_fastapi(site, {guarded: needs("admin"), public: OPEN})
    warnings, (method, path) = complaints(site), asked.split()
    site.start()
    assert send(site, f"/v1{path}", method=method).headers["x-handler"] != guarded or guarded in warnings


def test_a_public_operation_keeps_the_routes_api_key_from_the_backend(site):
    describe(site, {"/status": OPEN, "/items": {"security": [{"key": []}]}})
    site.route["forward"] = {"tokens": False}
    key = api_key(site)
    site.start()
    assert [send(site, path, key).status for path in ["/v1/items", "/v1/status"]] == [200, 200]
    assert [request.path for request in site.backend.seen if "x-api-key" in request.headers] == []


def test_a_public_operation_keeps_the_routes_query_token_from_the_backend(site):
    describe(site, {"/status": OPEN, "/items": {}})
    site.route["auth"]["token_sources"] = [{"query": "access_token"}]
    site.route["forward"] = {"tokens": False}
    site.start()
    for path in ["/v1/items", "/v1/status"]:
        assert send(site, f"{path}?access_token={site.signer.token()}").status == 200
    assert [request.path[:24] for request in site.backend.seen] == ["/v1/items", "/v1/status"]


@pytest.mark.parametrize("has_document", [False, True])
def test_a_federated_operation_is_paged_as_an_exact_route_with_its_path_is(site, has_document):
    describe(site, {"/settings/current": {}})
    if not has_document:
        del site.route["openapi"]
        site.route |= {"path": "/v1/settings/current", "exact": True}
    del site.route["upstream"]
    site.route["federate"] = {"providers": [{"vendor": "one", "provider": "one", "upstream": "api"}]}
    site.backend.reply = {"id": "current"}
    site.start()
    answer = send(site, "/v1/settings/current", holder(site, "read"))
    assert answer.status == 200
    assert [request.path for request in site.backend.seen] == ["/v1/settings/current?$top=100"]


def test_a_team_cannot_add_to_the_metadata_of_a_resource_outside_its_path(site):
    describe(site, {"/items": needs("read")})
    resource = {"resource": f"https://{HOST}/v1"}
    site.route["resource_metadata"] = resource | {"authorization_servers": "https://id.example.com"}
    own = {"path": "/team", "upstream": "api", "auth": {"audiences": AUDIENCE, "tenants": "*"}}
    own["resource_metadata"] = resource | {"authorization_servers": "https://team.example.com"}
    write(site, "team.yaml", {"routes": [own]})
    site.config["routes"].insert(0, {"include": "team.yaml", "path": "/team"})
    if "resource" in complaints(site):
        return
    site.start()
    document = json.loads(send(site, "/.well-known/oauth-protected-resource/v1").text)
    assert document["authorization_servers"] == ["https://id.example.com"]


def test_a_signed_request_passes_where_a_guest_does(site):
    describe(site, {"/items": {}, "/news": optional("read")})
    sign = hmac_caller(site)
    site.start()
    assert send(site, "/v1/items", sign("/v1/items")).status == 200
    assert send(site, "/v1/news").status == 200
    assert send(site, "/v1/news", sign("/v1/news")).error is None


def test_report_mode_reports_no_guest_whom_enforcing_would_admit(site):
    describe(site, {"/news": optional("read")})
    site.route["auth"]["mode"] = "report"
    site.start()
    assert send(site, "/v1/news").status == 200
    assert site.backend.seen[0].headers["x-tenantgate-error"] is None


def test_the_recipe_for_preflights_is_not_called_hidden(site):
    describe(site, {"/items": needs("read")})
    site.config["routes"].append({"path": "/v1", "methods": "OPTIONS", "upstream": "api", "public": True})
    site.start()
    assert send(site, "/v1/items", PREFLIGHT, "OPTIONS").status == 200
    assert complaints(site) == ""


@pytest.mark.parametrize("path", ["/v1/users/ME", "/v1/files/a.b.pdf"])
def test_a_refusal_for_case_or_dots_does_not_blame_escapes(site, path):
    describe(site, {"/users/me": {}, "/users/{id}": needs("admin")})
    auth = site.route["auth"] | {"allow_if": 'path.ext == "pdf"'}
    site.config["routes"].insert(0, {"path": "/v1/files/{name}.{ext}", "upstream": "api", "auth": auth})
    site.start()
    answer = send(site, path, holder(site, "read"))
    assert answer.error == "request_malformed"
    assert "needless escapes" not in answer.text or "case" in answer.text


def test_a_rewrite_to_a_version_owns_only_paths_that_begin_with_its_text(site):
    del site.route["openapi"]
    site.route |= {"path": "/api/v{n}", "rewrite": "/v{n}"}
    site.config["routes"].append({"path": "/site", "rewrite": "/", "upstream": "api", "public": True})
    site.start()
    assert send(site, "/site/v1/items").error == "request_malformed"
    assert send(site, "/site/logo.png").error is None


def test_a_challenge_names_each_scope_that_is_needed_once(site):
    describe(site, {"/items": needs("base", "read"), "/tags": needs("one"), "/tags/": needs("two")})
    site.route["auth"]["scopes"] = "base"
    site.route["resource_metadata"] = {
        "resource": f"https://{HOST}/v1",
        "authorization_servers": "https://id.example.com",
    }
    site.start()
    challenges = [
        send(site, path, holder(site, "base")).headers["www-authenticate"] for path in ["/v1/items", "/v1/tags"]
    ]
    scopes = [sorted(challenge.split('scope="')[1].split('"')[0].split()) for challenge in challenges]
    assert scopes == [["base", "read"], ["base", "one", "two"]]


def test_two_mounts_of_one_document_serve_the_same_operations(site):
    describe(site, {"/items/{id}": {}, "/{kind}/count": {}})
    site.route["rewrite"] = "/"
    site.config["routes"].append(site.route | {"name": "latest", "path": "/latest"})
    site.start()
    paths = ["/v1/items/7", "/v1/tags/count", "/v1/items/count", "/latest/items/count"]
    assert [send(site, path, holder(site, "read")).error for path in paths] == [None] * 4


def test_a_public_operation_shares_a_route_with_limits_and_claims(site):
    describe(site, {"/status": OPEN, "/t/{tenant}": {}})
    site.config["rate_limits"] = {"each": {"by": ["subject"], "rate": "100/s"}}
    site.route |= {"rate_limits": "each", "forward": {"claims": {"x-app": "appid"}}}
    assert complaints(site) == ""
    site.start()
    assert send(site, "/v1/status", {"x-app": "forged"}).status == 200
    assert site.backend.seen[0].headers["x-app"] is None


def test_the_decision_service_follows_the_document_and_deny(site):
    describe(site, {"/items": needs("read"), "/status": OPEN})
    site.config["routes"] += [{"path": "/internal", "deny": True}, {"upstream": "api", "public": True}]
    site.config["listen"] |= {"decision_service": "envoy", "trusted_proxies": "127.0.0.1"}
    site.start()
    asked = [
        ("HEAD", "/v1/items"),
        ("GET", "/v1/status"),
        ("PUT", "/v1/status"),
        ("GET", "/v1/x"),
        ("GET", "/internal"),
    ]
    errors = [send(site, path, holder(site, "write"), method).error for method, path in asked]
    assert errors == ["insufficient_scope", "", "route_not_found", "route_not_found", "insufficient_access"]


def test_a_file_behind_a_reference_reloads(site):
    write(site, "keys.yaml", {"get": needs("read")})
    describe(site, {}, paths={"/keys": {"$ref": "keys.yaml"}})
    site.start()
    reader = holder(site, "read")
    assert send(site, "/v1/keys", reader).status == 200
    write(site, "keys.yaml", {"get": needs("admin")})
    wait_until(lambda: send(site, "/v1/keys", reader).error == "insufficient_scope", "the new scope", 10)
