"""Times `tenantgate check` on many routes with `rewrite`, and on many issuers.

It fails if an entry of the large config takes over 1.25 times as long as one of the small.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lab.pki import AUDIENCE, Authority, Signer, key_set
from lab.process import BINARY, usual_config

Config = dict[str, Any]
MOST_GROWTH = 1.25
# Nothing is served, so nothing needs to listen there.
BACKEND_PORT = 8080


def rewrites(count: int) -> Config:
    config = usual_config(BACKEND_PORT)
    (route,) = config["routes"]
    each = ({"name": f"r{n}", "path": f"/outer-{n}/{{id}}", "rewrite": f"/inner-{n}/{{id}}"} for n in range(count))
    return config | {"routes": [route | own for own in each]}


def issuers(count: int) -> Config:
    """One route takes them all, so the gateway must make sure that no two can match one `iss`."""
    each = {f"i{n}": {"iss": f"https://id-{n}.example.com", "keys_file": "keys.json"} for n in range(count)}
    route = {"upstream": "api", "auth": {"audiences": AUDIENCE, "issuers": list(each)}}
    return usual_config(BACKEND_PORT) | {"issuers": each, "routes": [route]}


SHAPES: dict[str, tuple[str, Callable[[int], Config], int, int]] = {
    "rewrites": ("Routes with `rewrite`", rewrites, 1000, 8000),
    "issuers": ("Issuers", issuers, 1000, 10_000),
}


def seconds(folder: Path, config: Config, rounds: int) -> float:
    """The fastest round counts, since noise only ever adds time."""
    path, times = folder / "config.json", []
    path.write_text(json.dumps(config | {"listen": {"tls": {"cert": "cert.pem", "key": "key.pem"}}}) + "\n")
    for _ in range(rounds):
        start = time.monotonic()
        result = subprocess.run([BINARY, "check", "--config", str(path)], capture_output=True, text=True)
        times.append(time.monotonic() - start)
        if result.returncode:
            raise RuntimeError(f"the config was refused:\n{(result.stdout + result.stderr)[:2000]}")
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=SHAPES)
    parser.add_argument("--rounds", type=int, default=3)
    arguments, passed = parser.parse_args(), True
    print("| Config | Few | Seconds | Many | Seconds | Times as long | For each entry |\n" + "|---" * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        Authority(folder := Path(name))
        (folder / "keys.json").write_text(key_set(Signer().jwk()))
        for title, shape, few, many in [SHAPES[arguments.only]] if arguments.only else SHAPES.values():
            short, long = (seconds(folder, shape(count), arguments.rounds) for count in (few, many))
            growth = (long / many) / (short / few)
            cells = f"{few:,} | {short:.3f} | {many:,} | {long:.3f} | {long / short:.1f} | {growth:.2f}"
            print(f"| {title} | {cells} |", flush=True)
            passed &= growth <= MOST_GROWTH
    print("\npassed" if passed else "\nFAILED")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
