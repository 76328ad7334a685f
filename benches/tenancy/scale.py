"""What 10,000 tenants cost in requests, beside one issuer and beside Envoy."""

from collections.abc import Iterator

from features import config
from turns import extra_cost

from lab.peers import envoy, envoy_config, envoy_extension
from lab.pki import AUDIENCE
from lab.process import Gateway, Process, free_port
from load import PROXY_CORE, wrk
from tenancy.stage import ACTIVE, ALL, COUNT, Entries, Stage, iss, memory, speed, tenant_id, url, warm
from tenancy.table import Row

LEAST_SHARE = 0.85


def against_one_issuer(stage: Stage) -> Iterator[Row]:
    one = config(stage.backend_port, issuers={"test": {"iss": iss(0), "keys_file": "keys.json"}})
    del one["routes"][0]["auth"]["tenants"]
    with Gateway(stage.folder, one, PROXY_CORE) as usual:
        for in_one_file in (True, False):
            entries = Entries(stage, in_one_file)
            with Gateway(stage.folder, entries.config, PROXY_CORE) as gateway:
                for active in (ACTIVE, ALL):
                    alike = stage.write_lines(stage.token(number, 0) for number in active)
                    loads = (usual, alike), (gateway, stage.tokens(active))
                    for load in loads:
                        warm(*load)
                    more, share = extra_cost(*loads, stage.effort.turns)
                    measure = f"Requests a CPU second as a share of one issuer's, {len(active):,} active"
                    figure = f"{share:.3f} ({more:+.1f} µs)"
                    yield Row(entries.title, measure, figure, f"at least {LEAST_SHARE}", share >= LEAST_SHARE)
                yield Row(entries.title, f"Memory, {COUNT:,} active", memory(gateway))


def host(number: int) -> str:
    return f"{tenant_id(number)}.example"


def envoy_with_all(stage: Stage) -> Process:
    """For its best speed, the host picks the provider. Rules and `requires_any` would be tried one by one."""
    keys = {"filename": str(stage.folder / "keys.json")}
    common = {"audiences": [AUDIENCE], "local_jwks": keys, "jwt_cache_config": {"jwt_cache_size": 100}}
    jwt = envoy_extension(
        "jwt",
        "filters.http.jwt_authn.v3.JwtAuthentication",
        providers={host(number): common | {"issuer": iss(number)} for number in ALL},
        requirement_map={host(number): {"provider_name": host(number)} for number in ALL},
    )
    kind = "filters.http.jwt_authn.v3.PerRouteConfig"
    hosts = {name: [envoy_extension("jwt", kind, requirement_name=name)] for name in map(host, ALL)}
    port = free_port()
    return envoy(envoy_config(stage.folder, port, stage.backend_port, [jwt], hosts), port, PROXY_CORE)


def against_envoy(stage: Stage) -> Iterator[Row]:
    callers = stage.write_lines(f"Host:{host(number)} {stage.token(number, number)}" for number in ACTIVE)
    entries = Entries(stage, True)
    with Gateway(stage.folder, entries.config, PROXY_CORE) as ours, envoy_with_all(stage) as theirs:
        # A requirement that Envoy did not apply would let another tenant's token in.
        wrk(url(theirs), stage.write_lines([f"Host:{host(0)} {stage.token(1, 1)}"]), 1, ["-c1"]).require(401, "Envoy")
        for case, proxy in ((entries.title, ours), (f"Envoy, {COUNT:,} providers", theirs)):
            warm(proxy, callers)
            yield Row(case, f"Requests, {len(ACTIVE)} active", speed(proxy, callers, stage.effort.seconds))
            yield Row(case, f"Memory, {len(ACTIVE)} active", memory(proxy))
