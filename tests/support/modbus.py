"""Modbus TCP clients that share no code with the server: one on a raw socket, and mbpoll.

async with connect(site.port("modbus")) as plc:
    assert await plc.read_tag(site.point("heater1.water.setpoint")) == 60
    await plc.write_tag(site.point("heater1.water.setpoint"), 70)  # may raise ModbusError
"""

import asyncio
import math
import re
import struct
from contextlib import asynccontextmanager, suppress

TIMEOUT = 30
FORMATS = {"bool": ">H", "u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "f32": ">f"}
SENTINELS = {"bool": 0xFFFF, "u16": 0xFFFF, "i16": -0x8000, "u32": 0xFFFFFFFF, "i32": -(2**31)}


class ModbusError(Exception):
    """The server answered with the exception `code`."""

    def __init__(self, code):
        super().__init__(f"exception {code:02X}")
        self.code = code


def frame(pdu, unit=1, transaction=1):
    """`pdu` is bytes, or hex."""
    pdu = bytes.fromhex(pdu) if isinstance(pdu, str) else pdu
    return struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu


def decode(data, kind, scale=1, word_order="high_first"):
    """The value in these registers, or None for a sentinel. A time is seconds since 1970."""
    if kind == "text":
        return None if set(data) == {0xFF} else data.rstrip(b"\0").decode()
    (raw,) = struct.unpack(FORMATS[kind], _ordered(data, word_order))
    if math.isnan(raw) or raw == SENTINELS.get(kind):
        return None
    return {0: False, 1: True}[raw] if kind == "bool" else raw * scale


def encode(value, register, word_order="high_first"):
    if register.type == "text":
        return value.encode().ljust(2 * register.count, b"\0")
    raw = value / register.scale
    data = struct.pack(FORMATS[register.type], raw if register.type == "f32" else round(raw))
    return _ordered(data, word_order)


def _ordered(data, word_order):
    return data[2:] + data[:2] if word_order == "low_first" else data


class Client:
    def __init__(self, reader, writer, word_order):
        self.reader, self.writer, self.word_order = reader, writer, word_order
        self._transaction = 0

    async def receive(self):
        """The next reply's transaction id, unit and PDU."""
        async with asyncio.timeout(TIMEOUT):
            header = await self.reader.readexactly(7)
            transaction, protocol, length, unit = struct.unpack(">HHHB", header)
            assert protocol == 0
            return transaction, unit, await self.reader.readexactly(length - 1)

    async def closed(self):
        """Wait for the server to close, and say whether it did so without sending more."""
        with suppress(ConnectionError):
            return not await asyncio.wait_for(self.reader.read(1), TIMEOUT)
        return True

    async def ask(self, pdu, unit=1):
        """Send a PDU as bytes or hex, and return the reply's, which may be an exception."""
        self._transaction = (self._transaction + 1) % 0x10000
        self.writer.write(frame(pdu, unit, self._transaction))
        *ids, reply = await self.receive()
        assert ids == [self._transaction, unit]
        return reply

    async def read(self, unit, address, count=1):
        """The registers' bytes."""
        reply = await self._ask_or_raise(struct.pack(">BHH", 3, address, count), unit)
        assert reply[:2] == bytes((3, 2 * count))
        assert len(reply) == 2 + 2 * count
        return reply[2:]

    async def write(self, unit, address, data):
        head = struct.pack(">BHH", 16, address, len(data) // 2)
        assert await self._ask_or_raise(head + bytes((len(data),)) + data, unit) == head

    async def read_tag(self, point):
        """Read from the device's own unit. A sentinel gives None."""
        register = point.register
        data = await self.read(point.device.modbus_unit, register.address, register.count)
        return decode(data, register.type, register.scale, self.word_order)

    async def write_tag(self, point, value):
        data = encode(value, point.register, self.word_order)
        await self.write(point.device.modbus_unit, point.register.address, data)

    async def _ask_or_raise(self, pdu, unit):
        reply = await self.ask(pdu, unit)
        if reply[0] == pdu[0] | 0x80:
            raise ModbusError(reply[1])
        return reply


@asynccontextmanager
async def connect(port, word_order="high_first", **socket_options):
    reader, writer = await asyncio.open_connection("127.0.0.1", port, **socket_options)
    try:
        yield Client(reader, writer, word_order)
    finally:
        writer.transport.abort()


class MbpollError(Exception):
    """mbpoll failed. The message is what it printed, such as `Illegal data address`."""


async def mbpoll(port, unit, address, *values, kind="4", count=1, word_order="high_first"):
    """Write `values`, or else read `count` of them and return each as mbpoll prints it.

    `kind` is its -t: 0 coil, 1 discrete input, 3 or 4 register, 4:hex, 4:int or 4:float.
    """
    options = ["-1", "-0", "-q", "-o", 10, "-p", port, "-a", unit, "-r", address, "-t", kind]
    options += ["-B"] if word_order == "high_first" else []
    options += ["127.0.0.1", "--", *values] if values else ["-c", count, "127.0.0.1"]
    return await run_mbpoll(*options)


async def run_mbpoll(*options):
    process = await asyncio.create_subprocess_exec(
        "mbpoll", *map(str, options), stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE
    )
    output, errors = await process.communicate()
    if process.returncode:
        raise MbpollError(errors.decode().strip())
    return re.findall(r"(?m)^\[\d+\]:\s+(\S+)", output.decode())
