"""What `tenantgate diff` says of two configs, against what each does when it is served."""

import json
import subprocess
import time
from urllib.parse import urlsplit

import jwt
import pytest
import requests
from conftest import Recorder

from lab.pki import ISS, key_set
from lab.process import BINARY, Gateway

ID, AUD = "https://id.example.com", "api://orders"
TENANTS_DIR = {"tenants": {"dir": "tenants", "allow_networks": "127.0.0.1"}}


def route(path="/", beside=None, **auth):
    return {"path": path, "upstream": "api", "auth": {"audiences": AUD} | auth} | (beside or {})


def version(*routes, issuer=None, files=None, **top):
    """A config, with the files beside it."""
    issuers = {"id": {"iss": ID, "keys_file": "keys.json"} | (issuer or {})}
    return {"listen": {"plaintext": True}, "issuers": issuers, "routes": routes or [route()]} | top, files or {}


class Change:
    """Two versions, each in a folder of its own."""

    def __init__(self, site, old, new):
        self.site, self.versions, self.gateways = site, [], []
        upstreams = {"upstreams": site.config["upstreams"]}
        for name, (config, files) in {"old": old, "new": new}.items():
            folder = site.folder / name
            usual = {"gateway.json": config | upstreams, "keys.json": key_set(site.signer.jwk())}
            for file, content in (usual | files).items():
                (folder / file).parent.mkdir(parents=True, exist_ok=True)
                (folder / file).write_text(content if isinstance(content, str) else json.dumps(content))
            self.versions.append((folder, config | upstreams))
        paths = [folder / "gateway.json" for folder, _ in self.versions]
        done = subprocess.run([BINARY, "diff", *paths, "--json"], capture_output=True, text=True, check=False)
        if done.returncode not in (0, 1):
            raise RuntimeError(done.stderr)
        self.code, self.report = done.returncode, json.loads(done.stdout)

    def sign(self, claims):
        signer = self.site.signer
        return jwt.encode({"exp": int(time.time()) + 600} | claims, signer.key, "RS256", {"kid": signer.kid})

    def send(self, method, url, headers):
        """The refusal of the old gateway and of the new one, or None where the backend got the request."""
        self.gateways = self.gateways or [self.site.stack.enter_context(Gateway(*own)) for own in self.versions]
        parts, refusals = urlsplit(url), []
        for gateway in self.gateways:
            before, target = len(self.site.backend.seen), f"http://127.0.0.1:{gateway.port}{parts.path}"
            response = requests.request(method, target, headers=headers | {"host": parts.netloc}, timeout=10)
            is_forwarded = len(self.site.backend.seen) > before
            refusals.append(None if is_forwarded else response.headers["x-tenantgate-error"])
        return refusals

    def replay(self, item):
        headers = dict(item.get("headers", {}))
        if item["claims"] is not None:
            headers[item.get("token_in", {}).get("header", "authorization")] = f"Bearer {self.sign(item['claims'])}"
        if auxiliary := item.get("auxiliary"):
            headers["x-ms-authorization-auxiliary"] = ", ".join(f"Bearer {self.sign(own)}" for own in auxiliary)
        return self.send(item["method"], item["url"], headers)

    def assert_examples_replay(self):
        assert self.report["widened"], self.report
        for item in self.report["widened"]:
            assert self.replay(item) == [item["code"], None], item
        for item in self.report["narrowed"]:
            assert self.replay(item) == [None, item["code"]], item


def test_examples_replay_with_signed_tokens(site):
    public = {"path": "/public", "upstream": "api", "public": True}
    pairs = [
        (route("/scopes", scopes=["a", "b"]), route("/scopes", scopes="a")),
        (route("/roles", roles="a"), route("/roles", roles=["a", "b"])),
        (route("/apps", app_roles="a"), route("/apps", app_roles=["a", "b"])),
        (route("/t/{tenant}", tenants="{tenant}"), route("/t/{tenant}", tenants="*")),
        (route("/audiences"), route("/audiences", audiences=[AUD, "other"])),
        (route("/claims", claims={"org.id": "a"}), route("/claims", claims={"org.id": ["a", "b"]})),
        (route("/recent", step_up={"max_age": "5m"}), route("/recent", step_up={"max_age": "1h"})),
        (route("/rule", allow_if='subject == "a"'), route("/rule")),
        (route("/auxiliary", auxiliary={"max": 0}), route("/auxiliary")),
        (route("/methods", {"methods": "GET"}), route("/methods", {"methods": ["GET", "PUT"]})),
        (route("/hosts", {"hosts": "a.example"}), route("/hosts", {"hosts": "*.example"})),
        (route("/forms/{id}:get", {"exact": True}), route("/forms/{id}:get")),
        (route("/owned/{id}", owner="{id}"), route("/owned/{id}", owner="{id}")),
        (route("/optional"), route("/optional", mode="optional")),
        (route("/public"), public),
        (route("/stricter"), route("/stricter", scopes="a")),
    ]
    old, new = zip(*pairs, strict=True)
    change = Change(site, version(*old, owners={"s1": "a"}), version(*new, owners={"s1": ["a", "b"]}))
    shown = {urlsplit(own["url"]).path.split("/")[1] for own in change.report["widened"] + change.report["narrowed"]}
    assert shown == {own["path"].split("/")[1] for own in new}
    change.assert_examples_replay()


def test_dropping_an_issuers_template_frees_its_literal_iss(site):
    """A tenant with its own issuer takes no token of an entry that has a template, whichever `iss` it bears."""
    shared = {"files": {"tenants/acme.yaml": {"acme": {"issuer": {"iss": "https://acme.example"}}}}} | TENANTS_DIR
    only_acme = route(tenants="acme")
    change = Change(site, version(only_acme, issuer={"iss": [ISS, ID]}, **shared), version(only_acme, **shared))
    example = {
        "method": "GET",
        "url": "https://a.example/",
        "claims": {"iss": ID, "aud": AUD, "sub": "u", "tid": "acme"},
    }
    was, now = change.replay(example)
    assert change.code == 1 or was is None or now is not None


@pytest.mark.parametrize("edit", ["no tenant_issuers", "no entry", "no issuer in the entry"])
def test_opaque_tokens_fall_back_to_the_shared_issuer(site, edit):
    """While the tenant's issuer introspects, the route's own is never asked."""

    def introspection(**answer):
        server = site.serve(Recorder)
        server.seen, server.reply = [], answer
        return {"url": f"http://127.0.0.1:{server.server_port}/", "client_id": "gate", "client_secret_file": "secret"}

    claims = {"iss": ID, "aud": AUD, "sub": "u", "tid": "acme", "exp": int(time.time()) + 600}
    shared = {"introspection": introspection(active=True, token_type="Bearer", **claims)}
    own = {"acme": {"issuer": {"iss": "https://acme.example", "introspection": introspection(active=False)}}}

    def of(entries, takes_own=True):
        files = {"secret": "shared", "tenants/secret": "own", "tenants/all.yaml": entries}
        only = route("/t/{tenant}", issuers="id", tenant_issuers=takes_own, tenants="{tenant}")
        return version(only, issuer=shared | {"tenants": "acme"}, files=files, **TENANTS_DIR)

    edits = {"no tenant_issuers": of(own, False), "no entry": of({}), "no issuer in the entry": of({"acme": {}})}
    change = Change(site, of(own), edits[edit])
    was, now = change.send("GET", "https://a.example/t/acme", {"authorization": "Bearer 2YotnFZFEjr1zCsicMWpAA"})
    assert change.code == 1 or was is None or now is not None


def revoking(*callers):
    return version(revoked_file="revoked.yaml", files={"revoked.yaml": {"callers": callers}})


def with_key(**key):
    only = {"upstream": "api", "auth": {"api_keys_file": "api-keys.yaml"}}
    return version(only, files={"api-keys.yaml": {"partner": {"sha256": "a" * 64} | key}})


def behind(*proxies):
    return version(listen={"plaintext": True, "trusted_proxies": proxies})


def beside_a_rewrite(**admin):
    return version(route("/admin", admin, roles="Admin"), route("/v1", {"rewrite": "/"}))


HARMLESS = {
    "methods are reordered": (beside_a_rewrite(methods=["GET", "PUT"]), beside_a_rewrite(methods=["PUT", "GET"])),
    "hosts are reordered": (beside_a_rewrite(hosts=["a.test", "b.test"]), beside_a_rewrite(hosts=["b.test", "a.test"])),
    "a user's revocation grows to the tenant": (revoking({"tenant": "a", "subject": "1"}), revoking({"tenant": "a"})),
    "algorithms are reordered": (
        version(issuer={"algorithms": ["RS256", "PS256"]}),
        version(issuer={"algorithms": ["PS256", "RS256"]}),
    ),
    "algorithms are pinned": (version(), version(issuer={"algorithms": "RS256"})),
    "a typ is required": (version(), version(issuer={"typ": "at+jwt"})),
    "a default is written out": (version(), version(issuer={"tenant_claim": "tid"})),
    "trusted proxies are reordered": (behind("10.0.0.1", "10.0.0.2"), behind("10.0.0.2", "10.0.0.1")),
    "a rule is respaced": (version(route(allow_if='subject=="a"')), version(route(allow_if='subject == "a"'))),
    "a key gains a scope that no route reads": (with_key(scopes=["a"]), with_key(scopes=["a", "b"])),
}


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_edit_is_proved(site, edit):
    change = Change(site, *HARMLESS[edit])
    assert change.code == 0, change.report


def without_the_scope(issuer=None, **auth):
    return [version(route("/users/{user}", **auth | own), issuer=issuer) for own in ({"scopes": "read"}, {})]


WIDER = {
    "behind a rule on the path": without_the_scope(allow_if="subject == path.user"),
    "behind a rule on groups": without_the_scope(allow_if='"staff" in claims.groups'),
    "for an issuer with app_only_if": [
        version(route(app_roles=roles), issuer={"app_only_if": 'claims.gty == "client-credentials"'})
        for roles in (["a"], ["a", "b"])
    ],
    "with the token in another header": without_the_scope(token_sources=[{"header": "x-t"}], ignore_authorization=True),
    "by a rewrite, below a route that becomes exact": [beside_a_rewrite(), beside_a_rewrite(exact=True)],
}


@pytest.mark.parametrize("edit", WIDER)
def test_a_plain_widening_has_an_example_that_replays(site, edit):
    Change(site, *WIDER[edit]).assert_examples_replay()
