"""What the demo costs while nobody looks."""

import asyncio

from .bench import Bench
from .client import connected
from .processes import Process
from .servers import TAGBRIDGE, serving

_FREE_PORTS = ("--opcua-port", 0, "--modbus-port", 0, "--web-port", 0)
_DEVICES = 5


async def demo(bench: Bench) -> None:
    async def measure(process: Process) -> float:
        before, seconds = process.cpu(), bench.scale(3, short=1)
        await asyncio.sleep(seconds)
        return (process.cpu() - before) / seconds * 100

    bench.heading("idle: the demo without clients, its five simulators included")
    async with serving(TAGBRIDGE, "demo", *_FREE_PORTS) as server:
        names = [(await server.process.says(r"(\w+) is online"))[1] for _ in range(_DEVICES)]
        shares = await bench.interleave({"demo": server.process}, measure)
        bench.figure("CPU", shares["demo"], "% of a core")
        bench.figure("Memory", [server.process.megabytes()], "MB")
        async with connected(server.opcua) as session:
            await session.expect([f"{name}.comm.online" for name in names], [True] * _DEVICES)
