"""Each kind of greedy caller, and a quiet tenant that needs the same shared thing."""

import functools
import json
from collections.abc import Callable
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.asymmetric import rsa
from memory import sidecar

from comparison.proxies import ENVOY, NGINX
from lab.pki import ISS, private_pem
from sharing import credentials, greedy
from sharing.quiet import RATE, Quiet
from sharing.request import Request, bearer, json_post
from sharing.stage import GREEDY, PLAIN_PATH, PUBLIC_PATH, QUIET, Config, Stage

INSPECTED: Config = {"linked": {"anywhere": True}}
OWNERS = {"quiet": QUIET, "greedy": GREEDY}
NO_TOKEN = "x-greedy:yes\n"
REQUESTS_FOR_A_NEW_TOKEN = 5
REALMS = 50


@dataclass
class Cast:
    config: Config
    quiet: Quiet
    greedy: greedy.Greedy
    # These requests go first, each with the status that it must get.
    preparation: list[tuple[Request, int]] = field(default_factory=list)


@dataclass
class Scenario:
    key: str
    title: str
    cast: Callable[[Stage], Cast]
    peers: tuple[str, ...] = ()


def plain(stage: Stage, protocol: str = "http/1.1") -> Quiet:
    return Quiet([Request(bearer(stage.signer.token(QUIET)))] * stage.supply, protocol)


def small_bodies(stage: Stage) -> Quiet:
    body = json.dumps({"id": "/subscriptions/quiet/disks/a", "note": "a" * 2000}).encode()
    return Quiet([json_post(stage.signer.token(QUIET), body)] * stage.supply)


def new_tokens(stage: Stage, make: Callable[[], Request]) -> Quiet:
    each = (make() for _ in range(stage.supply // REQUESTS_FOR_A_NEW_TOKEN))
    return Quiet([request for request in each for _ in range(REQUESTS_FOR_A_NEW_TOKEN)])


def spend_the_limit(stage: Stage) -> list[tuple[Request, int]]:
    request = Request(bearer(stage.signer.token(GREEDY)), PLAIN_PATH)
    return [(request, 200)] * stage.supply + [(request, 429)]


def no_window(stage: Stage) -> Cast:
    return Cast(stage.config(), plain(stage, "h2"), greedy.streams([Request()], 70))


def no_window_in_the_sidecar(stage: Stage) -> Cast:
    return Cast(stage.config(limits=sidecar()[0]), plain(stage, "h2"), greedy.streams([Request()], 4))


def stalled_streams(stage: Stage) -> Cast:
    """With the default limits, this would take 10,000 connections to the backend and several GiB."""
    download = Request(bearer(stage.signer.token(GREEDY)), "/download")
    return Cast(stage.config(limits=sidecar()[0]), plain(stage, "h2"), greedy.streams([download], 4))


def public_puts(stage: Stage) -> Cast:
    put = Request(path=PUBLIC_PATH, method="PUT", body=bytes(64 << 10))
    return Cast(stage.config(INSPECTED, owners=OWNERS), small_bodies(stage), greedy.unfinished(put, 1080))


def unfinished_bodies(stage: Stage) -> Cast:
    post = json_post(stage.signer.token(GREEDY), b" " * (4 << 20))
    config = stage.config(INSPECTED, is_limited=True, owners=OWNERS)
    return Cast(config, small_bodies(stage), greedy.unfinished(post, 16), spend_the_limit(stage))


def proofs(stage: Stage) -> Cast:
    """A few seconds cannot fill the default `limits.proofs`. This one has room for four quiet tenants."""
    config = stage.config({"dpop": "required"}, is_limited=True, limits={"proofs": 4 * RATE * (stage.seconds + 1)})
    flood = greedy.streams(credentials.with_proofs(stage.signer, GREEDY, 2000 * stage.seconds), 4, 2000)
    return Cast(
        config, Quiet(credentials.with_proofs(stage.signer, QUIET, stage.supply)), flood, spend_the_limit(stage)
    )


def costly_bodies(stage: Stage, is_spent: bool) -> Cast:
    """The text is the costliest that benches/decision.rs knows."""
    text = "https://h\\h/a/b/c/.." + "/.;\\%25252e" * (4_000_000 // 12) + "/subscriptions?%252525"
    flood = greedy.repeated(json_post(stage.signer.token(GREEDY), json.dumps(text).encode()), 8)
    config = stage.config(INSPECTED, is_limited=True, owners=OWNERS)
    return Cast(config, small_bodies(stage), flood, spend_the_limit(stage) if is_spent else [])


def opaque_tokens(stage: Stage, kind: str, rate: int) -> Cast:
    """The issuer takes 20 ms, so 16 calls in flight manage at most 800 a second."""
    secret = str(stage.write("secret", "secret"))
    client = {"url": f"{stage.issuer_url}/introspect", "client_id": "gate", "client_secret_file": secret}
    config = stage.config(issuers={"test": {"iss": ISS, "introspection": client}})
    flood = greedy.streams([credentials.opaque(kind) for _ in range(rate * stage.seconds)], 4, rate)
    return Cast(config, new_tokens(stage, lambda: credentials.opaque("quiet")), flood)


def forged_key_ids(stage: Stage) -> Cast:
    """The quiet realm's key changes after 0.8 s. The short cooldown allows that fetch, and keeps the flood fetching."""
    issuer = {"iss": ISS, "jwks_uri": f"{stage.issuer_url}/{{tenantid}}/keys", "refetch_cooldown": "500ms"}
    tokens = [stage.signer.token(f"realm-{number}") for number in range(REALMS)]
    forged = [credentials.with_invented_key_id(tokens[place % REALMS]) for place in range(300 * stage.seconds)]
    old, new = (Request(bearer(signer.token(QUIET))) for signer in (stage.signer, stage.next_signer))
    quiet = Quiet([old] * (RATE * 4 // 5) + [new] * stage.supply)
    known = [(Request(bearer(token)), 200) for token in tokens]
    return Cast(stage.config(issuers={"test": issuer}), quiet, greedy.streams(forged, 4, 300), known)


def bad_encryption(stage: Stage) -> Cast:
    """With a key of 3,072 bits, a cheap client can ask for more than one core decrypts."""
    key, token = rsa.generate_private_key(65537, 3072), stage.signer.token(QUIET)
    config = stage.config(decryption_keys=[{"key": str(stage.write("decryption.pem", private_pem(key)))}])
    public = key.public_key()
    bad = [credentials.encrypted(token, public, is_sound=False) for _ in range(1500 * stage.seconds)]
    return Cast(config, new_tokens(stage, lambda: credentials.encrypted(token, public)), greedy.streams(bad, 4, 1500))


def bad_signatures(stage: Stage, protocol: str) -> Cast:
    forged = stage.write("forged.txt", credentials.with_bad_signature(stage.signer, GREEDY))
    flood = greedy.h2load(forged, 16) if protocol == "h2" else greedy.wrk(forged, 512)
    quiet = new_tokens(stage, lambda: Request(bearer(stage.signer.token(QUIET))))
    return Cast(stage.config(), Quiet(quiet.requests, protocol), flood)


def long_paths(stage: Stage) -> Cast:
    """Each has as many segments as may hold escapes, and several readings."""
    path = ("/" + "a%2561" * 38) * 250 + "//b;c%2Fd"
    return Cast(stage.config(), plain(stage), greedy.wrk(stage.write("nobody.txt", NO_TOKEN), 64, path))


def logged_refusals(stage: Stage) -> Cast:
    flood = greedy.wrk(stage.write("nobody.txt", NO_TOKEN), 64, "/" + "a" * 500)
    return Cast(stage.config(log={"access": "all"}), plain(stage), flood)


BOTH, given = (NGINX, ENVOY), functools.partial
SCENARIOS = [
    Scenario("window", "70 HTTP/2 connections with no window and no token", no_window, BOTH),
    Scenario("window-sidecar", "4 of those, with the sidecar's limits", no_window_in_the_sidecar, BOTH),
    Scenario("stall", "A tenant stalls every stream, with the sidecar's limits", stalled_streams, BOTH),
    Scenario("puts", "1,080 unfinished PUTs on a public route", public_puts, BOTH),
    Scenario("bodies", "A tenant at 429 leaves 16 bodies of 4 MiB unfinished", unfinished_bodies),
    Scenario("proofs", "A tenant at 429 sends 2,000 fresh DPoP proofs a second", proofs),
    Scenario("linked-429", "A tenant at 429 sends 4 MB `linked.anywhere` bodies", given(costly_bodies, is_spent=True)),
    Scenario("linked", "The same, within its limit", given(costly_bodies, is_spent=False)),
    Scenario("invented", "800 invented opaque tokens a second", given(opaque_tokens, kind="invented", rate=800)),
    Scenario(
        "opaque", "Valid opaque tokens at twice the issuer's rate", given(opaque_tokens, kind="greedy", rate=1600)
    ),
    Scenario("key-ids", "300 forged key ids a second over 50 realms", forged_key_ids),
    Scenario("jwe", "1,500 bad JWEs a second", bad_encryption),
    Scenario("signatures", "Bad signatures on 512 connections", given(bad_signatures, protocol="http/1.1"), BOTH),
    Scenario("signatures-h2", "Bad signatures on 3,200 HTTP/2 streams", given(bad_signatures, protocol="h2"), BOTH),
    Scenario("paths", "Paths of 57 KB on 64 connections", long_paths, BOTH),
    Scenario("log", "A flood of logged refusals", logged_refusals, BOTH),
]
