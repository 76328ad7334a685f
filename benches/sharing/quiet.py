"""The quiet tenant. It has a process of its own, so that the greedy caller's Python cannot delay it."""

import asyncio
import collections
import contextlib
import gc
import math
import multiprocessing
import re
import ssl
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Self

from h2 import events
from h2.connection import H2Connection
from h2.exceptions import H2Error

from sharing.request import Request

RATE = 100
PATIENCE_SECONDS = 5
READY_CONNECTIONS, STREAMS_AT_ONCE = 8, 5

Link = tuple[asyncio.StreamReader, asyncio.StreamWriter]


@dataclass
class Quiet:
    """The first request is sent before the greedy caller comes, and must pass."""

    requests: Sequence[Request]
    protocol: str = "http/1.1"


@dataclass
class Experience:
    answers: collections.Counter[str]
    p99_ms: float

    @property
    def lost(self) -> collections.Counter[str]:
        return collections.Counter({answer: count for answer, count in self.answers.items() if answer != "200"})


class Client:
    """It sends on time whether or not earlier answers have come, so a pause counts for every request that meets it."""

    def __init__(self, port: int, authority: Path, protocol: str) -> None:
        self.port, self.trust = port, ssl.create_default_context(cafile=authority)
        self.trust.set_alpn_protocols([protocol])
        self.batch = STREAMS_AT_ONCE if protocol == "h2" else 1
        self.idle: collections.deque[tuple[Link, H2Connection | None]] = collections.deque()
        self.results: list[tuple[str, float]] = []

    async def connect(self) -> tuple[Link, H2Connection | None]:
        link = await asyncio.open_connection("127.0.0.1", self.port, ssl=self.trust)
        if self.batch == 1:
            return link, None
        (http2 := H2Connection()).initiate_connection()
        return link, http2

    async def send(self, requests: Sequence[Request]) -> None:
        start, answers = time.monotonic(), []

        def note(answer: str) -> None:
            answers.append(answer)
            self.results.append((answer, time.monotonic() - start))

        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                link, http2 = self.idle.popleft() if self.idle else await self.connect()
                if await (over_http2(link, http2, requests, note) if http2 else over_http1(link, requests[0], note)):
                    self.idle.append((link, http2))
        except (OSError, EOFError, H2Error) as error:
            for _ in requests[len(answers) :]:
                note("timed out" if isinstance(error, TimeoutError) else "cut")

    async def run(self, requests: Sequence[Request], pipe: Connection) -> Experience:
        await self.send(requests[:1])
        self.idle.extend([await self.connect() for _ in range(READY_CONNECTIONS)] if self.batch == 1 else [])
        pipe.send(self.results.pop()[0])
        start = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for place in range(1, len(requests), self.batch):
                await asyncio.sleep(start + place / RATE - time.monotonic())
                if pipe.poll():
                    break
                group.create_task(self.send(requests[place : place + self.batch]))
            else:
                self.results.append(("unsent, since the greedy caller outlasted the supply", 0))
        times = sorted(seconds for _, seconds in self.results)
        answers = collections.Counter(answer for answer, _ in self.results)
        return Experience(answers, times[math.ceil(len(times) * 0.99) - 1] * 1000)


async def over_http1(link: Link, request: Request, note: Callable[[str], None]) -> bool:
    """Returns whether the connection is still of use."""
    reader, writer = link
    writer.write(request.http1())
    head = (await reader.readuntil(b"\r\n\r\n")).lower()
    length = re.search(rb"\ncontent-length: *(\d+)", head)
    await reader.readexactly(int(length[1]) if length else 0)
    note(head[9:12].decode())
    return bool(length) and b"\nconnection: close" not in head


async def over_http2(link: Link, http2: H2Connection, requests: Sequence[Request], note: Callable[[str], None]) -> bool:
    """The streams leave in one write, so the proxy has them all in flight at once."""
    (reader, writer), statuses = link, {}
    for request in requests:
        statuses[stream := http2.get_next_available_stream_id()] = ""
        http2.send_headers(stream, request.fields(), end_stream=True)
    while statuses:
        writer.write(http2.data_to_send())
        if not (data := await reader.read(1 << 16)):
            raise EOFError
        for event in http2.receive_data(data):
            if isinstance(event, events.ResponseReceived):
                statuses[event.stream_id] = dict(event.headers)[b":status"].decode()
            elif isinstance(event, events.DataReceived):
                http2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            elif isinstance(event, events.StreamEnded | events.StreamReset) and event.stream_id in statuses:
                status = statuses.pop(event.stream_id)
                note(status if isinstance(event, events.StreamEnded) else "reset")
    writer.write(http2.data_to_send())
    return True


def serve(quiet: Quiet, port: int, authority: Path, pipe: Connection) -> None:
    # A collection would look like a pause of the proxy.
    gc.disable()
    pipe.send(asyncio.run(Client(port, authority, quiet.protocol).run(quiet.requests, pipe)))


class Tenant:
    """It sends from the start of a `with` block until `finish`."""

    def __init__(self, quiet: Quiet, port: int, authority: Path) -> None:
        self.pipe, self.far_end = multiprocessing.Pipe()
        self.child = multiprocessing.Process(target=serve, args=(quiet, port, authority, self.far_end), daemon=True)

    def __enter__(self) -> Self:
        self.child.start()
        self.far_end.close()
        if (answer := self.pipe.recv()) != "200":
            self.__exit__()
            raise RuntimeError(f"the quiet tenant got {answer} while it was alone")
        return self

    def finish(self) -> Experience:
        with contextlib.suppress(BrokenPipeError):
            self.pipe.send(None)
        experience: Experience = self.pipe.recv()
        return experience

    def __exit__(self, *_: object) -> None:
        self.child.kill()
        self.child.join()
