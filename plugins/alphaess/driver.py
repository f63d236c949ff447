"""Reads an Alpha-ESS system block by block, and runs its dispatch."""

import math
import time
from collections import deque
from collections.abc import Iterable, Mapping

from ..sdk import (
    Busy,
    Confirmed,
    Group,
    Host,
    InvalidValue,
    LinkType,
    Quality,
    Reading,
    Timing,
    Value,
)
from ..sdk.modbus import ModbusDriver
from .codes import SYSTEM_FAULTS
from .options import UNCERTAIN_SCALES, AlphaEssOptions
from .register_map import RegisterMap
from .tags import STRINGS

GAPS = {"rtu": 0.3, "tcp": 0.1}
LIVE, CLUSTER_PERIOD, SLOW = 0, 30, 60

# First and last register. The two meters answer with equal lengths, so they are kept apart.
READS = (
    (0x0010, 0x0036, LIVE),  # grid meter
    (0x0100, 0x0148, LIVE),  # battery
    (0x0090, 0x00B6, LIVE),  # PV meter
    (0x0400, 0x0440, LIVE),  # inverter
    (0x08D0, 0x08D5, LIVE),  # system
    (0x08C0, 0x08C1, LIVE),  # aux
    (0x0700, 0x072B, LIVE),  # mec, in two reads around its outputs
    (0xA000, 0xA01D, LIVE),  # industrial
    (0xA100, 0xA171, LIVE),  # industrial faults
    (0x0740, 0x074D, SLOW),  # clock and identity
    (0x084F, 0x0859, SLOW),  # schedule
    (0x0800, 0x0810, SLOW),  # settings and network
    (0x0640, 0x0653, SLOW),  # inverter identity
    (0x0000, 0x0001, SLOW),  # grid transformers
    (0x0080, 0x0081, SLOW),  # PV transformers
    (0x072C, 0x0730, SLOW),  # echonet
    (0x1000, 0x101A, SLOW),  # safety
    (0x101B, 0x101B, SLOW),  # absent from earlier firmware
    (0x1101, 0x110F, SLOW),  # factory
    (0x11B9, 0x11FF, SLOW),  # calibration
)
DISPATCH = (0x0880, 0x0888)
_EXTRA_LIVE_READS = {"aux": 1, "mec": 2, "industrial": 2}

_SERIALS = {"system": "identity.serial", "mec": "mec.serial"}  # which choose each one's fault table
_STRING_POWERS = [f"pv.string.{number}.power" for number in STRINGS]
_METER_POWER = "pv.meter.active_power"


class AlphaEss(ModbusDriver[AlphaEssOptions]):
    @classmethod
    def default_timing(cls, options: AlphaEssOptions, link_type: LinkType | None) -> Timing:
        """Values outlast one lost answer, however long the options make a cycle."""
        framing = options.framing_on(link_type)
        reads = 6 + sum(_EXTRA_LIVE_READS.get(name, 0) for name in set(options.blocks))
        each = _gap(options, link_type) + (0.15 if framing == "rtu" else 0)
        return Timing(1, 1, max(5, math.ceil(3 * reads * each + 3)))

    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self.request_gap = _gap(self.options, self.link_type)
        self._map = RegisterMap(self.options)
        self._outputs = {f.name: f.address for sheet in self._map.sheets for f in sheet.outputs()}
        self._cluster_groups = [sheet.group() for sheet in self._map.clusters]
        self._cluster_count = 0
        self._latest: dict[str, Reading] = {}
        self._this_poll: dict[str, Reading] = {}
        self._schedule_writes: deque[float] = deque(maxlen=self.options.schedule_writes_per_hour)
        fields = self._map.fields(self._map.sheets)
        for first, last, period in (*READS, (*DISPATCH, LIVE if self.options.max_power else SLOW)):
            self.watch([f for f in fields if first <= f.address <= last], period=period)

    def groups(self) -> Iterable[Group]:
        yield from (sheet.group() for sheet in self._map.sheets)
        yield from self._cluster_groups[: self.options.clusters]

    async def poll(self) -> None:
        self._this_poll.clear()
        await super().poll()

    async def write(self, values: Mapping[str, Value]) -> Confirmed:
        ((name, value),) = values.items()
        if name.endswith("dispatch.reactive_power"):
            self._require_limit(value)
        if name.endswith(UNCERTAIN_SCALES) and name not in self._map.scales:
            raise InvalidValue(f"models scale {name} differently; confirm it in the option scales")
        if "schedule" in name.split("."):
            codec = self.fields[name].codec
            rounded = codec.decode(codec.encode(value, ()))
            if self._latest.get(name) == rounded and await self.fetch(name) == rounded:
                return Confirmed()
            self._spare_the_flash()
        return await super().write(values)

    async def call(self, command: str, arguments: Mapping[str, Value]) -> Confirmed:
        group, _, action = command.rpartition(".")
        if command in self._outputs:
            (value,) = arguments.values()
            assert isinstance(value, int)
            await self.modbus.write("holding", self._outputs[command], [int(value)])
        elif action == "stop":
            await self.store({f"{group}.active": False})
        else:
            self._require_limit(arguments["active_power"])
            settings = {"active": True, "reactive_power": 0, **arguments}
            await self.store(
                {f"{group}.{name}": value for name, value in settings.items()},
                unchecked=[f"{group}.duration"],  # it counts down
            )
        return Confirmed()

    def received(self, readings: Mapping[str, Reading]) -> None:
        self._report_changes(readings)
        self._latest.update(readings)
        self._this_poll.update(readings)
        if _METER_POWER in readings or _STRING_POWERS[0] in readings:
            self._publish_pv_power()
        for group, serial in _SERIALS.items():
            if f"{group}.faults" in readings or serial in readings:
                self._publish_faults(group, self._latest.get(serial))
        if isinstance(count := readings.get("industrial.cluster_count"), int | float):
            self._follow_clusters(min(int(count), len(self._cluster_groups)))
        if readings.get("identity.serial") is Quality.NOT_SUPPORTED:
            self.warn("0x0740 is refused: this may be older firmware, whose registers differ")

    def _require_limit(self, power: Value) -> None:
        if power and not self.options.max_power:
            raise InvalidValue("set the option max_power to dispatch any power other than 0")

    def _spare_the_flash(self) -> None:
        writes, now = self._schedule_writes, time.monotonic()
        if len(writes) == writes.maxlen and now - writes[0] < 3600:
            raise Busy(f"the limit of {writes.maxlen} schedule writes per hour is reached")
        writes.append(now)

    def _publish_pv_power(self) -> None:
        """Only from parts that were all read in this poll. A meter that is refused is absent."""
        metered = self._latest.get(_METER_POWER) is not Quality.NOT_SUPPORTED
        names = _STRING_POWERS + [_METER_POWER] * (self.options.pv_meter and metered)
        if all(name in self._this_poll for name in names):
            parts = [self._this_poll[name] for name in names]
            failure = next((part for part in parts if isinstance(part, Quality)), None)
            total = sum(part for part in parts if isinstance(part, float))
            self.publish({"pv.total_power": failure or total})

    def _publish_faults(self, group: str, serial: Reading | None) -> None:
        if (word := self._this_poll.get(f"{group}.faults")) is None:
            return
        family = serial[:2] if isinstance(serial, str) else ""
        alarms: dict[str, Reading] = {}
        for fault in SYSTEM_FAULTS:
            bits = {"AL": fault.al, "AE": fault.ae}
            reading: Reading = Quality.NOT_SUPPORTED if family in bits else Quality.NOT_AVAILABLE
            if (bit := bits.get(family)) is not None:
                reading = bool(int(word) >> bit & 1) if isinstance(word, float) else word
            alarms[f"{group}.alarm.{fault.name}"] = reading
        self.publish(alarms)

    def _follow_clusters(self, count: int) -> None:
        """Read the first `count` clusters. Those that the options name keep their tags."""
        expected = self.options.clusters
        for index in range(self._cluster_count, count):
            if index >= expected:
                self.add(self._cluster_groups[index])
            self.watch(self._map.fields([self._map.clusters[index]]), period=CLUSTER_PERIOD)
        for index in range(count, self._cluster_count):
            self.unwatch(self._map.fields([self._map.clusters[index]]))
            if index >= expected:
                self.remove(self._cluster_groups[index])
        self._cluster_count = count
        for absent in self._map.clusters[count:expected]:
            self.publish(dict.fromkeys(absent.rows(), Quality.NOT_AVAILABLE))

    def _report_changes(self, readings: Mapping[str, Reading]) -> None:
        for name, now in readings.items():
            before = self._latest.get(name, now)
            if before == now or isinstance(before, Quality) or isinstance(now, Quality):
                continue
            group, _, last = name.rpartition(".")
            if name.endswith("dispatch.active"):
                self.event("Dispatch started" if now else "Dispatch ended")
            elif last == "restart_count":
                self.event(f"The controller of {group} restarted", 400)
            elif last == "cluster_count" and isinstance(now, float):
                self.event(f"The battery now reports {now:g} clusters", 400)


def _gap(options: AlphaEssOptions, link_type: LinkType | None) -> float:
    usual = GAPS[options.framing_on(link_type)]
    return usual if options.request_gap is None else options.request_gap
