"""HTTP/2 transfers that first move fast, so that their windows and buffers can grow, and then stall."""

import contextlib
import socket
import struct
import threading
from collections.abc import Iterator

from frames import Reader

from hostile import (
    DATA,
    FRAME_SIZE,
    HEADERS,
    INITIAL_WINDOW,
    LARGEST_WINDOW,
    SETTINGS,
    WINDOW_UPDATE,
    Http2,
    Target,
    frame,
)

FAST_BYTES = 4 << 20
FIRST_WINDOW = 65_535
# The second stream counts against `limits.streams`.
STREAMS = (1, 3)
# A transfer that is held up this long has stalled. The wait is longer until it has had its fast part.
STALL_SECONDS, PATIENCE_SECONDS = 0.02, 0.25


def download(target: Target, path: str = "/file") -> socket.socket:
    session = Http2.open(target.fast(), LARGEST_WINDOW)
    reader, left = Reader(session.client), dict.fromkeys(STREAMS, FAST_BYTES)
    session.client.settimeout(PATIENCE_SECONDS)
    with contextlib.suppress(OSError):
        session.client.sendall(b"".join(session.request(stream, "GET", path) for stream in STREAMS))
        while any(count > 0 for count in left.values()):
            for each in reader.read():
                if each.ends_stream:
                    left.pop(each.stream, None)
                elif each.kind == DATA and each.stream in left:
                    left[each.stream] -= len(each.payload)
    return session.client


def download_from_http2(target: Target) -> socket.socket:
    return download(target, "/http2/file")


def upload(target: Target) -> socket.socket:
    """It sends whatever the proxy's windows allow, until they stay shut."""
    session = Http2.open(target.fast(), LARGEST_WINDOW)
    client, reader, initial = session.client, Reader(session.client), session.settings.get(INITIAL_WINDOW, FIRST_WINDOW)
    shared, windows, sent = FIRST_WINDOW, dict.fromkeys(STREAMS, initial), 0
    with contextlib.suppress(OSError):
        client.sendall(b"".join(session.request(stream, "POST", "/tiring") for stream in STREAMS))
        while windows:
            client.settimeout(PATIENCE_SECONDS if sent < FAST_BYTES * len(windows) else STALL_SECONDS)
            for stream in windows:
                while (size := min(shared, windows[stream], FRAME_SIZE)) > 0:
                    client.sendall(frame(DATA, 0, stream, bytes(size)))
                    shared, windows[stream], sent = shared - size, windows[stream] - size, sent + size
            for each in reader.read():
                if each.kind == WINDOW_UPDATE and not each.stream:
                    shared += int.from_bytes(each.payload)
                elif each.kind == WINDOW_UPDATE and each.stream in windows:
                    windows[each.stream] += int.from_bytes(each.payload)
                elif each.kind == SETTINGS:
                    changed = dict(struct.iter_unpack(">HI", each.payload)).get(INITIAL_WINDOW, initial)
                    windows, initial = {stream: own + changed - initial for stream, own in windows.items()}, changed
                elif each.kind == HEADERS or each.ends_stream:
                    windows.pop(each.stream, None)
    return client


@contextlib.contextmanager
def tiring_backend(port: int) -> Iterator[None]:
    """It reads the fast part of each upload, and then no more."""

    def read(connection: socket.socket) -> None:
        left = FAST_BYTES
        with contextlib.suppress(OSError):
            while left and (data := connection.recv(min(left, 1 << 18))):
                left -= len(data)

    def accept() -> None:
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(target=read, args=[stack.enter_context(listener.accept()[0])], daemon=True).start()

    with contextlib.ExitStack() as stack, socket.create_server(("127.0.0.1", port), backlog=4096) as listener:
        # The kernel would otherwise take many MiB more for each upload.
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
        (acceptor := threading.Thread(target=accept)).start()
        try:
            yield
        finally:
            listener.shutdown(socket.SHUT_RDWR)
            acceptor.join()
