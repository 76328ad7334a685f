"""What every scenario has: keys, a backend, an issuer, and the proxies."""

import http.client
import json
import ssl
import sys
from pathlib import Path
from typing import Any

from comparison.proxies import ENVOY, NGINX, Setup, nginx_without_auth
from lab import peers
from lab.pki import AUDIENCE, ISS, TENANTS, Authority, Signer, claims, key_set
from lab.process import Gateway, Process, free_port, usual_config
from load import LOAD_CORE, PROXY_CORE
from sharing.quiet import RATE
from sharing.request import Request

Config = dict[str, Any]
QUIET, GREEDY = TENANTS[:2]
# The quiet tenant also sends while the greedy caller is still connecting.
SPARE_SECONDS = 20
PUBLIC_PATH, PLAIN_PATH = "/upload", "/plain"


class Stage:
    def __init__(self, folder: Path, backend_port: int, seconds: int) -> None:
        self.folder, self.backend_port, self.seconds = folder, backend_port, seconds
        self.authority, self.signer, self.next_signer = Authority(folder), Signer(), Signer("key-2")
        self.supply = RATE * (seconds + SPARE_SECONDS)
        self.issuer_port = free_port()
        self.issuer_url = f"http://127.0.0.1:{self.issuer_port}"
        self.write("keys.json", key_set(self.signer.jwk()))

    def write(self, name: str, text: str) -> Path:
        (path := self.folder / name).write_text(text)
        return path

    def config(self, auth: Config | None = None, is_limited: bool = False, **more: Any) -> Config:
        """A limit's burst lasts the quiet tenant's whole run. It hardly refills, so a spent bucket stays empty."""
        config = usual_config(self.backend_port) | {"listen": {"workers": 1}} | more
        plain: Config = {"upstream": "api", "auth": {"audiences": AUDIENCE, "tenants": "*"}}
        if is_limited:
            config["rate_limits"] = {"each": {"by": ["tenant"], "rate": "1/h", "burst": self.supply}}
            plain["rate_limits"] = ["each"]
        public = {"path": PUBLIC_PATH, "upstream": "api", "public": True}
        config["routes"] = [public, plain | {"path": PLAIN_PATH}, plain | {"auth": plain["auth"] | (auth or {})}]
        return config

    def issuer(self) -> Process:
        answers = {"quiet": claims(QUIET, active=True), "greedy": claims(GREEDY, active=True)}
        self.write("issuer.json", json.dumps({"answers": answers, "keys": [self.signer.jwk(), self.next_signer.jwk()]}))
        command = [sys.executable, str(Path(__file__).with_name("issuer.py")), str(self.issuer_port), str(self.folder)]
        return Process(command, self.issuer_port, self.folder / "issuer.log", LOAD_CORE)

    def proxy(self, name: str, config: Config) -> Process:
        logs = config.get("log", {}).get("access") == "all"
        if name == NGINX:
            return nginx_without_auth(Setup(self.folder, self.backend_port, access_log=logs))
        return self.envoy(logs) if name == ENVOY else Gateway(self.folder, config, PROXY_CORE)

    def envoy(self, logs: bool) -> Process:
        """The comparison's Envoy knows one tenant, and has no public route."""
        keys = {"filename": str(self.folder / "keys.json")}
        common = {"audiences": [AUDIENCE], "local_jwks": keys, "jwt_cache_config": {}}
        providers = {tenant: common | {"issuer": ISS.format(tenantid=tenant)} for tenant in (QUIET, GREEDY)}
        either = {"requires_any": {"requirements": [{"provider_name": name} for name in providers]}}
        rules = [{"match": {"prefix": PUBLIC_PATH}}, {"match": {"prefix": "/"}, "requires": either}]
        kind = "filters.http.jwt_authn.v3.JwtAuthentication"
        jwt = peers.envoy_extension("jwt", kind, providers=providers, rules=rules)
        log = peers.envoy_extension("file", "access_loggers.file.v3.FileAccessLog", path=f"{self.folder}/envoy.log")
        port = free_port()
        config = peers.envoy_config(self.folder, port, self.backend_port, [jwt], access_log=[log] if logs else [])
        return peers.envoy(config, port, PROXY_CORE)

    def prepare(self, port: int, steps: list[tuple[Request, int]]) -> None:
        """Each request must get its status, or the scenario would not be what its name says."""
        trust = ssl.create_default_context(cafile=self.authority.path)
        client = http.client.HTTPSConnection("127.0.0.1", port, context=trust, timeout=10)
        for request, expected in steps:
            client.request(request.method, request.path, headers=request.headers)
            body = (reply := client.getresponse()).read()
            if reply.status != expected:
                raise RuntimeError(f"expected {expected} before the scenario, but got {reply.status}: {body!r}")
        client.close()
