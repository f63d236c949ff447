"""All modules on one bus: the poll cycle, discovery, renumbering and the `system` group."""

import math
import time
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from ..sdk import (
    Confirmed,
    Driver,
    Group,
    Host,
    LinkType,
    NoReply,
    NotSent,
    Quality,
    Reading,
    Refused,
    Timing,
    Value,
)
from .bus import Bus
from .codec import BROADCAST, BYTE, LAST_ADDRESS, Service, Signal
from .module import Module, Shelf
from .options import RectifierOptions
from .queries import READABLE
from .tags import TOTALS, broadcast_fields, module_table, system_groups
from .writes import check_trip, write_signal

RESCAN_PERIOD = 60.0
LONGEST_SAFE_POLL = 30.0
"""Modules fall back to their defaults after a minute of silence."""


class Rectifier(Driver[RectifierOptions]):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        nominal = self.options.nominal_voltage
        self._bus = Bus(lambda: self.can, self._renumber, self._find)
        self._shelf = Shelf(self, self._bus, module_table(nominal))
        self._modules = self._shelf.modules
        self._keep_alive = self._shelf.keep_alive
        self._setpoints = broadcast_fields(nominal)
        for address in range(1, self.options.modules + 1):
            self._modules[address] = Module(self._shelf, address)
        self._probes: deque[tuple[int, bool]] = deque()
        self._next_scan = 0.0
        self._found: set[int] = set()
        self._cycles = 0

    @classmethod
    def default_timing(cls, options: RectifierOptions, link_type: LinkType | None) -> Timing:
        # A module that falls silent costs two time-outs a cycle, which must not age the others.
        return Timing(
            poll_interval=max(1, options.modules / 10),
            timeout=0.25,
            stale_after=max(5, 2 + 0.6 * options.modules),
        )

    def groups(self) -> Iterable[Group]:
        yield from system_groups(list(self._setpoints.values()))
        for module in self._modules.values():
            yield from module.groups

    def claims(self) -> Collection[str]:
        return ["the rectifier protocol"]

    async def start(self) -> None:
        self._bus.listen()
        self._forget_modules()

    async def poll(self) -> None:
        try:
            if self._bus.renumbering:
                await self._bus.settle(list(self._modules))
            await self._poll_modules()
            await self._repeat_setpoints()
            await self._read_settings()
            await self._scan()
        except (NotSent, Refused):
            if not self._bus.renumbering:
                raise

    async def write(self, values: Mapping[str, Value]) -> Confirmed:
        name = next(iter(values))
        if name.startswith("system."):
            confirmed = await self._broadcast(name.removeprefix("system."), values[name])
        else:
            module, signal = self._locate(name)
            own = {name.removeprefix(module.prefix): value for name, value in values.items()}
            confirmed = await write_signal(module, signal, own)
        self._publish_setpoints()
        if self._keep_alive.held and self.timing.poll_interval > LONGEST_SAFE_POLL:
            self.warn(f"setpoints may lapse: poll_interval is over {LONGEST_SAFE_POLL:g} s")
        return confirmed

    async def call(self, command: str, arguments: Mapping[str, Value]) -> Confirmed:
        if command == "system.reassign_addresses":
            try:
                await self._bus.broadcast(Signal.REASSIGN_ADDRESSES, BYTE.put(1))
            finally:
                self._bus.begin_renumbering()
        else:
            module, signal = self._locate(command)
            await self._bus.write(module.address, Service.CONTROL, signal, BYTE.put(1))
        return Confirmed()

    # The poll cycle.

    async def _poll_modules(self) -> None:
        self._cycles += 1
        modules = list(self._modules.values())
        lost = [module for module in modules if module.lost]
        if lost and any(module.online for module in modules):
            # Lost modules take turns, so that their time-outs do not slow the others.
            del lost[self._cycles % len(lost)]
            modules = [module for module in modules if module not in lost]
        answers = {}
        for module in modules:
            if (readings := await module.poll()) is not None:
                answers[module] = readings
        if not answers:
            # A broadcast cannot tell what it reaches, so nothing is repeated into silence.
            hint = ", though frames of other protocols arrive" if self._bus.foreign_frames else ""
            raise NoReply(f"no module answers{hint}")
        for module in list(self._modules.values()):
            if module.lost and not module.proven and module.address > self.options.modules:
                self._remove(module)
        self._publish_system(answers)

    def _publish_system(self, answers: Mapping[Module, Mapping[str, Reading]]) -> None:
        modules = self._modules.values()
        readings: dict[str, Reading] = {
            "system.module_count": len(modules),
            "system.modules_online": sum(module.online for module in modules),
            "system.foreign_frames": self._bus.foreign_frames % 0xFFFF_FFFF,
        }
        for module in modules:
            readings[module.prefix + "online"] = module.online
            readings[module.prefix + "alarm.link_lost"] = module.lost
        for name in TOTALS:
            parts = [answers.get(module, {}).get(module.prefix + name) for module in modules]
            numbers = [part for part in parts if isinstance(part, float)]
            if len(numbers) == len(parts):
                readings[f"system.{name}"] = sum(numbers)
            elif any(m.lost for m in modules) or any(isinstance(p, Quality) for p in parts):
                self.invalidate([f"system.{name}"])
        self.publish(readings, period=self._shelf.slack)
        self._publish_setpoints()

    def _publish_setpoints(self) -> None:
        readings: dict[str, Reading] = {}
        for signal, field in self._setpoints.items():
            content = self._keep_alive.held.get((BROADCAST, signal))
            readings[f"system.{field.tag.name}"] = (
                Quality.NOT_AVAILABLE if content is None else field.read(content, None)
            )
        self.publish(readings, period=math.inf)

    async def _repeat_setpoints(self) -> None:
        for address, signal in self._keep_alive.due():
            async with self._bus.turn():
                # Looked up only now: a write may have come first, and must not be undone.
                if (content := self._keep_alive.held.get((address, signal))) is None:
                    continue
                if address == BROADCAST:
                    await self._bus.broadcast(signal, content)
                else:
                    await self._repeat(self._modules[address], signal, content)

    async def _repeat(self, module: Module, signal: Signal, content: int) -> None:
        if module.silent_cycles:
            return
        try:
            await self._bus.write(module.address, Service.CONTROL, signal, content)
        except (NoReply, Refused) as error:
            self.warn(f"could not repeat a setpoint of module {module.address}: {error}")
        else:
            if signal in READABLE and signal in module.refuses | module.acknowledged:
                module.acknowledge(signal, content)

    async def _read_settings(self) -> None:
        with suppress(NoReply):  # one time-out a cycle is all that the live data can afford
            for address, signal in self._shelf.queries.due():
                module = self._modules.get(address)
                if module is None or not module.online:
                    self._shelf.queries.discard(address, signal)
                elif signal is Signal.FEATURES:
                    await module.identify()
                else:
                    await module.read(signal)

    # Which modules there are.

    async def _scan(self) -> None:
        """Try each free address twice, up to two past the last module. One probe a cycle."""
        for address in sorted(self._found - self._modules.keys()):
            self._add(address)
        self._found.clear()
        if not self._probes and time.monotonic() >= self._next_scan:
            self._next_scan = time.monotonic() + RESCAN_PERIOD
            addresses = range(1, min(max(self._modules) + 2, LAST_ADDRESS) + 1)
            free = [address for address in addresses if address not in self._modules]
            self._probes.extend((address, again) for address in free for again in (False, True))
        if self._probes:
            address, again = self._probes.popleft()
            await self._bus.probe(address, by_name=again)

    def _find(self, address: int) -> None:
        self._found.add(address)

    def _add(self, address: int) -> None:
        self._shelf.check_identities()
        module = Module(self._shelf, address)
        for group in module.groups:
            self.add(group)
        ordered = sorted({**self._modules, address: module}.items())
        self._modules.clear()
        self._modules.update(ordered)
        self._scan_anew()
        self.event(f"Module {address} was found")

    def _remove(self, module: Module) -> None:
        del self._modules[module.address]
        for group in module.groups:
            self.remove(group)
        self.event(f"Module {module.address} is gone", 400)

    def _scan_anew(self) -> None:
        self._probes.clear()
        self._next_scan = 0

    def _renumber(self) -> None:
        self.drop_writes("the modules are being renumbered")
        self.event("The modules are being renumbered", 500)
        self._forget_modules()
        for module in self._modules.values():
            module.proven = False
            self.invalidate([module.prefix + "online"])
        self.invalidate(f"system.{name}" for name in (*TOTALS, "modules_online"))

    def _forget_modules(self) -> None:
        self._found.clear()
        self._scan_anew()
        for module in self._modules.values():
            module.forget()

    # Writes.

    def _locate(self, name: str) -> tuple[Module, Signal]:
        _, address, own = name.split(".", 2)
        module = self._modules.get(int(address))
        if module is None or module.lost:
            raise NotSent(f"module {address} does not answer")
        return module, self._shelf.table.signals[own]

    async def _broadcast(self, name: str, value: Value) -> Confirmed:
        signal, field = next(item for item in self._setpoints.items() if item[1].tag.name == name)
        content = field.bits.put(field.to_raw(value, None))
        for module in self._modules.values():
            check_trip(module, signal, content)
        try:
            await self._bus.broadcast(signal, content)
        except NotSent:
            raise
        except BaseException:
            self._supersede(signal)
            raise
        self._supersede(signal)
        self._keep_alive.hold(BROADCAST, signal, content)
        return Confirmed()

    def _supersede(self, signal: Signal) -> None:
        """A broadcast may have replaced what each module had."""
        self._keep_alive.release((address, signal) for address in (BROADCAST, *self._modules))
        for module in self._modules.values():
            module.doubt(signal)
