"""What the other tenants see while 1,000 issuers hang, and tokens of theirs keep arriving.

It runs without TLS, since 1,000 handshakes at once would delay the hang and be most of what was measured.
"""

import math
import select
import socket
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from lab.process import Gateway, wait_until
from load import PROXY_CORE, wrk
from tenancy.stage import ACTIVE, ALL, Entries, Stage, endings, memory, url, warm
from tenancy.table import Row, none_failed

HANGING = ALL[1::10]
FIRST_CALLS_A_SECOND = 50


def first_calls(stage: Stage, gateway: Gateway, tokens: Sequence[str]) -> list[tuple[str, float]]:
    """They keep their pace however long each takes, so that a stall counts for all whom it would meet."""

    def call(token: str) -> tuple[str, float]:
        try:
            status, milliseconds = stage.call(gateway, token, tls=False)
        except OSError as error:
            return type(error).__name__, math.inf
        return str(status), milliseconds

    with ThreadPoolExecutor(len(tokens)) as pool:
        calls, began = [], time.monotonic()
        for place, token in enumerate(tokens):
            time.sleep(max(0, began + place / FIRST_CALLS_A_SECOND - time.monotonic()))
            calls.append(pool.submit(call, token))
    return [one.result() for one in calls]


def others(case: str, stage: Stage, gateway: Gateway, unseen: Sequence[str]) -> list[Row]:
    with ThreadPoolExecutor() as pool:
        load = pool.submit(
            wrk, url(gateway, tls=False), stage.tokens(ACTIVE), len(unseen) // FIRST_CALLS_A_SECOND, ["-c4"]
        )
        first, cached = first_calls(stage, gateway, unseen), load.result()
    times = sorted(milliseconds for _, milliseconds in first)
    p50, p99 = (times[math.ceil(len(times) * share) - 1] for share in (0.5, 0.99))
    return [
        none_failed(case, "Failed requests of cached tenants", endings(cached)),
        Row(case, "Their p50 and p99", f"{cached.p50_ms:.1f} and {cached.p99_ms:.1f} ms"),
        none_failed(case, "Failed first calls of other tenants", Counter(end for end, _ in first)),
        Row(case, "Their p50 and p99", f"{p50:,.1f} and {p99:,.1f} ms"),
    ]


def hanging(stage: Stage) -> Iterator[Row]:
    case, seconds = f"{len(HANGING):,} issuers hang", stage.effort.hanging_seconds
    before, during = (FIRST_CALLS_A_SECOND * own for own in (stage.effort.seconds, seconds))
    resting = [number for number in ALL if number not in ACTIVE and number not in HANGING]
    unseen = [stage.token(number, number) for number in resting[: before + during]]
    # The kernel takes the connections, and nobody ever reads them.
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as silent, ThreadPoolExecutor() as pool:
        entries = Entries(stage, True, {number: stage.entry(number, silent.getsockname()[1]) for number in HANGING})
        entries.config["listen"]["plaintext"] = True
        with Gateway(stage.folder, entries.config, PROXY_CORE) as gateway:
            warm(gateway, stage.tokens(ACTIVE), tls=False)
            yield from others("No issuer hangs", stage, gateway, unseen[:before])
            # The pause keeps the callers that are refused at once from becoming a flood, which neighbours.py measures.
            tokens, options = stage.tokens(HANGING), [f"-c{len(HANGING)}"]
            load = pool.submit(wrk, url(gateway, tls=False), tokens, seconds + 1, options, pause_ms=100)
            wait_until(lambda: select.select([silent], [], [], 0)[0], "a first fetch to hang")
            yield from others(case, stage, gateway, unseen[before:])
            if set((refused := load.result()).statuses) != {"503"}:
                raise RuntimeError(f"expected only 503 for the tenants whose issuers hang, but got {refused}")
            yield Row(case, "Their own requests, all answered 503", f"{refused.requests:,} in {refused.seconds:.0f} s")
            yield Row(case, "Memory", memory(gateway))
