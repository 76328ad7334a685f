"""Clients that make a proxy hold as much as they can. Each function leaves one connection in that state."""

import contextlib
import copy
import socket
import ssl
import struct
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from hpack import Encoder

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, RESET, SETTINGS, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
END_STREAM, ACK, END_HEADERS = 1, 1, 4
MAX_STREAMS, INITIAL_WINDOW = 3, 4
FRAME_SIZE = 16 << 10
LARGEST_WINDOW = (1 << 31) - 1
MIB = bytes(1 << 20)


class Target:
    """A proxy whose backend has a large /file, takes any body at /sink, returns it at /echo, and is silent at /deaf."""

    def __init__(self, port: int, authority: Path, token: str) -> None:
        self.port, self.token, self.receive_buffer = port, token, 4096
        self.contexts = {protocol: ssl.create_default_context(cafile=authority) for protocol in ("http/1.1", "h2")}
        for protocol, context in self.contexts.items():
            context.set_alpn_protocols([protocol])

    def fast(self) -> "Target":
        """The same proxy, for a client whose own socket must not slow a transfer."""
        other = copy.copy(self)
        other.receive_buffer = 256 << 10
        return other

    def dial(self) -> socket.socket:
        plain = socket.socket()
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, self.receive_buffer)
        plain.setsockopt(socket.SOL_TCP, socket.TCP_NODELAY, 1)
        plain.settimeout(30)
        plain.connect(("127.0.0.1", self.port))
        return plain

    def connect(self, protocol: str = "http/1.1") -> socket.socket:
        return self.contexts[protocol].wrap_socket(self.dial(), server_hostname="localhost")

    def head(self, line: str, more: str = "") -> bytes:
        return f"{line} HTTP/1.1\r\nhost: localhost\r\nauthorization: Bearer {self.token}\r\n{more}\r\n".encode()


def push(client: socket.socket, data: bytes) -> socket.socket:
    """Sends as much as the proxy takes."""
    client.settimeout(0.02)
    with contextlib.suppress(OSError):
        client.sendall(data)
    return client


def stalled_download(target: Target) -> socket.socket:
    return push(target.connect(), target.head("GET /file"))


def unfinished_head(target: Target) -> socket.socket:
    return push(target.connect(), b"GET / HTTP/1.1\r\nhost: localhost\r\nx-long: " + b"a" * 310_000)


def rest_after_upload(target: Target) -> socket.socket:
    client = target.connect()
    client.sendall(target.head("POST /sink", f"content-length: {len(MIB)}\r\n") + MIB)
    if not (answer := client.recv(4096)).startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"the upload got {answer!r}")
    return client


def stalled_upload(target: Target) -> socket.socket:
    return push(target.connect(), target.head("POST /deaf", f"content-length: {1 << 30}\r\n") + MIB * 8)


def stalled_echo(target: Target) -> socket.socket:
    return push(target.connect(), target.head("POST /echo", f"content-length: {1 << 30}\r\n") + MIB * 8)


def inspected_uploads(target: Target, count: int) -> list[socket.socket]:
    """Unlike the others, it has many connections. All send a whole body of 4 MiB at once, and read the answer."""
    body = b'{"note": "'.ljust((4 << 20) - 2, b"a") + b'"}'
    fields = f"content-type: application/json\r\ncontent-length: {len(body)}\r\n"
    data = target.head("POST /sink/inspected", fields) + body

    def upload(client: socket.socket) -> bytes:
        with contextlib.suppress(OSError):
            client.sendall(data)
            return client.recv(4096)[9:12]
        return b""

    clients = [target.connect() for _ in range(count)]
    with ThreadPoolExecutor(count) as pool:
        statuses = set(pool.map(upload, clients))
    if statuses - {b"200", b"503", b""}:
        raise RuntimeError(f"the uploads got {statuses}")
    return clients


def large_head_in_flight(target: Target) -> socket.socket:
    return push(target.connect(), target.head("GET /deaf", f"x-long: {'a' * 120_000}\r\n"))


def unfinished_handshake(target: Target) -> socket.socket:
    hello = b"\x01" + (65_000).to_bytes(3) + bytes(64_000)
    return push(target.dial(), b"".join(b"\x16\x03\x01" + len(piece).to_bytes(2) + piece for piece in pieces(hello)))


def pieces(data: bytes, size: int = FRAME_SIZE) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


@dataclass
class Http2:
    target: Target
    client: socket.socket
    settings: dict[int, int]
    encoder: Encoder

    @classmethod
    def open(cls, target: Target, window: int) -> "Http2":
        client = target.connect("h2")
        widen = frame(WINDOW_UPDATE, 0, 0, (LARGEST_WINDOW - 65_535).to_bytes(4))
        client.sendall(PREFACE + frame(SETTINGS, 0, 0, struct.pack(">HI", INITIAL_WINDOW, window)) + widen)
        settings = client.recv(int.from_bytes(client.recv(9)[:3]))
        client.sendall(frame(SETTINGS, 1, 0))
        return cls(target, client, dict(struct.iter_unpack(">HI", settings)), Encoder())

    @property
    def streams(self) -> Iterator[int]:
        return iter(range(1, 2 * self.settings[MAX_STREAMS], 2))

    def request(self, stream: int, method: str, path: str, padding: int = 0) -> bytes:
        fields = {":method": method, ":scheme": "https", ":authority": "localhost", ":path": path}
        fields |= {"authorization": f"Bearer {self.target.token}"} | ({"x-long": "a" * padding} if padding else {})
        block = pieces(self.encoder.encode(fields.items(), huffman=False))
        return b"".join(
            frame(
                CONTINUATION if place else HEADERS,
                END_STREAM * (method == "GET" and not place) | END_HEADERS * (place == len(block) - 1),
                stream,
                piece,
            )
            for place, piece in enumerate(block)
        )


def unread_streams(target: Target, window: int = LARGEST_WINDOW) -> socket.socket:
    session = Http2.open(target, window)
    return push(session.client, b"".join(session.request(stream, "GET", "/file") for stream in session.streams))


def streams_without_window(target: Target) -> socket.socket:
    return unread_streams(target, window=0)


def stalled_upload_streams(target: Target) -> socket.socket:
    """With heads of the largest size that takes no further slot, and a full window each."""
    session = Http2.open(target, LARGEST_WINDOW)
    for stream in session.streams:
        body = b"".join(frame(DATA, 0, stream, piece) for piece in pieces(bytes(65_535)))
        push(session.client, session.request(stream, "POST", "/deaf", padding=14_000) + body)
    return session.client


def unfinished_http2_head(target: Target) -> socket.socket:
    session = Http2.open(target, LARGEST_WINDOW)
    return push(session.client, session.request(1, "GET", "/", padding=310_000)[:-FRAME_SIZE])
