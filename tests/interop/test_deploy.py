"""What can be proved of deploy/ and the schema without a cluster."""

import json
import shutil
import subprocess

import jsonschema
import pytest
import yaml

from lab.manifests import CHART, DEPLOY, chart, of_kind, sidecar
from lab.process import BINARY, ROOT

EXAMPLE = DEPLOY / "helm/example-values.yaml"
SCHEMA = jsonschema.Draft7Validator(json.loads((ROOT / "config/tenantgate.schema.json").read_text()))
OTHER_CHOICES = "autoscaling.enabled=false,drain.maxSeconds=90,secretName=keys,networkPolicy.egress[0].ports[0].port=53"
OTHER_CHOICES += ",extraVolumes[1].name=large,extraVolumeMounts[1].name=large,extraVolumeMounts[1].mountPath=/large"
VALUES = {"defaults": [], "example": ["-f", EXAMPLE], "other choices": ["-f", EXAMPLE, "--set", OTHER_CHOICES]}
VALUES["decision service"] = ["-f", EXAMPLE, "--set", "decisionService=envoy-grpc,plaintext=true"]
VALUES["store"] = ["-f", EXAMPLE, "--set", "store.url=redis://valkey:6379"]
CUSTOM_KINDS = {"Certificate", "ServiceMonitor"}


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def rendered(name):
    return chart(*VALUES[name]) if name in VALUES else sidecar()


@pytest.fixture(scope="module", params=[*VALUES, "sidecar.yaml"])
def manifests(request):
    return rendered(request.param)


@pytest.mark.parametrize("name", VALUES)
def test_helm_lint(name):
    assert "0 chart(s) failed" in run("helm", "lint", "--strict", CHART, *VALUES[name])


def test_manifests_pass_strict_validation(manifests, tmp_path):
    built_in = [manifest for manifest in manifests if manifest["kind"] not in CUSTOM_KINDS]
    (tmp_path / "all.yaml").write_text(yaml.safe_dump_all(built_in))
    assert run("kubernetes-validate", "--strict", tmp_path / "all.yaml").count("passed for resource") == len(built_in)


def test_the_custom_resources_name_what_the_chart_makes():
    manifests = rendered("example")
    (certificate,), (monitor,), (deployment,) = (
        of_kind(manifests, kind) for kind in [*sorted(CUSTOM_KINDS), "Deployment"]
    )
    secrets = [
        one["secret"]["secretName"] for one in deployment["spec"]["template"]["spec"]["volumes"] if "secret" in one
    ]
    assert secrets == [certificate["spec"]["secretName"]]
    (admin,) = (one for one in of_kind(manifests, "Service") if one["spec"]["ports"][0]["name"] == "admin")
    assert monitor["spec"]["selector"]["matchLabels"].items() <= admin["metadata"]["labels"].items()
    assert monitor["spec"]["endpoints"][0]["port"] == "admin"


def test_the_pod_is_restricted_and_its_mounted_config_passes_check(manifests, site):
    (deployment,), (config_map,) = of_kind(manifests, "Deployment"), of_kind(manifests, "ConfigMap")
    pod = deployment["spec"]["template"]["spec"]
    containers = pod.get("initContainers", []) + pod["containers"]
    assert (
        pod["securityContext"]["runAsNonRoot"] and pod["securityContext"]["seccompProfile"]["type"] == "RuntimeDefault"
    )
    for context in (container["securityContext"] for container in containers):
        assert context["allowPrivilegeEscalation"] is False and context["capabilities"] == {"drop": ["ALL"]}

    gateway, root = containers[0], site.folder / "root"
    assert {"startupProbe", "readinessProbe", "livenessProbe"} <= gateway.keys()
    tls = {"tls.crt": (site.folder / "cert.pem").read_text(), "tls.key": (site.folder / "key.pem").read_text()}
    for mount in gateway["volumeMounts"]:
        assert "subPath" not in mount
        folder = root / mount["mountPath"].lstrip("/")
        folder.mkdir(parents=True)
        for name, text in {"config": config_map["data"], "tls": tls}.get(mount["name"], {}).items():
            (folder / name).write_text(text)
    assert "is valid" in run(BINARY, "check", "--config", root / gateway["args"][-1].lstrip("/"))
    config = yaml.safe_load(config_map["data"]["config.yaml"])
    SCHEMA.validate(config)
    assert pod["terminationGracePeriodSeconds"] > int(config["listen"]["drain"]["max"].removesuffix("s"))


@pytest.mark.parametrize("name", ["example", "sidecar.yaml"])
def test_no_pod_waits_for_its_tenants_and_no_rollout_replaces_them(name):
    manifests = rendered(name)
    pod = of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]
    (volume,) = (one for one in pod["volumes"] if one["name"] == "tenants")
    sources = volume["projected"]["sources"] if "projected" in volume else [volume]
    objects = [source.get("configMap") or source["secret"] for source in sources]
    assert objects and all(one["optional"] for one in objects)
    assert not {one["name"] for one in objects} & {one["metadata"]["name"] for one in manifests}


def test_only_a_service_inside_the_cluster_gains_a_second_family_unasked():
    def families(*choices):
        services = of_kind(chart(*(f"--set=service.{choice}" for choice in choices)), "Service")
        return [(one["spec"].get("ipFamilyPolicy"), one["spec"].get("ipFamilies")) for one in services]

    admin = (None, None)
    assert families() == [("PreferDualStack", None), admin]
    assert families("type=LoadBalancer") == [(None, None), admin]
    asked = families("type=LoadBalancer", "ipFamilyPolicy=RequireDualStack", "ipFamilies={IPv6,IPv4}")
    assert asked == [("RequireDualStack", ["IPv6", "IPv4"]), admin]
    assert of_kind(sidecar(), "Service")[0]["spec"]["ipFamilyPolicy"] == "PreferDualStack"


@pytest.mark.parametrize("value, address", [("null", "[::]"), ("0.0.0.0", "0.0.0.0")])
def test_the_charts_address_has_a_default_and_a_change_restarts_the_pods(value, address):
    manifests = chart(f"--set=listenAddress={value}")
    config = yaml.safe_load(of_kind(manifests, "ConfigMap")[0]["data"]["config.yaml"])
    assert (config["listen"]["address"], config["admin"]["address"]) == (f"{address}:8443", f"{address}:9464")
    assert address in of_kind(manifests, "Deployment")[0]["spec"]["template"]["metadata"]["annotations"].values()


def test_the_charts_store_reaches_the_config():
    config = yaml.safe_load(of_kind(rendered("store"), "ConfigMap")[0]["data"]["config.yaml"])
    assert config["store"] == {"url": "redis://valkey:6379"}


def test_the_schema_accepts_each_example_and_refuses_a_misspelt_key():
    examples = [yaml.safe_load(path.read_text()) for path in (ROOT / "config").glob("*.yaml")]
    assert examples
    for example in examples:
        SCHEMA.validate(example)
        example["routes"][0]["pubic"] = True
        assert not SCHEMA.is_valid(example)


@pytest.mark.parametrize("name", ["ingress-nginx", "istio", "gateway-api"])
def test_an_ingress_manifest_calls_the_service_that_its_helm_options_make(name, tmp_path):
    text = (DEPLOY / f"ingress/kubernetes/{name}.yaml").read_text()
    options = next(line for line in text.splitlines() if "--set" in line).split()[1:]
    made = list(yaml.safe_load_all(run("helm", "template", "tenantgate", CHART, *options)))
    service, listen = (
        of_kind(made, "Service")[0],
        yaml.safe_load(of_kind(made, "ConfigMap")[0]["data"]["config.yaml"])["listen"],
    )
    (port,) = service["spec"]["ports"]
    assert (service["metadata"]["name"], listen["plaintext"]) == ("tenantgate", True) and str(port["port"]) in text
    assert (listen["decision_service"], port["name"]) == (
        ("nginx", "http") if "nginx" in name else ("envoy-grpc", "grpc")
    )
    for ingress in of_kind(list(yaml.safe_load_all(text)), "Ingress"):
        (tmp_path / "ingress.yaml").write_text(yaml.safe_dump(ingress))
        assert "passed for resource" in run("kubernetes-validate", "--strict", tmp_path / "ingress.yaml")


def test_ingress_nginx_removes_the_same_credentials_as_nginx():
    ingress = yaml.safe_load((DEPLOY / "ingress/kubernetes/ingress-nginx.yaml").read_text())
    snippet = ingress["metadata"]["annotations"]["nginx.ingress.kubernetes.io/configuration-snippet"]
    for name in ("Authorization", "X-Ms-Authorization-Auxiliary", "X-Api-Key"):
        line = f'proxy_set_header {name} "";'
        assert line in snippet.splitlines() and line in (DEPLOY / "ingress/nginx.conf").read_text()


def test_hadolint():
    assert run("hadolint", DEPLOY / "Dockerfile") == ""


def test_systemd_reads_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / "tenantgate.service"
    text = (DEPLOY / unit.name).read_text().replace("/usr/local/bin/tenantgate", BINARY)
    unit.write_text(text.replace("/bin/kill", shutil.which("true")))
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr
    assert "OK" in run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit).splitlines()[-1]
