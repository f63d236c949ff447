"""Writing one signal of one module, and finding out what came of it."""

from collections.abc import Mapping
from contextlib import suppress

from ..sdk import Confirmed, InvalidValue, NoReply, NotSent, Refused, Value
from .bus import ModuleError
from .codec import INVALID_COMMAND, NUMBER, ONE, STORED, Service, Signal
from .fields import Amperes
from .keep_alive import VOLATILE
from .module import Module
from .queries import READABLE

_OUTPUT_VOLTAGES = (Signal.VOLTAGE_SETPOINT, Signal.DEFAULT_VOLTAGE)


async def write_signal(module: Module, signal: Signal, values: Mapping[str, Value]) -> Confirmed:
    """Write `values`, which are named within the module and all lie in `signal`."""
    content = await _prepare(module, signal, values)
    before = module.contents.get(signal)
    if signal in STORED and content == before:
        return Confirmed()  # spares the EEPROM
    try:
        await _send(module, signal, content)
    except NotSent:
        raise
    except Refused:
        if signal in READABLE:  # some modules apply what they refuse
            module.shelf.queries.schedule(module.address, signal)
        raise
    except BaseException:
        # Either value may be in force now, so neither may be repeated.
        _hold(module, signal, None)
        module.doubt(signal)
        raise
    after = await _read_back(module, signal)
    if module.shelf.bus.renumbering:
        _hold(module, signal, None)  # this address may be another module's by now
        return Confirmed()
    if after is None:
        module.acknowledge(signal, content)
    elif after != content and not _fell_short(signal, before, after, content):
        raise Refused(f"module {module.address} acknowledged the value but reads back another")
    _hold(module, signal, content)
    return Confirmed(clamped=after not in (None, content))


def check_trip(module: Module, signal: Signal, content: int) -> None:
    """The allowed ranges overlap, and an output at the trip point locks the module out."""
    if signal is not Signal.OVERVOLTAGE_TRIP and signal not in _OUTPUT_VOLTAGES:
        return
    known = {**module.contents, signal: content}
    if Signal.OVERVOLTAGE_TRIP not in known:
        return
    trip = NUMBER.get(known[Signal.OVERVOLTAGE_TRIP]) / ONE
    for output in (signal,) if signal in _OUTPUT_VOLTAGES else _OUTPUT_VOLTAGES:
        if (volts := NUMBER.get(known.get(output, 0)) / ONE) >= trip:
            raise InvalidValue(
                f"module {module.address} would trip: its {output.name.lower()} of {volts:g} V "
                f"must stay below its overvoltage_trip of {trip:g} V"
            )


async def _prepare(module: Module, signal: Signal, values: Mapping[str, Value]) -> int:
    """The content to send. Fields that are not being written keep their values."""
    fields = module.shelf.table.fields[signal]
    if module.rating is None and isinstance(fields[0], Amperes):
        await module.identify()
    if signal in STORED and signal in READABLE and signal not in module.refuses:
        try:
            await module.read(signal)
        except NoReply:
            if signal not in module.acknowledged:
                module.doubt(signal)
    if module.shelf.bus.renumbering:
        raise NotSent("the modules are being renumbered")
    content = 0
    if len(values) < len(fields):
        if signal is Signal.INPUT_CURRENT_LIMIT and signal not in module.contents:
            raise InvalidValue("the present input limit is unknown: write both of its tags at once")
        content = module.contents.get(signal, 0)
    for field in fields:
        if field.tag.name in values:
            content = field.bits.put(field.to_raw(values[field.tag.name], module.rating), content)
    check_trip(module, signal, content)
    return content


async def _send(module: Module, signal: Signal, content: int) -> None:
    # The protocol does not say which service a setting takes. A module that calls the first an
    # invalid command gets the other; one that is silent may have obeyed, and gets nothing more.
    bus = module.shelf.bus
    if signal in STORED and signal is not Signal.INPUT_CURRENT_LIMIT:
        try:
            return await bus.write(module.address, Service.CONFIGURE, signal, content)
        except ModuleError as error:
            if error.code != INVALID_COMMAND:
                raise
    return await bus.write(module.address, Service.CONTROL, signal, content)


async def _read_back(module: Module, signal: Signal) -> int | None:
    if signal in READABLE and signal not in module.refuses:
        with suppress(NoReply, NotSent):
            return await module.read(signal)
    return None


def _fell_short(signal: Signal, before: int | None, after: int, wanted: int) -> bool:
    """Whether a number moved towards the wanted one, and stopped at a limit."""
    if before is None or signal >= Signal.TEXT_1 or after >> 32 != wanted >> 32:
        return False
    low, high = sorted((NUMBER.get(before), NUMBER.get(wanted)))
    return low < NUMBER.get(after) < high


def _hold(module: Module, signal: Signal, content: int | None) -> None:
    if signal in VOLATILE:
        shelf = module.shelf
        shelf.keep_alive.split(signal, (a for a, other in shelf.modules.items() if other.online))
        if content is None:
            shelf.keep_alive.release([(module.address, signal)])
        else:
            shelf.keep_alive.hold(module.address, signal, content)
