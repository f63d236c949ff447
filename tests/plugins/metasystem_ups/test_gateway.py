from asyncua import ua

from support.modbus import connect
from support.opcua import opcua
from support.plant import OPEN_MODBUS, OPEN_OPCUA, plant

WRITABLE = ["*", "limits.time_on_battery", "shutdown.schedule"]
UPS = {"plugin": "metasystem_ups", "modbus_unit": 1, "timeout": 10, "writable": WRITABLE}


async def test_both_servers_read_and_write_the_ups(tmp_path):
    async with (
        plant(tmp_path, {"ups1": UPS}, opcua=OPEN_OPCUA, modbus=OPEN_MODBUS) as site,
        opcua(site.url("opcua")) as scada,
        connect(site.port("modbus")) as plc,
    ):
        await site.good("ups1.log.1.time")
        assert await scada.read("ups1.identity.model") == ("Megaline 2500", "Good")
        assert await scada.read("ups1.stabiliser.level") == (None, "BadNotSupported")
        assert await plc.read_tag(site.point("ups1.output.voltage")) == 230

        assert await scada.write("ups1.limits.time_on_battery", 60_000) == "GoodClamped"
        assert await plc.read_tag(site.point("ups1.limits.time_on_battery")) == 32_400
        await plc.write_tag(site.point("ups1.buzzer.muted"), True)
        assert await scada.read("ups1.buzzer.muted") == (True, "Good")
        assert await scada.write("ups1.bypass.forced", True) == "BadNotWritable"

        times = [ua.Variant(seconds, ua.VariantType.UInt32) for seconds in (600, 60)]
        assert await scada.call("ups1.shutdown.schedule", *times) == ("Good", [])
        assert await plc.read_tag(site.point("ups1.alarm.shutdown_pending")) is True
        for number in (0, 1):
            await plc.write_tag(site.point("ups1.shutdown.cancel.trigger"), number)
        assert await scada.read("ups1.alarm.shutdown_pending") == (False, "Good")
        assert len(site.simulator("ups1").writes) == 4

        points = site.core.space.devices["ups1"].points.values()
        assert [point for point in points if point.register is None] == []
