"""Tenants with unrelated issuers: their entries, their tokens, and gateways that serve them."""

import contextlib
import functools
import http.client
import json
import ssl
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from features import Config, config
from turns import URL

from lab.peers import nginx
from lab.pki import AUDIENCE, Authority, Signer, key_set
from lab.process import Gateway, Process, free_port
from load import LOAD_CORE, PROXY_CORE, Outcome, backend, wrk

COUNT, ACTIVE_COUNT = 10_000, 500
ALL = range(COUNT)
ACTIVE = ALL[:: COUNT // ACTIVE_COUNT]
Entry = dict[str, Any]


@dataclass(frozen=True)
class Effort:
    turns: int
    seconds: int
    changes: int
    hanging_seconds: int


def tenant_id(number: int) -> str:
    return f"tenant-{number:05}"


def iss(number: int) -> str:
    return f"https://login.customer-{number:05}.example"


class Stage:
    """All issuers publish one key, since 10,000 take minutes to make. Each tenant fetches and holds its own copy."""

    def __init__(self, folder: Path, backend_port: int, effort: Effort) -> None:
        self.folder, self.backend_port, self.effort = folder, backend_port, effort
        self.signer, self.issuer_port = Signer(), free_port()
        self.trust = ssl.create_default_context(cafile=Authority(folder).path)
        (folder / "keys.json").write_text(key_set(self.signer.jwk()))
        self.token = functools.cache(lambda tenant, issuer: self.signer.token(tenant_id(tenant), iss=iss(issuer)))

    def write_lines(self, lines: Iterable[str]) -> Path:
        with tempfile.NamedTemporaryFile("w", suffix=".txt", dir=self.folder, delete=False) as file:
            file.writelines(f"{line}\n" for line in lines)
        return Path(file.name)

    def tokens(self, tenants: Iterable[int]) -> Path:
        return self.write_lines(self.token(number, number) for number in tenants)

    def entry(self, issuer: int, port: int = 0) -> Entry:
        return {"issuer": {"iss": iss(issuer), "jwks_uri": f"http://127.0.0.1:{port or self.issuer_port}/{issuer}"}}

    def start(self, own: Config) -> tuple[Gateway, float]:
        """Also returns the seconds until /readyz answered."""
        began = time.monotonic()
        return Gateway(self.folder, own, PROXY_CORE), time.monotonic() - began

    def call(self, gateway: Gateway, token: str, tls: bool = True) -> tuple[int, float]:
        """The status and the milliseconds of one request, once its own connection is open."""
        secure = functools.partial(http.client.HTTPSConnection, context=self.trust)
        client = (secure if tls else http.client.HTTPConnection)("127.0.0.1", gateway.port, timeout=30)
        with contextlib.closing(client):
            client.connect()
            began = time.monotonic()
            client.request("GET", "/api/items", headers={"authorization": f"Bearer {token}"})
            return client.getresponse().status, (time.monotonic() - began) * 1000


@contextlib.contextmanager
def staged(effort: Effort) -> Iterator[Stage]:
    with tempfile.TemporaryDirectory() as name, backend(folder := Path(name)) as server:
        stage = Stage(folder, server.port, effort)
        issuers = f"""server {{
            listen 127.0.0.1:{stage.issuer_port} backlog=4096; root {folder};
            location / {{ try_files /keys.json =404; }}
        }}"""
        with nginx(folder, stage.issuer_port, issuers, LOAD_CORE):
            yield stage


class Entries:
    """A `tenants.dir`, and the config of a route that takes all of its tenants."""

    def __init__(self, stage: Stage, in_one_file: bool, others: dict[int, Entry] | None = None) -> None:
        self.folder, self.in_one_file = Path(tempfile.mkdtemp(dir=stage.folder)), in_one_file
        self.title = f"{COUNT:,} tenants, {'one file' if in_one_file else 'a file each'}"
        auth = {"tenant_issuers": True, "audiences": AUDIENCE, "tenants": "{known}"}
        tenants = {"dir": str(self.folder), "allow_networks": ["127.0.0.1"]}
        self.config = config(stage.backend_port, auth=auth, tenants=tenants)
        del self.config["issuers"]
        self._lines: dict[int, str] = {}
        self.put({number: stage.entry(number) for number in ALL} | (others or {}))

    def put(self, entries: dict[int, Entry]) -> None:
        self._lines |= {number: f"{tenant_id(number)}: {json.dumps(entry)}\n" for number, entry in entries.items()}
        if self.in_one_file:
            self._replace("all", "".join(self._lines.values()))
        else:
            for number in entries:
                self._replace(tenant_id(number), self._lines[number])

    def _replace(self, name: str, text: str) -> None:
        (draft := self.folder / ".draft").write_text(text)
        draft.replace(self.folder / f"{name}.yaml")


def url(proxy: Process, tls: bool = True) -> str:
    return URL.format(port=proxy.port).replace("https:", "https:" if tls else "http:")


def endings(outcome: Outcome) -> Counter[str]:
    return Counter(outcome.statuses | {"socket errors": outcome.socket_errors})


def warm(proxy: Process, callers: Path, tls: bool = True) -> None:
    """Sends every caller's request, so that its keys and its token are cached."""
    count, sent = len(callers.read_text().splitlines()), 0
    while sent < count:
        (outcome := wrk(url(proxy, tls), callers, 1, start=sent)).require(200)
        if not outcome.requests:
            raise RuntimeError(f"no request was answered: see {proxy.log}")
        sent += outcome.requests


def speed(proxy: Process, callers: Path, seconds: int) -> str:
    before = proxy.cpu_seconds()
    (outcome := wrk(url(proxy), callers, seconds)).require(200)
    per_cpu_second = outcome.requests / (proxy.cpu_seconds() - before)
    return f"{outcome.requests / outcome.seconds:,.0f} a second, {per_cpu_second:,.0f} a CPU second"


def memory(proxy: Process) -> str:
    return f"{proxy.memory_mib('VmRSS'):.0f} MiB, peak {proxy.memory_mib():.0f}"
