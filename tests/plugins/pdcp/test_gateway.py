import pytest

from support.modbus import ModbusError, connect
from support.opcua import opcua
from support.plant import OPEN_MODBUS, OPEN_OPCUA, plant
from tagbridge.plugins.pdcp.codec import Address
from tagbridge.plugins.pdcp.simulator import SENSOR
from tagbridge.plugins.sdk.testing import until

DEVICES = {
    "pdcp1": {
        "plugin": "pdcp",
        "modbus_unit": 5,
        "poll_interval": 0.05,
        "timeout": 5,
        "writable": ["parameter.gain", "bus.get_parameter", "bus.set_parameter"],
    }
}


async def test_over_opc_ua(tmp_path):
    async with (
        plant(tmp_path, DEVICES, opcua=OPEN_OPCUA) as site,
        opcua(site.url("opcua")) as scada,
    ):
        assert await scada.good("pdcp1.node.0001_000a_0004.type") == 2
        assert await scada.write("pdcp1.parameter.gain", 150) == "Good"
        found = await scada.call("pdcp1.bus.get_parameter", 1, 10, 4, 1, 32)
        assert found == ("Good", [1, 150, b"\x96"])
        assert (await scada.call("pdcp1.bus.reset_all"))[0] != "Good"
        assert len(site.simulator("pdcp1").writes) == 1

        site.simulator("pdcp1").plug(Address(2, 2, 2), "Wrist")
        await scada.good("pdcp1.node.0002_0002_0002.descriptor")
        assert (await scada.node("pdcp1.node.0002_0002_0002").read_display_name()).Text == "Wrist"
        site.simulator("pdcp1").unplug(Address(2, 2, 2))
        await until(lambda: "pdcp1.node.0002_0002_0002.type" not in site.core.space.points)
        assert await scada.children("pdcp1.node") == ["0001_000a_0004", "0001_000b_0102"]


async def test_over_modbus(tmp_path):
    async with (
        plant(tmp_path, DEVICES, modbus=OPEN_MODBUS) as site,
        connect(site.port("modbus")) as plc,
    ):
        await site.good("pdcp1.parameter.gain")
        assert (await plc.read(5, 100, 4)).hex(" ", 2) == "0002 0001 0002 0001"
        await plc.write(5, 1000, bytes.fromhex("0096"))
        with pytest.raises(ModbusError, match="03"):
            await plc.write(5, 1000, bytes.fromhex("00c9"))

        # Arm the trigger of set_parameter, then set its arguments and fire in one write.
        trigger = site.point("pdcp1.bus.set_parameter.trigger")
        await plc.write_tag(trigger, 0)
        block = "00000001 0000000a 00000004 0001 0020 0001 0000 00000007 0001"
        await plc.write(5, 250, bytes.fromhex(block))
        assert await plc.read(5, 1000) == b"\0\7"
        assert len(site.simulator("pdcp1").writes) == 2

        site.simulator("pdcp1").unplug(SENSOR)
        await until(lambda: site.point(f"pdcp1.node.{SENSOR}.missing").value)
        assert await plc.read_tag(site.point(f"pdcp1.node.{SENSOR}.type")) is None
