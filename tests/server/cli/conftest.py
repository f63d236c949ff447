"""The `tagbridge` command within this process, which is much quicker."""

import asyncio
import sys
from dataclasses import dataclass

import pytest

from tagbridge.server.cli import main


@dataclass
class Ended:
    status: int
    out: str
    err: str


@pytest.fixture
def tagbridge(tmp_path, monkeypatch, capsys):
    """Awaitable, and run on a thread, so that the test's simulators carry on meanwhile."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["tagbridge", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return Ended(ending.value.code or 0, *capsys.readouterr())

    return lambda *arguments: asyncio.to_thread(run, *arguments)
