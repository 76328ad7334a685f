"""One request, for either version of HTTP."""

from dataclasses import dataclass, field

from hpack import Encoder


@dataclass(frozen=True)
class Request:
    headers: dict[str, str] = field(default_factory=dict)
    path: str = "/items"
    method: str = "GET"
    body: bytes = b""

    def http1(self) -> bytes:
        length = {"content-length": str(len(self.body))} if self.body else {}
        lines = "".join(f"{name}: {value}\r\n" for name, value in (self.headers | length).items())
        return f"{self.method} {self.path} HTTP/1.1\r\nhost: localhost\r\n{lines}\r\n".encode() + self.body

    def fields(self) -> list[tuple[str, str]]:
        target = {":method": self.method, ":scheme": "https", ":authority": "localhost", ":path": self.path}
        return list((target | self.headers).items())

    def block(self) -> bytes:
        """No field is indexed, so the block fits any stream of any connection."""
        return Encoder().encode([(name, value, True) for name, value in self.fields()], huffman=False)


def bearer(token: str, scheme: str = "Bearer") -> dict[str, str]:
    return {"authorization": f"{scheme} {token}"}


def json_post(token: str, body: bytes) -> Request:
    return Request(bearer(token) | {"content-type": "application/json"}, method="POST", body=body)
