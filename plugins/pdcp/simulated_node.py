"""A part of a simulated prosthesis, as the arbitrator sees it over CAN."""

import math
import struct
from dataclasses import dataclass

from .codec import MAX_VALUE, REPLY, Address, Channel, Function, Info, Status

# Standard parameters of a channel.
DIRECTION = 3
TRANSFER_ENABLED = 4
SOURCE_PRODUCT = 5
SOURCE_CHANNEL = 6
INPUT, OUTPUT = 1, 2

_NODE_KIND = (2, 3)  # type and profile: no codes have been assigned, so these are arbitrary
_CHANNEL_KIND = (0x10, 1)
_CHANNEL_COUNT = 9
_SHORT = 4  # the longest value that fits one CAN message

Key = tuple[int, int]
"""A channel index and a parameter id."""


@dataclass
class _BulkWrite:
    key: Key
    size: int
    data: bytes = b""
    packets: int = 0


class SimulatedNode:
    def __init__(self, address: Address, descriptor: str) -> None:
        self.address = address
        self.channels: dict[int, int] = {}  # INPUT or OUTPUT, by index
        self.values: dict[Key, bytes] = {
            (0, 1): address.pack()[:4],
            (0, 2): address.pack()[4:],
            (0, 3): bytes(4),  # no EAN code
            (0, 4): bytes(4),
            (0, 5): bytes([1, 0, 1, 0]),  # versions
            (0, 6): struct.pack("<2H", *_NODE_KIND),
            (0, 7): descriptor.encode() + b"\0",
            (0, 8): bytes([address.serial % 254 + 1]),  # CAN node id
            (0, _CHANNEL_COUNT): b"\0",
            (0, 10): struct.pack("<H", 1000),  # beacon period
            (0, 11): struct.pack("<H", 50),  # acknowledgement wait
            (0, 12): struct.pack("<H", 500),  # bind time-out
        }
        self.read_only = {(0, id_) for id_ in (1, 2, 3, 4, 5, 6, 8, _CHANNEL_COUNT)}
        self.ceilings: dict[Key, int] = {}
        """A higher number is acknowledged, and this one stored."""
        self.silent = False
        """It is still listed, but requests for it get no answer at all."""
        self.ignores_writes = False
        """It acknowledges a write, and keeps the old value."""
        self.confirms_reset = True
        """If not, it restarts without a word, as a real node has been seen to."""
        self.suspended_for = 0.0
        self._bulk: _BulkWrite | None = None

    def add_channel(self, number: int, direction: int, descriptor: str) -> None:
        self.channels[number] = direction
        self.values[0, _CHANNEL_COUNT] = bytes([len(self.channels)])
        self.values[number, 1] = struct.pack("<2H", *_CHANNEL_KIND)
        self.values[number, 2] = descriptor.encode() + b"\0"
        self.values[number, DIRECTION] = bytes([direction])
        self.values[number, TRANSFER_ENABLED] = b"\0"
        self.read_only |= {(number, 1), (number, DIRECTION)}
        if direction == INPUT:
            self.values[number, SOURCE_PRODUCT] = bytes(4)
            self.values[number, SOURCE_CHANNEL] = bytes(3)

    def info(self, number: int) -> Info:
        return Info(Channel(self.address, number), *(_CHANNEL_KIND if number else _NODE_KIND))

    def number(self, key: Key) -> int:
        return int.from_bytes(self.values[key], "little")

    def source_of(self, number: int) -> Channel | None:
        """An input keeps its own link, so the link outlives a restart."""
        packed = self.values[number, SOURCE_PRODUCT] + self.values[number, SOURCE_CHANNEL]
        return Channel.unpack(packed) if len(packed) == 7 and any(packed) else None

    def set_source(self, number: int, source: Channel) -> None:
        packed = source.pack()
        self.values[number, SOURCE_PRODUCT] = packed[:4]
        self.values[number, SOURCE_CHANNEL] = packed[4:]
        self.values[number, TRANSFER_ENABLED] = b"\1"

    def write(self, key: Key, value: bytes) -> bool:
        if key not in self.values or key in self.read_only or not value:
            return False
        if key in self.ceilings and int.from_bytes(value, "little") > self.ceilings[key]:
            value = self.ceilings[key].to_bytes(len(value), "little")
        if not self.ignores_writes:
            self.values[key] = value
        return True

    def restart(self) -> None:
        self.suspended_for, self._bulk = 0.0, None

    def answer(self, request: bytes) -> bytes | None:
        """The reply to a CAN message, or None if it has none."""
        status, rest = Status.SUCCESS, b""
        match tuple(request):
            case (Function.GET_PARAMETER, id_, number):
                value = self.values.get((number, id_))
                rest = request[1:]
                if value is None or len(value) > _SHORT:
                    status = Status.FAILURE if value is None else Status.NEEDS_BULK
                else:
                    rest += value
            case (Function.SET_PARAMETER, id_, number, *data) if len(data) <= _SHORT:
                status, rest = Status(self.write((number, id_), bytes(data))), request[1:]
            case (Function.SUSPEND, low, high):
                self.suspended_for, rest = (low | high << 8) / 1000 or math.inf, request[1:]
            case (Function.RESUME,):
                self.suspended_for = 0
            case (Function.RESET,):
                self.restart()
            case (Function.BEGIN_BULK_READ, id_, number):
                status = Status((number, id_) in self.values)
                rest = request[1:] + struct.pack("<H", len(self.values.get((number, id_), b"")))
            case (Function.BEGIN_BULK_WRITE, id_, number, low, high):
                size, rest = low | high << 8, request[1:]
                status = Status((number, id_) in self.values and 0 < size <= MAX_VALUE)
                self._bulk = _BulkWrite((number, id_), size) if status else None
            case (Function.BULK_DATA, packet, *data):
                if (done := self._take_packet(packet, bytes(data))) is None:
                    return None
                status = Status(done)
            case _:
                return None
        return bytes([request[0] | REPLY, status]) + rest

    def _take_packet(self, packet: int, data: bytes) -> bool | None:
        """Whether the bulk write succeeded; None while it goes on."""
        bulk, self._bulk = self._bulk, None
        if bulk is None or packet != bulk.packets + 1:
            return False
        bulk.data, bulk.packets = bulk.data + data, packet
        if len(bulk.data) < bulk.size:
            self._bulk = bulk
            return None
        return self.write(bulk.key, bulk.data[: bulk.size])
