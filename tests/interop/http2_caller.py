"""An HTTP/2 client that writes its frames itself, so that it sends what it is told to, and quickly."""

import contextlib
import socket
import ssl
import struct

import hpack

DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = 0, 1, 3, 4, 6, 7, 8, 9
END_STREAM, ACK, END_HEADERS = 1, 1, 4
CANCEL, INITIAL_WINDOW_SIZE = 8, 4
FRAME, FIRST_WINDOW, WINDOW = 16384, 65535, 1 << 30


class Caller:
    """One connection. Once the server has closed it, sending does nothing and waiting ends at once."""

    def __init__(self, port, ca, token=None, stream_window=WINDOW):
        trust = ssl.create_default_context(cafile=ca)
        trust.set_alpn_protocols(["h2"])
        plain = socket.create_connection(("127.0.0.1", port), 30)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = trust.wrap_socket(plain, server_hostname="localhost")
        self.reader, self.decoder = self.socket.makefile("rb"), hpack.Decoder()
        self.credentials = [("authorization", f"Bearer {token}")] if token else []
        # For each stream, its status, or "reset" if that came first.
        self.outcomes = {}
        self.next_stream, self.window, self.pongs, self.is_closed = 1, FIRST_WINDOW, 0, False
        self.socket.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")
        self._send(SETTINGS, 0, 0, struct.pack("!HI", INITIAL_WINDOW_SIZE, stream_window))
        self._send(WINDOW_UPDATE, 0, 0, struct.pack("!I", WINDOW))
        self.ping()

    def request(self, path, headers=(), method="GET", has_body=False):
        stream, self.next_stream = self.next_stream, self.next_stream + 2
        fields = [(":method", method), (":scheme", "https"), (":authority", "localhost"), (":path", path)]
        block = b"".join(b"\0" + text(name) + text(value) for name, value in [*fields, *self.credentials, *headers])
        for start in range(0, len(block), FRAME):
            flags = (0 if start or has_body else END_STREAM) | (END_HEADERS if start + FRAME >= len(block) else 0)
            self._send(CONTINUATION if start else HEADERS, flags, stream, block[start : start + FRAME])
        return stream

    def upload(self, stream, piece, is_last=False):
        """Minds only the connection's window, so a whole body must fit the stream's."""
        self._read_until(lambda: self.window >= len(piece))
        self.window -= len(piece)
        self._send(DATA, END_STREAM if is_last else 0, stream, piece)

    def cancel(self, streams):
        for stream in streams:
            self._send(RST_STREAM, 0, stream, struct.pack("!I", CANCEL))

    def ping(self):
        """Returns once the server has read all that was sent."""
        before = self.pongs
        self._send(PING, 0, 0, bytes(8))
        self._read_until(lambda: self.pongs > before)

    def answers(self, streams):
        self._read_until(lambda: all(stream in self.outcomes for stream in streams))
        return [self.outcomes.get(stream, "closed") for stream in streams]

    def close(self):
        self.reader.close()
        self.socket.close()

    def _send(self, kind, flags, stream, payload):
        with contextlib.suppress(ConnectionError, ssl.SSLError):
            self.socket.sendall(len(payload).to_bytes(3) + struct.pack("!BBI", kind, flags, stream) + payload)

    def _read_until(self, condition):
        while not self.is_closed and not condition():
            try:
                length, kind, flags, stream = struct.unpack("!3sBBI", self.reader.read(9))
                self._receive(kind, flags, stream, self.reader.read(int.from_bytes(length)))
            except (ConnectionError, ssl.SSLError, struct.error):
                self.is_closed = True

    def _receive(self, kind, flags, stream, payload):
        if kind == HEADERS:
            self.outcomes.setdefault(stream, int(dict(self.decoder.decode(payload)).get(":status", 0)))
        elif kind == RST_STREAM:
            self.outcomes.setdefault(stream, "reset")
        elif kind == WINDOW_UPDATE and stream == 0:
            self.window += int.from_bytes(payload)
        elif kind == PING and flags & ACK:
            self.pongs += 1
        elif kind in (SETTINGS, PING) and not flags & ACK:
            self._send(kind, ACK, 0, payload if kind == PING else b"")
        elif kind == GOAWAY:
            self.is_closed = True


def text(value):
    """An HPACK string without Huffman coding."""
    return bytes(hpack.hpack.encode_integer(len(value), 7)) + value.encode("latin-1")
