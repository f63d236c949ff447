"""Slow work, spread over poll cycles."""

import time
from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item", bound=Hashable)


class Rota(Generic[Item]):
    """Items that each fall due every `period` seconds. All are due at first, in order."""

    def __init__(self, items: Iterable[Item], period: float) -> None:
        self.period = period
        self._due = dict.fromkeys(items, 0.0)

    def due(self, limit: int | None = None) -> Iterator[Item]:
        """Yield up to `limit` due items, longest overdue first. Each then waits another period."""
        now = time.monotonic()
        overdue = [item for item, due in self._due.items() if due <= now]
        for item in sorted(overdue, key=self._due.__getitem__)[:limit]:
            if item in self._due:
                self.schedule(item, self.period)
                yield item

    def schedule(self, item: Item, delay: float = 0) -> None:
        """Make `item` due after `delay` seconds, adding it if it is new."""
        self._due[item] = time.monotonic() + delay

    def discard(self, item: Item) -> None:
        self._due.pop(item, None)
