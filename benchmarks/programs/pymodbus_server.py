"""Stock pymodbus, with fixed registers on unit 1. Arguments: PORT ADDRESS REGISTERS_IN_HEX."""

import asyncio
import struct
import sys

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice


async def serve(port: int, address: int, data: bytes) -> None:
    words = [word for (word,) in struct.iter_unpack(">H", data)]
    device = SimDevice(1, simdata=[SimData(address, values=words, datatype=DataType.REGISTERS)])
    server = ModbusTcpServer(device, address=("127.0.0.1", port))
    await server.serve_forever(background=True)
    print(f"ready: modbus://127.0.0.1:{port}", flush=True)
    await asyncio.to_thread(sys.stdin.read)


asyncio.run(serve(int(sys.argv[1]), int(sys.argv[2]), bytes.fromhex(sys.argv[3])))
