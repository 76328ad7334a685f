"""Runs each kind of greedy caller beside a quiet tenant, on one worker.

It fails if tenantgate loses a request of the quiet tenant, or if their p99 reaches 50 ms.
"""

import argparse
import contextlib
import os
import sys
import tempfile
from pathlib import Path

from sharing.greedy import Answers
from sharing.quiet import Experience, Tenant
from sharing.scenarios import SCENARIOS, Cast
from sharing.stage import Stage

from comparison.proxies import US
from hostile import Target
from lab.process import free_port
from load import LOAD_CORE, backend

MOST_P99_MS = 50


def measure(stage: Stage, cast: Cast, name: str) -> tuple[Experience, Answers]:
    with backend(stage.folder, stage.backend_port), stage.issuer(), stage.proxy(name, cast.config) as proxy:
        stage.prepare(proxy.port, cast.preparation)
        turn = cast.greedy(Target(proxy.port, stage.authority.path, "").fast(), stage.seconds)
        with Tenant(cast.quiet, proxy.port, stage.authority.path) as tenant, contextlib.closing(turn):
            count_answers = next(turn)
            return tenant.finish(), count_answers()


def listed(answers: Answers) -> str:
    return ", ".join(f"{answer}: {count:,}" for answer, count in answers.most_common())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[each.key for each in SCENARIOS], help="may be repeated")
    parser.add_argument("--seconds", type=int, default=5, help="for each greedy caller, once it has connected")
    parser.add_argument("--no-peers", action="store_true")
    arguments, missed = parser.parse_args(), []
    # The proxy has the other core to itself.
    os.sched_setaffinity(0, {int(LOAD_CORE)})
    print("| Greedy caller | Proxy | The quiet tenant lost | Its p99, ms | The greedy one got |\n" + "|---" * 5 + "|")
    for scenario in (each for each in SCENARIOS if not arguments.only or each.key in arguments.only):
        with tempfile.TemporaryDirectory() as folder:
            stage = Stage(Path(folder), free_port(), arguments.seconds)
            cast = scenario.cast(stage)
            for name in (US, *(() if arguments.no_peers else scenario.peers)):
                quiet, answers = measure(stage, cast, name)
                lost = f"{quiet.lost.total():,} of {quiet.answers.total():,}"
                lost += f" ({listed(quiet.lost)})" if quiet.lost else ""
                title = scenario.title if name == US else ""
                print(f"| {title} | {name} | {lost} | {quiet.p99_ms:.1f} | {listed(answers)} |", flush=True)
                if name == US and (quiet.lost or quiet.p99_ms >= MOST_P99_MS):
                    missed.append(scenario.key)
    print(f"\nFAILED: {', '.join(missed)}" if missed else "\npassed")
    sys.exit(bool(missed))


if __name__ == "__main__":
    main()
