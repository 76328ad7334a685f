"""One team's document or included file, and one stranger's paths, must not cost the others their gateway."""

import contextlib
import http.client
import json
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from lab.process import BINARY, wait_until

# The promised 2 seconds, and as many again for a debug build on a busy machine.
IN_FORCE = 4
# These stop a run that would otherwise go on for minutes, or take gigabytes.
MOST_CPU_SECONDS = 2
MOST_MIB = 200
GET = {"get": {}}


def write(path, value):
    draft = path.with_name(f"{path.name}.draft")
    draft.write_text(json.dumps(value) + "\n")
    draft.replace(path)


def document(paths):
    return {"openapi": "3.0.3", "components": {"securitySchemes": {"oauth": {"type": "oauth2"}}}, "paths": paths}


def sharing(item, paths):
    """A document whose paths all refer to one item."""
    return document({f"/p{n}": {"$ref": "#/x-item"} for n in range(paths)}) | {"x-item": item}


def wide():
    return sharing(GET | {f"x-{n}": 1 for n in range(20_000)}, 5000)


def include(site, api, mounts=1):
    """Gives one team /team, where it mounts `api`. The usual route takes all else."""
    own = [site.route | {"name": f"v{n}", "path": f"/team/v{n}", "openapi": "api.json"} for n in range(mounts)]
    write(site.folder / "api.json", api)
    write(site.folder / "team.json", {"routes": own})
    site.config["listen"] = {"plaintext": True, "workers": 1}
    site.config["routes"].insert(0, {"include": "team.json", "path": "/team"})
    write(site.folder / "config.json", site.config)


def run(site, *arguments):
    """Fails if the command crashes or runs away."""
    log = site.folder / "output.txt"
    with log.open("w") as output:
        command = ["prlimit", f"--cpu={MOST_CPU_SECONDS}", "--core=0", BINARY, *arguments]
        child = subprocess.Popen(command, cwd=site.folder, stdout=output, stderr=output)
    site.stack.callback(child.wait)
    site.stack.callback(child.kill)
    while child.poll() is None:
        status = Path(f"/proc/{child.pid}/status").read_text().splitlines()
        peak = sum(int(line.split()[1]) for line in status if line.startswith("VmHWM")) // 1024
        assert peak < MOST_MIB, "its memory grew past the limit"
        time.sleep(0.02)
    assert child.returncode >= 0, f"it crashed, or was stopped before it gave an answer: {log.read_text()[:300]}"
    return SimpleNamespace(code=child.returncode, output=log.read_text())


def check(site):
    return run(site, "check", "--config", "config.json")


def send(site, path, token=None):
    connection = http.client.HTTPConnection("127.0.0.1", site.gateway.port, timeout=IN_FORCE)
    site.stack.callback(connection.close)
    connection.request("GET", path, headers={"authorization": f"Bearer {token}"} if token else {})
    return connection


def status(site, path):
    return send(site, path, site.signer.token()).getresponse().status


@pytest.mark.parametrize("place", ["document", "included file"])
def test_a_very_deep_path_does_not_end_the_gateway(site, place):
    include(site, document({"/a": GET}))
    gateway, deep = site.start(), "/a" * 30_000
    logged = gateway.log.read_text()
    if place == "document":
        write(site.folder / "api.json", document({deep: GET}))
    else:
        write(site.folder / "team.json", {"routes": [site.route | {"name": "deep", "path": f"/team{deep}"}]})
    wait_until(lambda: gateway.log.read_text() != logged, "the reload", IN_FORCE)
    with contextlib.suppress(subprocess.TimeoutExpired):
        gateway.child.wait(0.5)
    assert gateway.child.poll() is None, gateway.log.read_text()[-200:]
    assert status(site, "/other") == 200


def test_check_answers_for_a_very_deep_path(site):
    include(site, document({"/a" * 30_000: GET}))
    assert check(site).code in (0, 1)


def test_a_long_text_is_not_copied_for_each_reference(site):
    include(site, sharing({"get": {"operationId": "a" * 500_000}}, 2000))
    assert check(site).code in (0, 1)


def test_one_document_mounted_many_times_is_loaded_or_refused(site):
    include(site, document({f"/p{n}": GET for n in range(2000)}), mounts=1000)
    assert check(site).code in (0, 1)


def test_a_small_document_gives_no_flood_of_warnings(site):
    include(site, sharing(GET | {f"k{n}": 1 for n in range(300)}, 300))
    assert len(check(site).output) < 100_000


def test_a_costly_document_does_not_hold_up_the_closing_of_another_path(site):
    include(site, document({"/a": GET}))
    gateway = site.start()
    assert status(site, "/other") == 200
    write(site.folder / "api.json", wide())
    time.sleep(1)
    write(site.folder / "api.json", document({"/a": GET}))
    site.config["routes"].insert(0, {"name": "closed", "path": "/other", "deny": True})
    gateway.configure(site.config)
    wait_until(lambda: status(site, "/other") == 403, "the path to be closed", IN_FORCE)


def test_a_strangers_long_segments_do_not_starve_other_callers(site):
    include(site, document({f"/{{name}}.e{n}": GET for n in range(300)}))
    site.start()
    for _ in range(10):
        send(site, "/team/v0/%C3%89" + "A" * 15_000 + ".E1")
    time.sleep(0.2)
    assert status(site, "/other") == 200


def test_a_dozen_templates_in_one_segment_can_be_compared(site):
    words = ["to", "from", "by", "of", "at", "in", "on", "vs", "and", "or", "via", "per"]
    include(site, document({f"/trips/{{a}}-{word}-{{b}}": GET for word in words}))
    assert run(site, "diff", "config.json", "config.json").code == 0
