"""Reads HTTP/2 frames without decoding them, which costs a client far less than the h2 package does."""

import socket
import struct
from typing import NamedTuple

from hostile import ACK, DATA, END_STREAM, HEADERS, PING, RESET, SETTINGS, frame

HEAD = struct.Struct(">BHBBI")


class Frame(NamedTuple):
    kind: int
    flags: int
    stream: int
    payload: bytes

    @property
    def ends_stream(self) -> bool:
        return self.kind == RESET or (self.kind in (DATA, HEADERS) and bool(self.flags & END_STREAM))


class Reader:
    def __init__(self, client: socket.socket) -> None:
        self.client, self.rest = client, b""

    def read(self) -> list[Frame]:
        """Reads once. It answers pings and settings, since a proxy may size its windows by them."""
        if not (more := self.client.recv(1 << 16)):
            raise ConnectionResetError
        data, start, frames = self.rest + more, 0, []
        while len(data) - start >= HEAD.size:
            high, low, kind, flags, stream = HEAD.unpack_from(data, start)
            if (end := start + HEAD.size + (high << 16 | low)) > len(data):
                break
            frames.append(Frame(kind, flags, stream, data[start + HEAD.size : end]))
            if kind in (PING, SETTINGS) and not flags & ACK:
                self.client.sendall(frame(kind, ACK, 0, frames[-1].payload if kind == PING else b""))
            start = end
        self.rest = data[start:]
        return frames
