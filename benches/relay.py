"""A TCP relay on loopback that adds a round trip, as a program: `relay.py PORT TARGET_PORT MILLISECONDS`.

Its queue has no bound, so only the windows of the protocol above TCP limit a transfer.
"""

import asyncio
import contextlib
import sys

PIECE = 1 << 20


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    loop, queue = asyncio.get_running_loop(), asyncio.Queue[tuple[float, bytes]]()

    async def take() -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(PIECE):
                queue.put_nowait((loop.time() + delay, data))
        queue.put_nowait((loop.time() + delay, b""))

    async def give() -> None:
        with contextlib.closing(writer):
            while True:
                due, data = await queue.get()
                await asyncio.sleep(due - loop.time())
                if not data or writer.is_closing():
                    return
                writer.write(data)

    await asyncio.gather(take(), give())


async def main() -> None:
    port, target, milliseconds = map(int, sys.argv[1:])

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target, limit=PIECE)
        one_way = milliseconds / 2000
        await asyncio.gather(carry(reader, far_writer, one_way), carry(far_reader, writer, one_way))

    await (await asyncio.start_server(serve, "127.0.0.1", port, limit=PIECE)).serve_forever()


if __name__ == "__main__":
    asyncio.run(main())
