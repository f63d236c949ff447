"""The writing half of the driver. Each change is sent once, and judged by what the UPS reports."""

import struct
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import datetime

from ..sdk import Confirmed, DeviceError, InvalidValue, LinkDown, NoReply, Quality, Refused, Value
from . import codes, records
from .codec import NEVER, Field, decode_time, encode_time
from .line import preparing
from .models import DOUBLE_CONVERSION, WITH_CLOCK, Family
from .reader import UpsReader
from .records import Record

Values = Mapping[str, Value]
Raws = Mapping[str, int]

SET_COUNTDOWN, BATTERY_TEST, SET_OLD_INVERTER, SET_CLOCK, SET_STEP = 10, 14, 23, 48, 52
TEST, FORCE_DISCHARGE, RETURN_TO_MAINS = b"\x00", b"\x01", b"\x02"
START_CALIBRATION, ABORT_CALIBRATION = b"\x00", b"\x02"
CALIBRATING, WORN_OUT, IMPOSSIBLE = 0, 254, 255

CLOCK_SLACK = 2
"""Seconds by which a clock or countdown that is read back may be off, being in whole seconds."""

_AUTOMATIC = "thresholds.automatic"
_VOLTAGES = ("thresholds.reserve_voltage", "thresholds.exhaust_voltage")


class UpsDriver(UpsReader):
    async def write(self, values: Values) -> Confirmed:
        name = next(iter(values))
        if name.startswith("thresholds."):
            return await self._set_thresholds(values)
        if isinstance(moment := values[name], datetime):
            return await self._set_clock(moment)
        for record in self._records:
            if record.setter is not None and name in record.names:
                return await self._set(record, record.setter, values)
        if name.startswith("inverter.") and records.OLD_INVERTER in self._records:
            raise Refused(f"the {self._model.name} cannot set {name}; see inverter.configure")
        raise Refused(f"the {self._model.name} has no {name}")

    async def call(self, command: str, arguments: Values) -> Confirmed:
        numbers = {name: value for name, value in arguments.items() if isinstance(value, int)}
        match command:
            case "shutdown.schedule":
                # A restart delay of 0 trips a firmware bug in some units.
                return await self._count_down(numbers["delay"], max(numbers["restart_after"], 1))
            case "shutdown.stay_off":
                return await self._count_down(numbers["delay"], NEVER)
            case "shutdown.cancel":
                return await self._count_down(NEVER, NEVER)
            case "battery.test":
                return await self._test_battery()
            case "battery.force_discharge":
                return await self._choose_source(FORCE_DISCHARGE)
            case "battery.return_to_mains":
                return await self._choose_source(RETURN_TO_MAINS)
            case "calibration.start":
                return await self._calibrate(START_CALIBRATION)
            case "calibration.abort":
                return await self._calibrate(ABORT_CALIBRATION)
            case "inverter.configure":
                return await self._configure_inverter(arguments)
            case "calendar.set_step":
                return await self._set_step(numbers)
        raise LookupError(command)

    def _require(self, families: Family, what: str) -> None:
        if self._model.family not in families:
            raise Refused(f"the {self._model.name} has no {what}")

    @contextmanager
    def _changing(self, *changed: Record) -> Iterator[None]:
        """If the outcome stays unknown, doubt all that may have changed, and read it soon."""
        try:
            yield
        except (NoReply, LinkDown):
            for record in self._records:
                if any(_same_read(record, other) for other in changed):
                    self.invalidate(record.names)
                    self._read_soon(record)
            raise

    # Settings.

    async def _set(self, record: Record, setter: int, values: Values) -> Confirmed:
        """A setter replaces all its fields: read, modify, write, and read back."""
        wanted = _encode(record.fields, values)
        before: Raws = {}
        if len(record.fields) > 1 or record.fields[0].clamps:
            with preparing():
                before = record.unpack(await self._read(record))
        # A request has no "not available", and 0 means "no limit" in the fields that can say it.
        unavailable = {f.name: 0 for f in record.fields if before.get(f.name) in f.special}
        request = record.pack({**before, **unavailable, **wanted})
        with self._changing(record):
            answer = await self._line.change(setter, request)
            await self._line.separate(record.command)  # some commands both set and read
            after = record.unpack(await self._read(record))
        self._read_soon(records.INVERTER_LEVEL, records.CALIBRATION)  # both follow other settings
        return _judge(record.fields, wanted, before, record.unpack(answer), after)

    async def _set_thresholds(self, values: Values) -> Confirmed:
        """Command 32 sets what commands 4 and 33 read. Voltages of 0 mean automatic."""
        self._require(DOUBLE_CONVERSION, "adjustable battery thresholds")
        layout, mode = records.THRESHOLDS, records.THRESHOLD_MODE
        fields = (*records.BATTERY.fields, *mode.fields)
        wanted = _encode(fields, values)
        if not wanted.keys().isdisjoint(_VOLTAGES) and wanted.setdefault(_AUTOMATIC, 0):
            raise InvalidValue("the thresholds cannot be automatic and have a voltage too")
        with preparing():
            before = await self._read_thresholds()
        request = {**before, **wanted}
        if request[_AUTOMATIC]:  # sending the voltages now in force would fix them
            request |= dict.fromkeys(_VOLTAGES, 0)
        with self._changing(records.BATTERY, mode):
            answer = await self._line.change(layout.command, layout.pack(request))
            after = await self._read_thresholds()
        return _judge(fields, wanted, before, layout.unpack(answer), after)

    async def _read_thresholds(self) -> Raws:
        raws: dict[str, int] = {}
        for record in (records.BATTERY, records.THRESHOLD_MODE):
            raws |= record.unpack(await self._read(record))
        return raws

    async def _set_clock(self, moment: datetime) -> Confirmed:
        self._require(WITH_CLOCK, "clock")
        zone = self.options.zone
        clock, request = records.clock(zone), encode_time(moment.astimezone(zone))
        began = time.monotonic()
        with self._changing(clock):
            await self._line.change(SET_CLOCK, request)
            shown = decode_time((await self._read(clock))[:6], zone)
        # Both are in the same zone, so they are compared as the clock shows them.
        ahead = (shown - moment.astimezone(zone)).total_seconds() if shown else None
        if ahead is None or not -CLOCK_SLACK < ahead < time.monotonic() - began + CLOCK_SLACK:
            raise Refused(f"the UPS's clock reads {shown or 'no valid time'}")
        return Confirmed()

    # Commands.

    async def _count_down(self, delay: int, restart: int) -> Confirmed:
        countdown, began = records.COUNTDOWN, time.monotonic()
        with self._changing(countdown):
            answer = await self._line.change(SET_COUNTDOWN, struct.pack("<II", delay, restart))
        self._show(countdown, countdown.decode(answer))
        taken = struct.unpack("<II", answer)
        # A time that is too long is cut, but nothing turns "never" into a time, or the reverse.
        for asked, got in zip((delay, restart), taken, strict=True):
            if got > asked or (asked == NEVER) != (got == NEVER):
                raise Refused(f"the UPS answered with {_seconds(got)} for {_seconds(asked)}")
        confirmed = Confirmed(clamped=taken != (delay, restart))
        try:
            left, _ = struct.unpack("<II", await self._read(countdown))
        except DeviceError:
            return confirmed  # a UPS that has just switched off may be silent
        earliest = NEVER if delay == NEVER else taken[0] - (time.monotonic() - began) - CLOCK_SLACK
        if earliest > 0 and not earliest <= left <= taken[0]:
            raise Refused(f"the UPS's countdown reads back as {_seconds(left)}")
        return confirmed

    async def _test_battery(self) -> Confirmed:
        timeout = self.options.battery_test_timeout
        (verdict,) = await self._line.change(BATTERY_TEST, TEST, timeout=timeout)
        if verdict == IMPOSSIBLE:
            raise Refused("the UPS cannot test its battery now")
        text = codes.VERDICTS.get(verdict, f"unknown result {verdict}")
        self.event(f"Battery test: {text}", 600 if verdict == WORN_OUT else 200)
        await self._refresh_status()
        return Confirmed((verdict,))

    async def _choose_source(self, request: bytes) -> Confirmed:
        with self._changing(records.STATUS):
            (verdict,) = await self._line.change(BATTERY_TEST, request)
        await self._refresh_status()
        if verdict >= WORN_OUT:
            raise Refused(f"the UPS answered: {codes.VERDICTS.get(verdict, 'impossible')}")
        return Confirmed()

    async def _refresh_status(self) -> None:
        """After a command that is confirmed already, and stays so if this fails."""
        with suppress(DeviceError):
            await self._read(records.STATUS)

    async def _calibrate(self, request: bytes) -> Confirmed:
        calibration = records.CALIBRATION
        self._require(calibration.families, "battery calibration")
        with self._changing(calibration, records.STATUS):
            await self._line.change(calibration.command, request)
            await self._line.separate(calibration.command)
            (state,) = await self._read(calibration)
        await self._refresh_status()
        if state == IMPOSSIBLE or (state == CALIBRATING) != (request == START_CALIBRATION):
            raise Refused(f"the calibration is {codes.CALIBRATION_STATES.get(state, state)}")
        return Confirmed()

    async def _configure_inverter(self, arguments: Values) -> Confirmed:
        self._require(DOUBLE_CONVERSION, "adjustable output")
        new, old = records.INVERTER, records.OLD_INVERTER
        wanted = _encode(new.fields, {f"inverter.{n}": value for n, value in arguments.items()})
        reads = [r for r in (old, records.INVERTER_LEVEL, new) if r in self._records]
        with preparing():
            before = new.unpack(await self._read(new)) if new in reads else {}
        after: dict[str, int] = {}
        with self._changing(*reads):
            answer = old.unpack(await self._line.change(SET_OLD_INVERTER, new.pack(wanted)))
            for record in reads:
                after |= record.unpack(await self._read(record))
        # The older models never report volts, so the level in their answer has to stand for them.
        wanted["inverter.level"] = answer["inverter.level"]
        fields = [f for f in (old.fields[0], *new.fields) if f.name in after]
        clamped = _judge(fields, wanted, before, after, after).clamped
        return Confirmed((after["inverter.level"],), clamped)

    async def _set_step(self, arguments: Mapping[str, int]) -> Confirmed:
        self._require(WITH_CLOCK, "calendar")
        number = arguments["step"]
        step = records.calendar_step(number)
        values = {f"calendar.step.{number}.{name}": value for name, value in arguments.items()}
        request = step.pack({"index": number - 1, **_encode(step.fields, values)})
        with self._changing(step):
            await self._line.change(SET_STEP, request, echo=step.argument)
            if number <= self.options.calendar_steps:
                stored = await self._read(step)
            else:
                stored = await self._line.ask(step.command, step.argument, echo=step.argument)
        if stored[-1] == records.NO_SUCH_STEP:
            raise Refused(f"the UPS's calendar has no step {number}")
        # What a deleted step's other fields hold is of no account.
        if stored != request and (stored[-1] or request[-1]):
            raise Refused(f"step {number} reads back differently: {stored.hex(' ')}")
        return Confirmed()


def _same_read(one: Record, other: Record) -> bool:
    return (one.command, one.argument) == (other.command, other.argument)


def _encode(fields: Sequence[Field], values: Values) -> dict[str, int]:
    return {f.name: f.encode(values[f.name]) for f in fields if f.name in values}


def _judge(
    fields: Sequence[Field], wanted: Raws, before: Raws, answer: Raws, after: Raws
) -> Confirmed:
    """A value counts as clamped only if it moved, and the UPS said so in its answer."""
    clamped = False
    for field in fields:
        name = field.name
        if name not in wanted or (found := field.decode(after[name])) == field.decode(wanted[name]):
            continue
        moved = after[name] != before.get(name) and not isinstance(found, Quality)
        if not (field.clamps and moved and after[name] == answer[name]):
            shown = "not available" if isinstance(found, Quality) else repr(found)
            raise Refused(f"{name} reads back as {shown}")
        clamped = True
    return Confirmed(clamped=clamped)


def _seconds(seconds: int) -> str:
    return "never" if seconds == NEVER else f"{seconds} s"
