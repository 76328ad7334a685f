"""Runs wrk with four tokens a request while the config is rewritten every 200 ms. Any error fails it."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lab.pki import AUDIENCE, Authority, Signer, key_set
from lab.process import Gateway, usual_config
from load import PROXY_CORE, backend, write_callers, wrk


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=30)
    seconds = parser.parse_args().seconds
    with tempfile.TemporaryDirectory() as name, backend(folder := Path(name)) as server, ThreadPoolExecutor() as pool:
        signer, config, writes = Signer(), usual_config(server.port), 0
        Authority(folder)
        (folder / "keys.json").write_text(key_set(signer.jwk()))
        tokens = write_callers(folder / "tokens.txt", signer, 1000, 4)
        with Gateway(folder, config, PROXY_CORE) as gateway:
            load = pool.submit(wrk, f"https://127.0.0.1:{gateway.port}/", tokens, seconds)
            while not load.done():
                writes += 1
                config["routes"][0]["auth"]["audiences"] = [AUDIENCE, f"edit-{writes}"]
                gateway.configure(config)
                time.sleep(0.2)
            outcome = load.result()
            loaded, failed = (gateway.metric("config_reloads_total", result=result) for result in ("ok", "error"))
            print(f"{outcome}\n{writes} writes, {loaded:.0f} reloads, {failed:.0f} failed reloads")
            outcome.require(200)


if __name__ == "__main__":
    main()
