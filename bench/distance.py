"""Four real nodes whose links are as slow as those between Europe, America and Asia.

Each end has addresses of its own for the others, which lead through a relay that holds bytes back.
"""

import asyncio
import subprocess
import threading
import time
from pathlib import Path

from clusters import Command, Quorate, free_ports, quorate

NODES = 4
# By the sum of two different continents' numbers. The simulator has the same.
ROUND_TRIPS = {1: 0.080, 2: 0.230, 3: 0.150}
NEARBY = 0.002


def one_way(one: int, other: int) -> float:
    one, other = (one - 1) % 3, (other - 1) % 3
    return (NEARBY if one == other else ROUND_TRIPS[one + other]) / 2


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    under_way: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def deliver() -> None:
        while True:
            due, data = await under_way.get()
            await asyncio.sleep(due - time.monotonic())
            if not data or writer.is_closing():
                return writer.close()
            writer.write(data)

    delivering = asyncio.create_task(deliver())
    try:
        while data := await reader.read(1 << 18):
            under_way.put_nowait((time.monotonic() + delay, data))
    except ConnectionError:
        pass
    under_way.put_nowait((time.monotonic() + delay, b""))
    await delivering


async def relay(target: int, delay: float) -> int:
    """Returns the port that leads to `target`."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target)
        except ConnectionError:
            return writer.close()
        await asyncio.gather(carry(reader, far_writer, delay), carry(far_reader, writer, delay))

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    return int(server.sockets[0].getsockname()[1])


class FarApart(Quorate):
    """The client is beside node 1."""

    def start(self) -> None:
        self.dir, self.port = self.folder / "cluster", free_ports(NODES + 1)
        self.relays = asyncio.new_event_loop()
        threading.Thread(target=self.relays.run_forever, daemon=True).start()
        nodes = range(1, NODES + 1)
        init: Command = [quorate(), "init", "--dir", self.dir, "--no-exchange", "--node"]
        subprocess.run([*init, *map(self.address, nodes)], check=True, capture_output=True)
        self.set_back(self.dir / "client.toml", 1, list(nodes))
        for node in nodes:
            folder = self.dir / f"node-{node}"
            self.set_back(folder / "cluster.toml", node, [it for it in nodes if it != node])
            self.pids.append(self.serve(f"node-{node}", [quorate(), "node", "--dir", folder]))
        self.ask("status", "--up", "--timeout", "1m")

    def address(self, node: int) -> str:
        return f"127.0.0.1:{self.port + node}"

    def set_back(self, file: Path, here: int, others: list[int]) -> None:
        text = file.read_text()
        for other in others:
            opening = relay(self.port + other, one_way(here, other))
            port = asyncio.run_coroutine_threadsafe(opening, self.relays).result()
            text = text.replace(f'"{self.address(other)}"', f'"127.0.0.1:{port}"')
        file.write_text(text)
