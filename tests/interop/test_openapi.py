"""Routes from OpenAPI: the page on pull requests, real documents, and what other tools write."""

import contextlib
import functools
import hashlib
import http.client
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from lab.pki import AUDIENCE
from lab.process import BINARY, ROOT, Process, free_port

DOCUMENTS = Path(os.environ.get("OPENAPI_DOCUMENTS", ROOT.parent / "shared/openapi")).resolve()
METHODS = ["get", "put", "post", "delete", "options", "head", "patch", "trace"]
ISS = "https://id.example.com"
KEY = "a-key-of-this-test"


def serve(site):
    """Starts the gateway. Returns a function that sends a request, and gives its status, error code and body."""
    site.config["listen"] = {"plaintext": True}
    connection = http.client.HTTPConnection("127.0.0.1", site.start().port, timeout=10)
    site.stack.enter_context(contextlib.closing(connection))

    def send(method, path, headers):
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.getheader("x-tenantgate-error"), response.read()

    return send


def bearer(site, **claims):
    return {"authorization": "Bearer " + site.signer.token(**{"iss": ISS, "idtyp": "user"} | claims)}


def mount(site, file, auth=None, **settings):
    """Makes the document the site's one route, with a backend that records every method."""
    recorder = site.backend.RequestHandlerClass
    methods = {f"do_{method.upper()}": recorder.answer for method in METHODS}
    site.backend.RequestHandlerClass = type("EveryMethod", (recorder,), methods)
    site.config["issuers"]["test"]["iss"] = ISS
    site.route |= {"openapi": {"file": str(file), **settings}, "auth": {"audiences": AUDIENCE} | (auth or {})}


def test_the_page_on_pull_requests(site):
    blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / "docs/pull-requests.md").read_text(), re.S | re.M)
    files = {text.split()[1]: text for _, text in blocks if text.startswith("# ")}
    passing, failing = (text for kind, text in blocks if kind == "console")
    ((old, new),) = ([line[1:] for line in text.splitlines()] for kind, text in blocks if kind == "diff")
    repository, programs = site.folder / "repository", site.folder / "bin"
    repository.mkdir()
    programs.mkdir()
    (programs / "tenantgate").symlink_to(Path(BINARY).resolve())
    path = os.pathsep.join([str(programs), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {"PATH": path, "HOME": str(site.folder), "PYTHONDONTWRITEBYTECODE": "1"}
    shell = functools.partial(subprocess.run, shell=True, cwd=repository, env=environment, text=True)

    def follow(transcript, code):
        command, _, output = transcript.removeprefix("$ ").partition("\n")
        result = shell(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        assert (result.stdout, result.returncode) == (output, code)

    for name, text in files.items():
        (repository / name).write_text(text)
    commit = "git -c user.name=test -c user.email=test@example.com commit -qam change"
    shell(f"git init -qb main && git add . && {commit} && git switch -qc change", check=True)
    follow(passing, 0)

    port = free_port()
    command = [sys.executable, "-B", "-m", "uvicorn", "--app-dir", str(repository), "--port", str(port), "app:app"]
    app = site.stack.enter_context(Process(command, port, site.folder / "app.log"))
    site.config = yaml.safe_load(files["gateway.yaml"].replace(":8000", f":{port}"))
    (site.folder / "openapi.json").write_text((repository / "openapi.json").read_text())
    send = serve(site)
    reader, writer, manager = (bearer(site, aud="api://orders", scope=own) for own in ["read", "write", "write admin"])
    assert send("GET", "/orders", reader) == (200, None, b'[{"id":7}]')
    assert send("DELETE", "/orders/7", manager) == (200, None, b'{"deleted":7}')
    assert send("DELETE", "/orders/8", writer)[:2] == (403, "insufficient_scope")
    assert send("DELETE", "/orders/8", {})[0] == 401
    assert send("GET", "/docs", manager)[:2] == (404, "route_not_found")
    assert re.findall(r'"(\w+ \S+) HTTP', app.log.read_text()) == ["GET /orders", "DELETE /orders/7"]

    (repository / "app.py").write_text(files["app.py"].replace(old, new))
    shell(commit, check=True)
    follow(failing, 1)


class Oracle:
    """Reads a document by itself. A caller is None, KEY, or a token's issuer, audience and scopes."""

    def __init__(self, file, scope_lists):
        text = file.read_text()
        self.document = json.loads(text) if file.suffix == ".json" else yaml.load(text, yaml.CSafeLoader)
        self.schemes = self.document.get("securityDefinitions") or self.document["components"]["securitySchemes"]
        self.enough = {"all": all, "any": any}[scope_lists]
        self.signers = {
            name: (own.get("x-google-issuer", ISS), own.get("x-google-audiences", AUDIENCE))
            for name, own in self.schemes.items()
            if own["type"] == "oauth2"
        }
        self.takes_keys = len(self.signers) < len(self.schemes)

    def operations(self):
        base = self.document.get("basePath") or "/" + self.document["servers"][0]["url"].split("/", 3)[3]
        for path, item in self.document["paths"].items():
            for method in (own for own in METHODS if own in item):
                security = item[method].get("security", self.document.get("security"))
                yield method.upper(), base.rstrip("/") + re.sub(r"\{.*?\}", "17", path), security

    def callers(self, security):
        """Those with just enough, with one scope too few, with each scope alone, and with only the other scopes."""
        lists = [scopes for requirement in security or [] for scopes in requirement.values()]
        named = {scope for scopes in lists for scope in scopes}
        sets = [set(), self.all_scopes - named, *map(set, lists), *({scope} for scope in named)]
        sets += [set(scopes) - {scope} for scopes in lists for scope in scopes]
        tokens = {(*signer, tuple(sorted(own))) for signer in self.signers.values() for own in sets}
        return [None, *([KEY] if self.takes_keys else []), *sorted(tokens)]

    @functools.cached_property
    def all_scopes(self):
        requirements = [own for _, _, security in self.operations() for own in security or []]
        return {scope for requirement in requirements for scopes in requirement.values() for scope in scopes}

    def meets(self, caller, name, scopes):
        if name not in self.signers or caller in (None, KEY):
            return caller == KEY and name not in self.signers
        iss, audience, held = caller
        return (iss, audience) == self.signers[name] and (not scopes or self.enough(own in held for own in scopes))

    def admits(self, caller, security):
        if security is None:
            return caller is not None
        return not security or any(all(self.meets(caller, *own) for own in each.items()) for each in security)


@pytest.mark.skipif(not DOCUMENTS.is_dir(), reason=f"{DOCUMENTS} is absent; set OPENAPI_DOCUMENTS to the documents")
@pytest.mark.parametrize(
    ("name", "scope_lists", "count"),
    [
        ("petstore.yaml", "all", 19),
        ("esp-auth.json", "all", 2),
        ("discord.json", "all", 242),
        ("xero.yaml", "any", 235),
    ],
)
def test_every_operation_is_admitted_with_its_scopes_and_refused_without(site, name, scope_lists, count):
    oracle = Oracle(DOCUMENTS / name, scope_lists)
    issuers, audiences = (sorted(set(own)) for own in zip(*oracle.signers.values(), strict=True))
    (site.folder / "keys.yaml").write_text(json.dumps({"bot": {"sha256": hashlib.sha256(KEY.encode()).hexdigest()}}))
    auth = {"audiences": audiences} | ({"api_keys_file": "keys.yaml"} if oracle.takes_keys else {})
    mount(site, DOCUMENTS / name, auth, scope_lists=scope_lists, allow_public=True)
    site.config["issuers"] = {f"issuer-{n}": {"iss": iss, "keys_file": "keys.json"} for n, iss in enumerate(issuers)}
    site.route["auth"]["issuers"] = list(site.config["issuers"])
    send, seen = serve(site), site.backend.seen

    @functools.cache
    def headers(caller):
        if caller in (None, KEY):
            return {"x-api-key": KEY} if caller else {}
        # A service account's token has its issuer as its subject.
        return bearer(site, iss=caller[0], sub=caller[0], aud=caller[1], scope=" ".join(caller[2]))

    operations, wrong = list(oracle.operations()), []
    assert len(operations) == count
    for method, path, security in operations:
        verdicts = {caller: oracle.admits(caller, security) for caller in oracle.callers(security)}
        assert any(verdicts.values()) and (not all(verdicts.values()) or {} in security)
        for caller, is_admitted in verdicts.items():
            seen.clear()
            status, code, _ = send(method, path, headers(caller))
            statuses, expected = ([200], [(method, path)]) if is_admitted else ([401, 403], [])
            if status not in statuses or [(own.method, own.path) for own in seen] != expected:
                wrong.append((method, path, caller, status, code))
    assert wrong == []


def serve_document(site, paths, schemes=None, auth=None, **top):
    """Returns a function that sends a request, and what `check` warns of."""
    document = {"openapi": "3.1.0", "components": {"securitySchemes": schemes or {"oauth": {"type": "oauth2"}}}}
    (site.folder / "api.json").write_text(json.dumps(document | {"paths": paths} | top))
    mount(site, "api.json", auth)
    send = serve(site)
    result = subprocess.run([BINARY, "check", "--config", site.gateway.path], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return send, "\n".join(re.findall("warning: .*", result.stdout + result.stderr))


def needs(*scopes):
    """An operation for which any one of these scopes is enough."""
    return {"security": [{"oauth": [scope]} for scope in scopes]}


def test_alternatives_of_one_scheme_are_not_taken_in_silence(site):
    """FastAPI 0.115 writes this for an application's scope and an endpoint's, of which a caller needs both."""
    paths = {"/orders": {"delete": needs("read", "admin") | {"operationId": "delete_orders_orders_delete"}}}
    send, warnings = serve_document(site, paths, info={"title": "FastAPI", "version": "0.1.0"})
    assert send("DELETE", "/orders", bearer(site, scope="read"))[0] == 403 or "DELETE /orders" in warnings


def test_templates_that_cross_do_not_open_the_stricter_one(site):
    """OpenAPI calls this pair ambiguous. FastAPI gives /books/me to the one that is declared first."""
    paths = {"/{entity}/me": {"get": needs("admin")}, "/books/{id}": {"get": needs("read")}}
    send, warnings = serve_document(site, paths)
    assert send("GET", "/books/me", bearer(site, scope="read"))[0] == 403 or "/{entity}/me" in warnings


def test_the_head_of_a_get_does_not_open_a_head_operation(site):
    """FastAPI's GET takes no HEAD, so it gives HEAD /users/me to the template."""
    paths = {"/users/me": {"get": needs("read")}, "/users/{id}": {"head": needs("admin")}}
    send, warnings = serve_document(site, paths)
    assert send("HEAD", "/users/me", bearer(site, scope="read"))[0] == 403 or "HEAD /users/{id}" in warnings


def test_a_google_scheme_with_no_audiences_does_not_take_those_of_another(site):
    """For such a scheme ESPv2 takes only the audience https://SERVICE_NAME, which is the document's host."""
    schemes = {
        "own": {"type": "oauth2", "x-google-issuer": ISS},
        "partner": {"type": "oauth2", "x-google-issuer": ISS + "/partner", "x-google-audiences": "partner-app"},
    }
    paths = {f"/{name}": {"get": {"security": [{name: []}]}} for name in schemes}
    site.config["issuers"]["partner"] = {"iss": ISS + "/partner", "keys_file": "keys.json"}
    auth = {"issuers": ["test", "partner"], "audiences": [AUDIENCE, "partner-app"]}
    top = {"swagger": "2.0", "host": "api.example.com", "securityDefinitions": schemes}
    send, warnings = serve_document(site, paths, schemes, auth, **top)
    assert send("GET", "/own", bearer(site))[0] == 200
    assert send("GET", "/own", bearer(site, aud="partner-app"))[0] in (401, 403) or "GET /own" in warnings


def test_an_arm_scope_is_served_or_warned_of(site):
    """With x-ms-skip-url-encoding a parameter is a whole resource id, which has several segments."""
    scope = {"name": "scope", "in": "path", "required": True, "x-ms-skip-url-encoding": True}
    tail = "/providers/Microsoft.Authorization/roleAssignments"
    send, warnings = serve_document(site, {"/{scope}" + tail: {"get": needs("read") | {"parameters": [scope]}}})
    assert send("GET", "/subscriptions/s1" + tail, bearer(site, scope="read"))[0] == 200 or tail in warnings


def test_an_api_key_scheme_in_authorization_is_met_by_a_token(site):
    """Kubernetes declares its bearer token so, since OpenAPI 2.0 has no type for one."""
    schemes = {"BearerToken": {"type": "apiKey", "in": "header", "name": "authorization"}}
    auth = {"token_sources": [{"header": "authorization"}]}
    send, _ = serve_document(site, {"/api": {"get": {}}}, schemes, auth, security=[{"BearerToken": []}])
    assert send("GET", "/api", bearer(site))[0] == 200
