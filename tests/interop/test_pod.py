"""The sidecar's and the chart's pods as real processes: how they start, take their tenants, and end under load."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
import yaml

from lab.container import AS_PID_1, Container
from lab.manifests import DEPLOY, chart, of_kind, sidecar
from lab.pki import AUDIENCE, TENANTS, key_set
from lab.pod import Pod, project
from lab.process import BINARY, ROOT, fetch, free_port, usual_config, wait_until

# How long after a pod's deletion the Service still sends it new connections.
SERVICE_LAG = 2
OLD_KERNEL = [sys.executable, str(ROOT / "tests/lab/old_kernel.py")]


class Workload:
    """The manifests of one way to deploy, and a token that their config admits."""

    def __init__(self, name, site):
        self.site = site
        if name == "sidecar":
            self.manifests = sidecar()
            self.token = site.signer.token(aud="api://orders", iss=f"https://sts.windows.net/{TENANTS[0]}/")
        else:
            self.manifests = chart(f"--set-json=config={json.dumps(usual_config(0))}")
            self.token = site.signer.token()

    def start(self, wrapper=()):
        return Pod(self.manifests, self.site.folder, self.site.stack, wrapper)

    def status(self, pod, address):
        command = ["curl", "-sS", "--cacert", self.site.ca, "--resolve", f"localhost:{pod.port}:{address}"]
        command += ["-H", f"authorization: Bearer {self.token}", "-o", "/dev/null", "-w", "%{http_code}"]
        return subprocess.run([*command, f"https://localhost:{pod.port}"], capture_output=True, text=True).stdout


@pytest.fixture(params=["sidecar", "chart"])
def workload(request, site):
    return Workload(request.param, site)


def has_closed(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def replace_a_pod(workload):
    """How often each client saw each outcome, then the old pod and the new."""
    old, new = workload.start(), workload.start()
    command = ["node", ROOT / "tests/interop/pod/clients.js", workload.site.ca, workload.token]
    clients = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    workload.site.stack.callback(clients.kill)

    def order(**what):
        print(json.dumps(what), file=clients.stdin, flush=True)
        assert clients.stdout.readline() == "done\n"

    # The slow requests outlast the listeners of both the application and the gateway.
    order(endpoint=old.port, start=True, wake=True, slow=10)
    with ThreadPoolExecutor() as threads:
        deletion = threads.submit(old.delete)
        time.sleep(SERVICE_LAG)
        order(endpoint=new.port)
        wait_until(lambda: has_closed(old.application.port if old.is_sidecar else old.port), "the listener to close")
        # Not at the very moment when the chart's gateway closes resting connections, which no server can make safe.
        time.sleep(0.5)
        order(wake=True)
        deletion.result()
    outcomes = json.loads(clients.communicate(timeout=60)[0])
    print(outcomes)
    return outcomes, old, new


def test_a_pod_ends_under_kept_alive_load_and_no_request_is_lost(workload):
    outcomes, *pods = replace_a_pod(workload)
    old, new = (f"served by {pod.application.port}" for pod in pods)
    for protocol in ("HTTP/1.1", "HTTP/2"):
        assert outcomes[f"busy {protocol}"].keys() == {old, new}
        assert outcomes[f"resting {protocol}"] == {old: 1, new: 1}
        assert outcomes[f"slow {protocol}"] == {old: 2}
    processed = sum(pod.application.log.read_text().count("request\n") for pod in pods)
    assert processed == sum(sum(counts.values()) for counts in outcomes.values())


def test_without_its_hook_the_sidecar_loses_requests(site):
    workload = Workload("sidecar", site)
    of_kind(workload.manifests, "Deployment")[0]["spec"]["template"]["spec"]["initContainers"][0].pop("lifecycle")
    outcomes, _, _ = replace_a_pod(workload)
    assert all("status 502" in outcomes[f"busy {protocol}"] for protocol in ("HTTP/1.1", "HTTP/2"))


def test_a_pod_serves_clients_and_probes_of_both_families(workload):
    pod = workload.start()
    for address in ("127.0.0.1", "[::1]"):
        assert workload.status(pod, address) == "200"
        assert fetch(f"http://{address}:{pod.admin_port}/readyz") == "ready\n"


def test_a_pod_starts_and_drains_on_a_kernel_without_ipv6_or_pidfds(workload):
    pod = workload.start(OLD_KERNEL)
    assert [workload.status(pod, address) for address in ("127.0.0.1", "[::1]")] == ["200", "000"]
    assert pod.gateway.execute([*OLD_KERNEL, BINARY, "drain", "--pid", "1"]).returncode == 0
    wait_until(lambda: "SIGUSR1" in pod.gateway.log.read_text(), "the drain")


class Customers:
    """A pod of the sidecar or of the chart's example, with a route for tenants that have their own issuers."""

    def __init__(self, name, site):
        self.site = site
        self.manifests = sidecar() if name == "sidecar" else chart("-f", DEPLOY / "helm/example-values.yaml")
        files = of_kind(self.manifests, "ConfigMap")[0]["data"]
        config = yaml.safe_load(files["config.yaml"])
        auth = {"tenant_issuers": True, "audiences": AUDIENCE, "tenants": "{tenant}"}
        config["routes"].insert(0, {"path": "/t/{tenant}", "upstream": next(iter(config["upstreams"])), "auth": auth})
        files["config.yaml"] = yaml.safe_dump(config)

    def entry(self, tenant, keys="{}.json", **more):
        issuer = {"iss": f"https://{tenant}.example", "keys_file": keys.format(tenant)}
        entry = yaml.safe_dump({tenant: {"issuer": issuer} | more})
        return {f"{tenant}.yaml": entry, issuer["keys_file"]: key_set(self.site.signer.jwk())}

    def start(self, files):
        self.pod = Pod(self.manifests, self.site.folder, self.site.stack, tenants=files)

    def outcome(self, tenant):
        headers = {"authorization": f"Bearer {self.site.signer.token(iss=f'https://{tenant}.example')}"}
        reply = requests.get(f"https://localhost:{self.pod.port}/t/{tenant}", headers=headers, verify=self.site.ca)
        return reply.headers.get("x-tenantgate-error", reply.status_code)

    def swap(self, files, **outcomes):
        project(self.pod.folders["tenants"], files)
        wait_until(lambda: {one: self.outcome(one) for one in outcomes} == outcomes, str(outcomes), 10)

    def admin(self, path):
        return fetch(f"http://127.0.0.1:{self.pod.admin_port}{path}")

    def at_fault(self):
        return [fault["tenant"] for fault in json.loads(self.admin("/status"))["faults"]]


@pytest.fixture(params=["sidecar", "chart"])
def customers(request, site):
    return Customers(request.param, site)


# A projected volume's items can lie in folders.
@pytest.mark.parametrize("keys", ["{}.json", "keys/{}.json"], ids=["flat", "nested"])
def test_a_pod_starts_with_no_tenants_and_swaps_add_suspend_and_remove_them(customers, keys):
    acme, globex = customers.entry("acme", keys), customers.entry("globex", keys)
    customers.start({})
    unknown = customers.outcome("acme")
    assert unknown != 200
    customers.swap(acme, acme=200, globex=unknown)
    customers.swap(customers.entry("acme", keys, suspended=True) | globex, acme="tenant_suspended", globex=200)
    customers.swap(acme, acme=200, globex=unknown)
    customers.swap({}, acme=unknown)
    wait_until(lambda: customers.at_fault() == [], "no fault", 10)


def test_swaps_for_other_tenants_refuse_no_request(customers):
    acme = customers.entry("acme")
    customers.start(acme)
    with ThreadPoolExecutor() as threads:
        others = [f"other{number}" for number in range(4)]
        swaps = threads.submit(lambda: [customers.swap(acme | customers.entry(one), **{one: 200}) for one in others])
        while not swaps.done():
            assert customers.outcome("acme") == 200
        swaps.result()


@pytest.mark.parametrize("text", ["globex: {suspnded: true}\n", "globex: {\n"], ids=["entry", "file"])
def test_a_faulty_tenant_stops_no_pod(customers, text):
    acme, globex, faulty = customers.entry("acme"), customers.entry("globex"), {"globex.yaml": text}
    customers.start(acme | faulty)
    assert customers.outcome("acme") == 200 and customers.outcome("globex") != 200
    assert 'tenantgate_tenants{state="faulty"} 1\n' in customers.admin("/metrics")
    customers.swap(acme | globex, acme=200, globex=200)
    customers.swap(acme | globex | faulty | customers.entry("initech"), acme=200, globex=200, initech=200)
    wait_until(lambda: 'tenantgate_tenants{state="faulty"} 1\n' in customers.admin("/metrics"), "the fault", 10)
    assert customers.admin("/readyz") == "ready\n"


def test_a_particular_ipv6_address_is_never_swapped_for_another(site):
    config = site.config | {"listen": {"address": "[::1]:0", "plaintext": True}, "admin": {"address": "127.0.0.1:0"}}
    (site.folder / "config.json").write_text(json.dumps(config))
    command = [*OLD_KERNEL, BINARY, "serve", "--config", site.folder / "config.json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and "cannot listen on [::1]:0" in done.stderr


@pytest.mark.parametrize("setting", ["bindv6only", "conf/all/disable_ipv6"])
def test_no_sysctl_keeps_ipv4_clients_out(site, setting):
    config = site.config | {"listen": {"address": "[::]:8443", "plaintext": True}, "admin": {"address": "[::]:9464"}}
    (site.folder / "config.json").write_text(json.dumps(config))
    script = f"""ip link set lo up; echo 1 > /proc/sys/net/ipv6/{setting}; "$0" serve --config config.json &
        curl -sS --retry 30 --retry-delay 1 --retry-connrefused http://127.0.0.1:9464/healthz"""
    command = [*AS_PID_1, "--net", "sh", "-ec", script, BINARY]
    assert subprocess.check_output(command, cwd=site.folder, timeout=60) == b"ok\n"


def test_with_shared_process_ids_only_this_containers_gateway_is_signalled(site):
    ports = [free_port(), free_port()]
    for name, port in zip(("own", "other"), ports, strict=True):
        listeners = {"listen": {"address": "127.0.0.1:0", "plaintext": True}, "admin": {"address": f"127.0.0.1:{port}"}}
        (site.folder / name).write_text(json.dumps(site.config | listeners))
    # Pid 1 stands for the pause container, and the second mount namespace for another container.
    script = '"$0" serve --config "$1/own" & unshare --mount "$0" serve --config "$1/other" & exec sleep 600'
    pod = site.stack.enter_context(Container(["sh", "-c", script, BINARY, site.folder], ports[0], site.folder / "log"))
    wait_until(lambda: all(fetch(f"http://127.0.0.1:{port}/readyz") for port in ports), "both gateways")

    refused = pod.execute([BINARY, "drain", "--pid", "1"])
    assert refused.returncode == 1 and "--this-container" in refused.stderr
    assert pod.execute([BINARY, "drain", "--this-container"]).returncode == 0
    wait_until(lambda: "SIGUSR1" in pod.log.read_text(), "the drain")
    with pytest.raises(OSError, match="503"):
        fetch(f"http://127.0.0.1:{ports[0]}/readyz")
    assert fetch(f"http://127.0.0.1:{ports[1]}/readyz") == "ready\n"

    twin = f'"$0" serve --config {site.folder}/twin >/dev/null 2>{site.folder}/twin.log &'
    listeners["admin"]["address"] = "127.0.0.1:0"
    (site.folder / "twin").write_text(json.dumps(site.config | listeners))
    pod.execute(["sh", "-c", twin, BINARY])
    wait_until(lambda: "listening" in (site.folder / "twin.log").read_text(), "a second gateway in the container")
    refused = pod.execute([BINARY, "drain", "--this-container"])
    assert refused.returncode == 1 and "has 2 gateways" in refused.stderr


def test_as_pid_1_a_sigterm_during_start_up_is_not_lost(site):
    owners = "".join(f"resource-{place}: {TENANTS[0]}\n" for place in range(20_000))
    (site.folder / "owners.yaml").write_text(owners)
    listen = {"address": "127.0.0.1:0", "plaintext": True, "drain": {"min": "0s"}}
    config = site.config | {"listen": listen, "admin": {"address": "127.0.0.1:0"}, "owners_file": "owners.yaml"}
    (site.folder / "config.json").write_text(json.dumps(config))
    runtime = subprocess.Popen([*AS_PID_1, BINARY, "serve", "--config", site.folder / "config.json"])
    site.stack.callback(runtime.kill)

    def child():
        return Path(f"/proc/{runtime.pid}/task/{runtime.pid}/children").read_text().strip()

    def is_parsing():
        return child() and int(Path(f"/proc/{child()}/io").read_text().split()[1]) >= len(owners)

    wait_until(is_parsing, "the large file to be read")
    os.kill(int(child()), signal.SIGTERM)
    assert runtime.wait(60) == 0
