"""A platform team's daily work: adding customers, giving out keys, revoking, and finding out why a call fails."""

import base64
import hashlib
import json
import re
import subprocess
from urllib.parse import parse_qs, urljoin, urlsplit

import pytest
import requests
from test_oauth import SECRET, provider  # noqa: F401
from test_providers import Django, edited, post, start_glewlwyd

from lab.pki import AUDIENCE, TENANTS
from lab.process import BINARY, wait_until
from lab.store import Redis


class Platform:
    """A gateway with a folder of tenants, and one route that takes their tokens and API keys."""

    def __init__(self, site):
        self.site, self.tenants, self.keys = site, site.folder / "tenants", site.folder / "keys.yaml"
        self.tenants.mkdir()
        self.keys.write_text("{}\n")
        self.auth = {"tenant_issuers": True, "audiences": AUDIENCE, "tenants": "{tenant}", "api_keys_file": "keys.yaml"}
        site.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
        site.config["routes"] = [{"path": "/t/{tenant}", "upstream": "api", "auth": self.auth}]

    def use_a_store(self):
        redis = self.site.stack.enter_context(Redis(self.site.folder))
        self.site.config["store"] = {"url": redis.url}
        return redis

    def new_key(self):
        return output_of("key", "new", "partner", "--file", self.keys, "--tenant", "acme").strip()

    def add_django(self, secret):
        """Makes acme's entry with `init`, and fills in its blanks. Returns a user's token."""
        django = Django(self.site)
        token = django.sign_in("ada", resource=AUDIENCE)["access_token"]
        entry = entry_for(post(f"{django.url}/introspect/", {"token": token}, "gate").text)
        entry = entry.replace("https://issuer.invalid/introspect", f"{django.url}/introspect/")
        entry = entry.replace("https://issuer.invalid", django.url).replace("YOUR-CLIENT-ID", "gate")
        (self.tenants / "acme.yaml").write_text(entry)
        if secret:
            (self.tenants / "acme-client-secret").write_text(f"{secret}\n")
        return token

    def outcome(self, token, tenant="acme"):
        return self.site.get(token, f"/t/{tenant}/orders").headers.get("x-tenantgate-error", "ok")

    def revoke(self, *flags):
        return run("revoke", "--config", self.site.gateway.path, *flags)

    def status(self, *flags):
        return output_of("status", "--admin", f"http://127.0.0.1:{self.site.gateway.admin_port}", *flags)


@pytest.fixture
def platform(site):
    return Platform(site)


def run(*arguments, given=None):
    return subprocess.run([BINARY, *arguments], input=given, capture_output=True, text=True, timeout=30)


def output_of(*arguments, given=None):
    ran = run(*arguments, given=given)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout


def entry_for(sample, tenant="acme"):
    return output_of("init", "--token", "-", "--tenant", tenant, given=sample)


def test_a_list_of_revocations_that_the_store_evicts_is_written_back_for_new_replicas(site, platform):
    """Replicas read only the version, so `volatile-lru`, the default of ElastiCache, takes the list first."""
    redis, key = platform.use_a_store(), platform.new_key()
    site.start()
    assert platform.revoke("--subject", "key:partner").returncode == 0
    wait_until(lambda: platform.outcome(key) == "token_revoked", "the revocation", 10)
    assert redis.ask("del", "tenantgate:{revocations}:list") == "1"
    site.start()
    wait_until(lambda: platform.outcome(key) == "token_revoked", "the new replica to refuse the key", 6)


def test_the_pages_line_suspends_a_tenant_whose_entry_init_made_from_an_entra_token(site, platform):
    tenant, iss = TENANTS[0], "https://sts.windows.net/{tenantid}/"
    token, entry = site.signer.token(iss=iss.format(tenantid=tenant)), platform.tenants / "customer.yaml"
    site.config["issuers"]["test"]["iss"] = iss
    platform.auth["issuers"] = ["test"]
    entry.write_text(entry_for(token, tenant))
    site.start()
    assert platform.outcome(token, tenant) == "ok"
    with entry.open("a") as file:
        file.write("  suspended: true\n")
    wait_until(lambda: "serving" not in platform.status("--tenant", tenant), "the change to be read", 10)
    assert platform.outcome(token, tenant) == "tenant_suspended", platform.status("--tenant", tenant)


def test_an_entry_that_says_both_suspended_false_and_then_true_suspends_its_tenant(site, platform):
    key, entry = platform.new_key(), platform.tenants / "acme.yaml"
    entry.write_text("acme:\n  suspended: false\n")
    site.start()
    with entry.open("a") as file:
        file.write("  suspended: true\n")
    wait_until(lambda: "serving" not in platform.status("--tenant", "acme"), "the change to be read", 10)
    assert platform.outcome(key) == "tenant_suspended", platform.status("--tenant", "acme")


@pytest.mark.parametrize("kind", ["token", "key"])
def test_revoke_does_not_print_a_credential_that_was_given_in_place_of_an_id(site, platform, kind):
    credential = site.signer.token() if kind == "token" else platform.new_key()
    ran = run("revoke", "--config", site.folder / "gateway.yaml", "--token", credential)
    assert ran.returncode != 0
    assert credential not in ran.stdout + ran.stderr
    assert "jti" in ran.stderr or "key:NAME" in ran.stderr


def test_revoke_warns_of_a_tenant_that_has_no_entry(site, platform):
    platform.use_a_store()
    (platform.tenants / "acme.yaml").write_text("acme: {}\n")
    site.start()
    assert "acmee" in platform.revoke("--tenant", "acmee", "--subject", "1001").stderr


def test_status_says_that_the_issuer_refuses_the_gateways_client_secret(site, platform):
    token = platform.add_django("stale")
    site.start()
    assert platform.outcome(token) == "introspection_unavailable"
    assert "answered 403" in platform.status("--tenant", "acme")


def test_a_sound_opaque_token_of_a_faulty_tenant_is_not_called_malformed(site, platform):
    token = platform.add_django(None)
    site.start()
    assert "acme-client-secret" in platform.status("--tenant", "acme")
    assert platform.outcome(token) not in ("ok", "token_malformed")


def test_the_remedy_for_an_entrys_missing_file_does_not_point_to_the_configs_folder(site, platform):
    (platform.tenants / "acme.yaml").write_text("acme: {issuer: {iss: 'https://acme.example', keys_file: keys.json}}\n")
    site.start()
    status = platform.status()
    assert "tenants/keys.json" in status
    assert "config's folder" not in status


def test_init_tenant_warns_as_init_does_that_glewlwyds_audience_is_its_scopes(site):
    form = {"grant_type": "password", "username": "ada", "password": "password", "scope": "openid orders"}
    entry = entry_for(post(f"{start_glewlwyd(site)}/token", form, "web").text)
    assert "scope" in entry, entry


def test_key_new_blames_the_flag_and_not_the_file_for_an_empty_scope(platform):
    ran = run("key", "new", "partner", "--file", platform.keys, "--scopes", "read,")
    assert ran.returncode == 0 or "scopes" in ran.stderr.replace(str(platform.keys), ""), ran.stderr


def test_one_real_sign_in_is_revoked_by_the_sid_that_the_log_shows(site, platform, provider):  # noqa: F811
    """oidc-provider gives a `sid` to a client that asks for back-channel logout. Nothing calls these two URLs."""
    script = (site.folder / "authorization-server.js").read_text()
    script = edited(script, {"features: {": "features: { backchannelLogout: { enabled: true },"})
    (site.folder / "with-logout.js").write_text(script)
    iss = f"https://localhost:{provider.serve('with-logout.js')}"
    callback, verifier = f"{iss}/callback", "v" * 43
    client = {"redirect_uris": [callback], "token_endpoint_auth_method": "none"}
    client |= {"backchannel_logout_uri": f"{iss}/logout", "backchannel_logout_session_required": True}
    client_id = requests.post(f"{iss}/reg", json=client, verify=site.ca).json()["client_id"]

    def sign_in():
        challenge = base64.urlsafe_b64encode(hashlib.sha256(verifier.encode()).digest()).decode().rstrip("=")
        both = {"client_id": client_id, "redirect_uri": callback, "resource": AUDIENCE}
        query = both | {"response_type": "code", "scope": "openid read"}
        query |= {"code_challenge": challenge, "code_challenge_method": "S256"}
        url = requests.Request("GET", f"{iss}/auth", params=query).prepare().url
        with requests.Session() as browser:
            while not url.startswith(callback):
                url = urljoin(url, browser.get(url, verify=site.ca, allow_redirects=False).headers["location"])
        form = {"grant_type": "authorization_code", "code": parse_qs(urlsplit(url).query)["code"][0]}
        return requests.post(f"{iss}/token", both | form | {"code_verifier": verifier}, verify=site.ca).json()

    laptop, phone = sign_in(), sign_in()
    form, gate = {"token": laptop["access_token"]}, ("gate", requests.utils.quote(SECRET))
    entry = entry_for(requests.post(f"{iss}/token/introspection", form, auth=gate, verify=site.ca).text)
    entry = entry.replace("YOUR-CLIENT-ID", "gate").replace("  issuer:\n", "  issuer:\n    ca_file: ca.pem\n")
    entry = re.sub(r" url: .*", f" url: {iss}/token/introspection", entry)
    (platform.tenants / "acme.yaml").write_text(entry)
    (platform.tenants / "acme-client-secret").write_text(SECRET)
    (platform.tenants / "ca.pem").write_text((site.folder / "ca.pem").read_text())
    platform.use_a_store()
    del site.config["issuers"]
    site.config["log"] = {"access": "all", "claims": ["sid"]}
    log = site.start().log
    assert platform.outcome(laptop["access_token"]) == "ok"
    wait_until(lambda: '"sid"' in log.read_text(), "the request's line", 10)
    sid = json.loads(next(line for line in log.read_text().splitlines() if '"sid"' in line))["claims"]["sid"]
    assert platform.revoke("--tenant", "acme", f"--session={sid}").returncode == 0
    wait_until(lambda: platform.outcome(laptop["access_token"]) == "token_revoked", "the revocation", 10)
    assert platform.outcome(phone["access_token"]) == "ok"
