"""Times 8 MiB over HTTP/2, up from a distant client and down from a distant backend, beside Envoy.

It fails if the upload takes 0.5 s, or the download 0.3 s.
"""

import argparse
import contextlib
import json
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from comparison.proxies import ENVOY, US
from lab import peers
from lab.pki import Authority, Signer, key_set
from lab.process import Gateway, Process, free_port, usual_config
from load import LOAD_CORE, PROXY_CORE

SIZE = 8 << 20
ALONE = "The relay alone, in HTTP/1.1"


@dataclass(frozen=True)
class Transfer:
    title: str
    is_upload: bool
    round_trip_ms: int
    most_seconds: float


TRANSFERS = {
    "up": Transfer("8 MiB up over HTTP/2, with a 50 ms round trip", True, 50, 0.5),
    "down": Transfer("8 MiB down from an HTTP/2 backend 20 ms away", False, 20, 0.3),
}


class Lab:
    def __init__(self, folder: Path) -> None:
        self.folder, self.authority, self.signer = folder, Authority(folder), Signer()
        self.http1_port, self.http2_port = free_port(), free_port()
        (folder / "keys.json").write_text(key_set(self.signer.jwk()))
        (folder / "file").write_bytes(random.randbytes(SIZE))

    def backend(self) -> Process:
        """`return` would answer before it has read an upload, so /sink passes through a proxy that reads it all."""
        server = f"""server {{
            listen 127.0.0.1:{self.http1_port}; listen 127.0.0.1:{self.http2_port} http2;
            root {self.folder}; client_max_body_size 0; client_body_buffer_size 16m;
            location /sink {{
                proxy_pass_request_body off; proxy_set_header Content-Length "";
                proxy_pass http://127.0.0.1:{self.http1_port}/done;
            }}
            location /done {{ return 200; }}
        }}"""
        return peers.nginx(self.folder, self.http1_port, server, LOAD_CORE)

    def relay(self, target: int, transfer: Transfer) -> Process:
        port = free_port()
        arguments = [Path(__file__).with_name("relay.py"), port, target, transfer.round_trip_ms]
        return Process([sys.executable, *map(str, arguments)], port, self.folder / "relay.log", LOAD_CORE)

    def proxy(self, name: str, backend_port: int, protocol: str) -> Process:
        if name == US:
            config = usual_config(backend_port)
            config.update(listen={"workers": 1})
            config["upstreams"]["api"]["protocol"] = protocol
            return Gateway(self.folder, config, PROXY_CORE)
        path = peers.envoy_config(self.folder, port := free_port(), backend_port)
        if protocol == "http2":
            kind, config = "upstreams.http.v3.HttpProtocolOptions", json.loads(path.read_text())
            http2 = peers.envoy_extension("", kind, explicit_http_config={"http2_protocol_options": {}})
            (cluster,) = config["static_resources"]["clusters"]
            cluster["typed_extension_protocol_options"] = {f"envoy.extensions.{kind}": http2["typed_config"]}
            path.write_text(json.dumps(config))
        return peers.envoy(path, port, PROXY_CORE)

    @contextlib.contextmanager
    def origin(self, name: str, transfer: Transfer) -> Iterator[str]:
        """Each round has a new proxy, so that no window has grown beforehand."""
        if name == ALONE:
            with self.relay(self.http1_port, transfer) as relay:
                yield f"http://127.0.0.1:{relay.port}"
        elif transfer.is_upload:
            with self.proxy(name, self.http1_port, "http1") as proxy, self.relay(proxy.port, transfer) as relay:
                yield f"https://127.0.0.1:{relay.port}"
        else:
            with self.relay(self.http2_port, transfer) as relay, self.proxy(name, relay.port, "http2") as proxy:
                yield f"https://127.0.0.1:{proxy.port}"

    def seconds(self, name: str, transfer: Transfer) -> float:
        """From the end of the client's handshake to the end of the response."""
        way, version = "upload" if transfer.is_upload else "download", "1.1" if name == ALONE else "2"
        curl = ["curl", "-sSf", "--noproxy", "*", "--cacert", str(self.authority.path), "-o", "/dev/null", "-m", "60"]
        curl += [f"--http{version}", "-H", f"Authorization: Bearer {self.signer.token()}", "-H", "Expect:"]
        curl += ["-w", f"%{{http_version}} %{{size_{way}}} %{{time_appconnect}} %{{time_total}}"]
        with self.origin(name, transfer) as url:
            curl += ["-T", str(self.folder / "file"), f"{url}/sink"] if transfer.is_upload else [f"{url}/file"]
            used, size, start, end = subprocess.check_output(curl, text=True).split()
        if (used, int(size)) != (version, SIZE):
            raise RuntimeError(f"the {way} carried {size} bytes in HTTP/{used}")
        return float(end) - float(start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TRANSFERS)
    parser.add_argument("--rounds", type=int, default=3, help="of which the median counts")
    parser.add_argument("--no-peers", action="store_true")
    arguments, passed = parser.parse_args(), True
    names = [US, ALONE] if arguments.no_peers else [US, ENVOY, ALONE]
    print(f"| Seconds | Target | {' | '.join(names)} |\n{'|---' * (len(names) + 2)}|")
    with tempfile.TemporaryDirectory() as folder, (lab := Lab(Path(folder))).backend():
        for transfer in [TRANSFERS[arguments.only]] if arguments.only else TRANSFERS.values():
            times = [statistics.median(lab.seconds(name, transfer) for _ in range(arguments.rounds)) for name in names]
            cells = " | ".join(f"{each:.2f}" for each in times)
            print(f"| {transfer.title} | Under {transfer.most_seconds} | {cells} |", flush=True)
            passed &= times[0] < transfer.most_seconds
    print("\npassed" if passed else "\nFAILED")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
