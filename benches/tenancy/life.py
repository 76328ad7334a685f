"""A gateway with 10,000 tenants starts, rests, serves some of them, and has single entries changed under load."""

import os
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from lab.process import Gateway, wait_until
from load import wrk
from tenancy.stage import ACTIVE, COUNT, Entries, Entry, Stage, endings, memory, url, warm
from tenancy.table import Row, none_failed

LONGEST_START, LONGEST_CHANGE, MOST_MIB = 3, 1, 100
SETTLE_SECONDS, PAUSE_SECONDS = 1, 0.3


def memory_row(case: str, when: str, gateway: Gateway) -> Row:
    return Row(case, f"Memory, {when}", memory(gateway), f"under {MOST_MIB} MiB", gateway.memory_mib() < MOST_MIB)


def resting(case: str, gateway: Gateway, seconds: int) -> Row:
    time.sleep(SETTLE_SECONDS)
    before = gateway.cpu_seconds()
    time.sleep(seconds)
    share, threads = (gateway.cpu_seconds() - before) / seconds, len(os.listdir(f"/proc/{gateway.child.pid}/task"))
    return Row(case, "At rest", f"{share:.2%} of a core, {threads} threads")


def time_changes(stage: Stage, entries: Entries, gateway: Gateway) -> dict[str, list[float]]:
    """Each is timed from the file's renaming until a request shows it. None touches a tenant of the load."""

    def seconds(tenant: int, entry: Entry, token: str, before: int, after: int) -> float:
        time.sleep(PAUSE_SECONDS)
        if (status := stage.call(gateway, token)[0]) != before:
            raise RuntimeError(f"expected {before} before the change, but got {status}")
        entries.put({tenant: entry})
        began = time.monotonic()
        wait_until(lambda: stage.call(gateway, token)[0] == after, f"the status {after}", 20)
        return time.monotonic() - began

    times: dict[str, list[float]] = {"added": [], "changed": [], "suspended": []}
    for turn in range(stage.effort.changes):
        new, old, moved = COUNT + turn, ACTIVE[turn] + 1, 2 * COUNT + turn
        entry, token = stage.entry(moved), stage.token(old, moved)
        times["added"].append(seconds(new, stage.entry(new), stage.token(new, new), 401, 200))
        times["changed"].append(seconds(old, entry, token, 401, 200))
        times["suspended"].append(seconds(old, entry | {"suspended": True}, token, 200, 403))
    return times


def changes(stage: Stage, entries: Entries, gateway: Gateway) -> Iterator[Row]:
    tokens, outcomes = stage.tokens(ACTIVE), []
    with ThreadPoolExecutor() as pool:
        timing = pool.submit(time_changes, stage, entries, gateway)
        while not timing.done():
            outcomes.append(wrk(url(gateway), tokens, stage.effort.seconds))
    for kind, times in timing.result().items():
        measure, slowest = f"One tenant {kind} under load, slowest of {len(times)}", max(times)
        yield Row(entries.title, measure, f"{slowest:.3f} s", f"within {LONGEST_CHANGE} s", slowest <= LONGEST_CHANGE)
    yield none_failed(entries.title, "Failed requests meanwhile", sum(map(endings, outcomes), Counter()))


def life(stage: Stage) -> Iterator[Row]:
    for in_one_file in (True, False):
        entries = Entries(stage, in_one_file)
        case, (gateway, seconds) = entries.title, stage.start(entries.config)
        with gateway:
            if (serving := gateway.metric("tenants", state="serving")) != COUNT:
                raise RuntimeError(f"only {serving:.0f} tenants serve: see {gateway.log}")
            yield Row(case, "Start", f"{seconds:.2f} s", f"within {LONGEST_START} s", seconds <= LONGEST_START)
            warm(gateway, stage.tokens(ACTIVE))
            yield memory_row(case, f"{len(ACTIVE)} active", gateway)
            yield resting(case, gateway, stage.effort.seconds)
            yield from changes(stage, entries, gateway)
            yield memory_row(case, f"{len(ACTIVE)} active, after those changes", gateway)
