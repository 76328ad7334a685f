"""The alert rules and the dashboard, against promtool and a real Prometheus."""

import json
import math
import re
import subprocess

import requests
import yaml

from lab.pki import AUDIENCE, ISS, TENANTS
from lab.process import BINARY, ROOT, Process, fetch, free_port, wait_until

MONITORING = ROOT / "deploy/monitoring"
RULES = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"][0]["rules"]


def test_each_rule_has_a_promtool_test_that_passes():
    subprocess.run(["promtool", "test", "rules", "alerts.test.yaml"], cwd=MONITORING, check=True)
    assert all(rule["alert"] in (MONITORING / "alerts.test.yaml").read_text() for rule in RULES)


def add_a_tenant_whose_provider_is_dead(site):
    """Returns one of its tokens, for /t/acme."""
    folder, url = site.folder / "tenants", f"http://127.0.0.1:{free_port()}"
    folder.mkdir()
    (folder / "secret").write_text("secret")
    introspection = {"client_id": "gate", "client_secret_file": "secret", "url": url}
    issuer = {"iss": "https://acme.example", "jwks_uri": url, "introspection": introspection}
    (folder / "acme.yaml").write_text(yaml.safe_dump({"acme": {"issuer": issuer}}))
    site.config["tenants"] = {"dir": "tenants", "allow_networks": ["127.0.0.1"]}
    auth = {"tenant_issuers": True, "audiences": AUDIENCE, "tenants": "{tenant}"}
    site.config["routes"].insert(0, {"path": "/t/{tenant}", "upstream": "api", "auth": auth})
    return site.signer.token(iss=issuer["iss"])


def test_a_tenants_dead_provider_shows_only_in_the_series_that_do_not_page(site):
    token, gateway = add_a_tenant_whose_provider_is_dead(site), site.start()
    assert [site.get(one, "/t/acme").status_code for one in (token, "opaque-token-of-acme")] == [503, 503]
    lines = fetch(f"http://127.0.0.1:{gateway.admin_port}/metrics").splitlines()
    assert not [line for line in lines if re.match(r'tenantgate_(keys|key_age_seconds)\{(?!issuer="test")', line)]
    for name in ("key_fetches_total", "introspection_calls_total"):
        assert gateway.metric(name, result="error") == gateway.metric(name, result="error", issuer="(tenants)") > 0


def test_a_faulty_tenant_does_not_raise_the_alert_that_a_restart_would_fail(site):
    add_a_tenant_whose_provider_is_dead(site)
    gateway = site.start()
    (site.folder / "tenants/globex.yaml").write_text("globex: {suspnded: true}\n")
    wait_until(lambda: gateway.metric("tenants", state="faulty") == 1, "the fault")
    assert gateway.metric("config_valid") == 1


def test_a_lost_tenants_folder_raises_the_alert_that_a_restart_would_fail(site):
    add_a_tenant_whose_provider_is_dead(site)
    gateway = site.start()
    (site.folder / "tenants").rename(site.folder / "elsewhere")
    wait_until(lambda: json.loads(fetch(f"http://127.0.0.1:{gateway.admin_port}/status"))["faults"], "the fault")
    restart = subprocess.run([BINARY, "serve", "--config", gateway.path], capture_output=True, text=True, timeout=60)
    assert restart.returncode == 1 and "cannot read the folder" in restart.stderr
    assert gateway.metric("config_valid") == 0


def test_every_query_returns_data_from_a_running_gateway(site):
    site.backend.reply = {"keys": [site.signer.jwk()]}
    site.config["issuers"]["test"] = {"iss": ISS, "jwks_uri": site.config["upstreams"]["api"]["url"]}
    site.config["upstreams"]["down"] = {"url": f"http://127.0.0.1:{free_port()}"}
    federate = {"providers": [{"vendor": "V", "provider": "P", "upstream": "down"}]}
    site.config["routes"][:0] = [
        {"path": "/down", "upstream": "down", "public": True},
        {"path": "/federated", "federate": federate, "public": True},
        {"path": "/trial", "upstream": "api", "auth": site.route["auth"] | {"mode": "report"}},
    ]
    (site.folder / "secret").write_text("secret")
    introspection = {
        "client_id": "gate",
        "client_secret_file": "secret",
        "url": site.config["upstreams"]["down"]["url"],
    }
    site.config["issuers"]["test"]["introspection"] = introspection
    site.config |= {"rate_limits": {"all": {"rate": "1000/s"}}, "store": {"url": f"redis://127.0.0.1:{free_port()}"}}
    customers = add_a_tenant_whose_provider_is_dead(site)
    gateway, port = site.start(), free_port()
    scrape = {
        "job_name": "gateway",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{gateway.admin_port}"]}],
    }
    config = site.folder / "prometheus.json"
    config.write_text(json.dumps({"scrape_configs": [scrape], "rule_files": [str(MONITORING / "alerts.yaml")]}))
    options = [
        f"--config.file={config}",
        f"--storage.tsdb.path={site.folder}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    site.stack.enter_context(Process(["prometheus", *options], port, site.folder / "prometheus.log"))

    panels = json.loads((MONITORING / "grafana-dashboard.json").read_text())["panels"]
    queries = {
        one["expr"].replace("$job", "gateway").replace("$__rate_interval", "1m")
        for panel in panels
        for one in panel["targets"]
    }
    # Without its threshold, an alert's query has data even while all is well.
    queries |= {re.fullmatch(r"(.*) [<>] [\d.]+", rule["expr"], re.DOTALL)[1] for rule in RULES}
    good, bad = (site.signer.token(tenant) for tenant in TENANTS[:2])

    def has_data(query):
        answer = requests.get(f"http://127.0.0.1:{port}/api/v1/query", {"query": query})
        return answer.ok and any(math.isfinite(float(one["value"][1])) for one in answer.json()["data"]["result"])

    def all_have_data():
        for token, path in [(good, "/"), (bad, "/"), (bad, "/trial"), (good, "/down"), (good, "/federated")]:
            site.get(token, path)
        site.get(customers, "/t/acme")
        queries.difference_update([query for query in queries if has_data(query)])
        return not queries

    try:
        wait_until(all_have_data, "data")
    finally:
        assert not queries
    exposed = fetch(f"http://127.0.0.1:{gateway.admin_port}/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=exposed, text=True, check=True)
