"""100,000 API keys beside one, and a key beside a token."""

import contextlib
import hashlib
import secrets
from collections.abc import Iterator
from pathlib import Path

from features import Config, config
from turns import extra_cost

from lab.pki import TENANTS
from lab.process import Gateway
from load import PROXY_CORE, write_callers
from tenancy.stage import Stage, memory, speed
from tenancy.table import Row

MANY = 100_000


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def new_key() -> str:
    """As `tenantgate key new` makes it."""
    body = f"tg_{secrets.token_hex(32)}"
    return body + sha256(body)[:8]


def with_keys(stage: Stage, count: int) -> tuple[Config, Path]:
    """A config that takes so many keys, and callers who use them all."""
    keys, path = [new_key() for _ in range(count)], stage.folder / f"keys-{count}.yaml"
    rest = f"tenant: {TENANTS[0]}, scopes: [orders.read]"
    path.write_text("".join(f'partner-{n}: {{sha256: "{sha256(key)}", {rest}}}\n' for n, key in enumerate(keys)))
    route = {"auth": {"api_keys_file": path.name, "tenants": TENANTS[0]}}
    own = config(stage.backend_port, route)
    del own["issuers"]
    return own, stage.write_lines(f"x-api-key:{key}" for key in keys)


def api_keys(stage: Stage) -> Iterator[Row]:
    (of_one, one_key), (of_many, many_keys) = with_keys(stage, 1), with_keys(stage, MANY)
    one_token = write_callers(stage.folder / "one-token.txt", stage.signer, 1)
    with contextlib.ExitStack() as stack:
        cases = []
        for case, own, callers in (("One API key", of_one, one_key), (f"{MANY:,} API keys", of_many, many_keys)):
            gateway, seconds = stage.start(own)
            stack.enter_context(gateway)
            yield Row(case, "Start", f"{seconds:.2f} s")
            yield Row(case, "Requests", speed(gateway, callers, stage.effort.seconds))
            yield Row(case, "Memory", memory(gateway))
            cases.append((case, (gateway, callers)))
        token = stack.enter_context(Gateway(stage.folder, config(stage.backend_port), PROXY_CORE)), one_token
        usuals = {"a cached token's": token, "one key's": cases[0][1]}
        for (case, load), (whose, usual) in zip(cases, usuals.items(), strict=True):
            more, share = extra_cost(usual, load, stage.effort.turns)
            yield Row(case, f"Requests a CPU second as a share of {whose}", f"{share:.3f} ({more:+.1f} µs)")
