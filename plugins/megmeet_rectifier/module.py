"""What is known of one module, and how it is read."""

import math
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from ..sdk import Driver, NoReply, Quality, Reading, Refused
from .alarms import INPUT_FAILURE_BIT
from .bus import Bus, ModuleError
from .codec import BAD_PARAMETER, BATCHES, INVALID_COMMAND, PHASES, SHORT, Bits, Message, Signal
from .keep_alive import VOLATILE, KeepAlive
from .queries import READABLE, Queries
from .tags import ModuleTable

WRITE_ONLY = (
    Signal.PHASE_LOSS_ACTION,
    Signal.PHASE_LOSS_ENABLED,
    Signal.HIDE_LINK_WARNING,
    Signal.IDENTIFY,
    Signal.LAMPS,
    Signal.ALARM_MASK,
)
LOST_WITH_POWER = (
    Signal.VOLTAGE_SETPOINT,
    Signal.CURRENT_LIMIT,
    Signal.INPUT_CURRENT_LIMIT,
    Signal.IDENTIFY,
    Signal.LAMPS,
    Signal.ALARM_MASK,
)

_LINK_ALARM_CYCLES = 2
_RATING_IN_FEATURES = Bits(16, 10)


class Shelf:
    """What the modules of one device share."""

    def __init__(self, driver: Driver[Any], bus: Bus, table: ModuleTable) -> None:
        self.driver = driver
        self.bus = bus
        self.table = table
        self.modules: dict[int, Module] = {}
        self.keep_alive = KeepAlive()
        self.queries = Queries(self.modules, driver.timing.poll_interval)

    def check_identities(self) -> None:
        """A module that comes or goes hints at a renumbering that no poll saw."""
        for address in self.modules:
            self.queries.schedule(address, Signal.FEATURES)

    @property
    def slack(self) -> float:
        """Seconds by which modules that were not expected may lengthen a cycle."""
        return 0.1 * (len(self.modules) - int(self.driver.options.modules))


class Module:
    def __init__(self, shelf: Shelf, address: int) -> None:
        self.shelf = shelf
        self.address = address
        self.prefix = f"module.{address}."
        self.groups = shelf.table.groups(address)
        self.online = False
        self.proven = False  # it has answered since the addresses last moved
        self.silent_cycles = 0
        self.rating: float | None = None
        self.contents: dict[int, int] = {}  # as last read or acknowledged
        self.acknowledged: set[Signal] = set()  # known from a write alone
        self.refuses: set[Signal] = set()  # what it will not let us read
        self._misses: Counter[Signal] = Counter()

    @property
    def lost(self) -> bool:
        return self.silent_cycles >= _LINK_ALARM_CYCLES

    def forget(self) -> None:
        """Another module may have this address by now."""
        shelf = self.shelf
        if self.online or self.lost or self.contents:  # before the first answer, tags go on waiting
            names = (*shelf.table.signals, "rated_current", "status.error")
            shelf.driver.invalidate(self.prefix + name for name in names)
        self.online, self.rating = False, None
        for memory in (self.contents, self.acknowledged, self.refuses, self._misses):
            memory.clear()
        if shelf.keep_alive.release((self.address, signal) for signal in VOLATILE):
            shelf.driver.event(f"Module {self.address}: its setpoints are no longer repeated", 600)

    async def poll(self) -> dict[str, Reading] | None:
        """Read and publish the live data. None if the module is silent."""
        readings = await self._read_live(tries=1 if self.lost else 2)
        if readings is None:
            self.silent_cycles += 1
            if self.silent_cycles == _LINK_ALARM_CYCLES:
                self.forget()
                self.shelf.check_identities()
            return None
        self.silent_cycles = 0
        if not self.online:
            self.online = self.proven = True
            self._ask_for_settings()
            self.shelf.keep_alive.hurry(self.address)
            await self.identify()
            # The current limit in force has a value in amperes only now.
            return await self._read_live(tries=1) or readings
        return readings

    async def identify(self) -> None:
        """Read the features, versions and rating."""
        shelf, rating = self.shelf, self.rating
        self._retry_later(Signal.FEATURES)
        replies: list[Message] = []
        with suppress(NoReply):
            replies = await shelf.bus.fixed_data(self.address)
        fixed = {reply.signal: reply.content for reply in replies if not reply.error}
        if (features := fixed.get(Signal.FEATURES)) is not None:
            if self.contents.setdefault(Signal.FEATURES, features) != features:
                shelf.bus.begin_renumbering()  # one that passed between two polls
                return
            rating = rating or _RATING_IN_FEATURES.get(features) / 2
        shelf.driver.publish(self._decode(replies), period=math.inf)
        with suppress(NoReply, Refused):
            reported = await shelf.bus.query(self.address, Signal.RATED_CURRENT)
            rating = SHORT.get(reported) / 100 or rating
        if shelf.bus.renumbering:
            return
        if rating and not self.rating:
            for signal in (Signal.CURRENT_LIMIT, Signal.DEFAULT_CURRENT_LIMIT):
                shelf.queries.schedule(self.address, signal)
        self.rating = rating or None
        rated = self.rating or Quality.NOT_AVAILABLE
        shelf.driver.publish({self.prefix + "rated_current": rated}, period=math.inf)
        if self.rating and {Signal.FEATURES, Signal.VERSIONS} <= fixed.keys():
            self._schedule(Signal.FEATURES)

    async def read(self, signal: Signal) -> int | None:
        """Query and publish one signal. None if the module refuses; raises NoReply."""
        try:
            content = await self.shelf.bus.query(self.address, signal)
        except NoReply:
            self._retry_later(signal)
            if signal not in self.contents:
                self._invalidate(signal)
            raise
        except ModuleError as error:
            self._retry_later(signal)
            if not self.shelf.bus.renumbering and signal not in self.acknowledged:
                self.contents.pop(signal, None)
                self._publish(signal, quality := _quality(error.code), math.inf)
                if quality is Quality.NOT_SUPPORTED:
                    self.refuses.add(signal)
            return None
        self._schedule(signal)
        self.refuses.discard(signal)
        self.acknowledged.discard(signal)
        self.contents[signal] = content
        self._publish(signal, content, 1.5 * self.shelf.queries.period(signal))
        return content

    def acknowledge(self, signal: Signal, content: int) -> None:
        """Show a written value that cannot be read back."""
        self.contents[signal] = content
        self.acknowledged.add(signal)
        period = 2 * self.shelf.keep_alive.period if signal in VOLATILE else math.inf
        self._publish(signal, content, period)

    def doubt(self, signal: Signal) -> None:
        """The signal may have changed: its tags are not Good until it is read."""
        self._invalidate(signal)
        self.contents.pop(signal, None)
        self.acknowledged.discard(signal)
        if signal in READABLE:
            self.shelf.queries.schedule(self.address, signal)
        elif signal in WRITE_ONLY:
            self._publish(signal, Quality.NOT_AVAILABLE, math.inf)

    def _invalidate(self, signal: Signal) -> None:
        fields = self.shelf.table.fields[signal]
        self.shelf.driver.invalidate(self.prefix + field.tag.name for field in fields)

    def _ask_for_settings(self) -> None:
        for signal in READABLE:
            self.shelf.queries.schedule(self.address, signal)
        for signal in WRITE_ONLY:
            if signal not in self.acknowledged:  # a write may come before the first poll
                self._publish(signal, Quality.NOT_AVAILABLE, math.inf)

    async def _read_live(self, tries: int) -> dict[str, Reading] | None:
        for _ in range(tries):
            with suppress(NoReply):
                return self._publish_live(await self.shelf.bus.live_data(self.address))
        return None

    def _publish_live(self, replies: list[Message]) -> dict[str, Reading]:
        readings = self._decode(replies)
        present = {reply.signal for reply in replies}
        # The kind of input shows in the reply itself.
        if (Signal.INPUT_VOLTAGE in present) == present.isdisjoint(PHASES):
            for absent in PHASES if Signal.INPUT_VOLTAGE in present else (Signal.INPUT_VOLTAGE,):
                readings |= self._readings(absent, Quality.NOT_SUPPORTED)
        readings[self.prefix + "status.error"] = max(reply.error for reply in replies)
        self.shelf.driver.publish(readings, period=self.shelf.slack)
        for reply in replies:
            if reply.signal == Signal.STATUS and not reply.error:
                self._watch_input(reply.content)
        return readings

    def _watch_input(self, status: int) -> None:
        failed = Bits(INPUT_FAILURE_BIT).get
        if failed(self.contents.get(Signal.STATUS, 0)) and not failed(status):
            # A battery can keep a module talking through an outage that wipes its settings.
            for signal in LOST_WITH_POWER:
                self.doubt(signal)
            self.shelf.keep_alive.hurry(self.address)
        self.contents[Signal.STATUS] = status

    def _decode(self, replies: Iterable[Message]) -> dict[str, Reading]:
        readings: dict[str, Reading] = {}
        for reply in replies:
            if reply.signal in BATCHES[reply.service]:
                content = _quality(reply.error) if reply.error else reply.content
                readings |= self._readings(reply.signal, content)
        return readings

    def _readings(self, signal: int, content: int | Quality) -> dict[str, Reading]:
        return {
            self.prefix + field.tag.name: (
                content if isinstance(content, Quality) else field.read(content, self.rating)
            )
            for field in self.shelf.table.fields[signal]
        }

    def _publish(self, signal: Signal, content: int | Quality, period: float) -> None:
        self.shelf.driver.publish(self._readings(signal, content), period=period)

    def _schedule(self, signal: Signal) -> None:
        del self._misses[signal]
        self.shelf.queries.schedule(self.address, signal, self.shelf.queries.period(signal))

    def _retry_later(self, signal: Signal) -> None:
        """Soon after one miss, and seldom for a module that never answers this."""
        self._misses[signal] = min(self._misses[signal] + 1, 10)
        delay = min(2 ** (self._misses[signal] - 1) - 1, self.shelf.queries.period(Signal.FEATURES))
        self.shelf.queries.schedule(self.address, signal, delay)


def _quality(error: int) -> Quality:
    unsupported = error in (BAD_PARAMETER, INVALID_COMMAND)
    return Quality.NOT_SUPPORTED if unsupported else Quality.DEVICE_FAILURE
