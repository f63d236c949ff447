"""The UPS's event list and its time-stamped log: their tags, and which entries are new."""

from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import takewhile

from ..sdk import Quality
from .codec import decode_time
from .records import Readings


class EventList:
    """Command 7: a counter that wraps, then codes, newest first."""

    NAMES = ("events.count", "events.latest", "events.list")

    def __init__(self) -> None:
        self._count: int | None = None

    def update(self, payload: bytes) -> tuple[Readings, list[int]]:
        """Return the readings, and the codes that came since the last call, oldest first."""
        count, *events = payload
        fresh = 0 if self._count is None else (count - self._count) % 256
        self._count = count
        latest = events[0] if events else Quality.NOT_AVAILABLE
        values = (count, latest, " ".join(map(str, events)))
        return dict(zip(self.NAMES, values, strict=True)), events[:fresh][::-1]


@dataclass(frozen=True, slots=True)
class Entry:
    time: datetime
    event: int
    detail_1: int
    detail_2: int
    slot: int


_ENTRY_TAGS = ("time", "event", "detail_1", "detail_2", "slot")


class Log:
    """Command 46, which gives one entry at a time: a walk from the newest, back to `length`."""

    def __init__(self, length: int, zone: tzinfo) -> None:
        self._length = length
        self._zone = zone
        self._walked: list[Entry] = []
        self._known: set[Entry] | None = None

    @property
    def names(self) -> list[str]:
        return [f"log.{n + 1}.{tag}" for n in range(self._length) for tag in _ENTRY_TAGS]

    @property
    def walking(self) -> bool:
        return bool(self._walked)

    @property
    def argument(self) -> bytes:
        """0 asks for the newest entry, and 1 for the next."""
        return bytes([self.walking])

    def restart(self) -> None:
        self._walked = []

    def add(self, payload: bytes) -> bool:
        """Take the next answer, and say whether the walk goes on.

        The protocol has no mark for the log's end, so a slot seen before or no time ends it.
        """
        time = decode_time(payload[:5], self._zone)
        if time is None or any(entry.slot == payload[8] for entry in self._walked):
            return False
        self._walked.append(Entry(time, *payload[5:]))
        return len(self._walked) < self._length

    def finish(self, *, whole: bool) -> tuple[Readings, list[Entry]]:
        """End the walk. Return its readings, and the entries that are new, oldest first."""
        entries, known = self._walked, self._known
        self.restart()
        readings: Readings = dict.fromkeys(self.names if whole else (), Quality.NOT_AVAILABLE)
        for number, entry in enumerate(entries, 1):
            readings |= {f"log.{number}.{tag}": getattr(entry, tag) for tag in _ENTRY_TAGS}
        fresh = [] if known is None else list(takewhile(lambda e: e not in known, entries))
        if not whole and (not entries or (known and fresh == entries)):
            return readings, []  # more may be new: leave them all to the next walk
        self._known = set(entries)
        return readings, fresh[::-1]
