"""What hostile clients can make the gateway hold, beside nginx and with the shipped sidecar's limits.

It fails if a stalled download holds over 160 KiB, if inspected uploads hold more than docs/memory.md allows, or if the
sidecar passes its memory limit.
"""

import argparse
import contextlib
import functools
import itertools
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fading
import yaml
from cgroup import Cgroup, Refused

import hostile
from lab.peers import nginx
from lab.pki import TENANTS, Authority, Signer, key_set
from lab.process import BINARY, ROOT, Gateway, Process, free_port, usual_config

Load = Sequence[Callable[[hostile.Target], socket.socket]]
Crowd = Callable[[hostile.Target], Iterable[socket.socket]]

CLIENTS = 1000
MOST_KIB_FOR_A_DOWNLOAD = 160
UPLOADS, UPLOADERS = "100 uploads of 4 MiB", 100
# The sum of docs/memory.md: the process, the connections and `buffered_total`.
MOST_MIB_FOR_UPLOADS = 15 + UPLOADERS * 300 / 1024 + 64
SETTLE_SECONDS = 3
ECHO = "http.createServer((request, response) => request.pipe(response)).listen(process.argv[1], '127.0.0.1')"
DOWNLOADS = "Stall in a large download"
COMPARED: dict[str, Load] = {
    DOWNLOADS: [hostile.stalled_download],
    "Send 310 KB of a head, with no token": [hostile.unfinished_head],
    "Rest after a 1 MiB upload": [hostile.rest_after_upload],
}
OTHERS: dict[str, Load] = {
    "Upload to a backend that never reads": [hostile.stalled_upload],
    "Upload to a backend that echoes, and never read": [hostile.stalled_echo],
    "Send a 120 KB head to a backend that never answers": [hostile.large_head_in_flight],
    "Send 64 KB of a TLS hello": [hostile.unfinished_handshake],
    "HTTP/2: download on every stream, and never read": [hostile.unread_streams],
    "HTTP/2: download on every stream, with no window": [hostile.streams_without_window],
    "HTTP/2: upload on every stream to a backend that never reads": [hostile.stalled_upload_streams],
    "HTTP/2: send 300 KB of a head": [hostile.unfinished_http2_head],
    "HTTP/2: download fast, then stall": [fading.download],
    "HTTP/2: download fast from an HTTP/2 backend, then stall": [fading.download_from_http2],
    "HTTP/2: upload fast, then stall": [fading.upload],
}
MIXED: dict[str, Load] = {"All of these in turn": list(itertools.chain(*COMPARED.values(), *OTHERS.values()))}


@dataclass
class Held:
    """In MiB."""

    idle: float
    peak: float
    kernel: float


class Lab:
    def __init__(self, folder: Path) -> None:
        self.folder, self.authority, self.signer = folder, Authority(folder), Signer()
        self.backend_port, self.ports = free_port(), {"deaf": free_port(), "echo": free_port()}
        self.ports |= {"tiring": free_port(), "http2": free_port()}
        (folder / "keys.json").write_text(key_set(self.signer.jwk()))
        with (folder / "file").open("wb") as file:
            file.truncate(1 << 30)

    @contextlib.contextmanager
    def backends(self) -> Iterator[None]:
        server = f"""server {{
            listen 127.0.0.1:{self.backend_port} backlog=16384 sndbuf=256k; root {self.folder}; client_max_body_size 0;
            listen 127.0.0.1:{self.ports["http2"]} http2 sndbuf=256k;
            location /http2/ {{ alias {self.folder}/; }}
            location /sink {{ proxy_pass http://127.0.0.1:{self.backend_port}/done; }}
            location /done {{ return 200; }}
        }}"""
        with (
            nginx(self.folder, self.backend_port, server, None),
            socket.create_server(("127.0.0.1", self.ports["deaf"]), backlog=4096),
            fading.tiring_backend(self.ports["tiring"]),
            Process(["node", "-e", ECHO, str(self.ports["echo"])], self.ports["echo"], self.folder / "echo.log"),
        ):
            yield

    def gateway(self, limits: dict[str, Any], binary: str = BINARY) -> Process:
        """The timeouts are long, so that the first client is still there when the last has come."""
        patient = {"header_timeout": "10m", "idle_timeout": "10m"}
        config = usual_config(self.backend_port)
        config.update(listen={"workers": 1}, limits=limits | patient)
        for name, port in self.ports.items():
            config["upstreams"][name] = {"url": f"http://127.0.0.1:{port}", "timeout": "10m"}
            config["routes"].insert(0, config["routes"][-1] | {"name": name, "path": f"/{name}", "upstream": name})
        config["upstreams"]["http2"]["protocol"] = "http2"
        usual, config["owners"] = config["routes"][-1], {"own": TENANTS[0]}
        auth = usual["auth"] | {"linked": {"body": "id"}}
        config["routes"].insert(0, usual | {"name": "inspected", "path": "/sink/inspected", "auth": auth})
        return Gateway(self.folder, config, binary=binary)

    def nginx(self) -> Process:
        """It streams both ways, as the gateway does, and so keeps no body on disk."""
        port = free_port()
        server = f"""server {{
            listen 127.0.0.1:{port} ssl; ssl_protocols TLSv1.3; client_max_body_size 0;
            ssl_certificate {self.folder}/cert.pem; ssl_certificate_key {self.folder}/key.pem;
            proxy_http_version 1.1; proxy_max_temp_file_size 0; proxy_request_buffering off;
            location / {{ proxy_pass http://127.0.0.1:{self.backend_port}; }}
        }}"""
        return nginx(self.folder, port, server, None)

    def beset(self, proxy: Process, crowd: Crowd, sockets: contextlib.ExitStack) -> None:
        for client in crowd(hostile.Target(proxy.port, self.authority.path, self.signer.token())):
            sockets.enter_context(client)
        time.sleep(SETTLE_SECONDS)

    def measure(self, start: Callable[[], Process], crowd: Crowd) -> Held:
        with self.backends(), start() as proxy, contextlib.ExitStack() as sockets:
            idle = proxy.memory_mib()
            self.beset(proxy, crowd, sockets)
            return Held(idle, proxy.memory_mib(), socket_buffers_mib(proxy))

    def survives(self, start: Callable[[], Process], crowd: Crowd) -> bool:
        with self.backends(), start() as proxy, contextlib.ExitStack() as sockets:
            try:
                self.beset(proxy, crowd, sockets)
            except (OSError, RuntimeError, KeyError):
                # A client's failure is expected only from a proxy that was killed, which takes a moment to show.
                time.sleep(1)
                if proxy.child.poll() is None:
                    raise
            return proxy.child.poll() is None


def in_turn(load: Load, clients: int) -> Crowd:
    return lambda target: (client(target) for client in itertools.islice(itertools.cycle(load), clients))


def uploads(target: hostile.Target) -> list[socket.socket]:
    return hostile.inspected_uploads(target, UPLOADERS)


def crowds(clients: int, only: str) -> dict[str, Crowd]:
    each = {name: in_turn(load, clients) for name, load in (COMPARED | OTHERS | MIXED).items()} | {UPLOADS: uploads}
    return {name: crowd for name, crowd in each.items() if only in name}


def socket_buffers_mib(proxy: Process) -> float:
    """What the kernel holds for the proxy's sockets. A container's memory limit counts it too."""
    listing = subprocess.check_output(["ss", "--tcp", "--numeric", "--memory", "--processes", "--oneline"], text=True)
    own = "".join(line for line in listing.splitlines() if f"pid={proxy.child.pid}," in line)
    return sum(int(size) for sizes in re.findall(r"skmem:\(r(\d+),.*?,f(\d+),w(\d+)", own) for size in sizes) / (
        1 << 20
    )


def sidecar() -> tuple[dict[str, Any], int]:
    """Its `limits`, and its memory limit in MiB."""
    objects = {each["kind"]: each for each in yaml.safe_load_all((ROOT / "deploy/sidecar.yaml").read_text())}
    (container,) = objects["Deployment"]["spec"]["template"]["spec"]["initContainers"]
    limits = yaml.safe_load(objects["ConfigMap"]["data"]["config.yaml"])["limits"]
    return limits, int(container["resources"]["limits"]["memory"].removesuffix("Mi"))


def beside_nginx(lab: Lab) -> bool:
    print(f"| {CLIENTS:,} clients | tenantgate | Its sockets | nginx | Its sockets |\n|---|---|---|---|---|")
    ours = {}
    for name, load in COMPARED.items():
        own = ours[name] = lab.measure(lambda: lab.gateway({}), in_turn(load, CLIENTS))
        peer = lab.measure(lab.nginx, in_turn(load, CLIENTS))
        print(f"| {name} | {own.peak:.0f} | {own.kernel:.0f} | {peer.peak:.0f} | {peer.kernel:.0f} |", flush=True)
    each = (ours[DOWNLOADS].peak - ours[DOWNLOADS].idle) * 1024 / CLIENTS
    print(f"\nA stalled download holds {each:.0f} KiB.\n")
    return each <= MOST_KIB_FOR_A_DOWNLOAD


def with_default_limits(lab: Lab) -> bool:
    peak = lab.measure(lambda: lab.gateway({}), uploads).peak
    print(f"{UPLOADS}, with the default limits, peak at {peak:.0f} MiB of {MOST_MIB_FOR_UPLOADS:.0f} allowed.\n")
    return peak <= MOST_MIB_FOR_UPLOADS


def as_the_sidecar(lab: Lab, clients: int, only: str) -> bool:
    limits, allowed = sidecar()
    print(f"| {clients:,} clients of the sidecar | Resident | Sockets | Sum |\n|---|---|---|---|")
    sums = []
    for name, crowd in crowds(clients, only).items():
        held = lab.measure(lambda: lab.gateway(limits), crowd)
        sums.append(held.peak + held.kernel)
        print(f"| {name} | {held.peak:.0f} | {held.kernel:.0f} | {sums[-1]:.0f} |", flush=True)
    print(f"\nIts limit is {allowed} MiB.")
    return max(sums) <= allowed


def under_a_cap(lab: Lab, clients: int, only: str) -> bool:
    """In v1 the kernel caps sockets and the rest apart, so their peaks are added, though they may not have met."""
    (limits, allowed), passed = sidecar(), True
    print(f"| {clients:,} clients, capped at {allowed} MiB | The cgroup's peak | Of it, sockets | Survived |")
    print("|---|---|---|---|")
    for name, crowd in crowds(clients, only).items():
        with Cgroup(allowed) as group:
            start = functools.partial(lab.gateway, limits, group.launcher(lab.folder, BINARY))
            survived, sockets = lab.survives(start, crowd), group.sockets_peak_mib()
            peak = group.peak_mib() + (sockets or 0)
            fate = "Yes" if survived else "No, out of memory" if group.kills() else "No"
            apart = f"{sockets:.0f}" if sockets is not None else "Not counted" if group.is_v1 else "Not told apart"
        print(f"| {name} | {peak:.0f} | {apart} | {fate} |", flush=True)
        passed &= survived and peak <= allowed
    return passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="only the sidecar's loads with this in their name")
    parser.add_argument("--clients", type=int, default=sidecar()[0]["connections"], help="of the sidecar")
    parser.add_argument("--cap", action="store_true", help="only the sidecar, in a new cgroup with its memory limit")
    arguments = parser.parse_args()
    clients, only = arguments.clients, arguments.only
    if not crowds(clients, only):
        parser.error(f"no load has {only!r} in its name")
    with tempfile.TemporaryDirectory() as name:
        lab = Lab(Path(name))
        if arguments.cap:
            try:
                passed = under_a_cap(lab, clients, only)
            except Refused as refusal:
                sys.exit(f"This machine refuses a memory cgroup: {refusal}")
        else:
            defaults = [bool(only) or beside_nginx(lab), only not in UPLOADS or with_default_limits(lab)]
            passed = all([*defaults, as_the_sidecar(lab, clients, only)])
    print("passed" if passed else "FAILED")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
