"""The devices of these tests."""

from tagbridge.plugins.generic_modbus import PLUGIN
from tagbridge.plugins.sdk.testing.examples import example_simulator
from tagbridge.plugins.sdk.testing.wire import Wire

QUICK = {"poll_interval": 0.02, "timeout": 0.1, "stale_after": 0.4}
"""For a test that waits for a loss."""
PATIENT = {"poll_interval": 0.02, "timeout": 20, "stale_after": 60}
"""For a test in which nothing may be lost, however busy the machine."""

UPS = {
    "plugin": "metasystem_ups",
    "modbus_unit": 1,
    "writable": ["limits.time_on_battery", "battery.force_discharge"],
}
METER = {"plugin": "generic_modbus", "modbus_unit": 1, "writable": ["*"]}

# Two reads, whose answers have the same length.
TABLE = "name,address,type,access\nmain.level,0,u16,rw\nmain.flow,50,u16,rw\n"


def meters(folder, link_type, *units, table=TABLE):
    """A wire with a simulated meter for each unit id. Unit 1 has level 10 and flow 11."""
    (folder / "tags.csv").write_text(table)
    simulators = [example_simulator(PLUGIN, {"unit": unit}, link_type, folder) for unit in units]
    for unit, simulator in zip(units, simulators, strict=True):
        simulator.steady = True
        simulator.memory["holding"].update({0: 10 * unit, 50: 10 * unit + 1})
    return Wire(*simulators)


def meter(unit=1, **settings):
    """The configuration of one of `meters`, on the link that `bus` gives."""
    options = {"unit": unit, "table": "tags.csv"}
    return METER | {"link": "bus", "modbus_unit": unit, "options": options, **settings}


def bus(wire):
    return {"bus": wire.link | ({"baudrate": 921_600} if wire.link_type == "serial" else {})}
