"""Other proxies, as backends and for comparison."""

import json
import sysconfig
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lab.process import Process

ENVOY = str(Path(sysconfig.get_path("platlib")) / "envoy/_bin/envoy")


def nginx(folder: Path, port: int, http: str, cores: str | None, workers: int = 1) -> Process:
    config = folder / f"nginx-{port}.conf"
    temporary = " ".join(f"{kind}_temp_path {folder};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
    config.write_text(f"""
        daemon off; master_process {"on" if workers > 1 else "off"}; worker_processes {workers};
        pid {folder}/nginx-{port}.pid; error_log stderr;
        events {{ worker_connections 20000; }}
        http {{ {temporary} access_log off; keepalive_requests 1000000000; keepalive_timeout 600s; {http} }}""")
    return Process(["nginx", "-e", "stderr", "-c", str(config)], port, config.with_suffix(".log"), cores)


def envoy(config: Path, port: int, cores: str | None = None, workers: int = 1) -> Process:
    options = ["--concurrency", str(workers), "--disable-hot-restart", "--log-level", "error"]
    return Process([ENVOY, "-c", str(config), *options], port, config.with_suffix(".log"), cores)


def envoy_extension(name: str, kind: str, **settings: Any) -> dict[str, Any]:
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **settings}}


def envoy_config(
    folder: Path,
    port: int,
    backend_port: int,
    filters: Sequence[Any] = (),
    hosts: Mapping[str, Sequence[Any]] | None = None,
    **manager: Any,
) -> Path:
    """Ends TLS with the folder's cert.pem and key.pem, and sends what passes `filters` to the backend.

    With `hosts` it serves only those, each with its own settings for the filters.
    """

    def address(port: int) -> dict[str, Any]:
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    route = {"match": {"prefix": "/"}, "route": {"cluster": "api", "timeout": "60s"}}
    virtual_hosts: list[dict[str, Any]] = [{"name": "api", "domains": ["*"], "routes": [route]}]
    if hosts:
        settings = {host: {one["name"]: one["typed_config"] for one in own} for host, own in hosts.items()}
        virtual_hosts = [
            {"name": host, "domains": [host], "routes": [route], "typed_per_filter_config": own}
            for host, own in settings.items()
        ]
    http = envoy_extension(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="api",
        generate_request_id=False,
        route_config={"virtual_hosts": virtual_hosts},
        http_filters=[*filters, envoy_extension("router", "filters.http.router.v3.Router", dynamic_stats=False)],
        **manager,
    )
    files = {"certificate_chain": "cert.pem", "private_key": "key.pem"}
    certificate = {key: {"filename": str(folder / name)} for key, name in files.items()}
    context = {"alpn_protocols": ["h2", "http/1.1"], "tls_certificates": [certificate]}
    tls = envoy_extension("tls", "transport_sockets.tls.v3.DownstreamTlsContext", common_tls_context=context)
    limits = dict.fromkeys(["max_connections", "max_pending_requests", "max_requests"], 100_000)
    endpoints = [{"lb_endpoints": [{"endpoint": address(backend_port)}]}]
    cluster = {
        "name": "api",
        "connect_timeout": "60s",
        "circuit_breakers": {"thresholds": [limits]},
        "load_assignment": {"cluster_name": "api", "endpoints": endpoints},
    }
    listener = address(port) | {"filter_chains": [{"filters": [http], "transport_socket": tls}]}
    config = folder / f"envoy-{port}.json"
    config.write_text(json.dumps({"static_resources": {"listeners": [listener], "clusters": [cluster]}}))
    return config
