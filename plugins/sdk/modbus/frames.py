"""Modbus requests and replies as bytes.

pymodbus builds frames and decodes PDUs. Frames are found here, since its own search takes any
reply for the answer and gives up at the first stray byte.
"""

import re
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from pymodbus.framer import FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu.bit_message import WriteSingleCoilRequest
from pymodbus.pdu.register_message import WriteMultipleRegistersRequest, WriteSingleRegisterRequest

Framing = Literal["rtu", "tcp"]
Table = Literal["holding", "input", "coil", "discrete"]

READ_FUNCTIONS: Mapping[Table, int] = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
WRITE_FUNCTIONS: Mapping[int, Table] = {5: "coil", 6: "holding", 15: "coil", 16: "holding"}
BIT_TABLES = ("coil", "discrete")
MAX_REGISTERS = 125
MAX_FRAME = 260
EXCEPTION = 0x80

_FRAMERS: Mapping[Framing, FramerBase] = {
    "rtu": FramerRTU(DecodePDU(False)),
    "tcp": FramerSocket(DecodePDU(False)),
}
_PDUS: Mapping[Framing, slice] = {"rtu": slice(1, -2), "tcp": slice(7, None)}
_SERVED = {*READ_FUNCTIONS.values(), *WRITE_FUNCTIONS}


@dataclass(frozen=True, slots=True)
class Request:
    """A PDU, with all that is known beforehand of the PDU that answers it."""

    pdu: bytes
    reply_start: bytes
    reply_size: int

    @property
    def is_write(self) -> bool:
        return self.pdu[0] in WRITE_FUNCTIONS

    def fits(self, reply: bytes) -> bool:
        """Whether `reply` could be the answer."""
        return reply.startswith(self.reply_start) or reply[0] == self.pdu[0] | EXCEPTION


def pack(message: ModbusPDU) -> bytes:
    return bytes([message.function_code]) + message.encode()


def read_request(table: Table, address: int, count: int) -> Request:
    function = READ_FUNCTIONS[table]
    size = (count + 7) // 8 if table in BIT_TABLES else 2 * count
    pdu = pack(DecodePDU.pdu_table[function][0](address=address, count=count))
    return Request(pdu, bytes([function, size]), 2 + size)


def write_request(function: int, address: int, words: Sequence[int]) -> Request:
    """A write with function 5, 6 or 16. The reply repeats its first five bytes."""
    if function == 5:
        pdu = pack(WriteSingleCoilRequest(address=address, bits=[bool(words[0])]))
    else:
        kind = WriteSingleRegisterRequest if function == 6 else WriteMultipleRegistersRequest
        pdu = pack(kind(address=address, registers=words))
    return Request(pdu, pdu[:5], 5)


def words_of(reply: bytes, count: int) -> Sequence[int]:
    """The registers or bits in the reply to a read."""
    message = DecodePDU.pdu_table[reply[0]][1]()
    message.decode(reply[1:])
    return message.registers or [int(bit) for bit in message.bits[:count]]


def frame(framing: Framing, unit: int, transaction: int, pdu: bytes) -> bytes:
    return _FRAMERS[framing].encode(pdu, unit, transaction)


class ReplyFinder:
    """Picks the answer to one request out of noise, echoes and the answers to others."""

    def __init__(self, framing: Framing, unit: int, transaction: int, request: Request) -> None:
        self._framing = framing
        self._sizes: dict[bytes, int] = {}  # of whole frames, by how they begin
        refusal = bytes([request.pdu[0] | EXCEPTION])
        for start, size in ((request.reply_start, request.reply_size), (refusal, 2)):
            blank = frame(framing, unit, transaction, start.ljust(size, b"\0"))
            self._sizes[blank[: _PDUS[framing].start + len(start)]] = len(blank)
        self.size = max(self._sizes.values())

    def __call__(self, data: bytes) -> bytes | None:
        """The answer's PDU, once `data` holds it."""
        position = 0
        while found := [
            (at, n) for h, n in self._sizes.items() if (at := data.find(h, position)) >= 0
        ]:
            start, size = min(found)
            candidate = data[start : start + size]
            if len(candidate) < size:
                break  # what follows is its content, however much that looks like a frame
            if self._framing == "tcp" or _crc_holds(candidate):
                return candidate[_PDUS[self._framing]]
            position = start + 1
        return None


def find_request(framing: Framing, unit: int, data: bytes) -> tuple[int, int, bytes] | None:
    """The first whole request for `unit`: where it ends, its transaction id and its PDU."""
    marker = re.escape(bytes([unit]))
    header = rb"(..)\x00\x00\x00([\x02-\xfe])" + marker if framing == "tcp" else marker
    for match in re.finditer(b"(?=%b.)" % header, data, re.DOTALL):
        start = match.start()
        rest = data[start : start + MAX_FRAME]
        size = 6 + match[2][0] if framing == "tcp" else _rtu_request_size(rest)
        if 4 <= size <= len(rest) and (framing == "tcp" or _crc_holds(rest[:size])):
            transaction = int.from_bytes(match[1]) if framing == "tcp" else 0
            return start + size, transaction, rest[:size][_PDUS[framing]]
    return None


def decode_request(pdu: bytes) -> ModbusPDU:
    """Raises LookupError for an unknown function, and ValueError for a malformed request."""
    if pdu[0] not in _SERVED:
        raise LookupError(f"function {pdu[0]}")
    message = DecodePDU.pdu_table[pdu[0]][0]()
    try:
        message.decode(pdu[1:])
        if pack(message) == pdu and (pdu[0] != 16 or 0 < message.count == len(message.registers)):
            return message
    except struct.error:
        pass
    raise ValueError(f"malformed request {pdu.hex(' ')}")


def _rtu_request_size(data: bytes) -> int:
    if data[1] not in _SERVED:
        return len(data)  # only the silence after it would tell
    return DecodePDU.pdu_table[data[1]][0].calculateRtuFrameSize(data)


def _crc_holds(data: bytes) -> bool:
    return FramerRTU.check_CRC(data[:-2], int.from_bytes(data[-2:]))
