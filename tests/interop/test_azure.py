"""Azure's Python clients, unmodified, with tokens signed by PyJWT."""

import base64
import json
import os
import time

import pytest
from azure.appconfiguration import AzureAppConfigurationClient, ConfigurationSetting
from azure.core.credentials import AccessToken
from azure.core.exceptions import ClientAuthenticationError, HttpResponseError
from azure.keyvault.secrets import SecretClient
from azure.mgmt.core.policies import AuxiliaryAuthenticationPolicy
from azure.mgmt.resource.resources import ResourceManagementClient

from lab.pki import AUDIENCE, CLIENT, TENANTS

A, B, C, D = TENANTS
MACHINE = "/subscriptions/s1/resourceGroups/g/providers/Microsoft.Compute/virtualMachines/vm"


class Credential:
    """Signs for the resource, and any tenant, that the client asks for."""

    def __init__(self, site, tenant, **changes):
        self.signer, self.tenant, self.changes = site.signer, tenant, changes

    def get_token(self, scope, tenant_id=None, **_):
        token = self.signer.token(tenant_id or self.tenant, aud=scope.removesuffix("/.default"), **self.changes)
        return AccessToken(token, int(time.time()) + 3600)


@pytest.fixture
def create_machine(site):
    site.config["owners"] = {"s1": A, "s2": B}
    auth = {"audiences": AUDIENCE, "owner": "{subscription}", "linked": {"body": "properties.nics[*].id"}}
    site.route.update(path="/subscriptions/{subscription}", errors="arm", auth=auth)
    site.backend.reply = {"id": MACHINE, "name": "vm"}
    gateway, scope = site.start(), f"{AUDIENCE}/.default"

    def create(*auxiliary):
        policies = [AuxiliaryAuthenticationPolicy(auxiliary, scope)] if auxiliary else []
        options = {"credential_scopes": [scope], "per_call_policies": policies, "connection_verify": site.ca}
        client = ResourceManagementClient(Credential(site, A), "s1", gateway.url, **options)
        body = {"location": "here", "properties": {"nics": [{"id": "/subscriptions/s2/resourceGroups/g/nic"}]}}
        return client.resources.begin_create_or_update_by_id(
            MACHINE, api_version="2024-07-01", parameters=body
        ).result()

    return create


def test_the_auxiliary_policy_gets_through_with_four_tokens(site, create_machine):
    assert create_machine(*(Credential(site, tenant) for tenant in (B, C, D))).name == "vm"
    assert site.backend.seen[0].headers["x-tenantgate-auxiliary-tenants"] == f"{B},{C},{D}"


def test_an_arm_client_reads_linked_authorization_failed_and_then_succeeds(site, create_machine):
    with pytest.raises(HttpResponseError) as refused:
        create_machine()
    assert (refused.value.status_code, refused.value.error.code) == (403, "LinkedAuthorizationFailed")
    with pytest.raises(ClientAuthenticationError, match=f"client {CLIENT} from tenant {B}"):
        create_machine(Credential(site, B, exp=1))
    assert not site.backend.seen
    assert create_machine(Credential(site, B)).name == "vm"


def test_app_configuration_works_with_a_token_and_with_a_connection_string(site):
    secret, wrong = (base64.b64encode(os.urandom(32)).decode() for _ in range(2))
    (site.folder / "hmac.yaml").write_text(json.dumps({"k1": {"secret": secret, "host": "localhost", "tenant": A}}))
    site.config["owners"] = {"localhost": A}
    auth = {"audiences": "https://{host}", "owner": "{host}", "hmac_keys_file": "hmac.yaml"}
    site.route.update(hosts="localhost", errors="appconfig", auth=auth)
    site.backend.reply = {"key": "a/b c", "value": "blé", "etag": "1"}
    url = site.start().url

    def with_token(tenant):
        return AzureAppConfigurationClient(url, Credential(site, tenant), audience=url + "/", connection_verify=site.ca)

    def with_secret(secret):
        text = f"Endpoint={url};Id=k1;Secret={secret}"
        return AzureAppConfigurationClient.from_connection_string(text, connection_verify=site.ca)

    for client in (with_token(B), with_secret(wrong)):
        with pytest.raises(ClientAuthenticationError):
            client.get_configuration_setting("a/b c")
    assert not site.backend.seen
    for client in (with_token(A), with_secret(secret)):
        assert client.get_configuration_setting("a/b c", label="x y").value == "blé"
        client.set_configuration_setting(ConfigurationSetting(key="a/b c", value="blé"))
        assert json.loads(site.backend.seen[-1].body)["value"] == "blé"
    assert site.backend.seen[-1].headers["x-tenantgate-subject"] == "k1"


def test_key_vault_finds_its_tenant_from_our_401(site):
    site.config["issuers"]["test"]["authority"] = "https://login.example.com/{tenantid}"
    site.route["auth"] = {"audiences": AUDIENCE, "tenants": C}
    site.backend.reply = {"id": "https://localhost/secrets/name/1", "value": "hush"}
    # The client otherwise wants the resource to be a parent domain of the host, and localhost has none.
    options = {"verify_challenge_resource": False, "connection_verify": site.ca}
    assert SecretClient(site.start().url, Credential(site, A), **options).set_secret("name", "hush").value == "hush"
    (seen,) = site.backend.seen
    assert (seen.headers["x-tenantgate-tenant"], json.loads(seen.body)["value"]) == (C, "hush")
