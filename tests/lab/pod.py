"""A pod of the sidecar or the chart as real processes, with the kubelet's part played from its manifest."""

import contextlib
import os
import shutil
import signal
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import yaml

from lab.container import Container
from lab.manifests import Manifest, of_kind
from lab.process import BINARY, ROOT, Process, fetch, free_port, wait_until

IN_THE_IMAGE = "/usr/local/bin/tenantgate"


def project(folder: Path, files: Mapping[str, str]) -> None:
    """Writes or updates a volume in the kubelet's steps. An absent optional ConfigMap is one with no files."""
    data = folder / "..data"
    earlier = data.resolve() if data.exists() else None
    dated = Path(tempfile.mkdtemp(prefix=time.strftime("..%Y_%m_%d_%H_%M_%S."), dir=folder))
    for name, text in files.items():
        (dated / name).parent.mkdir(parents=True, exist_ok=True)
        (dated / name).write_text(text)
    (folder / "..data_tmp").symlink_to(dated.name)
    (folder / "..data_tmp").rename(data)
    linked = {path.name for path in folder.iterdir() if not path.name.startswith("..")}
    wanted = {path.name for path in dated.iterdir()}
    for name in wanted - linked:
        (folder / name).symlink_to(f"..data/{name}")
    for name in linked - wanted:
        (folder / name).unlink()
    if earlier:
        shutil.rmtree(earlier)


class Pod:
    """Only ports, folders and the source of keys differ from the manifests.

    `site` holds cert.pem, key.pem and keys.json. `wrapper` is a command that runs the gateway's.
    `tenants` has the files with which the volume of that name starts.
    """

    def __init__(
        self,
        manifests: list[Manifest],
        site: Path,
        stack: contextlib.ExitStack,
        wrapper: Sequence[str] = (),
        tenants: Mapping[str, str] | None = None,
    ) -> None:
        self.spec = of_kind(manifests, "Deployment")[0]["spec"]["template"]["spec"]
        self.is_sidecar = "initContainers" in self.spec
        self.gateway_spec = self.spec["initContainers" if self.is_sidecar else "containers"][0]

        app_port = free_port()
        app = ["node", str(ROOT / "tests/interop/pod/application.js"), str(app_port)]
        self.application = stack.enter_context(Process(app, app_port, site / f"application-{app_port}.log"))
        self.port, self.admin_port = free_port(), free_port()
        root = site / f"pod-{self.port}"
        self.folders = {one["name"]: root / one["mountPath"].lstrip("/") for one in self.gateway_spec["volumeMounts"]}
        self._mount(of_kind(manifests, "ConfigMap")[0]["data"], site, tenants or {})
        arguments = [f"{root}{one}" if one.startswith("/") else one for one in self.gateway_spec["args"]]
        self.gateway = stack.enter_context(Container([*wrapper, BINARY, *arguments], self.port, root / "log"))
        wait_until(lambda: fetch(f"http://127.0.0.1:{self.admin_port}/readyz"), "the pod to be ready")

    def _mount(self, files: dict[str, str], site: Path, tenants: Mapping[str, str]) -> None:
        config = yaml.safe_load(files["config.yaml"])
        for section, port in (("listen", self.port), ("admin", self.admin_port)):
            config[section]["address"] = f"{config[section].get('address', '0.0.0.0:').rpartition(':')[0]}:{port}"
        for issuer in config["issuers"].values():
            issuer.pop("discovery", None)
            issuer["keys_file"] = str(site / "keys.json")
        for upstream in config["upstreams"].values():
            upstream["url"] = f"http://127.0.0.1:{self.application.port}"
        tls = {"tls.crt": (site / "cert.pem").read_text(), "tls.key": (site / "key.pem").read_text()}
        volumes = {"config": files | {"config.yaml": yaml.safe_dump(config)}, "tls": tls, "tenants": tenants}
        for name, folder in self.folders.items():
            folder.mkdir(parents=True)
            project(folder, volumes[name])

    def delete(self) -> None:
        """As the kubelet does: all hooks start at once, and a sidecar gets SIGTERM when the application has ended."""
        deadline = time.monotonic() + self.spec["terminationGracePeriodSeconds"]
        with ThreadPoolExecutor() as threads:
            hook = threads.submit(self._run_hook)
            if self.is_sidecar:
                time.sleep(self.spec["containers"][0]["lifecycle"]["preStop"]["sleep"]["seconds"])
                _stop(self.application, self.application.child.pid, deadline)
            hook.result()
        _stop(self.gateway, self.gateway.pid, deadline)

    def _run_hook(self) -> None:
        if "lifecycle" in self.gateway_spec:
            command = self.gateway_spec["lifecycle"]["preStop"]["exec"]["command"]
            done = self.gateway.execute([BINARY if word == IN_THE_IMAGE else word for word in command])
            if done.returncode != 0:
                raise RuntimeError(f"the preStop hook failed: {done.stderr}")


def _stop(process: Process, pid: int, deadline: float) -> None:
    os.kill(pid, signal.SIGTERM)
    if code := process.child.wait(deadline - time.monotonic()):
        raise RuntimeError(f"{process.child.args!r} exited with {code}:\n{process.log.read_text()}")
