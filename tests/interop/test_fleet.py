"""Several replicas, a real redis-server, and nginx processes as backends."""

import collections
import contextlib
import http.client
import signal
import ssl
import threading
import time

import pytest
import requests
import yaml
from azure.mgmt.resource.resources import ResourceManagementClient
from test_azure import MACHINE, Credential
from test_oauth import node, provider  # noqa: F401

from lab.ingress import FILES
from lab.peers import nginx
from lab.pki import AUDIENCE, TENANTS
from lab.process import ROOT, Gateway, free_port, wait_until
from lab.store import Redis

NOISY, QUIET = TENANTS[:2]
RATE = 50


def limit(site, store, rate, timeout="2s", **more):
    """The usual timeout is long, so that a busy test machine is not taken for a store that hangs."""
    site.config |= {"rate_limits": {"own": {"by": "tenant", "rate": rate}}}
    site.config["store"] = {"url": store.url, "timeout": timeout} | more
    site.route["rate_limits"] = "own"
    site.route["auth"]["tenants"] = "*"


def start_replicas(site, count):
    replicas = [site.stack.enter_context(Gateway(site.folder, site.config)) for _ in range(count)]
    await_store(replicas, is_up=True)
    return replicas


def await_store(replicas, is_up):
    wait_until(lambda: all(replica.metric("store_up") == is_up for replica in replicas), "the store's state")


def statuses(site, replicas, tenant=NOISY):
    headers = {"authorization": f"Bearer {site.signer.token(tenant)}"}
    return [requests.get(replica.url, headers=headers, verify=site.ca).status_code for replica in replicas]


def start_backends(site):
    def start(port):
        http = f"""server {{ listen 127.0.0.1:{port}; access_log {site.folder}/{port}.access;
            location /healthz {{ access_log off; if (-f {site.folder}/{port}.draining) {{ return 503; }} return 200; }}
            location / {{ return 200; }} }}"""
        return site.stack.enter_context(nginx(site.folder, port, http, None))

    backends = [start(free_port()) for _ in range(3)]
    site.config["upstreams"]["api"]["url"] = [f"http://127.0.0.1:{backend.port}" for backend in backends]
    return backends


def served(site, backend):
    return len((site.folder / f"{backend.port}.access").read_text().splitlines())


@contextlib.contextmanager
def calling(site, replicas, tenant, method, pause):
    """One caller on each of `replicas`. Yields the count of each status."""
    counts, lock, stop = collections.Counter(), threading.Lock(), threading.Event()
    headers = {"authorization": f"Bearer {site.signer.token(tenant)}"}

    def call(port):
        client = http.client.HTTPSConnection("localhost", port, context=ssl.create_default_context(cafile=site.ca))
        while not stop.wait(pause):
            try:
                client.request(method, "/", headers=headers)
                (reply := client.getresponse()).read()
                status = reply.status
            except (OSError, http.client.HTTPException) as error:
                status = repr(error)
            with lock:
                counts[status] += 1

    callers = [threading.Thread(target=call, args=[replica.port]) for replica in replicas]
    for caller in callers:
        caller.start()
    try:
        yield counts
    finally:
        stop.set()
        for caller in callers:
            caller.join()


def test_a_noisy_tenant_is_held_and_a_quiet_one_loses_nothing_through_a_restart_and_a_drain(site):
    store, backends = site.stack.enter_context(Redis(site.folder)), start_backends(site)
    limit(site, store, f"{RATE}/s")
    site.config["upstreams"]["api"]["health"] = {"path": "/healthz", "interval": "200ms"}
    replicas = start_replicas(site, 3)

    def share_of_quota(replicas_limiting, work):
        began, before = time.monotonic(), noisy[200]
        work()
        return (noisy[200] - before) / (RATE * replicas_limiting * (time.monotonic() - began))

    def drain():
        (site.folder / f"{backends[0].port}.draining").touch()
        wait_until(lambda: all(one.metric("upstream_healthy_addresses") == 2 for one in replicas), "the drain")
        time.sleep(0.5)
        backends[0].stop()
        time.sleep(4)

    with (
        calling(site, replicas, QUIET, "POST", 0.15) as quiet,
        calling(site, replicas * 2, NOISY, "GET", 0.005) as noisy,
    ):
        wait_until(lambda: noisy[429], "the burst to be used")
        assert share_of_quota(1, lambda: time.sleep(5)) == pytest.approx(1, abs=0.05)
        store.stop()
        await_store(replicas, is_up=False)
        assert share_of_quota(3, lambda: time.sleep(3)) < 1.1
        site.stack.enter_context(Redis(site.folder, port=store.port))
        await_store(replicas, is_up=True)
        assert share_of_quota(1, drain) == pytest.approx(1, abs=0.05)
    assert (set(quiet), set(noisy)) == ({200}, {200, 429})
    assert sum(served(site, backend) for backend in backends) == quiet[200] + noisy[200]
    assert all(served(site, backend) for backend in backends)


def test_killing_one_of_three_backends_fails_no_read_and_only_writes_that_were_on_their_way(site):
    backends, callers = start_backends(site), [site.start()] * 4
    with calling(site, callers, NOISY, "GET", 0) as reads, calling(site, callers, NOISY, "POST", 0) as writes:
        wait_until(lambda: served(site, backends[0]) > 200, "load")
        backends[0].stop()
        before = writes[200]
        wait_until(lambda: writes[200] > before + 300, "more load")
    assert set(reads) == {200} and writes.total() - writes[200] <= len(callers)
    assert site.gateway.metric("upstream_healthy_addresses") == 2


def test_sharing_outlasts_lost_scripts_and_a_restart_gives_no_second_burst(site):
    store = site.stack.enter_context(Redis(site.folder))
    limit(site, store, "4/h")
    one, other = replicas = start_replicas(site, 2)
    assert statuses(site, replicas) == [200, 200]
    store.ask("SCRIPT", "FLUSH")
    assert statuses(site, [one]) == [200]
    assert all(0 < int(store.ask("TTL", key)) <= 2701 for key in store.ask("KEYS", "tenantgate:rate:*").split())
    store.stop()
    await_store(replicas, is_up=False)
    site.stack.enter_context(Redis(site.folder, port=store.port))
    await_store(replicas, is_up=True)
    assert statuses(site, [one, other, one]) == [200, 429, 429]
    assert (len(site.backend.seen), one.metric("store_calls_total", result="error")) == (4, 0)


def test_tokens_that_were_spent_without_the_store_stay_spent(site):
    store = site.stack.enter_context(Redis(site.folder))
    limit(site, store, "10/h")
    one, other = replicas = start_replicas(site, 2)
    assert statuses(site, [one]) == [200]
    store.ask("CONFIG", "SET", "maxmemory", "1")
    assert statuses(site, [one] * 7) == [200] * 7
    await_store(replicas, is_up=False)
    store.ask("CONFIG", "SET", "maxmemory", "0")
    await_store(replicas, is_up=True)
    assert statuses(site, [one, other, other, one]) == [200, 200, 429, 429]


@pytest.mark.parametrize("right", ["get", "set", "time"])
def test_a_user_who_lacks_a_right_sees_the_store_as_down(site, right):
    user = ["--user", "gate", "on", ">word", "~*", "+@all", f"-{right}"]
    store = site.stack.enter_context(Redis(site.folder, *user))
    limit(site, store, "1/h", url=f"redis://gate@127.0.0.1:{store.port}", password_file="password")
    (site.folder / "password").write_text("word")
    gateway = site.start()
    wait_until(lambda: "the store is down" in gateway.log.read_text(), "a warning")
    assert gateway.metric("store_up") == 0


@pytest.mark.parametrize("fault", ["hangs", "is read-only", "is full"])
def test_a_replica_limits_by_itself_while_the_store_fails_and_shares_again_after(site, fault):
    store = site.stack.enter_context(Redis(site.folder))
    limit(site, store, "5/h", timeout="300ms")
    one, other = replicas = start_replicas(site, 2)
    begin, end = {
        "hangs": [lambda: store.child.send_signal(signal.SIGSTOP), lambda: store.child.send_signal(signal.SIGCONT)],
        "is read-only": [
            lambda: store.ask("REPLICAOF", "127.0.0.1", str(free_port())),
            lambda: store.ask("REPLICAOF", "NO", "ONE"),
        ],
        "is full": [
            lambda: store.ask("CONFIG", "SET", "maxmemory", "1"),
            lambda: store.ask("CONFIG", "SET", "maxmemory", "0"),
        ],
    }[fault]
    begin()
    assert statuses(site, [one] * 6) == [200] * 5 + [429]
    await_store(replicas, is_up=False)
    end()
    await_store(replicas, is_up=True)
    assert statuses(site, [one, other] * 3, QUIET) == [200] * 5 + [429]


def test_tls_a_user_a_database_and_a_password_that_reloads(site):
    port, files = free_port(), {"cert": "cert.pem", "key": "key.pem"}
    tls = ["--tls-port", str(port), "--tls-auth-clients", "no"]
    tls += [word for kind, name in files.items() for word in (f"--tls-{kind}-file", str(site.folder / name))]
    rights = ["~tenantgate:*", "+select", "+eval", "+evalsha", "+time", "+get", "+set"]
    store = site.stack.enter_context(Redis(site.folder, *tls, "--user", "gate", "on", ">p@ss:/word", *rights))
    limit(site, store, "1/h", url=f"rediss://gate@localhost:{port}/3", ca_file=site.ca, password_file="password")
    (site.folder / "password").write_text("mistaken\n")
    gateway = site.start()
    wait_until(lambda: "the store is down" in gateway.log.read_text(), "a warning")
    assert "mistaken" not in gateway.log.read_text()
    (site.folder / "password").write_text("p@ss:/word\r\n")
    await_store([gateway], is_up=True)
    assert statuses(site, [gateway]) == [200] and store.ask("-n", "3", "KEYS", "tenantgate:rate:*")


def test_a_proof_is_good_once_on_all_replicas_and_on_none_while_the_store_is_down(site, provider):  # noqa: F811
    store = site.stack.enter_context(Redis(site.folder))
    site.config["store"] = {"url": store.url, "timeout": "2s"}
    site.route["auth"]["dpop"] = "required"
    one, second, third = start_replicas(site, 3)
    (call,) = node("dpop-client.js", provider.iss, AUDIENCE, one.url)

    def replay(other):
        return requests.get(other.url, headers=call["headers"] | {"host": f"localhost:{one.port}"}, verify=site.ca)

    assert call["status"] == 200 and "used before" in replay(second).text
    store.stop()
    assert (replay(third).headers["x-tenantgate-error"], len(site.backend.seen)) == ("overloaded", 1)


@pytest.mark.parametrize("door", [None, *FILES])
def test_azures_client_waits_for_retry_after_and_succeeds(site, door):
    example = yaml.safe_load((ROOT / "config/03-arm-control-plane.yaml").read_text())
    site.config["rate_limits"] = example["rate_limits"]
    site.config["rate_limits"]["reads"] |= {"rate": "20/m", "burst": 1}
    site.route |= {key: example["routes"][0][key] for key in ("path", "errors", "rate_limits")}
    site.backend.reply, replies = {"id": MACHINE, "name": "vm"}, []
    options = {"credential_scopes": [f"{AUDIENCE}/.default"], "connection_verify": site.ca}
    options["raw_response_hook"] = lambda reply: replies.append(reply.http_response)
    url = f"https://localhost:{site.start_behind(door)}"
    client = ResourceManagementClient(Credential(site, NOISY, sub="one"), "s1", url, **options)
    assert [client.resources.get_by_id(MACHINE, api_version="2024-07-01").name for _ in range(2)] == ["vm"] * 2
    assert ([reply.status_code for reply in replies], len(site.backend.seen)) == ([200, 429, 200], 2)
    assert '"reads";r=0' in replies[1].headers["ratelimit"]
    if door not in ("traefik", "caddy"):
        assert '"global-reads";r=3749' in replies[0].headers["ratelimit"]
    if door in (None, "envoy", "envoy-grpc"):
        assert replies[0].headers["x-ms-ratelimit-remaining-subscription-global-reads"] == "3749"
