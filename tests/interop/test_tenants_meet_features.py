"""Where tenants' entries, API keys and revocations meet the other features."""

import base64
import email.utils
import hashlib
import hmac
import json
import secrets
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import requests
from crowd import HOST, ask, bearer, prepare

from lab.pki import AUDIENCE, key_set
from lab.process import BINARY, fetch, wait_until

AUXILIARY = "x-ms-authorization-auxiliary"
PATIENCE = 10


class Answering(BaseHTTPRequestHandler):
    """Notes each request's Authorization and body, and answers with its server's `reply`."""

    protocol_version = "HTTP/1.1"

    def answer(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        self.server.seen.append((self.headers["authorization"], body))
        text = json.dumps(self.server.reply)
        head = f"HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {len(text)}\r\n\r\n"
        self.wfile.write((head + text).encode())

    do_GET = do_POST = answer


def answering(site, reply, address="127.0.0.1"):
    server = site.stack.enter_context(ThreadingHTTPServer((address, 0), Answering))
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    site.stack.callback(server.shutdown)
    server.seen, server.reply, server.url = [], reply, f"http://{address}:{server.server_port}"
    return server


@pytest.fixture(autouse=True)
def tenants(site):
    """The route is /t/{tenant}. It takes tenants' own issuers, and a shared one."""
    prepare(site)
    (site.folder / "tenants").mkdir()
    write(site, "tenants/keys.json", key_set(site.signer.jwk()))
    site.config |= {"tenants": {"dir": "tenants", "allow_networks": ["127.0.0.1"]}, "log": {"access": "all"}}
    site.route["path"] = "/t/{tenant}"
    site.route["auth"] |= {"tenant_issuers": True, "issuers": "test", "tenants": "{tenant}"}


def write(site, name, content):
    draft = site.folder / "draft"
    draft.write_text((content if isinstance(content, str) else json.dumps(content)) + "\n")
    draft.replace(site.folder / name)


def enter(site, tenant, **entry):
    write(site, f"tenants/{tenant}.yaml", {tenant: entry})


def iss(tenant):
    return f"https://login.{tenant}.example"


def issuer(tenant):
    return {"iss": iss(tenant), "keys_file": "keys.json"}


def own_token(site, tenant, **claims):
    return site.signer.token("ignored", **{"iss": iss(tenant)} | claims)


def active(tenant):
    claims = {"iss": iss(tenant), "aud": AUDIENCE, "sub": "1001", "exp": int(time.time()) + 600}
    return claims | {"active": True, "token_type": "Bearer"}


def asking(site, tenant, server, **settings):
    """The issuer of `tenant`, which asks `server` about tokens."""
    write(site, f"tenants/{tenant}.secret", f"secret-of-{tenant}")
    client = {"url": server.url, "client_id": "gate", "client_secret_file": f"{tenant}.secret"}
    return issuer(tenant) | {"allow_http": True, "introspection": client | settings}


def api_key(site, tenant, file="api-keys.yaml"):
    command = [BINARY, "key", "new", "ci", "--file", site.folder / file, "--tenant", tenant]
    site.route["auth"].setdefault("api_keys_file", file)
    return {"x-api-key": subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()}


def hmac_caller(site, tenant):
    """Returns a function that signs a request."""
    secret = secrets.token_bytes(32)
    credential = {"secret": base64.b64encode(secret).decode(), "host": HOST, "tenant": tenant}
    write(site, "hmac.yaml", {"red-1": credential})
    site.route["auth"]["hmac_keys_file"] = "hmac.yaml"

    def sign(path, body=None):
        date = email.utils.formatdate(usegmt=True)
        digest = base64.b64encode(hashlib.sha256((body or "").encode()).digest()).decode()
        text = f"{'GET' if body is None else 'POST'}\n{path}\n{date};{HOST};{digest}"
        signature = base64.b64encode(hmac.digest(secret, text.encode(), "sha256")).decode()
        parameters = f"Credential=red-1&SignedHeaders=x-ms-date;host;x-ms-content-sha256&Signature={signature}"
        return {"authorization": f"HMAC-SHA256 {parameters}", "x-ms-date": date, "x-ms-content-sha256": digest}

    return sign


def outcome(site, headers, path="/t/acme", body=None):
    """The refusal's code, or "ok". The backend must have seen an admitted request, and no other."""
    before = len(site.backend.seen)
    code = ask(site, headers, path, body).headers.get("x-tenantgate-error", "ok")
    assert len(site.backend.seen) - before == (code == "ok")
    return code


def status(site, path):
    return json.loads(fetch(f"http://127.0.0.1:{site.gateway.admin_port}{path}"))


def await_state(site, tenant, state):
    wait_until(lambda: status(site, f"/tenants/{tenant}")["state"] == state, f"{tenant} to be {state}", PATIENCE)


def reconfigure(site):
    earlier = status(site, "/status")["config"]
    site.gateway.configure(site.config)
    wait_until(lambda: status(site, "/status")["config"] != earlier, "the reload", PATIENCE)


def logged_refusal(site, path="/t/acme"):
    def lines():
        whole = site.gateway.log.read_text().split("\n")[:-1]
        return [line for line in whole if '"refused"' in line and f'"{path}"' in line]

    wait_until(lines, "the refusal's line", PATIENCE)
    return json.loads(lines()[-1])


def test_a_faulty_entrys_iss_is_not_free_for_another_tenant_to_be_shown_its_tokens(site):
    other = answering(site, {"active": False})
    enter(site, "acme", issuer=issuer("acme"), atributes={})
    enter(site, "globex", issuer=asking(site, "globex", other, tokens="all") | {"iss": iss("acme")})
    site.start()
    assert outcome(site, bearer(own_token(site, "acme"))) != "ok"
    assert other.seen == []


def test_a_faulty_entrys_host_is_not_free_for_another_tenant(site):
    site.route["auth"]["tenants"] = "{host}"
    enter(site, "acme", issuer=issuer("acme"), hosts=[HOST], atributes={})
    enter(site, "globex", issuer=issuer("globex"), hosts=[HOST])
    site.start()
    assert outcome(site, bearer(own_token(site, "globex"))) == "tenant_not_allowed"


def test_a_faulty_entrys_client_secret_is_not_sent_to_another_tenants_url(site):
    own, other = answering(site, active("acme")), answering(site, {"active": False})
    enter(site, "acme", issuer=asking(site, "acme", own), hosts=["*.acme.example"])
    enter(site, "globex", issuer=asking(site, "globex", other, client_secret_file="acme.secret"))
    site.start()
    assert outcome(site, bearer("opaque"), "/t/globex") != "ok"
    assert other.seen == []


def test_a_faulty_entry_keeps_its_last_good_version_when_allow_networks_grows(site):
    enter(site, "acme", issuer=issuer("acme"))
    site.start()
    enter(site, "acme", issuer=issuer("acme"), atributes={})
    await_state(site, "acme", "faulty")
    headers = bearer(own_token(site, "acme"))
    assert outcome(site, headers) == "ok"
    site.config["tenants"]["allow_networks"].append("127.0.0.2")
    reconfigure(site)
    assert outcome(site, headers) == "ok"


def test_a_suspended_tenant_in_a_broken_file_stays_refused_when_allow_networks_grows(site):
    text = json.dumps({"acme": {"suspended": True}})
    write(site, "tenants/all.yaml", text)
    site.start()
    write(site, "tenants/all.yaml", text[:-1])
    await_state(site, "acme", "faulty")
    headers = bearer(site.signer.token("acme"))
    assert outcome(site, headers) == "tenant_suspended"
    site.config["tenants"]["allow_networks"].append("127.0.0.2")
    reconfigure(site)
    assert outcome(site, headers) != "ok"


def test_a_suspended_tenant_in_a_broken_file_of_indented_json_is_refused_at_start(site):
    text = json.dumps({"acme": {"suspended": True}, "globex": {}}, indent=2)
    write(site, "tenants/all.yaml", text[:-1])
    site.start()
    assert outcome(site, bearer(site.signer.token("acme"))) != "ok"


def test_appending_suspended_true_suspends_an_entry_that_says_suspended_false(site):
    text = "acme:\n  suspended: false"
    write(site, "tenants/acme.yaml", text)
    site.start()
    write(site, "tenants/acme.yaml", text + "\n  suspended: true")
    wait_until(lambda: status(site, "/tenants/acme")["state"] != "serving", "the reload", PATIENCE)
    assert outcome(site, bearer(site.signer.token("acme"))) == "tenant_suspended"


def test_removing_a_limit_from_the_config_does_not_lock_out_a_tenant_that_had_its_own_size(site):
    site.config["rate_limits"] = {"reads": {"rate": "100/s", "by": "tenant"}}
    site.route["rate_limits"] = ["reads"]
    enter(site, "acme", issuer=issuer("acme"), rate_limits={"reads": {"rate": "500/s"}})
    site.start()
    headers = bearer(own_token(site, "acme"))
    assert outcome(site, headers) == "ok"
    del site.config["rate_limits"], site.route["rate_limits"]
    reconfigure(site)
    assert outcome(site, headers) == "ok"


def test_a_tenants_opaque_token_goes_to_its_own_issuer_though_a_shared_one_introspects_too(site):
    own, shared = answering(site, active("acme")), answering(site, {"active": False})
    enter(site, "acme", issuer=asking(site, "acme", own))
    write(site, "staff.secret", "secret-of-staff")
    site.config["issuers"]["test"] = asking(site, "staff", shared) | {"tenant": "staff"}
    site.start()
    assert (outcome(site, bearer("opaque-of-acme")), shared.seen) == ("ok", [])


def test_a_shared_issuer_is_asked_about_its_jwt_at_the_path_of_a_tenant_that_introspects_too(site):
    own, shared = answering(site, active("acme")), answering(site, {"active": False})
    enter(site, "acme", issuer=asking(site, "acme", own))
    write(site, "staff.secret", "secret-of-staff")
    settings = {"tenant": "acme", "keys_file": "tenants/keys.json"}
    site.config["issuers"]["test"] = asking(site, "staff", shared, tokens="all") | settings
    site.start()
    assert (outcome(site, bearer(own_token(site, "staff"))), own.seen) == ("token_inactive", [])


def test_a_tenants_opaque_token_may_begin_like_a_jwt(site):
    enter(site, "acme", issuer=asking(site, "acme", answering(site, active("acme"))))
    site.start()
    assert outcome(site, bearer("opaque")) == "ok"
    assert outcome(site, bearer(base64.b64encode(b'{"iv":"1234","value":"5678"}').decode())) == "ok"


def test_an_introspection_endpoint_that_discovery_names_is_called_only_within_reach(site):
    site.config["tenants"]["allow_networks"] = ["127.0.0.2"]
    private = answering(site, active("acme"))
    for tenant, url in [("acme", private.url), ("globex", private.url.replace("127.0.0.1", "localhost"))]:
        provider = answering(site, {"issuer": iss(tenant), "introspection_endpoint": url}, "127.0.0.2")
        own = asking(site, tenant, provider) | {"discovery": provider.url}
        del own["introspection"]["url"], own["keys_file"]
        enter(site, tenant, issuer=own)
    site.start()
    for tenant in ("acme", "globex"):
        assert outcome(site, bearer("opaque"), f"/t/{tenant}") == "introspection_unavailable"
        assert "allow_networks" in logged_refusal(site, f"/t/{tenant}")["cause"]
    assert private.seen == []


def test_a_cached_token_is_refused_once_its_tenant_has_an_issuer_of_its_own(site):
    enter(site, "acme")
    site.start()
    headers = bearer(site.signer.token("acme"))
    assert outcome(site, headers) == "ok"
    enter(site, "acme", issuer=issuer("acme"))
    wait_until(lambda: status(site, "/tenants/acme")["keys"], "the reload", PATIENCE)
    assert outcome(site, headers) == "tenant_not_allowed"


def test_an_auxiliary_token_meets_its_own_tenants_entry_and_proves_no_other_customers_principal(site):
    enter(site, "acme")
    enter(site, "paused", suspended=True)
    enter(site, "remote", addresses=["203.0.113.0/24"])
    enter(site, "globex", issuer=issuer("globex"))
    site.route["auth"]["auxiliary"] = {"tenants": "{known}"}
    site.start()
    primary = bearer(site.signer.token("acme", sub="1001", oid="1001"))
    tokens = [site.signer.token(tenant) for tenant in ("acme", "paused", "remote", "stranger")]
    tokens.append(own_token(site, "globex", sub="1001", oid="1001"))
    codes = [outcome(site, primary | {AUXILIARY: f"Bearer {token}"}) for token in tokens]
    assert codes == ["ok", "tenant_suspended", "address_not_allowed", "tenant_not_allowed", "principal_mismatch"]
    assert outcome(site, primary) == "ok"


def test_an_hmac_caller_is_revoked_by_the_sub_of_its_assertion(site):
    sign = hmac_caller(site, "acme")
    write(site, "revoked.yaml", {"subjects": {"#red-1": "2099-01-01T00:00:00Z"}})
    site.config["revoked_file"] = "revoked.yaml"
    site.start()
    assert outcome(site, sign("/t/acme")) == "token_revoked"


def test_an_hmac_caller_whose_signature_verified_is_logged_when_its_body_is_wrong(site):
    sign = hmac_caller(site, "acme")
    site.start()
    assert outcome(site, sign("/t/acme", "signed"), body="signed") == "ok"
    assert outcome(site, sign("/t/acme", "signed"), body="other") != "ok"
    line = logged_refusal(site)
    assert (line.get("subject"), line.get("tenant")) == ("red-1", "acme")


@pytest.mark.parametrize("by", ["subject", "client"])
def test_two_tenants_keys_of_one_name_in_two_files_share_no_quota(site, by):
    site.config["rate_limits"] = {"calls": {"rate": "1/h", "by": by}}
    site.route["rate_limits"] = ["calls"]
    acme, globex = api_key(site, "acme"), api_key(site, "globex", "other-keys.yaml")
    auth = {"api_keys_file": "other-keys.yaml", "tenants": "globex"}
    site.config["routes"].insert(0, site.route | {"name": "other", "path": "/other", "auth": auth})
    site.start()
    assert [outcome(site, acme), outcome(site, globex, "/other")] == ["ok", "ok"]


def test_a_key_and_a_token_share_their_tenants_own_quota(site):
    site.config["rate_limits"] = {"calls": {"rate": "1/h", "by": "tenant"}}
    site.route["rate_limits"] = ["calls"]
    enter(site, "acme", issuer=issuer("acme"), rate_limits={"calls": {"rate": "2/h"}})
    key, token = api_key(site, "ACME"), bearer(own_token(site, "acme"))
    site.start()
    assert [outcome(site, headers) for headers in (key, token, key)] == ["ok", "ok", "rate_limited"]


def test_a_key_reaches_no_linked_resource_of_another_tenant(site):
    site.config["owners"] = {"s1": ["acme"], "s2": ["globex"]}
    site.route["auth"]["linked"] = {"anywhere": True}
    key = api_key(site, "acme")
    site.start()
    assert outcome(site, key, "/t/acme?id=/subscriptions/s1") == "ok"
    assert outcome(site, key, "/t/acme?id=/subscriptions/s2") != "ok"
    auxiliary = {AUXILIARY: f"Bearer {site.signer.token('globex')}"}
    assert outcome(site, key | auxiliary, "/t/acme?id=/subscriptions/s2") == "principal_mismatch"


@pytest.mark.parametrize("dialect", ["envoy-grpc", "envoy", "nginx", "traefik", "caddy"])
def test_a_key_works_behind_a_proxy_and_is_removed_before_the_backend(site, dialect):
    key = api_key(site, "acme")
    port = site.start_behind(dialect)
    answer = requests.get(f"https://localhost:{port}/t/acme", headers=key, verify=site.ca, timeout=PATIENCE)
    assert answer.status_code == 200
    [seen] = site.backend.seen
    assert (seen.headers["x-tenantgate-subject"], seen.headers.get("x-api-key", "")) == ("key:ci", "")


def test_a_federation_asks_the_tenants_own_upstream(site):
    own = answering(site, {"value": []})
    site.backend.reply = {"value": []}
    site.config["upstreams"]["eu"] = {"url": own.url}
    provider = {"vendor": "Contoso", "provider": "Watch", "upstream": site.route.pop("upstream")}
    site.route["federate"] = {"order_by": "id", "providers": [provider]}
    enter(site, "acme", issuer=issuer("acme"), upstreams={"api": "eu"})
    site.start()
    assert ask(site, bearer(own_token(site, "acme")), "/t/acme").status == 200
    assert (len(own.seen), site.backend.seen) == (1, [])


def test_report_mode_sends_a_suspended_tenants_key_on_with_no_identity(site):
    site.route["auth"]["mode"] = "report"
    enter(site, "acme", suspended=True)
    key = api_key(site, "acme")
    site.start()
    assert outcome(site, key) == "ok"
    names = ["x-tenantgate-error", "x-tenantgate-tenant", "x-tenantgate-subject"]
    assert [site.backend.seen[0].headers[name] for name in names] == ["tenant_suspended", None, None]


def test_a_key_meets_no_required_binding_and_optional_mode_lets_no_wrong_key_through(site):
    key = api_key(site, "acme")
    for name, rule in {"bound": {"dpop": "required"}, "open": {"mode": "optional"}}.items():
        auth = {"api_keys_file": "api-keys.yaml", "audiences": AUDIENCE, "tenants": "acme"} | rule
        site.config["routes"].insert(0, site.route | {"name": name, "path": f"/{name}", "auth": auth})
    site.start()
    assert outcome(site, key, "/bound") != "ok"
    codes = [outcome(site, headers, "/open") for headers in ({}, key, {"x-api-key": "wrong"})]
    assert codes == ["ok", "ok", "api_key_invalid"]


def test_a_key_does_not_reach_a_stricter_route_by_another_spelling_of_its_path(site):
    key = api_key(site, "acme")
    strict = site.route["auth"] | {"roles": "admin"}
    site.config["routes"].insert(0, site.route | {"name": "admin", "path": "/t/{tenant}/admin", "auth": strict})
    site.start()
    assert outcome(site, key, "/t/acme/admin%20") == "request_malformed"
    assert logged_refusal(site, "/t/acme/admin%20")["subject"] == "key:ci"


def test_explain_agrees_with_the_gateway_beside_a_faulty_entry(site):
    keys = answering(site, {"keys": [site.signer.jwk()]})
    enter(site, "acme", issuer={"iss": iss("acme"), "jwks_uri": keys.url, "allow_http": True})
    enter(site, "paused", suspended=True)
    enter(site, "broken", issuer=issuer("broken"), atributes={})
    paused = api_key(site, "paused")["x-api-key"]
    site.start()
    for tenant, token, code in [
        ("acme", own_token(site, "acme"), "ok"),
        ("paused", paused, "tenant_suspended"),
        ("broken", own_token(site, "broken"), "tenant_not_allowed"),
    ]:
        assert outcome(site, bearer(token), f"/t/{tenant}") == code
        write(site, "token", token)
        options = ["--config", site.gateway.path, "--token", site.folder / "token", f"http://{HOST}/t/{tenant}"]
        explained = subprocess.run([BINARY, "explain", *options], capture_output=True, text=True, check=False)
        assert explained.returncode == (code != "ok")
        assert code == "ok" or code in explained.stdout
        assert token not in explained.stdout + explained.stderr
