"""Reads and writes the rows of a table."""

from collections.abc import Iterable, Mapping

from pydantic import Field

from ..sdk import Confirmed, Group, Host, OptionError, Value
from ..sdk.modbus import ModbusDriver, ModbusOptions
from .table import parse_table


class GenericModbusOptions(ModbusOptions):
    table: str = Field(min_length=1)
    """The CSV file that lists the tags, relative to the configuration."""
    max_gap: int = Field(8, ge=0, le=124)
    """How many unlisted addresses in a row one read may span."""
    max_registers: int = Field(125, ge=1, le=125)
    """The most registers in one read. A register counts as 16 coils."""


class GenericModbus(ModbusDriver[GenericModbusOptions]):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._entries = parse_table(self.read_file("table"), self.options.table)
        self._commands = {e.field.name: e.field for e in self._entries if e.access == "w"}
        if len(self._commands) == len(self._entries):
            raise OptionError("table", "list a row that can be read, to show the device is there")
        self.watch(
            [entry.field for entry in self._entries if entry.access != "w"],
            max_gap=self.options.max_gap,
            max_registers=self.options.max_registers,
            avoid=self._commands.values(),
            split=True,
        )

    def groups(self) -> Iterable[Group]:
        return (entry.group() for entry in self._entries)

    async def call(self, command: str, arguments: Mapping[str, Value]) -> Confirmed:
        field = self._commands[command]
        words = field.codec.encode(arguments["value"], ())
        await self.modbus.write(field.table, field.address, words)
        return Confirmed()
