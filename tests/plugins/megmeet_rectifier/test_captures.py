"""Real frames, played over a link into the gateway. All come from Huawei R48xx modules."""

import itertools

import pytest

from support.modbus import connect
from support.opcua import opcua
from support.plant import OPEN_MODBUS, OPEN_OPCUA, plant
from tagbridge.plugins.sdk import CanFrame, Simulator
from tagbridge.plugins.sdk.testing import Wire, until

# https://github.com/craigpeacock/Huawei_R4850G2_CAN/blob/6d8ff660f8d5ddd551958cc9593864bf21154ed7/README.md
LOADED = """
    1081407F#010E00000000000A 1081407F#017000000001A684 1081407F#017100000000C80A
    1081407F#01720000000001C2 1081407F#017300000001808E 1081407F#01740000000003A4
    1081407F#017500000000D5C8 1081407F#017600000000046A 1081407F#017800000003C080
    1081407F#017F000000006400 1081407F#0180000000007000 1081407F#01810000000007B2
    1081407F#0182000000000732 1081407E#0183001000000000"""
# The same source: each kind of frame at power-up. A serial number is replaced.
POWER_UP = """
    1000107E#30010000000000A3 1001107E#30020000000000A3 1001117E#0001000100000000
    108081FE#0113000100000000 100011FE#0002000000000000 108111FE#0003000000000000"""
# https://github.com/patagonaa/huawei-r48xx/blob/28bf7b13d0bf77b180f76b4c31522230a715270b/README.md
IDLE = """
    1081407F#010E000000002A01 1081407F#0170000000000000 1081407F#017100000000C800
    1081407F#0172000000000000 1081407F#0173000000000000 1081407F#0174000000000000
    1081407F#017500000000C792 1081407F#0176000000000000 1081407F#017800000003B540
    1081407F#017F000000007000 1081407F#0180000000007C00 1081407F#0181000000000000
    1081407F#0182000000000000 1081407E#0183000000000000"""
# https://github.com/patagonaa/huawei-r48xx/blob/26713e50bd979d51c4f2ef8930e68c1099162f05/README.md
# The serial number and part of the barcode are replaced, here and in the next.
R4830S1 = """
    1081507F#0001000040461267 1081507F#00020000000000A1 1081507F#0003323130323331
    1081507F#0004585858585858 1081507F#00050500010D010D 1081507E#0006010100000000"""
# https://github.com/mjpalmowski/CAN-BUS-control-R4875G1-with-ESPHome-and-MQTT/blob/41b2ab46ddf460a8a2b3c87289ee65b00675c0af/additional%20r48xxGx%20CAN%20protocol%20info.txt
R4850G2 = """
    1081507F#0001000040680E2C 1081507F#00020000000000A2 1081507F#0003323130323331
    1081507F#0004585858585858 1081507F#0005040001050105 1081507E#0006010100000000"""
# https://github.com/MalteSchm/venus-os_dbus-huawei-charger/blob/2b996b5136f51a5d3084b48ae4eacfbac4bcfd19/tests/test_r4850can.py
FEATURES_ALONE = "1081507F#0001000040680E27"
# https://github.com/577fkj/PowerControl/blob/c6d06935af79fcdbf3e71d1ad7ea4a86cd0c756f/doc/Huawei/CAN%E6%95%B0%E6%8D%AE%E5%88%86%E6%9E%90%E6%B1%87%E6%80%BB.xls
FRAMES_LOST = """
    1081407F#017000000002249B 1081407F#017100000000C7D7 1081407F#01740000000003A5
    1081407F#01760000000000F6 1081407F#01780000000381E0 1081407F#017F000000008C00
    1081407F#0180000000006400 1081407F#0181000000000940 1081407F#01820000000008D6
    1081407E#0183000000008000"""
PERIODIC = "1001117E#000100000000002E 108111FE#000300000001002E 100011FE#000200000000002E"
ACKNOWLEDGEMENTS = {
    "108180FE#010000000000D800": "1081807E#010000000000D800",
    "108180FE#01030000000000F6": "1081807E#01030000000000F6",
    "108181FE#010100000000D800": "1081817E#010100000000D800",
    "108180FE#0132000100000000": "1081807E#0132000100000000",
}
# https://github.com/mcleinn/VenusOS_Classic_Huawei_R48xx_CAN/blob/19d8e0652d685c47caac4466b0d775eb792bb926/src/driver/tests/test_protocol.py
MAINS_LOST = "1081407E#0183000020020208"
RATED_69_A = "1081827E#01881AF400000000"
# https://github.com/mjpalmowski/CAN-BUS-control-R4875G1-with-ESPHome-and-MQTT/blob/41b2ab46ddf460a8a2b3c87289ee65b00675c0af/Protocol_R4875g.xlsx
QUERIES = "1081827E#0177000000000075 1081827E#0184000000000570"


class Player(Simulator):
    """Answers each request with the recorded frames that belong to it."""

    def __init__(self, *recordings):
        super().__init__(None, "can")
        self.frames = " ".join(recordings).split()

    def receive_frame(self, frame):
        request = str(frame)
        query = request.startswith("108182")
        start = request[:6] + "7" + (f"E{request[8:13]}" if query else "")
        replies = [text for text in self.frames if text.startswith(start)]
        if query and not replies:  # not recorded: Huawei modules refuse to read settings
            replies = [f"1081827E#2{request[10:]}"]
        if request in ACKNOWLEDGEMENTS:
            replies = [ACKNOWLEDGEMENTS[request]]
        for text in itertools.chain(POWER_UP.split(), PERIODIC.split(), replies):
            self.send(CanFrame(int(text[:8], 16), bytes.fromhex(text[9:]), extended=True))


SCENES = [
    (
        Player(LOADED, R4850G2, QUERIES),
        {
            "run_time": 10,
            "input_power": 105.62890625,
            "input_frequency": 50.009765625,
            "input_current": 0.439453125,
            "output_power": 96.138671875,
            "efficiency": 91.015625,
            "output_voltage": 53.4453125,
            "actual_current_limit": 1.103515625 * 52,
            "input_voltage": 240.125,
            "inlet_temperature": 28,
            "output_current": 1.798828125,
            "alarm.any": False,
            "status.extension_word": 0x10,
            "rated_current": 52,
            "identity.hardware_version": 0x0400,
            "actual_power_limit": 11.42578125,
            "external_voltage": 1.359375,
        },
    ),
    (
        Player(IDLE, R4830S1),
        {
            "run_time": 10753,
            "output_voltage": 49.892578125,
            "output_current": 0,
            "efficiency": 0,
            "input_voltage": 237.3125,
            "inlet_temperature": 31,
            "rated_current": 35,
            "identity.efficiency_class": 9,
            "identity.dcdc_version": 0x010D,
        },
    ),
    (
        Player(FRAMES_LOST, FEATURES_ALONE),
        {
            "input_power": 137.1513671875,
            "actual_current_limit": 0.240234375 * 52,
            "output_current": 2.208984375,
            "output_voltage": None,
            "alarm.any": False,
            "identity.feature_word": 0x40680E27,
        },
    ),
    (
        Player(MAINS_LOST, R4850G2, RATED_69_A),
        {
            "alarm.input_failure": True,
            "alarm.input_undervoltage": True,
            "alarm.protection": True,
            "alarm.fan_fault": False,
            "alarm.any": True,
            "enabled": False,
            "rated_current": 69,
        },
    ),
]
WRITES = {
    "voltage_setpoint": 54.0,
    "current_limit": 246 / 1024 * 52,
    "default_voltage": 54.0,
    "enabled": False,
}


async def test_captured_frames_come_out_right_on_both_servers(tmp_path):
    wires = [Wire(player) for player, _ in SCENES]
    links = {f"can{n}": wire.link for n, wire in enumerate(wires)}
    common = {"plugin": "megmeet_rectifier", "poll_interval": 0.1, "stale_after": 60}
    devices = {f"r{n}": {**common, "link": f"can{n}", "modbus_unit": n + 1} for n in range(4)}
    devices["r0"] |= {"timeout": 5, "writable": [f"module.1.{name}" for name in WRITES]}
    sections = {"links": links, "opcua": OPEN_OPCUA, "modbus": OPEN_MODBUS}
    async with (
        wires[0],
        wires[1],
        wires[2],
        wires[3],
        plant(tmp_path, devices, **sections) as site,
        opcua(site.url("opcua")) as scada,
        connect(site.port("modbus")) as plc,
    ):
        for device, (_, expected) in zip(devices, SCENES, strict=True):
            for name, value in expected.items():
                point = site.point(path := f"{device}.module.1.{name}")
                if value is None:
                    assert await scada.read(path) == (None, "BadWaitingForInitialData")
                else:
                    await until(lambda point=point, value=value: point.value == value, why=point)
                    assert await scada.read(path) == (value, "Good")
                assert await plc.read_tag(point) == pytest.approx(value), path
        # The player acknowledges only the very frames that were captured.
        for name, value in WRITES.items():
            await plc.write_tag(site.point(f"r0.module.1.{name}"), value)
        for name in ("voltage_setpoint", "current_limit", "default_voltage"):
            assert await scada.read(f"r0.module.1.{name}") == (WRITES[name], "Good")
        assert set(ACKNOWLEDGEMENTS) <= set(map(str, wires[0].received))
