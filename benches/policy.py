"""Times `tenantgate test`, `diff` and `check` on large policies of ordinary shapes, and prints their peak memory.

Each `diff` has one changed scope. It fails if a command misses its target, gives up, or ends with the wrong exit code.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab.pki import AUDIENCE, TENANTS, Signer, claims, key_set
from lab.process import BINARY, usual_config

Config = dict[str, Any]
Shape = Callable[[Path, list[str]], Config]
# Nothing is served, so nothing needs to listen there.
BACKEND_PORT = 8080
PATIENCE = 10


@dataclass
class Job:
    title: str
    arguments: list[str]
    target: float | None
    exit_code: int = 0


def write(path: Path, value: Config) -> str:
    path.write_text(json.dumps(value, indent=1) + "\n")
    return str(path)


def config_of(routes: list[Config]) -> Config:
    return usual_config(BACKEND_PORT) | {"listen": {"plaintext": True}, "routes": routes}


def route(number: int, scope: str, tenant: str = TENANTS[0], **keys: Any) -> Config:
    auth = {"audiences": AUDIENCE, "tenants": tenant, "scopes": scope}
    return {"name": f"r{number}", "upstream": "api", "auth": auth} | keys


def paths(_: Path, scopes: list[str]) -> Config:
    return config_of([route(n, scope, path=f"/things-{n}/{{id}}") for n, scope in enumerate(scopes)])


def hosts(_: Path, scopes: list[str]) -> Config:
    """Half of the routes give each tenant a host, and the others are paths that all hosts share."""
    half = len(scopes) // 2
    shared = [route(n, scopes[n], path=f"/things-{n}", methods="GET") for n in range(half)]
    own = [route(n, scopes[n], f"tenant-{n}", hosts=f"t{n}.example.com") for n in range(half, len(scopes))]
    return config_of(shared + own)


def rewrites(_: Path, scopes: list[str]) -> Config:
    """Each tenant has a prefix, which the one backend does not see."""
    return config_of([route(n, scope, f"tenant-{n}", path=f"/t{n}", rewrite="/") for n, scope in enumerate(scopes)])


def captures(_: Path, scopes: list[str]) -> Config:
    """Half of the paths begin with a fixed segment, and the others with a capture."""
    half = len(scopes) // 2
    each = (f"/service-{n}" if n < half else f"/{{org}}/things-{n}" for n in range(len(scopes)))
    return config_of([route(n, scopes[n], path=path) for n, path in enumerate(each)])


def document(folder: Path, scopes: list[str]) -> Config:
    items: dict[str, Config] = {}
    for n, scope in enumerate(scopes):
        method, below = [("get", ""), ("post", ""), ("get", "/{id}"), ("delete", "/{id}"), ("get", "/{id}.{ext}")][
            n % 5
        ]
        operation = {"operationId": f"op{n}", "security": [{"oauth": [scope]}], "responses": {"200": {}}}
        items.setdefault(f"/things-{n // 5}{below}", {})[method] = operation
    components = {"securitySchemes": {"oauth": {"type": "oauth2"}}}
    write(folder / "api.json", {"openapi": "3.0.3", "components": components, "paths": items})
    return config_of([route(0, "api", path="/v1", openapi="api.json")])


SHAPES: dict[str, Shape] = {
    "hosts and paths": hosts,
    "rewrites to one backend": rewrites,
    "paths, half below a capture": captures,
    "operations": document,
}


def cases(config: str, routes: int) -> Config:
    """A hundred callers by a hundred requests."""
    numbers = range(0, routes, routes // 100)[:100]
    return {
        "config": config,
        "callers": {f"c{n}": {"claims": claims(scp=f"s{n}", idtyp="user")} for n in numbers},
        "requests": {f"q{n}": f"GET https://api.example.com/things-{n}/7" for n in numbers},
        "admit": {f"q{n}": [f"c{n}"] for n in numbers},
    }


def jobs(top: Path, routes: int) -> Iterator[Job]:
    keys, scopes = key_set(Signer().jwk()), [f"s{n}" for n in range(routes)]

    def version(shape: Shape, scopes: list[str]) -> str:
        folder = Path(tempfile.mkdtemp(dir=top))
        (folder / "keys.json").write_text(keys)
        return write(folder / "config.json", shape(folder, scopes))

    yield Job("`test`, 10,000 pairs", ["test", write(top / "cases.json", cases(version(paths, scopes), routes))], 2)
    for title, shape in SHAPES.items():
        old, new = version(shape, scopes), version(shape, [*scopes[:-1], "another"])
        yield Job(f"`diff`, {routes:,} {title}", ["diff", old, new], 5, exit_code=1)
    yield Job(f"`check`, {routes:,} operations", ["check", "--config", version(document, scopes)], None)


def measure(job: Job) -> tuple[float, float, str]:
    """Returns the seconds, peak MiB and faults. It polls, since a child's rusage counts its parent's memory too."""
    with tempfile.TemporaryFile("w+") as output:
        start, peak = time.monotonic(), 0
        child = subprocess.Popen([BINARY, *job.arguments], stdout=output, stderr=output)
        while child.poll() is None:
            status = Path(f"/proc/{child.pid}/status").read_text().splitlines()
            peak = next((int(line.split()[1]) for line in status if line.startswith("VmHWM")), peak)
            if time.monotonic() - start > PATIENCE:
                child.kill()
            time.sleep(0.002)
        seconds = time.monotonic() - start
        output.seek(0)
        text = output.read()
    faults = {
        "too slow": job.target is not None and seconds > job.target,
        "gave up": "too many ways" in text,
        f"exit code {child.returncode}": child.returncode != job.exit_code,
    }
    return seconds, peak / 1024, ", ".join(fault for fault, holds in faults.items() if holds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["test", "diff", "check"])
    parser.add_argument("--routes", type=int, default=1000, help="at least 100")
    arguments, passed = parser.parse_args(), True
    print("| Command | Seconds | Target | Peak MiB | Result |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        for job in jobs(Path(name), arguments.routes):
            if arguments.only in (None, job.arguments[0]):
                seconds, peak, fault = measure(job)
                print(
                    f"| {job.title} | {seconds:.3f} | {job.target or ''} | {peak:.0f} | {fault or 'ok'} |", flush=True
                )
                passed &= not fault
    print("\npassed" if passed else "\nFAILED")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
