"""The `history` section of the configuration."""

from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from pydantic import Field

from ...address_space.space import AddressSpace
from ..config.problems import Problem, suggest
from ..config.section import Section


class HistorySettings(Section):
    """Keeps chosen tags' changes, and all alarms and events, for OPC UA HistoryRead."""

    tags: tuple[str, ...] = Field((), max_length=1000)
    """Full names or patterns, such as ups1.battery.*."""
    max_age_days: float = Field(30, gt=0, le=36_500)
    """What is older is deleted."""
    max_size_mb: float = Field(1000, ge=1, le=1_000_000)
    """Beyond this the oldest is deleted."""

    def problems(self, space: AddressSpace, directory: Path) -> Iterator[Problem]:
        # Tags may appear while running, so only a pattern's device can be known to be wrong.
        for index, pattern in enumerate(self.tags):
            device = pattern.partition(".")[0]
            if not (device.startswith("*") or any(fnmatchcase(d, device) for d in space.devices)):
                message = f"{pattern!r} starts with no device's name"
                yield Problem(("tags", index), message + suggest(device, space.devices))

    def doubts(self, tags: Collection[str]) -> Iterator[Problem]:
        for index, pattern in enumerate(self.tags):
            if not any(fnmatchcase(tag, pattern) for tag in tags):
                yield Problem(("tags", index), f"{pattern!r} matches no tag so far")
