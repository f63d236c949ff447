"""Other processes, and what they cost."""

import asyncio
import os
import re
import sys
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from subprocess import PIPE, STDOUT

from .bench import PATIENCE, Failure
from .tools import CHECKOUT


class Process:
    def __init__(self, name: str, child: asyncio.subprocess.Process) -> None:
        self._name = name
        self._child = child
        self._output = ""
        self._lines: asyncio.Queue[str] = asyncio.Queue()
        self._reader = asyncio.create_task(self._read())
        self.pid = child.pid

    def cpu(self) -> float:
        """Seconds of user and system time so far, in all threads."""
        return time.clock_gettime(~self.pid << 3 | 2)  # what clock_getcpuclockid(3) gives on Linux

    def megabytes(self) -> float:
        """Resident memory."""
        pages = int(Path(f"/proc/{self.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def tell(self, line: str) -> None:
        assert self._child.stdin
        self._child.stdin.write(f"{line}\n".encode())

    async def says(self, pattern: str) -> re.Match[str]:
        """Wait for the next line of output that has `pattern` in it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(PATIENCE):
                while line := await self._lines.get():
                    if match := re.search(pattern, line):
                        return match
        raise Failure(f"{self._name} never said {pattern!r}, but:\n{self._output[-2000:]}")

    async def stop(self) -> None:
        with suppress(ProcessLookupError):
            self._child.terminate()
        await self.ends()

    async def ends(self) -> None:
        try:
            await asyncio.wait_for(self._child.wait(), PATIENCE)
        except TimeoutError:
            self._child.kill()
            raise Failure(f"{self._name} did not end") from None
        await self._reader

    async def _read(self) -> None:
        assert self._child.stdout
        async for line in self._child.stdout:
            self._output += (text := line.decode(errors="replace"))
            self._lines.put_nowait(text)
        self._lines.put_nowait("")


@asynccontextmanager
async def running(
    *command: object, env: Mapping[str, str] | None = None, pass_fds: Sequence[int] = ()
) -> AsyncIterator[Process]:
    words = [str(word) for word in command]
    child = await asyncio.create_subprocess_exec(
        *words,
        stdin=PIPE,
        stdout=PIPE,
        stderr=STDOUT,
        cwd=CHECKOUT,
        env={**os.environ, **(env or {})},
        pass_fds=pass_fds,
    )
    process = Process(" ".join(words[:3]), child)
    try:
        yield process
    finally:
        await process.stop()


def python(program: str) -> tuple[str, ...]:
    """The command that runs one of the Python programs."""
    return sys.executable, "-m", f"{__package__}.programs.{program}"
