"""Where the gateway serves a row on Modbus. It follows from that row alone, so no edit moves it.

Four tables of 65,536 do not fit into one, so each wraps. Two rows that land together are refused.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from ..sdk.modbus import Table

Kind = Literal["value", "bit", "command"]

FIRST_FREE = 100
LAST_FREE = 1999
"""No row lands between these by itself."""


class Window(NamedTuple):
    start: int
    stride: int
    wrap: int


# The small windows wrap at primes, as makers like to start their blocks at round numbers.
WINDOWS: Mapping[tuple[Table, Kind], Window] = {
    ("coil", "value"): Window(2000, 1, 1999),
    ("discrete", "value"): Window(4000, 1, 1999),
    ("holding", "command"): Window(6000, 6, 331),
    ("coil", "command"): Window(8000, 6, 331),
    ("holding", "value"): Window(10000, 2, 10000),
    ("input", "value"): Window(30000, 2, 10000),
    ("holding", "bit"): Window(50000, 16, 401),
    ("input", "bit"): Window(57000, 16, 401),
}


def served_at(table: Table, kind: Kind, address: int, bit: int = 0) -> int:
    window = WINDOWS[table, kind]
    return window.start + window.stride * (address % window.wrap) + bit
