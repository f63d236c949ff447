"""A plugin that times the gateway's event loop from within.

Each line on standard input is answered with the longest time since the last one, in seconds,
between two runs of a 1 ms timer.
"""

import asyncio
import os
import sys
import time
from collections.abc import Iterable

from tagbridge.plugins.sdk import Driver, Group, Options, Plugin, hookimpl

TICK = 0.001


class Stopwatch(Driver[Options]):
    def groups(self) -> Iterable[Group]:
        return ()

    async def start(self) -> None:
        self._longest = 0.0
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(sys.stdin, self._answer)
        self._tick(time.monotonic())

    def _tick(self, before: float) -> None:
        now = time.monotonic()
        self._longest = max(self._longest, now - before)
        self._loop.call_at(now + TICK, self._tick, now)

    def _answer(self) -> None:
        if not os.read(sys.stdin.fileno(), 4096):
            sys.exit()
        print(f"stall: {self._longest}", flush=True)
        self._longest = 0.0


@hookimpl
def tagbridge_plugin() -> Plugin:
    return Plugin(
        name="stopwatch", summary="Times the event loop", api_version=1, driver=Stopwatch, links=()
    )
