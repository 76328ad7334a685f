"""Ways to be greedy. Each sends bytes that were built beforehand, and counts its answers only when asked."""

import collections
import contextlib
import select
import socket
import time
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from frames import Frame, Reader
from hpack import Decoder

import load
from hostile import END_HEADERS, END_STREAM, HEADERS, LARGEST_WINDOW, MAX_STREAMS, RESET, Http2, Target, frame
from sharing.request import Request

Answers = collections.Counter[str]
# It yields when its time is up, and keeps its connections until it is closed.
Turn = Generator[Callable[[], Answers], None, None]
Greedy = Callable[[Target, int], Turn]

MOST_STREAMS = 200
TICK_SECONDS = 0.01


class Streams:
    """One HTTP/2 connection, which never has more streams than it is allowed."""

    def __init__(self, target: Target, window: int) -> None:
        session = Http2.open(target, window)
        self.client, self.reader = session.client, Reader(session.client)
        self.allowed = min(session.settings.get(MAX_STREAMS, MOST_STREAMS), MOST_STREAMS)
        self.sent, self.is_cut = 0, False
        self.open: set[int] = set()
        self.heads: list[Frame] = []

    def send(self, blocks: Sequence[bytes]) -> None:
        blocks = [] if self.is_cut else blocks[: self.allowed - len(self.open)]
        streams = {2 * (self.sent + place) + 1: block for place, block in enumerate(blocks)}
        self.sent += len(streams)
        self.open.update(streams)
        try:
            self.client.sendall(b"".join(frame(HEADERS, END_STREAM | END_HEADERS, *each) for each in streams.items()))
        except OSError:
            self.is_cut = True

    def receive(self) -> None:
        try:
            while not self.is_cut and is_readable(self.client):
                frames = self.reader.read()
                self.heads += [each for each in frames if each.kind in (HEADERS, RESET)]
                self.open -= {each.stream for each in frames if each.ends_stream}
        except OSError:
            self.is_cut = True

    def answers(self) -> Answers:
        decoder, first = Decoder(), dict[int, str]()
        for head in self.heads:
            fields = dict(decoder.decode(head.payload, raw=True)) if head.kind == HEADERS else {}
            first.setdefault(head.stream, fields.get(b":status", b"reset").decode())
        rest = Answers({"cut" if self.is_cut else "unanswered": self.sent - len(first)})
        return Answers(first.values()) + rest


def is_readable(client: socket.socket) -> bool:
    (poll := select.poll()).register(client, select.POLLIN)
    return bool(poll.poll(0))


def streams(requests: Sequence[Request], connections: int, rate: int = 0) -> Greedy:
    """Sends `rate` requests a second. With no rate, it opens every stream at once and gives them no window."""
    blocks = [request.block() for request in requests]

    def run(target: Target, seconds: int) -> Turn:
        with contextlib.ExitStack() as stack:
            links = []
            for _ in range(connections):
                links.append(link := Streams(target, LARGEST_WINDOW if rate else 0))
                stack.enter_context(link.client)
                link.send([] if rate else blocks * MOST_STREAMS)
            start, sent = time.monotonic(), 0
            while (elapsed := time.monotonic() - start) < seconds:
                due, sent = blocks[sent : int(elapsed * rate)], int(elapsed * rate)
                for place, link in enumerate(links):
                    link.receive()
                    link.send(due[(place + sent) % connections :: connections])
                time.sleep(TICK_SECONDS)
            yield lambda: sum((link.answers() for link in links), Answers())

    return run


def status(client: socket.socket, patience: float) -> str:
    client.settimeout(patience)
    try:
        return client.recv(1 << 16)[9:12].decode() or "cut"
    except OSError as error:
        return "unanswered" if isinstance(error, TimeoutError) else "cut"


def offer(client: socket.socket, data: bytes, patience: float) -> None:
    """A proxy may answer early and stop reading."""
    client.settimeout(patience)
    with contextlib.suppress(OSError):
        client.sendall(data)


def unfinished(request: Request, connections: int) -> Greedy:
    """Each connection sends all but the last byte."""
    data = request.http1()[:-1]

    def run(target: Target, seconds: int) -> Turn:
        with contextlib.ExitStack() as stack:
            clients = []
            for _ in range(connections):
                clients.append(stack.enter_context(target.connect()))
                offer(clients[-1], data, 0.2)
            time.sleep(seconds)
            yield lambda: Answers(status(client, 0.001) for client in clients)

    return run


def repeated(request: Request, connections: int) -> Greedy:
    """For large bodies. Each has a new connection, since a refusal may close the last."""
    data = request.http1()

    def repeat(target: Target, end: float) -> Answers:
        answers = Answers()
        while time.monotonic() < end:
            try:
                with target.connect() as client:
                    offer(client, data, max(end - time.monotonic(), 0.001))
                    answers[status(client, max(end - time.monotonic(), 0.001))] += 1
            except OSError:
                answers["cut"] += 1
            # Without this pause, early refusals would turn the scenario into a flood of handshakes.
            time.sleep(0.05)
        return answers

    def run(target: Target, seconds: int) -> Turn:
        end = time.monotonic() + seconds
        with ThreadPoolExecutor(connections) as pool:
            each = [pool.submit(repeat, target, end) for _ in range(connections)]
        yield lambda: sum((one.result() for one in each), Answers())

    return run


def wrk(callers: Path, connections: int, path: str = "/items") -> Greedy:
    def run(target: Target, seconds: int) -> Turn:
        outcome = load.wrk(f"https://127.0.0.1:{target.port}{path}", callers, seconds, [f"-c{connections}"])
        yield lambda: Answers(outcome.statuses) + Answers(cut=outcome.socket_errors)

    return run


def h2load(callers: Path, connections: int) -> Greedy:
    def run(target: Target, seconds: int) -> Turn:
        options = [f"-c{connections}", f"-m{MOST_STREAMS}", f"-D{seconds}"]
        outcome = load.run_h2load(f"https://127.0.0.1:{target.port}/items", callers, seconds, "h2", options)
        # h2load reports only a status's class.
        yield lambda: Answers({f"{status[0]}xx": count for status, count in outcome.statuses.items()})

    return run
