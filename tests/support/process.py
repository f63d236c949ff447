"""The `tagbridge` command, as users run it."""

import asyncio
import re
import sys
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from tagbridge.plugins.sdk.testing import until

TAGBRIDGE = Path(sys.executable).with_name("tagbridge")
FREE_PORTS = ["--opcua-port", "0", "--modbus-port", "0", "--web-port", "0"]
_SCHEMES = {"opcua": "opc.tcp", "modbus": "modbus", "web": "https?"}


class Process:
    """`output` is standard output and standard error so far."""

    def __init__(self, child):
        self.child = child
        self.output = ""
        self._reader = asyncio.create_task(self._read())

    async def _read(self):
        async for line in self.child.stdout:
            self.output += line.decode()

    async def says(self, pattern, timeout=60):
        """Wait for `pattern` in the output, and return the match."""
        await until(
            lambda: re.search(pattern, self.output) or self._reader.done(),
            timeout,
            why=lambda: f"no {pattern!r} in {self.output[-1500:]}",
        )
        match = re.search(pattern, self.output)
        assert match, f"it ended without {pattern!r}: {self.output}"
        return match

    def url(self, service):
        return re.search(rf"ready: .*?({_SCHEMES[service]}://[^\s,\"]+)", self.output)[1]

    def port(self, service):
        return urlsplit(self.url(service)).port

    async def exit_status(self):
        async with asyncio.timeout(60):
            await self._reader
            return await self.child.wait()


@asynccontextmanager
async def started(*arguments, program=TAGBRIDGE, ready="ready", **keywords):
    """Run the command until the block ends, entering it once the output matches `ready`."""
    child = await asyncio.create_subprocess_exec(
        program,
        *map(str, arguments),
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.STDOUT,
        **keywords,
    )
    process = Process(child)
    try:
        await process.says(ready)
        yield process
    finally:
        with suppress(ProcessLookupError):
            child.terminate()
        try:
            await process.exit_status()
        except TimeoutError:
            child.kill()
            raise
