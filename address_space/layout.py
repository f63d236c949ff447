"""Where a group's tags lie on Modbus, and the tags that stand in for a command."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .quality import RESULT_NONE, RESULT_STATES
from .tags import Command, Group, ModbusType, Tag
from .values import Type

STATUS_BLOCK = range(100)
"""Addresses that the host keeps for the `comm` group."""

_MODBUS_TYPES: dict[Type, ModbusType] = {
    Type.BOOLEAN: "bool",
    Type.DOUBLE: "f32",
    Type.UINT16: "u16",
    Type.INT16: "i16",
    Type.UINT32: "u32",
    Type.INT32: "i32",
    Type.TEXT: "text",
    Type.TIME: "u32",  # seconds since 1970, UTC
}
WORDS: dict[ModbusType, int] = {"bool": 1, "u16": 1, "i16": 1, "u32": 2, "i32": 2, "f32": 2}

_CONTROLS = (
    Tag("trigger", "A non-zero write runs the command", Type.UINT16, writable=True, default=0),
    Tag("result", "How the last run ended", Type.UINT16, states=RESULT_STATES, default=RESULT_NONE),
    Tag("sequence", "Counts finished runs, and wraps to 0 after 65534", Type.UINT16, default=0),
)


@dataclass(frozen=True, slots=True)
class Register:
    """A tag's place on Modbus: value = raw x scale."""

    address: int
    type: ModbusType
    count: int
    scale: float = 1


def register_at(address: int, tag: Tag) -> Register | None:
    """The usual encoding of `tag`; byte strings have none."""
    kind = tag.modbus_type or _MODBUS_TYPES.get(tag.type)
    if kind is None:
        return None
    return Register(address, kind, WORDS.get(kind) or (tag.length + 1) // 2, tag.modbus_scale)


def command_tags(command: Command) -> tuple[Tag, ...]:
    """Tags for clients that cannot call methods; none unless all arguments are numbers.

    The trigger follows the arguments, so that one block write sets them and fires.
    """
    if not all(argument.type.is_number for argument in command.arguments):
        return ()
    arguments = [replace(argument, writable=True) for argument in command.arguments]
    return tuple(
        replace(
            tag, name=f"{command.name}.{tag.name}", dangerous=command.dangerous and tag.writable
        )
        for tag in (*arguments, *_CONTROLS, *command.results)
    )


def lay_out(group: Group) -> Iterator[tuple[Tag, Command | None, Register | None]]:
    """Yield each tag of `group` with the command that it serves, if any, and its register."""
    offset = 0
    for member in group.members:
        command = member if isinstance(member, Command) else None
        for tag in (member,) if isinstance(member, Tag) else command_tags(member):
            register = None
            if group.address is not None:
                # PLCs overlay 32-bit variables on even words.
                start = offset if _is_narrow(tag) else offset + offset % 2
                if register := register_at(group.address + start, tag):
                    offset = start + register.count
            yield tag, command, register


def _is_narrow(tag: Tag) -> bool:
    return (tag.modbus_type or _MODBUS_TYPES.get(tag.type)) in ("bool", "u16", "i16")
