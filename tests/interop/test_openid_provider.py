"""The certified provider oidc-provider, found by discovery alone."""

import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jwt
import requests

from lab.pki import AUDIENCE, Signer, private_pem
from lab.process import ROOT, Process, free_port, wait_until


def test_signed_and_encrypted_tokens_are_admitted_through_a_rotation_under_traffic(site):
    port, key = free_port(), site.folder / "decrypt.pem"
    key.write_text(private_pem(Signer().key))
    for name in ("provider.js", "package.json"):
        shutil.copy(Path(__file__).parent / "provider" / name, site.folder)
    os.symlink(ROOT / "target/tools/provider/node_modules", site.folder / "node_modules")
    command = ["node", str(site.folder / "provider.js"), str(port), str(key)]
    site.stack.enter_context(Process(command, port, site.folder / "provider.log"))
    issuer = f"http://127.0.0.1:{port}"
    site.config.update(issuers={"real": {"iss": issuer}}, decryption_keys=[{"key": key.name}])
    site.route["auth"] = {"audiences": AUDIENCE, "scopes": "read"}
    gateway, calls, stop = site.start(), [], threading.Event()

    def call_until_stopped(kind):
        form = {"grant_type": "client_credentials", "scope": "read", "resource": f"urn:{kind}"}
        while not stop.is_set():
            token = requests.post(f"{issuer}/token", form, auth=("app", "secret")).json()["access_token"]
            name = "encrypted" if token.count(".") == 4 else jwt.get_unverified_header(token)["kid"]
            calls.append((name, site.get(token).status_code))

    with ThreadPoolExecutor() as pool:
        callers = [pool.submit(call_until_stopped, kind) for kind in ("signed", "signed", "encrypted")]
        try:
            wait_until(lambda: calls.count(("key-0", 200)) > 20 and ("encrypted", 200) in calls, "traffic", 20)
            requests.post(f"{issuer}/rotate")
            wait_until(lambda: calls.count(("key-1", 200)) > 20, "traffic with the new key", 20)
        finally:
            stop.set()
            for caller in callers:
                caller.result()
    assert set(calls) == {("key-0", 200), ("key-1", 200), ("encrypted", 200)}
    assert gateway.metric("key_fetches_total") == 2
    assert site.backend.seen[-1].headers["x-tenantgate-client"] == "app"
