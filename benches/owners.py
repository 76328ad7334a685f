"""Loads a million owners, and reloads them under traffic."""

import argparse
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab.pki import AUDIENCE, TENANTS, Authority, Signer, key_set
from lab.process import Gateway, usual_config, wait_until
from load import backend, write_callers, wrk


def write_owners(folder: Path, count: int) -> Path:
    """Each has a tenant of its own, which is the most memory that one owner each can take."""
    with (path := folder / "owners.new").open("w") as file:
        file.writelines(f"{uuid.uuid4()}: [{uuid.uuid4()}]\n" for _ in range(count - 1))
        file.write(f"mine: [{TENANTS[0]}]\n")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1_000_000)
    count = parser.parse_args().count
    with tempfile.TemporaryDirectory() as name, backend(folder := Path(name)) as server, ThreadPoolExecutor() as pool:
        signer, config = Signer(), usual_config(server.port)
        config.update(owners_file="owners.yaml", listen={"workers": 1})
        config["routes"][0].update(path="/subscriptions/{id}", auth={"audiences": AUDIENCE, "owner": "{id}"})
        Authority(folder)
        (folder / "keys.json").write_text(key_set(signer.jwk()))
        tokens = write_callers(folder / "tokens.txt", signer, 100)
        write_owners(folder, count).rename(folder / "owners.yaml")
        began = time.monotonic()
        with Gateway(folder, config) as gateway:
            print(f"start: {time.monotonic() - began:.1f} s, peak {gateway.memory_mib():.0f} MiB")
            for _ in range(3):
                replacement = write_owners(folder, count)
                load = pool.submit(wrk, f"https://127.0.0.1:{gateway.port}/subscriptions/mine", tokens, 12, ["-c4"])
                time.sleep(1)
                began, reloads = time.monotonic(), gateway.metric("config_reloads_total", result="ok")
                replacement.rename(folder / "owners.yaml")
                wait_until(lambda: gateway.metric("config_reloads_total", result="ok") > reloads, "the reload")  # noqa: B023
                took, outcome = time.monotonic() - began, load.result()
                memory = f"peak {gateway.memory_mib():.0f} MiB, then {gateway.memory_mib('VmRSS'):.0f} MiB"
                print(f"reload: {took:.1f} s, {memory}; {outcome}")
                outcome.require(200)


if __name__ == "__main__":
    main()
