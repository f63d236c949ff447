"""Readings from real systems, played over a link into the gateway and read from both servers.

The captured requests are for one value each, while the driver reads blocks. So the registers in
each captured reply are put into the block that the simulator answers with.
"""

from datetime import UTC, datetime

import pytest

from support.modbus import connect
from support.opcua import opcua
from support.plant import OPEN_MODBUS, OPEN_OPCUA, plant
from tagbridge.plugins.alphaess.options import AlphaEssOptions
from tagbridge.plugins.alphaess.simulator import AlphaEssSimulator
from tagbridge.plugins.sdk.testing import Wire

# Logged frames: the request, the reply, the tag and its value by the protocol document.
# https://github.com/dxoverdy/Alpha2MQTT/blob/febfd78da85256ba3dd33e3dff873bb295e57d52/Version%20Changes/1-20.txt
B3_FRAMES = [
    ("550300A10002983D", "55030400000865281D", "pv.meter.active_power", 2149),
    ("5503100000018D1E", "55030200108844", "safety.grid_code", 16),
    ("5503088700027B96", "55030400000000EFF6", "dispatch.duration", 0),
    ("5503041F0002F929", "55030400000000EFF6", "pv.string.1.power", 0),
    ("5503042300023925", "55030400000000EFF6", "pv.string.2.power", 0),
    ("55030427000278E4", "55030400000000EFF6", "pv.string.3.power", 0),
    ("5503042B0002B8E7", "55030400000000EFF6", "pv.string.4.power", 0),
    ("5503042F0002F926", "55030400000000EFF6", "pv.string.5.power", 0),
    ("55030433000238E0", "55030400000000EFF6", "pv.string.6.power", 0),
]
# https://github.com/evcc-io/evcc/issues/32352
T10_FRAMES = [
    ("550301010001D9E2", "55030200108844", "battery.current", 1.6),
    ("5503080300023BBF", "55030400000000EFF6", "settings.external_capacity", 0),
    ("5503011E0002A825", "55030400000000EFF6", "battery.faults", 0),
    ("55030131000299EC", "55030400000000EFF6", "battery.faults_1", 0),
    ("5503013D000259EF", "55030400000000EFF6", "battery.warnings_1", 0),
    ("5503042B0002B8E7", "55030400000000EFF6", "pv.string.4.power", 0),
    ("550308D400028B87", "55030400000000EFF6", "system.faults", 0),
]
# https://github.com/evcc-io/evcc/issues/5797
HI5_FRAMES = [
    ("000100000006550300A10002", "00010000000755030400000000", "pv.meter.active_power", 0),
    ("000200000006550300900002", "00020000000755030400000000", "pv.meter.energy_exported", 0),
]

# Printed values: the address, its registers, the tag and its value. Where the source printed only
# a scaled value, the registers are worked back from that.
# https://github.com/dxoverdy/Alpha2MQTT/blob/febfd78da85256ba3dd33e3dff873bb295e57d52/Alpha2MQTT/Definitions.h
B3_QUOTED = [
    (0x0014, "0975", "grid.voltage_l1", 242.1),
    (0x0107, "014E", "battery.min_cell_voltage", 3.34),
    (0x0435, "0AA0", "inverter.temperature", 27.2),
    (0x08D2, "0004B5D7", "pv.total_energy", 3086.95),
]
# https://github.com/dxoverdy/Alpha2MQTT/blob/febfd78da85256ba3dd33e3dff873bb295e57d52/Example%20Output/All%20Modbus%20Registers%202022-09-10%200731.txt
# Only the serial number's prefix and length are real.
B3_DUMP = [
    (0x0010, "0001E3EE", "grid.energy_exported", 1238.86),
    (0x0012, "0000251D", "grid.energy_imported", 95.01),
    (0x0014, "0984", "grid.voltage_l1", 243.6),
    (0x001A, "138A", "grid.frequency", 50.02),
    (0x0021, "00000006", "grid.active_power", 6),
    (0x0090, "00000005", "pv.meter.energy_exported", 0.05),
    (0x0092, "0004E3EA", "pv.meter.energy_imported", 3204.9),
    (0x0100, "0210", "battery.voltage", 52.8),
    (0x0101, "001F", "battery.current", 3.1),
    (0x0102, "02E0", "battery.soc", 73.6),
    (0x0107, "0149", "battery.min_cell_voltage", 3.29),
    (0x0109, "000D", "battery.max_cell_voltage_id", 13),
    (0x010D, "00D2", "battery.min_cell_temperature", 21),
    (0x0119, "0072", "battery.capacity", 11.4),
    (0x011B, "0000", "battery.soh", 0),
    (0x0120, "00001E9B", "battery.energy_charged", 783.5),
    (0x0126, "00A3", "battery.power", 163),
    (0x0400, "097A", "inverter.voltage_l1", 242.6),
    (0x040C, "000000A1", "inverter.power", 161),
    (0x041C, "138A", "inverter.frequency", 50.02),
    (0x0435, "0B4A", "inverter.temperature", 28.9),
    (0x0803, "00001388", "settings.external_capacity", 5000),
    (0x0850, "000A", "schedule.reserve_soc", 10),
    (0x0855, "0032", "schedule.charge_stop_soc", 50),
    (0x0881, "00007D00", "dispatch.active_power", 0),
    (0x0883, "00007D00", "dispatch.reactive_power", 0),
    (0x08D2, "0004E3E9", "pv.total_energy", 3204.89),
    (0x0740, "16090A071B19", "system.clock", datetime(2022, 9, 10, 7, 27, 25, tzinfo=UTC)),
    (0x0743, "414C3730303030303030303030303000", "identity.serial", "AL7000000000000"),
]
# https://github.com/sandeepthukral/alphaess-collector/blob/963e20939cb0299515301c4cf9cd0dbfb241aae5/dispatch/registers.py
# https://github.com/sandeepthukral/alphaess-collector/blob/963e20939cb0299515301c4cf9cd0dbfb241aae5/DISPATCH-GOLIVE.md
G3_IDLE = [
    (0x0886, "001B", "dispatch.soc", 10.8),
    (0x0881, "00007D00", "dispatch.active_power", 0),
    (0x0887, "0000005A", "dispatch.duration", 90),
]
# https://github.com/sandeepthukral/alphaess-collector/blob/963e20939cb0299515301c4cf9cd0dbfb241aae5/dispatch/registers.py
# https://github.com/sandeepthukral/alphaess-collector/blob/963e20939cb0299515301c4cf9cd0dbfb241aae5/DESIGN-dispatch.md
G3_CHARGING = [
    (0x0886, "00FA", "dispatch.soc", 100),
    (0x0881, "00006978", "dispatch.active_power", -5000),
    (0x0887, "000015CC", "dispatch.duration", 5580),
    (0x012C, "3AA7", "battery.max_charge_power", 15015),
]


def registers_in(frames, framing):
    """The frames as rows like the printed ones."""
    header, end = {"rtu": (1, -2), "tcp": (7, None)}[framing]
    for request, reply, name, value in frames:
        address = int.from_bytes(bytes.fromhex(request)[header + 1 : header + 3])
        yield address, bytes.fromhex(reply)[header + 2 : end].hex(), name, value


def simulator_with(rows, link_type, options):
    simulator = AlphaEssSimulator(AlphaEssOptions(**options), link_type)
    simulator.steady = True
    for address, digits, _, _ in rows:
        words = [int(digits[at : at + 4], 16) for at in range(0, len(digits), 4)]
        simulator.memory["holding"].update(enumerate(words, address))
    return simulator


@pytest.mark.parametrize(
    ("frames", "framing"), [(B3_FRAMES, "rtu"), (T10_FRAMES, "rtu"), (HI5_FRAMES, "tcp")]
)
def test_the_simulator_answers_byte_for_byte_as_the_real_systems_did(frames, framing):
    options = {"framing": framing, "blocks": ["safety"]}
    simulator = simulator_with(registers_in(frames, framing), "tcp", options)
    replies = []
    simulator.transmit = lambda data, _: replies.append(data.hex().upper())
    for request, *_ in frames:
        simulator.receive(bytes.fromhex(request))
    assert replies == [reply for _, reply, *_ in frames]


@pytest.mark.parametrize(
    ("rows", "link_type", "options"),
    [
        ([*registers_in(B3_FRAMES, "rtu"), *B3_QUOTED], "serial", {"model": "smile_b3"}),
        (B3_DUMP, "serial", {"model": "smile_b3"}),
        ([*registers_in(T10_FRAMES, "rtu")], "tcp", {"model": "storion_t10", "framing": "rtu"}),
        ([*registers_in(HI5_FRAMES, "tcp"), *G3_IDLE], "tcp", {}),
        (G3_CHARGING, "tcp", {}),
    ],
    ids=["B3", "B3 dump", "T10 behind a converter", "Hi5 and idle G3", "charging G3"],
)
async def test_real_readings_come_out_right_on_both_servers(tmp_path, rows, link_type, options):
    options = {**options, "blocks": ["safety"], "request_gap": 0}
    device = {"plugin": "alphaess", "link": "line", "modbus_unit": 1, "options": options}
    servers = {"opcua": OPEN_OPCUA, "modbus": OPEN_MODBUS}
    async with (
        Wire(simulator_with(rows, link_type, options)) as wire,
        plant(tmp_path, {"ess1": device}, links={"line": wire.link}, **servers) as site,
        opcua(site.url("opcua")) as scada,
        connect(site.port("modbus")) as plc,
    ):
        for *_, name, value in rows:
            assert await scada.good(f"ess1.{name}") == value, name
            number = value.timestamp() if isinstance(value, datetime) else value
            served = await plc.read_tag(site.point(f"ess1.{name}"))
            assert served == pytest.approx(number, abs=1e-4), name
