"""The demo's printed commands, and Microsoft's own clients against its issuer."""

import re
import subprocess
from urllib.parse import parse_qsl, urlsplit

import msal
import pytest
import requests
from azure.core.exceptions import ClientAuthenticationError
from azure.identity import ClientSecretCredential


def test_each_printed_command_does_what_its_comment_says(demo):
    steps = re.findall(r"^# (.*)\n(.*)$", demo.guide, re.MULTILINE)
    assert len(steps) == 21
    for comment, command in steps:
        output = subprocess.run(["sh", "-c", command], capture_output=True, text=True).stdout
        if promised := re.search(r": (\d{3})(?: (\w+_\w+))?", comment):
            assert output.split()[1] == promised[1], comment
            assert re.findall(r"^x-tenantgate-error: (\w+)", output, re.MULTILINE) == [promised[2]] * bool(promised[2])
        else:
            assert "refused: 401 tenant_not_allowed" in output


def test_client_secret_credential_gets_tokens_for_several_tenants(demo):
    def token(tenant, secret=demo.client_secret):
        options = {"authority": demo.authority, "disable_instance_discovery": True, "connection_verify": demo.ca}
        credential = ClientSecretCredential(tenant, demo.client_id, secret, **options)
        return "Bearer " + credential.get_token(f"{demo.resource}/.default").token

    first, *others = demo.tenants.values()
    headers = {"authorization": token(first), "x-ms-authorization-auxiliary": ", ".join(map(token, others))}
    seen = requests.get(demo.gateway, headers=headers, verify=demo.ca).json()["headers"]
    assert (seen["x-tenantgate-tenant"], seen["x-tenantgate-auxiliary-tenants"]) == (first, ",".join(others))
    with pytest.raises(ClientAuthenticationError, match="secret is wrong"):
        token(first, "wrong")


def test_msal_signs_a_user_in_with_pkce(demo):
    authority = f"{demo.authority}/{demo.tenants['contoso']}/v2.0"
    client = msal.PublicClientApplication(demo.public_client_id, oidc_authority=authority, verify=demo.ca)
    flow = client.initiate_auth_code_flow([f"{demo.resource}/Data.Read"], "http://localhost:1/back")
    location = requests.get(flow["auth_uri"], verify=demo.ca, allow_redirects=False).headers["location"]
    token = client.acquire_token_by_auth_code_flow(flow, dict(parse_qsl(urlsplit(location).query)))["access_token"]
    seen = requests.get(demo.gateway, headers={"authorization": f"Bearer {token}"}, verify=demo.ca).json()["headers"]
    assert seen["x-tenantgate-scopes"] == "Data.Read"
