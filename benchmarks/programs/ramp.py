"""A plugin with the tags of `layout`. Each folder is published as one frame."""

import asyncio
import os
import sys
from collections.abc import Iterable
from itertools import count

from tagbridge.plugins.sdk import Driver, Group, Options, Plugin, Tag, hookimpl

from .layout import FOLDER_SIZE, RANGE, folder_name, tag_name

FIRST_ADDRESS = 100


class RampOptions(Options):
    tags: int


class Ramp(Driver[RampOptions]):
    def groups(self) -> Iterable[Group]:
        self._frames: dict[int, list[str]] = {}  # names, by the number of the first
        for first in range(0, self.options.tags, FOLDER_SIZE):
            folder, numbers = folder_name(first), range(first, first + FOLDER_SIZE)
            self._frames[first] = [f"{folder}.{tag_name(n)}" for n in numbers]
            tags = [Tag(tag_name(n), unit="V", range=RANGE) for n in numbers]
            yield Group(folder, tags, address=None if first else FIRST_ADDRESS)

    async def start(self) -> None:
        self._step = 0.0
        self._publish()
        asyncio.get_running_loop().add_reader(sys.stdin, self._advance)

    def _advance(self) -> None:
        if not (lines := os.read(sys.stdin.fileno(), 4096)):
            sys.exit()
        for _ in range(lines.count(b"\n")):
            self._step += 1
            self._publish()

    def _publish(self) -> None:
        for first, names in self._frames.items():
            self.publish(dict(zip(names, count(self._step + first), strict=False)))


@hookimpl
def tagbridge_plugin() -> Plugin:
    return Plugin(
        name="ramp",
        summary="Tags that rise on request",
        api_version=1,
        driver=Ramp,
        options=RampOptions,
        links=(),
    )
