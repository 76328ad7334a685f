"""An issuer, as a program: `issuer.py PORT FOLDER`. It is in Python because nginx cannot take its time."""

import asyncio
import collections
import contextlib
import json
import re
import sys
from pathlib import Path

INTROSPECTION_SECONDS = 0.02


class Issuer:
    """An opaque token is active if issuer.json has an answer for its part before the underscore.

    A realm's second fetch finds one more key, as after a rotation.
    """

    def __init__(self, folder: Path) -> None:
        self.known = json.loads((folder / "issuer.json").read_text())
        self.fetches = collections.Counter[str]()

    async def answer(self, path: str, form: str) -> object:
        if path != "/introspect":
            self.fetches[path] += 1
            return {"keys": self.known["keys"][: self.fetches[path]]}
        await asyncio.sleep(INTROSPECTION_SECONDS)
        kind = re.search(r"(?:^|&)token=([a-z]+)_", form)
        return self.known["answers"].get(kind and kind[1], {"active": False})

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, EOFError), contextlib.closing(writer):
            while True:
                head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
                length = re.search(r"\ncontent-length: *(\d+)", head)
                form = await reader.readexactly(int(length[1]) if length else 0)
                body = json.dumps(await self.answer(head.split()[1], form.decode()))
                fields = f"content-type: application/json\r\ncontent-length: {len(body)}"
                writer.write(f"HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{body}".encode())


async def main() -> None:
    server = await asyncio.start_server(Issuer(Path(sys.argv[2])).serve, "127.0.0.1", int(sys.argv[1]), backlog=1024)
    await server.serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
