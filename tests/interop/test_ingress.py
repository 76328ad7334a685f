"""One table of cases through the gateway's own proxy, and through each real proxy with its file from deploy/ingress."""

import contextlib
import http.client
import json
import re
import ssl
import subprocess
from types import SimpleNamespace

import pytest
import yaml
from azure.core.exceptions import ClientAuthenticationError, HttpResponseError
from azure.mgmt.core.policies import AuxiliaryAuthenticationPolicy
from azure.mgmt.resource.resources import ResourceManagementClient
from conftest import Site
from test_azure import MACHINE, Credential

from lab.ingress import FILES
from lab.pki import AUDIENCE, CLIENT, ISS, TENANTS, Signer, key_set
from lab.process import BINARY, ROOT

A, B, C, D = TENANTS
AUXILIARY = "x-ms-authorization-auxiliary"
DOORS = [None, *FILES]
ACME = "https://login.acme.example"
CUSTOMERS = {"tenant_issuers": True, "api_keys_file": "api-keys.yaml", "audiences": AUDIENCE, "tenants": "{tenant}"}
ROUTES = [
    {"name": "customers", "path": "/t/{tenant}", "auth": CUSTOMERS},
    {"name": "public", "path": "/public", "public": True},
    {"name": "store", "hosts": "store.test", "auth": {"audiences": "https://{host}", "tenants": A}},
    {"name": "arm", "path": "/subscriptions/{id}", "errors": "arm", "auth": {"audiences": AUDIENCE, "owner": "{id}"}},
    {"name": "admin", "path": "/admin", "auth": {"audiences": AUDIENCE, "tenants": A, "scopes": "admin"}},
    {"name": "reads", "methods": "GET", "auth": {"audiences": AUDIENCE, "tenants": A}},
]


def add_customers(site):
    """The signer of acme's own issuer, and an API key of acme's."""
    signer, folder = Signer(), site.folder / "tenants"
    folder.mkdir()
    (folder / "acme.json").write_text(key_set(signer.jwk()))
    entries = {"acme": {"issuer": {"iss": ACME, "keys_file": "acme.json"}}, "globex": {}}
    (folder / "all.yaml").write_text(yaml.safe_dump(entries))
    site.config["tenants"] = {"dir": "tenants"}
    options = ["--file", site.folder / "api-keys.yaml", "--tenant", "acme", "--scopes", "orders.read"]
    key = subprocess.check_output([BINARY, "key", "new", "partner", *options], text=True).strip()
    return SimpleNamespace(signer=signer, key=key)


def start(site, door, edit=("", "")):
    acme = add_customers(site)
    site.config |= {"owners": {"s1": A}, "routes": [route | {"upstream": "api"} for route in ROUTES]}
    port, trust = site.start_behind(door, edit), ssl.create_default_context(cafile=site.ca)

    def call(target, token=None, *headers, method="GET", host=f"localhost:{port}"):
        site.backend.seen.clear()
        with contextlib.closing(http.client.HTTPSConnection("localhost", port, context=trust, timeout=30)) as client:
            client.putrequest(method, target, skip_host=True)
            for name, value in [("host", host), *([("authorization", f"Bearer {token}")] if token else []), *headers]:
                client.putheader(name, value)
            client.endheaders()
            reply = client.getresponse()
            (seen,) = site.backend.seen or [None]
            outcome = (reply.status, reply.headers["x-tenantgate-error"], seen and identity(seen))
            return SimpleNamespace(outcome=outcome, headers=reply.headers, body=reply.read(), seen=seen)

    return SimpleNamespace(door=door, site=site, port=port, call=call, token=site.signer.token, acme=acme)


@pytest.fixture(scope="module", params=DOORS, ids=lambda door: door or "proxy")
def edge(request, tmp_path_factory):
    with contextlib.ExitStack() as stack:
        yield start(Site(tmp_path_factory.mktemp("ingress"), stack), request.param)


def identity(seen):
    """As a backend finds it that reads any punctuation as a hyphen, and an empty header as absent."""
    found = [(re.sub("[^a-z0-9]", "-", name.lower()), value) for name, value in seen.headers.items() if value]
    return sorted(
        (name.removeprefix("x-tenantgate-"), value) for name, value in found if name.startswith("x-tenantgate-")
    )


def user(**more):
    usual = {"subject": "alice", "issuer": ISS.format(tenantid=A), "tenant": A, "client": CLIENT}
    return sorted((usual | more).items())


def test_four_tokens_of_12_kb_give_one_identity_and_are_removed(edge):
    primary, *others = (edge.token(tenant, sub="alice", groups=[tenant] * 230, roles=["a", "b"]) for tenant in TENANTS)
    reply = edge.call("/items?a=%2F&b", primary, (AUXILIARY, ", ".join(f"Bearer {token}" for token in others)))
    assert len(primary) > 12_000
    assert reply.outcome == (200, None, user(**{"roles": "a b", "auxiliary-tenants": f"{B},{C},{D}"}))
    assert (reply.seen.path, reply.seen.headers["authorization"], reply.seen.headers[AUXILIARY]) == (
        "/items?a=%2F&b",
        None,
        None,
    )


@pytest.mark.parametrize("header, form", [("x-api-key", "{}"), ("X-API-KEY", "{}"), ("authorization", "Bearer {}")])
def test_an_api_key_gives_an_identity_and_is_removed(edge, header, form):
    key = (header, form.format(edge.acme.key))
    reply = edge.call("/t/acme", None, key, ("x-tenantgate-issuer", "forged"), ("x-tenantgate-client", "forged"))
    assert reply.outcome == (200, None, [("scopes", "orders.read"), ("subject", "key:partner"), ("tenant", "acme")])
    assert edge.acme.key not in str(reply.seen.headers) and reply.seen.headers[header] is None
    assert edge.call("/t/globex", None, key).outcome == (401, "tenant_not_allowed", None)


def test_an_unknown_api_key_is_refused(edge):
    assert edge.call("/t/acme", None, ("x-api-key", "unknown")).outcome == (401, "api_key_invalid", None)


def test_on_a_route_that_takes_no_keys_only_a_proxys_file_removes_one(edge):
    for reply in (edge.call(path, edge.token(), ("x-api-key", "the backend's")) for path in ("/public", "/")):
        assert (reply.seen.headers["x-api-key"] is None) == (edge.door in ("nginx", "traefik", "caddy"))


@pytest.mark.parametrize(
    "door, line",
    [("nginx", 'proxy_set_header X-Api-Key "";'), ("traefik", 'X-Api-Key: ""'), ("caddy", "header_up -X-Api-Key")],
)
def test_without_that_line_a_backend_gets_its_own_keys(site, door, line):
    edge = start(site, door, (line, ""))
    assert edge.call("/public", None, ("x-api-key", "the backend's")).seen.headers["x-api-key"] == "the backend's"


def test_a_tenants_own_issuer_signs_for_that_tenant_alone(edge):
    token = edge.acme.signer.token("globex", iss=ACME, sub="alice")
    reply = edge.call("/t/acme", token, ("x-tenantgate-tenant", "globex"))
    assert reply.outcome == (200, None, user(issuer=ACME, tenant="acme"))
    assert token not in str(reply.seen.headers)
    assert edge.call("/t/globex", token).outcome == (401, "tenant_not_allowed", None)


def test_an_expired_auxiliary_token_is_named_by_client_and_tenant(edge):
    reply = edge.call(
        "/", edge.token(), (AUXILIARY, f"Bearer {edge.token(C)}"), (AUXILIARY, f"Bearer {edge.token(B, exp=1)}")
    )
    assert reply.outcome == (401, "token_expired", None)
    assert [reply.headers[f"x-tenantgate-error-{name}"] for name in ("token", "client", "tenant")] == ["2", CLIENT, B]
    assert f"client {CLIENT} from tenant {B}" in json.loads(reply.body)["error_description"]
    assert [line[:6] for line in reply.headers.get_all("www-authenticate")] == ["Bearer"]


def test_a_host_audience_is_the_host_with_its_port(edge):
    token = edge.token(sub="alice", aud="https://store.test:444")
    assert edge.call("/", token, host="store.test:444").outcome == (200, None, user())
    assert edge.call("/", token, host="store.test").outcome == (401, "audience_not_allowed", None)
    forged = [("x-forwarded-host", "store.test:444"), ("x-original-url", "https://store.test:444/")]
    assert edge.call("/", token, *forged).outcome == (401, "audience_not_allowed", None)


def test_each_kind_of_refusal_keeps_its_status_and_code(edge):
    assert edge.call("/").outcome == (401, "token_missing", None)
    assert edge.call("/", method="HEAD").outcome == (401, "token_missing", None)
    assert edge.call("/", edge.token(), method="DELETE").outcome == (404, "route_not_found", None)
    assert edge.call("/subscriptions/s2", edge.token()).outcome == (404, "owner_unknown", None)
    too_many = (AUXILIARY, ", ".join([f"Bearer {edge.token(B)}"] * 4))
    assert edge.call("/", edge.token(), too_many).outcome == (400, "too_many_auxiliary_tokens", None)
    forbidden = edge.call("/admin", edge.token())
    assert (
        forbidden.outcome == (403, "insufficient_scope", None)
        and 'scope="admin"' in forbidden.headers["www-authenticate"]
    )
    assert edge.call("/admin", None, ("content-type", "application/grpc"), method="POST").seen is None


def test_forged_identities_never_reach_the_backend(edge):
    forged = [
        (f"X-Tenantgate-{name}", "forged") for name in ("Subject", "Roles", "Roles", "Error", "Auxiliary-Tenants")
    ]
    assert edge.call("/public", None, *forged).outcome == (200, None, [])
    assert edge.call("/", edge.token(sub="alice"), *forged).outcome == (200, None, user())
    # Where a proxy passes these on and cannot be told to remove them, the request is refused.
    aliases = [("x_tenantgate_roles", "forged"), ("x.tenantgate.roles", "forged"), ("x-tenantgate-admin", "forged")]
    for header in [*aliases, ("connection", "x-tenantgate-subject")]:
        status, _, found = edge.call("/", edge.token(sub="alice"), header).outcome
        assert (status, found) in [(200, user()), (400, None)], header


def test_forged_forwarding_headers_change_neither_the_verdict_nor_the_backends_view(edge):
    forged = {"x-forwarded-uri": "/public", "x-original-uri": "/public", "x-original-url": "https://localhost/public"}
    forged |= {"x-forwarded-method": "GET", "x-original-method": "GET", "x-envoy-original-path": "/public"}
    assert edge.call("/admin", None, *forged.items()).outcome == (401, "token_missing", None)
    assert edge.call("/", edge.token(), *forged.items(), method="PUT").outcome == (404, "route_not_found", None)
    names = ["x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "forwarded"]
    seen = edge.call("/public", None, *zip(names, ["203.0.113.9", "forged", "http", "for=forged"], strict=True)).seen
    assert (seen.headers["x-forwarded-proto"], seen.headers["forwarded"]) == ("https", None)
    assert "203.0.113.9" not in seen.headers["x-forwarded-for"]
    assert seen.headers["x-forwarded-host"] != "forged"
    seen = edge.call("/public", None, *((f"x-forwarded-{name}", "4711") for name in ("port", "prefix", "uri"))).seen
    assert "4711" not in seen.headers.values()


def test_no_spelling_of_a_path_reaches_a_protected_route(edge):
    for target in ["/ADMIN", "//admin", "/%61dmin/x", "/admin/?/public"]:
        assert edge.call(target, edge.token()).outcome == (403, "insufficient_scope", None), target
    ambiguous = [
        "/public/../admin",
        "/public/%2e%2e/admin",
        "/public/..;/admin",
        "/public%2F..%2Fadmin",
        "/public/..%5Cadmin",
    ]
    for target in [
        *ambiguous,
        "/admin;/public",
        "/public/%252e%252e/admin",
        "/public#/../admin",
        "https://localhost/admin",
    ]:
        reply = edge.call(target)
        # A proxy may refuse it first, or resolve it before it asks and forwards.
        assert reply.outcome[0] in (400, 401) and reply.seen is None or reply.seen.path == "/public", target


def test_azures_client_gets_through_and_reads_the_refusals(edge):
    edge.site.backend.reply, scope = {"id": MACHINE, "name": "vm"}, f"{AUDIENCE}/.default"

    def create(machine, *auxiliary):
        policies = [AuxiliaryAuthenticationPolicy(auxiliary, scope)]
        options = {"credential_scopes": [scope], "per_call_policies": policies, "connection_verify": edge.site.ca}
        client = ResourceManagementClient(Credential(edge.site, A), "s1", f"https://localhost:{edge.port}", **options)
        return client.resources.begin_create_or_update_by_id(
            machine, api_version="2024-07-01", parameters={"location": "here"}
        ).result()

    assert create(MACHINE, *(Credential(edge.site, tenant) for tenant in (B, C, D))).name == "vm"
    seen = edge.site.backend.seen[-1]
    assert (seen.headers["x-tenantgate-auxiliary-tenants"], json.loads(seen.body)) == (
        f"{B},{C},{D}",
        {"location": "here"},
    )
    with pytest.raises(ClientAuthenticationError, match=f"client {CLIENT} from tenant {B}"):
        create(MACHINE, Credential(edge.site, B, exp=1))
    with pytest.raises(HttpResponseError, match="SubscriptionNotFound"):
        create(MACHINE.replace("s1", "s2"), Credential(edge.site, B))


@pytest.mark.parametrize("door", FILES)
def test_nothing_passes_while_the_gateway_is_down(site, door):
    edge = start(site, door)
    assert edge.call("/public").outcome == (200, None, [])
    site.gateway.stop()
    for reply in (edge.call("/public"), edge.call("/", edge.token())):
        assert reply.outcome[0] >= 500 and reply.seen is None


@pytest.mark.parametrize("sends_bodies", [True, False])
def test_envoy_grpc_checks_a_body_only_when_it_gets_all_of_it(site, sends_bodies):
    site.config["owners"] = {"s1": A, "s2": B}
    site.route["auth"]["linked"] = {"anywhere": True}
    port = site.start_behind("envoy-grpc", ("# with_request_body", "with_request_body") if sends_bodies else ("", ""))

    def put(body, *options):
        (site.folder / "body").write_text(body)
        command = ["curl", "-s", "--cacert", site.ca, "-H", f"Authorization: Bearer {site.signer.token()}", *options]
        command += ["--json", f"@{site.folder}/body", "-H", "x-envoy-auth-partial-body: false", "-o/dev/null"]
        return subprocess.check_output([*command, "-w%{http_code}", f"https://localhost:{port}/"], text=True)

    chunked = ["--http1.1", "-H", "Transfer-Encoding: chunked"]
    statuses = [put('["/subscriptions/s1"]'), put('["/subscriptions/s2"]'), put('["/subscriptions/s2"]', *chunked)]
    assert statuses == (["200", "403", "403"] if sends_bodies else ["400"] * 3)
    assert put("[]" + " " * (5 << 20) + '["/subscriptions/s2"]', *chunked) in ("400", "413")
    assert len(site.backend.seen) == sends_bodies


@pytest.mark.parametrize("door", FILES)
def test_the_shipped_service_config_loads_in_each_dialect(tmp_path, door):
    config = yaml.safe_load((ROOT / "deploy/ingress/tenantgate.yaml").read_text())
    config["listen"]["decision_service"] = door
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert "is valid" in subprocess.check_output(
        [BINARY, "check", "--strict", "--config", tmp_path / "config.json"], text=True
    )
