"""Where sign-in, sessions and `forward.credential` meet the other features."""

import json
import socket
import ssl
import subprocess
import time
from http.server import BaseHTTPRequestHandler

import jwt
import pytest

from lab.openid import SESSION_COOKIE, Person, Provider
from lab.pki import AUDIENCE
from lab.process import BINARY, fetch, wait_until

EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
CREDENTIAL = {"credential": {"grant": "token_exchange", "audience": "billing"}}
PATIENCE = 10


class Exchanging(Provider):
    """Also exchanges any token that has not expired."""

    def _answer(self, call):
        if call.kind != EXCHANGE or call.kind in self.errors:
            return super()._answer(call)
        if jwt.decode(call.parameters["subject_token"], options={"verify_signature": False})["exp"] <= time.time():
            return 400, {}, {"error": "invalid_grant"}
        return 200, {}, {"access_token": "for-billing", "token_type": "Bearer", "expires_in": 600}


@pytest.fixture(autouse=True)
def staff(site):
    """The one route takes those who sign in at this provider."""
    provider = site.stack.enter_context(Exchanging())
    write(site, "session-keys", "A" * 43 + "=")
    write(site, "revoked.yaml", {"callers": []})
    site.config |= {"issuers": {"staff": provider.entry(site.folder)}, "sessions": {"keys_file": "session-keys"}}
    site.config |= {"revoked_file": "revoked.yaml", "log": {"access": "all"}}
    site.route["auth"] = {"sign_in": True}
    return provider


@pytest.fixture
def person(site):
    return Person(site.ca)


def write(site, name, content):
    draft = site.folder / "draft"
    draft.write_text((content if isinstance(content, str) else json.dumps(content)) + "\n")
    draft.chmod(0o600)
    draft.replace(site.folder / name)


def route(path, **auth):
    return {"path": path, "upstream": "api", "auth": {"sign_in": True} | auth}


def customers(site, *names):
    """Gives each tenant a provider of its own, and signs people in there at /t/{tenant}."""
    folder = site.folder / "tenants"
    folder.mkdir()
    site.config |= {"issuers": {}, "tenants": {"dir": "tenants", "allow_networks": ["127.0.0.1"]}}
    site.config["routes"] = [route("/t/{tenant}", tenant_issuers=True, tenants="{tenant}")]
    entries = {}
    for name in names:
        entries[name] = {"issuer": site.stack.enter_context(Provider()).entry(folder) | {"allow_http": True}}
        write(site, f"tenants/{name}.yaml", {name: entries[name]})
    return entries


def rewrite(site, name, content):
    """Changes a file, and waits until the gateway has loaded it."""
    url = f"http://127.0.0.1:{site.gateway.admin_port}/status"

    def digests():
        status = json.loads(fetch(url))
        return [status[key] for key in ("config", "tenants", "revocations")]

    before = digests()
    write(site, name, content)
    wait_until(lambda: digests() != before, "the reload", PATIENCE)


def assert_refused(site, person, path, code):
    before = len(site.backend.seen)
    reply = person.fetch(site.gateway.url + path)
    assert (reply.code, len(site.backend.seen)) == (code, before)


def await_refresh(site, person, provider):
    def is_refreshed():
        person.fetch(site.gateway.url + "/.tenantgate/me")
        return any(call.status == 200 for call in provider.called("refresh_token"))

    wait_until(is_refreshed, "a refresh", PATIENCE)


def save(site, name="gateway.json"):
    write(site, name, site.config | {"listen": {"plaintext": True}})
    return site.folder / name


def run(*arguments):
    done = subprocess.run([BINARY, *arguments], capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def assert_no_proof(old, new):
    code, output = run("diff", old, new)
    assert code == 1, output


def assert_policy_test_refuses(site, caller, request="GET https://localhost/"):
    cases = {"config": save(site).name, "callers": {"caller": caller}, "requests": {"call": request}, "admit": {}}
    write(site, "cases.yaml", cases)
    code, output = run("test", site.folder / "cases.yaml")
    assert code == 0, output


def test_a_session_is_worth_nothing_at_another_tenant_or_once_its_entry_changes(site, person):
    entries = customers(site, "acme", "beta")
    assert person.open(site.start().url + "/t/acme").status == 200
    assert_refused(site, person, "/t/beta", "token_missing")
    rewrite(site, "tenants/acme.yaml", {"acme": entries["acme"] | {"suspended": True}})
    assert_refused(site, person, "/t/acme", "tenant_suspended")
    rewrite(site, "tenants/acme.yaml", {"acme": {}})
    assert_refused(site, person, "/t/acme", "token_missing")


def test_a_newer_session_of_another_tenant_does_not_hide_one_that_the_route_allows(site, person):
    customers(site, "acme", "beta")
    site.config["routes"].insert(0, route("/reports", tenant_issuers=True, tenants=["acme", "gamma"]))
    url = site.start().url
    assert [person.open(url + path).status for path in ("/t/acme", "/reports", "/t/beta")] == [200] * 3
    assert person.fetch(url + "/reports").code is None


def test_a_newer_session_with_more_scopes_does_not_hide_one_that_has_stepped_up(site, staff, person):
    site.config["routes"] = [
        route("/admin", step_up={"acr": "gold"}),
        route("/mail", sign_in={"scopes": ["profile", "email"]}),
    ]
    url = site.start().url
    for path, acr in [("/admin", "gold"), ("/mail", "bronze")]:
        staff.claims["acr"] = acr
        assert person.open(url + path).status == 200
    assert person.fetch(url + "/admin").code is None


def test_a_tenants_client_cannot_name_an_assertion_file_outside_the_folder(site):
    entry = customers(site, "acme")["acme"]
    write(site, "workload-token", "the.gateways.own")
    for name in ("../workload-token", str(site.folder / "workload-token")):
        entry["issuer"]["client"] = {"id": "gate", "assertion_file": name}
        write(site, "tenants/acme.yaml", {"acme": entry})
        code, output = run("check", "--config", save(site))
        assert code == 1 and "assertion_file" in output, output


def test_another_credential_is_judged_alone_and_lenient_modes_name_no_refused_person(site, person):
    write(site, "api-keys.yaml", {"partner": {"sha256": "0" * 64}})
    site.route["auth"]["api_keys_file"] = "api-keys.yaml"
    site.config["routes"][:0] = [route(f"/{mode}", mode=mode, roles="Admin") for mode in ("optional", "report")]
    url = site.start().url
    assert person.open(url).status == 200
    assert person.fetch(url, headers={"x-api-key": "unknown"}).code == "api_key_invalid"
    assert len(site.backend.seen) == 1
    assert_refused(site, person, "/optional", "insufficient_access")
    assert person.open(url + "/report").status == 200
    assert "x-tenantgate-subject" not in site.backend.seen[-1].headers


def test_revoking_the_gateways_client_ends_its_sessions(site, staff, person):
    """An ID token with one audience needs no `azp`, and most have none."""
    assert person.open(site.start().url).status == 200
    rewrite(site, "revoked.yaml", {"callers": [{"iss": staff.iss, "client": staff.client}]})
    assert_refused(site, person, "/", "token_revoked")


def test_a_session_is_revoked_by_its_sid_after_a_refresh_that_leaves_it_out(site, staff, person):
    staff.token_answer["expires_in"] = 1
    assert person.open(site.start().url).status == 200
    staff.claims["sid"], staff.token_answer = None, {}
    staff.calls.clear()
    await_refresh(site, person, staff)
    rewrite(site, "revoked.yaml", {"callers": [{"iss": staff.iss, "session": staff.logins[0]}]})
    assert_refused(site, person, "/", "token_revoked")


class Streaming(BaseHTTPRequestHandler):
    def do_GET(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\ndata: 1\n\n")
        self.rfile.read(1)


@pytest.mark.parametrize("token", ["id", "access"])
def test_a_revocation_that_ends_a_session_ends_its_stream(site, staff, person, token):
    """With `token: access`, the revocation names the ID token's subject, as Okta's and Entra's differ."""
    site.config["upstreams"]["events"] = {"url": f"http://127.0.0.1:{site.serve(Streaming).server_port}"}
    site.route["auth"] = {"sign_in": {"token": token}, "audiences": AUDIENCE}
    site.config["routes"].insert(0, site.route | {"name": "events", "path": "/events", "upstream": "events"})
    staff.token_answer["access_token"] = staff.sign("at+jwt", aud=AUDIENCE, sub="alice@example.com")
    assert person.open(site.start().url).status == 200
    cookie = "; ".join(f"{name}={value}" for name, value in person.cookies(prefix=SESSION_COOKIE).items())
    plain = socket.create_connection(("127.0.0.1", site.gateway.port), PATIENCE)
    with ssl.create_default_context(cafile=site.ca).wrap_socket(plain, server_hostname="localhost") as stream:
        stream.sendall(f"GET /events HTTP/1.1\r\nhost: localhost\r\ncookie: {cookie}\r\n\r\n".encode())
        assert stream.recv(4096).startswith(b"HTTP/1.1 200")
        rewrite(site, "revoked.yaml", {"callers": [{"iss": staff.iss, "subject": "alice"}]})
        assert_refused(site, person, "/", "token_revoked")
        stream.settimeout(3)
        try:
            while (piece := stream.recv(4096)) and not piece.endswith(b"0\r\n\r\n"):
                pass
        except TimeoutError:
            pytest.fail("the stream is still open")
        except OSError:
            pass


def test_a_sign_in_asks_for_the_scopes_of_an_openapi_operation(site, person):
    flows = {"authorizationCode": {"authorizationUrl": "/a", "tokenUrl": "/t", "scopes": {"orders.read": ""}}}
    operation = {"security": [{"oauth": ["orders.read"]}], "responses": {"200": {"description": ""}}}
    document = {"openapi": "3.0.3", "info": {"title": "Orders", "version": "1"}}
    document |= {"paths": {"/orders": {"get": operation}}}
    document |= {"components": {"securitySchemes": {"oauth": {"type": "oauth2", "flows": flows}}}}
    write(site, "orders.json", document)
    site.route |= {"openapi": "orders.json", "auth": {"sign_in": {"token": "access"}, "audiences": AUDIENCE}}
    assert person.open(site.start().url + "/orders").code is None


def test_a_session_is_exchanged_and_no_secret_reaches_the_backend_or_the_log(site, staff, person):
    site.route["forward"] = CREDENTIAL
    assert person.open(site.start().url).status == 200
    headers = site.backend.seen[-1].headers
    assert headers["authorization"] == "Bearer for-billing" and "tenantgate" not in headers.get("cookie", "")
    wait_until(lambda: "alice" in site.gateway.log.read_text(), "the request's log line", PATIENCE)
    asked = staff.called("authorization_code")[0].parameters
    hidden = [staff.secret, "for-billing", asked["code"], asked["code_verifier"]]
    hidden += [staff.issued[0][name] for name in ("id_token", "access_token", "refresh_token")]
    hidden += person.cookies(prefix=SESSION_COOKIE).values()
    assert [secret for secret in hidden if secret in site.gateway.log.read_text()] == []


def test_a_person_whose_exchange_needs_a_new_sign_in_is_sent_to_the_issuer(site, staff, person):
    site.config["routes"].insert(0, route("/billing") | {"forward": CREDENTIAL})
    assert person.open(site.start().url).status == 200
    claims = json.dumps({"access_token": {"acrs": {"essential": True, "value": "c1"}}})
    staff.errors[EXCHANGE] = 400, {"error": "interaction_required", "claims": claims}
    reply = person.open(site.gateway.url + "/billing", follow=False)
    assert len(site.backend.seen) == 1
    assert reply.status == 302 and "claims=" in reply.location, (reply.headers["content-type"], reply.text)


def test_an_expired_id_token_is_not_the_subject_of_an_exchange(site, staff, person):
    """A refresh need not bring an ID token. The person must then get through, if need be by a new sign-in."""
    site.config["routes"].insert(0, route("/billing") | {"forward": CREDENTIAL})
    url, staff.lifetime = site.start().url, 1
    assert person.open(url).status == 200
    staff.lifetime, staff.token_answer["id_token"] = 3600, None
    staff.calls.clear()
    await_refresh(site, person, staff)
    time.sleep(1)
    staff.token_answer.clear()
    assert person.open(url + "/billing").code is None


def test_diff_sees_an_origin_that_may_now_write_with_a_session(site, person):
    """`*` lets every origin read, and none write with a cookie."""
    site.route["cors"] = {"origins": "*"}
    old = save(site, "old.json")
    headers = {"origin": "https://other.localhost", "sec-fetch-site": "same-site"}
    assert person.open(site.start().url).status == 200
    assert person.fetch(site.gateway.url, "POST", headers).status == 403 and len(site.backend.seen) == 1
    site.route["cors"] = {"origins": headers["origin"]}
    assert person.fetch(site.start().url, "POST", headers).status == 200
    assert_no_proof(old, save(site))


def test_diff_sees_that_an_optional_route_takes_refused_people_for_guests(site):
    site.route["auth"] |= {"mode": "optional", "audiences": AUDIENCE, "roles": "Viewer"}
    site.config["routes"].insert(0, route("/home"))
    old = save(site, "old.json")
    del site.route["auth"]["sign_in"]
    assert_no_proof(old, save(site))


def test_diff_sees_a_tenant_that_gains_a_client(site):
    entry = customers(site, "acme")["acme"]
    (site.folder / "earlier").mkdir()
    write(site, "earlier/acme.yaml", {"acme": {"issuer": {"iss": entry["issuer"]["iss"], "allow_http": True}}})
    new = save(site)
    site.config["tenants"]["dir"] = "earlier"
    assert_no_proof(save(site, "old.json"), new)


def test_diff_sees_the_gateways_own_paths_go_to_a_backend(site):
    site.config["routes"] = [{"upstream": "api", "public": True}]
    old = save(site, "old.json")
    del site.config["sessions"]
    assert_no_proof(old, save(site))


def test_a_policy_test_refuses_an_applications_token_where_only_people_sign_in(site, staff):
    claims = {"iss": staff.iss, "aud": AUDIENCE, "sub": "job", "idtyp": "app"}
    site.start()
    site.assert_refused(staff.sign(**claims), "audience_not_allowed")
    assert_policy_test_refuses(site, {"claims": claims})


def test_a_policy_test_refuses_a_session_with_an_auxiliary_token(site, staff):
    site.route["auth"] |= {"audiences": AUDIENCE, "auxiliary": {"min": 1}}
    claims = {"iss": staff.iss, "aud": staff.client, "sub": "alice", "oid": "1", "tid": "acme"}
    assert_policy_test_refuses(site, {"claims": claims, "auxiliary": [claims | {"aud": AUDIENCE}]})


def test_a_policy_test_refuses_a_cross_site_write_with_a_session(site, staff):
    request = {"method": "POST", "url": "https://localhost/", "headers": {"origin": "https://other.example"}}
    assert_policy_test_refuses(site, {"claims": {"iss": staff.iss, "aud": staff.client, "sub": "alice"}}, request)


@pytest.mark.parametrize("rule", [{"dpop": "required"}, {"auxiliary": {"min": 1}}, {"app_roles": "Job"}], ids=str)
def test_check_warns_of_a_rule_that_no_session_can_meet(site, rule):
    site.route["auth"] |= rule
    _, output = run("check", "--config", save(site))
    assert "sign" in output.replace(str(site.folder), ""), output


def test_check_warns_that_anyone_can_sign_in_at_google(site):
    site.config["issuers"]["staff"]["iss"] = "https://accounts.google.com"
    _, output = run("check", "--config", save(site))
    assert "anyone" in output.replace(str(site.folder), "").lower(), output


def test_a_route_for_people_may_leave_authorization_to_its_backend(site):
    site.route["auth"]["ignore_authorization"] = True
    code, output = run("check", "--config", save(site))
    assert code == 0, output
