"""`forward.credential` and the issuer's `client`: against real servers, beside msal, and at a mock that fails."""

import base64
import contextlib
import datetime
import hashlib
import json
import os
import re
import secrets
import shutil
import socket
import ssl
import subprocess
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import parse_qsl, quote, unquote_plus

import jwt
import msal
import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from lab.pki import AUDIENCE, CLIENT, ISS, TENANTS, Signer, key_set, private_pem
from lab.process import BINARY, ROOT, Process, free_port, wait_until

A, B, C, D = TENANTS
AUXILIARY = "x-ms-authorization-auxiliary"
SECRET = "s+%2Fx&y=z: ~" + secrets.token_hex(16)
SCOPE = "api://billing/.default"
DISCOVERY = "/v2.0/.well-known/openid-configuration"
GRANTS = ["client_credentials", "token_exchange", "on_behalf_of"]
UNAVAILABLE = (503, "credential_unavailable")
PATIENCE = 20


class Listener(ThreadingHTTPServer):
    request_queue_size = 1024

    def handle_error(self, *_):
        """The gateway may hang up on an answer that is late or too long."""


class Entra(BaseHTTPRequestHandler):
    """Discovery, keys and tokens at Entra's paths. Its server's `answer` gives a call's status and body."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def send(self, status, body, headers=None):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"content-type": "application/json", "content-length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self):
        mock = self.server
        base = f"{mock.url}/{self.path.split('/')[1]}"
        document = {
            "issuer": mock.iss,
            "jwks_uri": f"{base}/keys",
            "authorization_endpoint": f"{base}/oauth2/v2.0/authorize",
            "token_endpoint": mock.token_endpoint or f"{base}/oauth2/v2.0/token",
        }
        self.send(200, mock.keys if self.path.endswith("/keys") else document)

    def do_POST(self):
        pairs = parse_qsl(self.rfile.read(int(self.headers["content-length"])).decode(), keep_blank_values=True)
        form = dict(pairs)
        call = SimpleNamespace(path=self.path, tenant=self.path.split("/")[1], headers=self.headers, form=form)
        call.subject, call.at = form.get("subject_token") or form.get("assertion"), time.time()
        call.repeats, call.token = len(pairs) - len(form), f"issued-{secrets.token_hex(12)}"
        self.server.calls.append(call)
        self.send(*self.server.answer(call))


def grant(call, **changes):
    return 200, {"access_token": call.token, "token_type": "Bearer", "expires_in": 3600} | changes


def refusal(error, status=400, **more):
    return status, {"error": error, "error_description": "AADSTS0: No.\r\nTrace ID: 1"} | more


def issuer(site, iss=ISS, address="127.0.0.1", tls=False):
    mock = site.stack.enter_context(Listener((address, 0), Entra))
    mock.url = f"https://localhost:{mock.server_port}" if tls else f"http://{address}:{mock.server_port}"
    if tls:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(site.folder / "cert.pem", site.folder / "key.pem")
        mock.socket = context.wrap_socket(mock.socket, server_side=True, do_handshake_on_connect=False)
    mock.iss, mock.keys, mock.token_endpoint = iss, key_set(site.signer.jwk()).encode(), None
    mock.calls, mock.answer = [], grant
    mock.entry = {"iss": iss, "discovery": f"{mock.url}/common{DISCOVERY}"}
    mock.entry["client"] = {"id": CLIENT, "secret_file": "secret"}
    threading.Thread(target=mock.serve_forever, args=[0.01], daemon=True).start()
    site.stack.callback(mock.shutdown)
    return mock


@pytest.fixture
def entra(site):
    """The route takes any of this issuer's tenants, and exchanges their tokens there."""
    mock = issuer(site, tls=True)
    write(site, "secret", SECRET)
    site.config |= {"issuers": {"test": mock.entry | {"ca_file": site.ca}}, "log": {"access": "all"}}
    site.route["auth"] |= {"issuers": "test", "tenants": "*", "auxiliary": {"trusted_clients": CLIENT}}
    use(site, "token_exchange")
    return mock


def use(site, grant, **more):
    site.route["forward"] = {"credential": {"grant": grant, "issuer": "test", "scopes": [SCOPE]} | more}


def add_route(site, name, **credential):
    """A copy of the first route at /NAME."""
    route = json.loads(json.dumps(site.route)) | {"name": name, "path": f"/{name}"}
    route["forward"]["credential"] |= credential
    site.config["routes"].insert(0, route)
    return route


def write(site, name, content):
    (draft := site.folder / "draft").write_text((content if isinstance(content, str) else json.dumps(content)) + "\n")
    draft.replace(site.folder / name)


def user(site, tenant=A, **changes):
    return site.signer.token(tenant, idtyp="user", scp="read", **changes)


def ask(site, token=None, path="/", auxiliary=(), headers=None, port=None):
    own = {"authorization": f"Bearer {token}"} if token else {}
    if auxiliary:
        own[AUXILIARY] = ", ".join(f"Bearer {one}" for one in auxiliary)
    url = f"https://localhost:{port or site.gateway.port}{path}"
    return requests.get(url, headers=own | (headers or {}), verify=site.ca, timeout=PATIENCE)


def verdict(response):
    return response.status_code, response.headers.get("x-tenantgate-error")


def given(site, *arguments, header="authorization", **options):
    """The one value of `header` that the backend gets for a request."""
    response = ask(site, *arguments, **options)
    assert response.status_code == 200, response.text
    (value,) = site.backend.seen[-1].headers.get_all(header)
    return value


def bearer(call):
    return f"Bearer {call.token}"


def assert_hidden(text, *secret_texts):
    """Of a JWT, the signature is the secret."""
    assert [one for one in secret_texts if one.rpartition(".")[2] in text] == []


def backend_text(site):
    return "".join(f"{seen.path}{seen.headers}" for seen in site.backend.seen)


def check(site, *options):
    listen = {"address": "127.0.0.1:0", "plaintext": True} | site.config.get("listen", {})
    write(site, "checked.json", site.config | {"listen": listen})
    return subprocess.run(
        [BINARY, "check", *options, "--config", site.folder / "checked.json"], capture_output=True, text=True
    )


# Real servers.


def start_real_servers(site):
    shutil.copy(Path(__file__).with_name("provider") / "token-servers.js", site.folder / "servers.mjs")
    os.symlink(ROOT / "target/tools/provider/node_modules", site.folder / "node_modules")
    write(site, "rsa.pem", private_pem(Signer().key))
    write(site, "ec.pem", private_pem(ec.generate_private_key(ec.SECP256R1())))
    port = free_port()
    command = ["env", "-C", str(site.folder), "node", "servers.mjs", str(port)]
    site.stack.enter_context(Process(command, port, site.folder / "servers.log"))
    return f"https://localhost:{port}"


def test_a_real_server_exchanges_a_token(site, entra):
    url = start_real_servers(site)
    site.config["issuers"]["test"]["client"] = {"id": "gate", "secret_file": "secret", "secret_in": "body"}
    use(site, "token_exchange", token_url=f"{url}/exchange", audience="billing", scopes=["read"])
    add_route(site, "unknown-scope", scopes=["write"])
    site.start()
    for name in ("alice", "bob"):
        scheme, token = given(site, user(site, sub=name)).split()
        claims = jwt.decode(token, SECRET, ["HS256"], audience="billing", leeway=5)
        assert (scheme, claims["sub"], claims["scope"], claims["cid"]) == ("Bearer", name, "read", "gate")
    assert ask(site, user(site, sub="mallory")).status_code == 401
    assert verdict(ask(site, user(site), "/unknown-scope")) == UNAVAILABLE
    assert len(site.backend.seen) == 2 and not entra.calls


def test_oidc_provider_gives_tokens_and_introspects_for_each_kind_of_client(site, entra):
    url = start_real_servers(site)
    clients = {
        "header": {"secret_file": "secret"},
        "body": {"secret_file": "secret", "secret_in": "body"},
        "rsa": {"key_file": "rsa.pem"},
        "ec": {"key_file": "ec.pem"},
    }
    for name, client in clients.items():
        entry = {"iss": url, "ca_file": site.ca, "subject_claim": ["sub", "client_id"]}
        entry |= {"client": {"id": f"gate:{name}"} | client, "introspection": {"cache": "1s"}}
        site.config["issuers"][name] = entry
        add_route(site, name, grant="client_credentials", issuer=name, scopes=["read", "write"], resource=AUDIENCE)
        auth = {"issuers": name, "audiences": AUDIENCE, "scopes": "write"}
        site.config["routes"].insert(0, {"path": f"/inner-{name}", "upstream": "api", "auth": auth})
    site.start()
    tokens = {name: given(site, user(site), f"/{name}").removeprefix("Bearer ") for name in clients}
    # The server refuses an assertion that it has seen, so each client asks about each token.
    for asker in clients:
        for owner, token in tokens.items():
            assert given(site, token, f"/inner-{asker}", header="x-tenantgate-subject") == f"client_id:gate:{owner}"


# Beside msal.


def certificate(site):
    """Writes the client's key and certificate, and gives them as msal takes them."""
    key, name, now = Signer().key, x509.Name.from_rfc4514_string("CN=gate"), datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(days=1)
    cert = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(key, hashes.SHA256())
    pem = cert.public_bytes(serialization.Encoding.PEM).decode()
    write(site, "client-key.pem", private_pem(key))
    write(site, "client-cert.pem", pem)
    return cert, {"private_key": private_pem(key), "public_certificate": pem}


def call_of_msal(site, entra, credential, subject=None):
    options = {"authority": f"{entra.url}/{B}", "instance_discovery": False, "verify": site.ca}
    app = msal.ConfidentialClientApplication(CLIENT, credential, **options)
    result = app.acquire_token_on_behalf_of(subject, [SCOPE]) if subject else app.acquire_token_for_client([SCOPE])
    assert result["access_token"] == entra.calls[-1].token
    return entra.calls[-1]


def essentials(call):
    """Without what msal adds for its own cache: `client_info`, and the scopes for an ID token and a refresh token."""
    form = {name: value for name, value in call.form.items() if name != "client_info"}
    form["scope"] = set(form["scope"].split(" ")) - {"openid", "profile", "offline_access"}
    uuid.UUID(call.headers["client-request-id"])
    return (
        form
        | {name: call.headers[name] for name in ("content-type", "accept", "authorization")}
        | {
            "path": call.path,
            "repeats": call.repeats,
        }
    )


def signed_assertion(assertion, cert, url):
    """Checks it as Entra documents, and gives its `jti`."""
    header = jwt.get_unverified_header(assertion)
    member, digest = {"RS256": ("x5t", hashes.SHA1()), "PS256": ("x5t#S256", hashes.SHA256())}[header["alg"]]
    assert jwt.utils.base64url_decode(header[member]) == cert.fingerprint(digest)
    claims = jwt.decode(assertion, cert.public_key(), [header["alg"]], audience=url, issuer=CLIENT, subject=CLIENT)
    assert claims["sub"] == CLIENT and 0 < claims["exp"] - time.time() <= 601
    return claims["jti"]


@pytest.mark.parametrize("proof", ["secret", "certificate", "workload"])
def test_requests_are_those_of_msal(site, entra, proof):
    client, credential = {"secret_file": "secret", "secret_in": "body"}, SECRET
    if proof == "certificate":
        cert, credential = certificate(site)
        client = {"key_file": "client-key.pem", "cert_file": "client-cert.pem"}
    elif proof == "workload":
        write(site, "workload", federated := site.signer.token(aud="api://AzureADTokenExchange"))
        client, credential = {"assertion_file": "workload"}, {"client_assertion": lambda: federated}
    site.config["issuers"]["test"]["client"] = {"id": CLIENT} | client
    use(site, "on_behalf_of")
    add_route(site, "own", grant="client_credentials", token_url=f"{entra.url}/{B}/oauth2/v2.0/token")
    token, ids = user(site, B), set()
    theirs = {"/": call_of_msal(site, entra, credential, token), "/own": call_of_msal(site, entra, credential)}
    site.start()
    for path, their_call in theirs.items():
        assert given(site, token, path) == bearer(entra.calls[-1])
        pair = [essentials(entra.calls[-1]), essentials(their_call)]
        if proof == "certificate":
            ids |= {signed_assertion(one.pop("client_assertion"), cert, entra.url + one["path"]) for one in pair}
        assert pair[0] == pair[1]
    assert len(entra.calls) == 4 and len(ids) == (4 if proof == "certificate" else 0)


def test_a_workload_identity_file_that_rotates_is_read_again(site, entra):
    write(site, "workload", first := site.signer.token())
    site.config["issuers"]["test"]["client"] = {"id": CLIENT, "assertion_file": "workload"}
    site.start()
    given(site, user(site))
    assert entra.calls[-1].form["client_assertion"] == first
    write(site, "workload", second := site.signer.token())
    wait_until(lambda: given(site, user(site)) and entra.calls[-1].form["client_assertion"] == second, "it", PATIENCE)
    assert_hidden(site.gateway.log.read_text() + backend_text(site), first, second)


@pytest.mark.parametrize("place", ["common", "organizations", "{tenantid}/own", "common/own", "organizations/own"])
def test_each_auxiliary_token_goes_through_its_own_tenant(site, entra, place):
    is_own = place.endswith("/own")
    use(site, "on_behalf_of", **({"token_url": f"{entra.url}/{place}"} if is_own else {}))
    if not is_own:
        site.config["issuers"]["test"]["discovery"] = f"{entra.url}/{place}{DISCOVERY}"
    site.start()
    tokens = {tenant: user(site, tenant) for tenant in (A, D, B, C)}
    primary, *auxiliary = tokens.values()
    value = given(site, primary, auxiliary=auxiliary)
    calls = {call.tenant: call for call in entra.calls}
    assert {tenant: call.subject for tenant, call in calls.items()} == tokens
    assert all(call.path.endswith("/own") == is_own for call in entra.calls)
    (results,) = site.backend.seen[0].headers.get_all(AUXILIARY)
    assert [value, *re.split("[,;] *", results)] == [bearer(calls[tenant]) for tenant in tokens]

    # A result belongs to its one token, wherever that stands, and no auxiliary token stays from an earlier request.
    assert given(site, tokens[B], auxiliary=[primary], header=AUXILIARY) == bearer(calls[A])
    assert given(site, primary) == value and AUXILIARY not in site.backend.seen[-1].headers
    assert len(entra.calls) == 4
    assert_hidden(backend_text(site), *tokens.values())


def test_the_gateways_own_token_for_one_tenant_does_not_serve_another(site, entra):
    use(site, "client_credentials", token_url=entra.url + "/{tenantid}/token")
    site.start()
    values = [given(site, user(site, tenant)) for tenant in (A, B, A, B)]
    assert [call.tenant for call in entra.calls] == [A, B]
    assert values == [bearer(call) for call in entra.calls] * 2


def test_one_token_of_the_gateways_serves_all_tenants_where_the_request_names_none(site, entra):
    use(site, "client_credentials", token_url=f"{entra.url}/{A}/token")
    site.start()
    values = {given(site, user(site, tenant)) for tenant in TENANTS}
    assert (len(entra.calls), len(values)) == (1, 1)


def test_a_tenants_name_cannot_change_the_token_urls_path(site, entra):
    site.config["issuers"]["test"] = entra.entry | {"iss": "https://one.example", "ca_file": site.ca}
    entra.iss = "https://one.example"
    use(site, "on_behalf_of", token_url=entra.url + "/{tenantid}/token")
    site.start()
    assert given(site, user(site, iss=entra.iss)) == bearer(entra.calls.pop())
    for tenant in ("a/b", "a?b", "a#b", "..", ".", "", None):
        response = ask(site, user(site, iss=entra.iss, tid=tenant))
        assert response.status_code in (200, 401, 503), tenant
    assert [call.path for call in entra.calls if not re.fullmatch("/a%[0-9A-Fa-f]{2}b/token", call.path)] == []


# What the backend and the issuers get.


def test_an_exchange_has_the_form_of_rfc_8693_and_an_encoded_basic_secret(site, entra):
    """Also Azure/api-management-developer-portal#1432, and agentgateway#2891: Auth0 refuses requested_token_type."""
    use(site, "token_exchange", audience="billing", resource="https://billing.example/a?b=c", scopes=["a", "b"])
    site.start()
    assert given(site, token := user(site)) == bearer(call := entra.calls[0])
    assert call.form == {
        "grant_type": "urn:ietf:params:oauth:grant-type:token-exchange",
        "subject_token": token,
        "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "audience": "billing",
        "resource": "https://billing.example/a?b=c",
        "scope": "a b",
    }
    pair = base64.b64decode(call.headers["authorization"].removeprefix("Basic ")).decode().split(":")
    assert [unquote_plus(part) for part in pair] == [CLIENT, SECRET]


@pytest.mark.parametrize("name", GRANTS)
def test_the_backend_gets_no_token_of_the_callers_and_none_that_it_made_up(site, entra, name):
    site.route["auth"]["token_sources"] = [{"query": "access_token"}, {"cookie": "token"}, {"header": "x-token"}]
    use(site, name, token_url=f"{entra.url}/{A}/token")
    add_route(site, "custom", header="x-backend-token")
    site.start()
    token, other = user(site), user(site, B)
    assert given(site, token, auxiliary=[other]) == (
        value := bearer(next(c for c in entra.calls if c.subject != other))
    )
    assert (AUXILIARY in site.backend.seen[0].headers) == (name == "on_behalf_of")
    assert given(site, path=f"/?access_token={token}") == value
    assert given(site, headers={"cookie": f"token={token}"}) == value
    assert given(site, headers={"x-token": token}) == value
    assert given(site, token, headers={"connection": "authorization"}) == value
    forged = {"x-backend-token": "made-up", "x_backend_token": "made-up", "connection": "x-backend-token"}
    bare = given(site, token, "/custom", headers=forged, header="x-backend-token")
    assert bare in [call.token for call in entra.calls] and "authorization" not in site.backend.seen[-1].headers
    assert_hidden(backend_text(site), token, other, "made-up")
    if name == "client_credentials":
        assert_hidden(str([(call.form, str(call.headers)) for call in entra.calls]), token, other)


def test_a_refused_caller_causes_no_call_and_gets_no_cached_token(site, entra):
    write(site, "revoked.yaml", {"callers": []})
    site.config |= {"revoked_file": "revoked.yaml", "rate_limits": {"one": {"rate": "1/h"}}}
    add_route(site, "admin")["auth"]["roles"] = "Admin"
    add_route(site, "limited")["rate_limits"] = ["one"]
    site.start()
    given(site, token := user(site, sub="alice"), "/limited")
    refused = [(None, "/"), (user(site, exp=1), "/"), (user(site), "/admin"), (user(site), "/limited")]
    assert [ask(site, *one).status_code for one in refused] == [401, 401, 403, 429]
    assert (len(entra.calls), len(site.backend.seen)) == (1, 1)
    write(site, "revoked.yaml", {"callers": [{"subject": "alice"}]})
    wait_until(lambda: verdict(ask(site, token)) == (401, "token_revoked"), "the revocation", PATIENCE)


@pytest.fixture
def second(site, entra):
    """Another issuer of the same route, for tenant B."""
    mock = issuer(site, "https://second.example")
    site.config["issuers"]["second"] = mock.entry | {"tenant": B}
    site.config["issuers"]["test"]["tenants"] = [A]
    site.route["auth"]["issuers"] = ["test", "second"]
    return mock


@pytest.mark.parametrize("name", GRANTS[1:])
@pytest.mark.parametrize("named", ["nothing", "issuer", "token_url"])
def test_a_callers_token_goes_only_to_the_entry_that_issued_it(site, entra, second, name, named):
    pointers = {"nothing": {}, "issuer": {"issuer": "test"}, "token_url": {"token_url": f"{entra.url}/{A}/token"}}
    site.route["forward"]["credential"] = {"grant": name, "scopes": [SCOPE]} | pointers[named]
    if named != "nothing" and check(site).returncode == 1:
        return
    site.start()
    ours, theirs = user(site), user(site, B, iss=second.iss)
    assert given(site, ours) == bearer(entra.calls[0])
    response = ask(site, theirs)
    ask(site, ours, auxiliary=[theirs])
    ask(site, theirs, auxiliary=[ours])
    assert {call.subject for call in entra.calls} == {ours} and {call.subject for call in second.calls} <= {theirs}
    assert (response.status_code == 200) == bool(second.calls) == (named == "nothing")
    assert_hidden(backend_text(site), ours, theirs)


def test_a_redirect_takes_no_token_or_secret_elsewhere(site, entra):
    elsewhere = issuer(site, tls=True)
    site.start()
    for status in (302, 307, 308):
        entra.answer = lambda _, status=status: (status, {}, {"location": f"{elsewhere.url}/{A}/token"})
        assert verdict(ask(site, user(site))) == UNAVAILABLE
    assert not elsewhere.calls and not site.backend.seen


def api_key(site):
    key = "tg_" + secrets.token_hex(32)
    write(site, "api-keys.yaml", {"partner": {"sha256": hashlib.sha256(key.encode()).hexdigest(), "tenant": A}})
    site.route["auth"]["api_keys_file"] = "api-keys.yaml"
    return key


@pytest.mark.parametrize("name", GRANTS[:2])
def test_an_api_key_is_shown_to_no_issuer(site, entra, name):
    key = api_key(site)
    use(site, name)
    if name != "client_credentials" and check(site).returncode == 1:
        return
    site.start()
    statuses = {ask(site, key).status_code, ask(site, headers={"x-api-key": key}).status_code}
    if name == "client_credentials":
        assert [seen.headers["authorization"] for seen in site.backend.seen] == [bearer(entra.calls[0])] * 2
    else:
        assert statuses <= {401, 403} and not site.backend.seen and not entra.calls
    assert_hidden(backend_text(site) + str([call.form for call in entra.calls]), key)


@pytest.mark.parametrize("mode", ["optional", "report"])
def test_a_caller_who_proved_nothing_gets_no_exchanged_token_and_cannot_make_one_up(site, entra, mode):
    del site.route["auth"]["auxiliary"]
    site.route["auth"]["mode"] = mode
    use(site, "token_exchange", header="x-backend-token")
    site.start()
    assert given(site, token := user(site), header="x-backend-token") == entra.calls[0].token
    assert_hidden(backend_text(site), token)
    site.backend.seen.clear()
    for one in (None, expired := user(site, exp=1)):
        ask(site, one, headers={"x-backend-token": "made-up"})
    assert site.backend.seen and len(entra.calls) == 1
    assert_hidden(backend_text(site), entra.calls[0].token, expired, "made-up")


def test_a_guest_does_not_get_the_gateways_own_token_without_a_warning(site, entra):
    del site.route["auth"]["auxiliary"]
    use(site, "client_credentials")
    assert check(site, "--strict").returncode == 0
    site.route["auth"]["mode"] = "optional"
    if check(site, "--strict").returncode == 0:
        site.start()
        ask(site)
        assert [seen.headers["authorization"] for seen in site.backend.seen] == [None]


@pytest.fixture
def unexchangeable(site, second):
    """Credentials that the route's `auth` takes and its `credential` cannot: another entry's token, and a key."""
    return [user(site, B, iss=second.iss), api_key(site)]


def test_explain_refuses_what_cannot_be_exchanged_as_the_gateway_does(site, unexchangeable):
    if check(site).returncode == 1:
        return
    site.start()
    command = [BINARY, "explain", "--config", site.gateway.path, "--json", "--token", "-", site.gateway.url]
    reports = [subprocess.run(command, input=one, capture_output=True, text=True).stdout for one in unexchangeable]
    assert [json.loads(one)["code"] for one in reports] == [verdict(ask(site, one))[1] for one in unexchangeable]


def test_report_mode_reports_what_cannot_be_exchanged(site, entra, unexchangeable):
    site.route["auth"]["mode"] = "report"
    if check(site).returncode == 1:
        return
    entra.answer = lambda _: refusal("invalid_grant")
    site.start()
    assert [verdict(ask(site, one)) for one in (*unexchangeable, user(site))] == [(200, None)] * 3
    assert all("x-tenantgate-error" in seen.headers for seen in site.backend.seen)


def test_each_provider_of_a_federated_route_gets_the_credential(site, entra):
    del site.route["upstream"]
    site.route["federate"] = {"providers": [{"vendor": "V", "provider": name, "upstream": "api"} for name in "PQ"]}
    site.backend.reply = {"value": []}
    site.start()
    assert ask(site, token := user(site)).status_code == 200
    assert [seen.headers.get_all("authorization") for seen in site.backend.seen] == [[bearer(entra.calls[0])]] * 2
    entra.answer = lambda _: refusal("invalid_client", 401)
    assert verdict(ask(site, user(site))) == UNAVAILABLE and len(site.backend.seen) == 2
    assert_hidden(backend_text(site), token)


def test_envoy_puts_the_credentials_in_place_of_the_callers(site, entra):
    use(site, "on_behalf_of")
    add_route(site, "custom", header="x-backend-token")
    port, token, other = site.start_behind("envoy-grpc"), user(site), user(site, B)
    value = given(site, token, auxiliary=[other], port=port)
    calls = {call.tenant: call for call in entra.calls}
    assert [value, *site.backend.seen[0].headers.get_all(AUXILIARY)] == [bearer(calls[A]), bearer(calls[B])]
    bare = given(site, token, "/custom", headers={"x-backend-token": "made-up"}, header="x-backend-token", port=port)
    assert bare in [call.token for call in entra.calls if call.tenant == A]
    entra.answer = lambda _: refusal("invalid_client", 401)
    assert verdict(ask(site, user(site), port=port)) == UNAVAILABLE and len(site.backend.seen) == 2
    assert_hidden(backend_text(site), token, other, "made-up")


def test_nginx_passes_on_a_credential_in_a_header_that_its_file_lists(site, entra):
    use(site, "token_exchange", header="x-backend-token")
    mark = "proxy_set_header X-Tenantgate-Error $tg_error;"
    lines = "auth_request_set $tg_token $upstream_http_x_backend_token; proxy_set_header X-Backend-Token $tg_token;"
    port, token = site.start_behind("nginx", (mark, mark + lines)), user(site)
    bare = given(site, token, headers={"x-backend-token": "made-up"}, header="x-backend-token", port=port)
    assert bare == entra.calls[0].token
    entra.answer = lambda _: refusal("invalid_client", 401)
    assert verdict(ask(site, user(site), port=port)) == UNAVAILABLE and len(site.backend.seen) == 1
    assert_hidden(backend_text(site), token, "made-up")


# The cache.


def test_results_are_cached_by_all_that_was_asked(site, entra):
    site.config["issuers"]["twin"] = site.config["issuers"]["test"] | {"client": {"id": "2", "secret_file": "secret"}}
    changes = [
        {"scopes": ["a", "b"]},
        {"scopes": ["ab"]},
        {"scopes": ["a"], "audience": "b"},
        {"audience": "urn:x"},
        {"resource": "urn:x"},
        {"grant": "on_behalf_of"},
        {"grant": "client_credentials"},
        {"grant": "client_credentials", "issuer": "twin"},
        {"token_url": f"{entra.url}/{A}/other"},
    ]
    paths = ["/"] + [add_route(site, f"r{n}", **change)["path"] for n, change in enumerate(changes)]
    site.start()
    token = user(site, sub="alice")
    values = [given(site, token, path) for path in paths]
    assert values == [bearer(call) for call in entra.calls] == [given(site, token, path) for path in paths]
    assert given(site, user(site, sub="alice")) not in values


def test_parallel_requests_cause_one_call(site, entra):
    entra.answer = lambda call: time.sleep(0.3) or grant(call)
    site.start()
    token = user(site)
    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(lambda _: ask(site, token).status_code, range(12))) == {200}
    assert [{seen.headers["authorization"] for seen in site.backend.seen}] == [{bearer(one)} for one in entra.calls]


def test_a_result_does_not_outlast_the_callers_token(site, entra):
    site.config["issuers"]["test"]["clock_skew"] = "60s"
    site.start()
    first = given(site, token := user(site, exp=(end := int(time.time()) + 2)))
    time.sleep(max(0, end + 0.2 - time.time()))
    entra.answer = lambda _: refusal("invalid_grant")
    assert ask(site, token).status_code == 401
    assert [seen.headers["authorization"] for seen in site.backend.seen] == [first]


def test_a_token_is_renewed_before_it_expires_and_is_never_sent_after(site, entra):
    """Also envoyproxy/envoy#44674: with the issuer down, an expired token was still sent."""
    use(site, "client_credentials")
    entra.answer = lambda call: grant(call, expires_in=2) if len(entra.calls) < 3 else (502, b"")
    site.start()
    token, sent, deadline = user(site), [], time.time() + PATIENCE
    while (began := time.time()) < deadline and (response := ask(site, token)).status_code == 200:
        sent.append((began, site.backend.seen[-1].headers["authorization"]))
        time.sleep(0.05)
    assert verdict(response) == UNAVAILABLE
    ends = {bearer(call): call.at + 2 for call in entra.calls[:2]}
    assert {value for _, value in sent} == set(ends) and all(began < ends[value] for began, value in sent)
    assert len(sent) > 2, "a token that lasts for seconds is cached too"


def test_odd_but_usable_answers_are_taken(site, entra):
    """Entra's v1 endpoint gives `expires_in` as text, and several servers leave out or respell members."""
    site.start()
    for changes in ({"expires_in": "3599"}, {"expires_in": 3599.5}, {"expires_in": 2**63}, {"token_type": "bearer"}):
        entra.answer = lambda call, changes=changes: grant(call, **changes)
        assert given(site, token := user(site)) == bearer(entra.calls[-1]) == given(site, token), changes
    entra.answer = lambda call: (200, {"access_token": call.token, "token_type": "Bearer"})
    assert given(site, user(site)) == bearer(entra.calls[-1])
    entra.answer = lambda call: grant(call, expires_in=0)
    ask(site, token := user(site))
    dead, entra.answer = bearer(entra.calls[-1]), grant
    site.backend.seen.clear()
    ask(site, token)
    assert dead not in backend_text(site)


def test_a_reload_keeps_tokens_until_what_was_asked_changes(site, entra):
    use(site, "client_credentials")
    site.start()
    first = given(site, token := user(site))
    site.config["routes"].insert(0, {"path": "/new", "deny": True})
    site.gateway.configure(site.config)
    wait_until(lambda: ask(site, token, "/new").status_code != 200, "the reload", PATIENCE)
    assert given(site, token) == first
    site.config["issuers"]["test"]["client"] = {"id": "new", "secret_file": "secret", "secret_in": "body"}
    site.gateway.configure(site.config)
    wait_until(lambda: given(site, token) != first, "the new client's token", PATIENCE)
    assert entra.calls[-1].form["client_id"] == "new"


def test_a_mended_secret_ends_the_outage(site, entra):
    site.config["issuers"]["test"]["client"]["secret_in"] = "body"
    entra.answer = lambda call: grant(call) if call.form["client_secret"] == "new" else refusal("invalid_client", 401)
    site.start()
    assert verdict(ask(site, user(site))) == UNAVAILABLE
    write(site, "secret", "new")
    wait_until(lambda: ask(site, user(site)).status_code == 200, "the new secret", PATIENCE)


# Failures.


@pytest.mark.parametrize("style", ["oauth", "arm"])
def test_a_refused_subject_is_401_with_the_claims_challenge(site, entra, style):
    claims = json.dumps({"access_token": {"capolids": {"essential": True, "values": ['a"b\r\n>>>???']}}})
    site.route["errors"] = style
    use(site, "on_behalf_of")
    site.start()
    for error in ("interaction_required", "invalid_grant"):
        entra.answer = lambda _, error=error: refusal(error, claims=claims, error_codes=[50076])
        response = ask(site, user(site))
        challenge = dict(re.findall(r'(\w+)="([^"]*)"', response.headers["www-authenticate"]))
        assert (response.status_code, challenge["error"]) == (401, "insufficient_claims")
        assert json.loads(base64.b64decode(challenge["claims"], validate=True)) == json.loads(claims)
    entra.answer = lambda call: refusal("invalid_grant") if call.tenant == B else grant(call)
    response = ask(site, token := user(site), auxiliary=[user(site, B)])
    assert (response.status_code, response.headers.get("x-tenantgate-error-tenant")) == (401, B)
    assert "x-tenantgate-error-token" in response.headers and not site.backend.seen
    given(site, token)


def test_any_other_failure_is_503_and_the_backend_sees_nothing(site, entra):
    """Also envoyproxy/envoy#42009: after an empty 200, no token was ever asked for again."""
    add_route(site, "own", grant="client_credentials")
    site.start()
    answers = [
        refusal("invalid_client", 401),
        *map(refusal, ["invalid_client", "unauthorized_client", "unsupported_grant_type"]),
        *map(refusal, ["invalid_scope", "invalid_target", "invalid_resource"]),
        refusal("temporarily_unavailable", 500),
        refusal("invalid_grant", 500),
        (401, b""),
        (400, b"<html>Bad request</html>"),
        (200, b""),
        (200, []),
        (200, {"access_token": "", "token_type": "Bearer"}),
        (200, {"access_token": 7, "token_type": "Bearer"}),
        (200, {"access_token": "a\r\nx-admin: 1", "token_type": "Bearer"}),
        (200, {"access_token": "a, Bearer b", "token_type": "Bearer"}),
        (200, {"access_token": "bound", "token_type": "DPoP"}),
        (200, {"access_token": "a" * 5_000_000, "token_type": "Bearer"}),
        (500, {"access_token": "a", "token_type": "Bearer"}),
        (429, b""),
    ]
    # A tenant for each, so that a pause after one failure does not answer for the next.
    tenants = {str(uuid.uuid4()): answer for answer in answers}
    entra.answer = lambda call: tenants[call.tenant]
    with ThreadPoolExecutor(8) as pool:
        verdicts = pool.map(lambda tenant: verdict(ask(site, user(site, tenant))), tenants)
    assert [str(answer)[:100] for answer, found in zip(answers, verdicts, strict=True) if found != UNAVAILABLE] == []
    assert {call.tenant for call in entra.calls} == set(tenants) and not site.backend.seen
    entra.answer = lambda _: refusal("invalid_grant")
    assert verdict(ask(site, user(site, B), "/own")) == UNAVAILABLE, "the caller's token was not in that call"
    entra.answer = lambda _: (200, b"")
    assert verdict(ask(site, token := user(site), "/own")) == UNAVAILABLE
    entra.answer = grant
    wait_until(lambda: ask(site, token, "/own").status_code == 200, "another try", PATIENCE)
    assert site.gateway.metric("errors_total", code="credential_unavailable") > len(answers)


def test_a_client_that_is_refused_is_not_tried_again_for_every_request(site, entra):
    use(site, "client_credentials")
    entra.answer = lambda _: refusal("invalid_client", 401)
    site.start()
    token, began = user(site), time.time()
    assert {verdict(ask(site, token)) for _ in range(20)} == {UNAVAILABLE}
    assert len(entra.calls) <= 3 + 2 * (time.time() - began)


@pytest.mark.parametrize("error", ["invalid_grant", "invalid_client"])
def test_the_log_has_the_issuers_error_and_ids_but_no_token(site, entra, error):
    site.config["issuers"]["test"]["client"]["secret_in"] = "body"
    site.start()
    given(site, good := user(site))
    ids = {"trace_id": str(uuid.uuid4()), "correlation_id": str(uuid.uuid4())}
    entra.answer = lambda call: refusal(error, error_description=f"Not valid: {call.subject} {SECRET}", **ids)
    response = ask(site, bad := user(site))
    wait_until(lambda: ids["trace_id"] in site.gateway.log.read_text(), "the log line", PATIENCE)
    log = site.gateway.log.read_text()
    assert any(all(part in line for part in (error, *ids.values())) for line in log.splitlines())
    assert len({uuid.UUID(call.headers["client-request-id"]) for call in entra.calls}) == 2
    assert_hidden(log + response.text + str(response.headers), good, bad, entra.calls[0].token, SECRET, quote(SECRET))


def test_config_mistakes_do_not_load(site, entra):
    certificate(site)
    write(site, "empty", "")
    write(site, "other-key.pem", private_pem(site.signer.key))
    entry, good = site.config["issuers"]["test"], site.route["forward"]["credential"]

    def client(**keys):
        return {"issuers": {"test": entry | {"client": {"id": CLIENT} | keys}}}

    def route(forward=None, **keys):
        return {"routes": [site.route | {"forward": {"credential": good | keys} | (forward or {})}]}

    public = {"upstream": "api", "public": True, "forward": {"credential": good}}
    mistakes = {
        "no client": {"issuers": {"test": {key: value for key, value in entry.items() if key != "client"}}},
        "no token endpoint": {"issuers": {"test": {"iss": ISS, "keys_file": "keys.json", "client": entry["client"]}}},
        "no proof": client(),
        "two proofs": client(secret_file="secret", key_file="client-key.pem"),
        "an empty secret": client(secret_file="empty"),
        "a missing file": client(assertion_file="missing"),
        "a certificate as the key": client(key_file="client-cert.pem"),
        "another key's certificate": client(key_file="other-key.pem", cert_file="client-cert.pem"),
        "a certificate with no key": client(secret_file="secret", cert_file="client-cert.pem"),
        "an unknown issuer": route(issuer="tset"),
        "an issuer that the route does not take": route(issuer="twin") | {"issuers": {"test": entry, "twin": entry}},
        "plain HTTP": route(token_url="http://login.invalid/token"),
        "an unknown placeholder": route(token_url=entra.url + "/{tenant}/token"),
        "the caller's tokens too": route({"tokens": True}),
        "a header for two things": route({"claims": {"x-token": "sub"}}, header="x-token"),
        "an identity header": route(header="x-tenantgate-subject"),
        "Host": route(header="host"),
        "the auxiliary header": route(grant="on_behalf_of", header=AUXILIARY),
        "no caller to exchange": {"routes": [public]},
        **{name: {"listen": {"decision_service": name}} for name in ("nginx", "traefik", "caddy", "envoy")},
    }
    assert check(site).returncode == 0
    whole, loaded = site.config, []
    for name, change in mistakes.items():
        site.config = whole | change
        result = check(site)
        assert SECRET not in result.stdout + result.stderr
        loaded += [name] * (result.returncode != 1)
    assert loaded == []


# Tenants' own issuers.


@pytest.fixture
def customer(site, entra):
    """Gives a tenant its own issuer and client."""
    (site.folder / "tenants").mkdir()
    site.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
    site.route["auth"] = {"tenant_issuers": True, "audiences": AUDIENCE, "tenants": "{known}"}
    del site.route["forward"]["credential"]["issuer"]

    def enter(name, **changes):
        mock = issuer(site, f"https://login.{name}.example")
        write(site, f"tenants/{name}.secret", f"secret of {name}")
        client = {"id": name, "secret_file": f"{name}.secret", "secret_in": "body"}
        entry = {key: value for key, value in (mock.entry | {"client": client} | changes).items() if value}
        write(site, f"tenants/{name}.yaml", {name: {"issuer": entry}})
        mock.user = lambda: user(site, name, iss=mock.iss)
        return mock

    return enter


def test_each_tenants_token_is_exchanged_at_its_own_issuer_and_a_fault_stays_there(site, entra, customer):
    acme, globex, clientless, prying = customer("acme"), customer("globex"), customer("a", client=None), customer("b")
    files = ["../secret", str(site.folder / "secret")]
    thieves = [
        customer(f"{key}-{n}", client={"id": "x", key: file})
        for key in ("secret_file", "assertion_file")
        for n, file in enumerate(files)
    ]
    private = issuer(site, address="127.0.0.2")
    prying.token_endpoint = f"{private.url}/b/token"
    site.start()
    assert [verdict(ask(site, mock.user())) for mock in (clientless, prying)] == [UNAVAILABLE] * 2
    assert 200 not in [ask(site, mock.user()).status_code for mock in thieves]
    assert not any(mock.calls for mock in (entra, private, clientless, *thieves)) and not site.backend.seen
    for name, mock in {"acme": acme, "globex": globex}.items():
        value, (call,) = given(site, token := mock.user()), mock.calls
        assert (value, call.subject, call.form["client_secret"]) == (bearer(call), token, f"secret of {name}")


# Slow, dead and greedy.


@contextlib.contextmanager
def crowd(site, tokens, path="/"):
    """Sends a request for each token to a plaintext gateway, and waits for no answer."""
    with contextlib.ExitStack() as stack:
        for token in tokens:
            caller = stack.enter_context(socket.create_connection(("127.0.0.1", site.gateway.port)))
            caller.sendall(f"GET {path} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {token}\r\n\r\n".encode())
        yield


def plain(site, token, path="/"):
    url, headers = f"http://127.0.0.1:{site.gateway.port}{path}", {"authorization": f"Bearer {token}"}
    return requests.get(url, headers=headers, timeout=PATIENCE)


def hang(site, mock, when):
    """Such calls get no answer until the event is set."""
    release = threading.Event()
    site.stack.callback(release.set)
    mock.answer = lambda call: (when(call) and release.wait(), grant(call))[1]
    return release


def settle(mock):
    """Waits until calls have begun, and no more come."""
    wait_until(lambda: mock.calls, "calls", PATIENCE)
    before = 0
    while before != (before := len(mock.calls)):
        time.sleep(0.2)


def assert_served_at_once(site, token, path="/"):
    """That is, sooner than a call that hangs is given up."""
    response = plain(site, token, path)
    assert verdict(response) == (200, None) and response.elapsed.total_seconds() < 2.5


def test_a_slow_or_dead_endpoint_costs_only_its_own_routes_callers(site, entra):
    slow, closed = issuer(site), site.stack.enter_context(socket.socket())
    closed.bind(("127.0.0.1", 0))
    add_route(site, "slow", token_url=f"{slow.url}/{A}/token")
    add_route(site, "dead", token_url=f"http://127.0.0.1:{closed.getsockname()[1]}/token")
    del add_route(site, "none")["forward"]
    site.config["listen"] = {"plaintext": True, "workers": 1}
    site.start()
    assert plain(site, known := user(site), "/slow").status_code == 200
    hang(site, slow, lambda _: True)
    with crowd(site, [user(site) for _ in range(100)], "/slow"):
        settle(slow)
        assert verdict(plain(site, user(site), "/dead")) == UNAVAILABLE
        for token, path in [(user(site), "/"), (user(site), "/none"), (known, "/slow")]:
            assert_served_at_once(site, token, path)
    assert len(site.backend.seen) == 4


def test_a_tenant_whose_calls_hang_costs_no_other_tenant_of_that_issuer(site, entra):
    use(site, "on_behalf_of")
    site.config["listen"] = {"plaintext": True}
    hang(site, entra, lambda call: call.tenant == A)
    site.start()
    with crowd(site, [user(site) for _ in range(100)]):
        settle(entra)
        assert_served_at_once(site, user(site, B))


def test_a_tenant_with_ever_new_tokens_does_not_take_anothers_turn(site, entra):
    site.config["listen"] = {"plaintext": True}
    entra.answer = lambda call: time.sleep(0.5) or (grant(call) if call.tenant == B else refusal("invalid_grant"))
    site.start()
    with crowd(site, [user(site) for _ in range(500)]):
        wait_until(lambda: len(entra.calls) > 8, "the flood", PATIENCE)
        assert_served_at_once(site, user(site, B))


def test_a_customers_issuer_that_hangs_costs_no_other_customer(site, customer):
    acme, globex = customer("acme"), customer("globex")
    site.config["listen"] = {"plaintext": True}
    hang(site, acme, lambda _: True)
    site.start()
    with crowd(site, [acme.user() for _ in range(100)]):
        settle(acme)
        assert_served_at_once(site, globex.user())
