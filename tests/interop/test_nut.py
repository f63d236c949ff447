"""Network UPS Tools' `metasys` driver, as an independent judge of the UPS simulator and driver."""

import asyncio
import getpass
from pathlib import Path

import pytest

from support.opcua import opcua
from support.plant import OPEN_OPCUA, plant
from tagbridge.plugins.metasystem_ups.options import UpsOptions
from tagbridge.plugins.metasystem_ups.simulator import UpsSimulator
from tagbridge.plugins.sdk.testing import Wire

PLACES = (Path(__file__).parents[2] / ".tools/nut/lib/nut/metasys", Path("/lib/nut/metasys"))

NUMBERS = {
    "input.voltage": "input.voltage",
    "output.voltage": "output.voltage",
    "output.current": "output.current",
    "ups.delay.start": "shutdown.restart_after",
    "battery.voltage": "battery.voltage",
    "ups.temperature": "status.temperature",
}
TEXTS = {
    "ups.model": "identity.model",
    "ups.serial": "identity.serial",
    "ups.firmware": "identity.firmware",
}
FLAGS = {
    "OB": "alarm.on_battery",
    "BY": "alarm.on_bypass",
    "OVER": "alarm.overload",
    "RB": "alarm.replace_battery",
}


async def metasys(simulator, folder, *arguments):
    """Run the driver against `simulator`, on a pty of its own. Returns its stdout and stderr."""
    program = next((place for place in PLACES if place.exists()), None)
    assert program, f"unpack Debian's nut-server so that {PLACES[0]} exists"
    async with Wire(simulator) as wire:
        process = await asyncio.create_subprocess_exec(
            *(program, "-s", "ups", "-x", f"port={wire.path}", "-u", getpass.getuser(), *arguments),
            env={"NUT_STATEPATH": str(folder)},
            stdout=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.PIPE,
        )
        try:
            output, errors = await asyncio.wait_for(process.communicate(), 60)
        finally:
            if process.returncode is None:
                process.kill()
                await process.wait()
    assert process.returncode == 0, errors
    return output.decode(), errors.decode()


@pytest.mark.parametrize(
    "state",
    [
        {},
        {"mains": False, "charge": 63, "load": 1210, "temperature": 47},
        {"model_id": 12, "configuration": 2, "load": 1540, "fault": 1, "manual_bypass": True},
        {"model_id": 8, "configuration": 3, "fault": 5, "serial": b"ECO123456789"},
    ],
    ids=["on mains", "on battery", "ally overloaded on bypass", "eco with a worn battery"],
)
async def test_nut_reports_what_the_gateway_reports(tmp_path, state):
    simulator = UpsSimulator(UpsOptions(), "serial")
    vars(simulator).update(state, steady=True, shutdown_in=3600, restart_after=77)
    output, errors = await metasys(simulator, tmp_path, "-d", "1")
    assert errors == ""
    nut = dict(line.split(": ", 1) for line in output.splitlines() if ": " in line)
    if not simulator.mains:
        assert nut["input.voltage"] == "-1"  # NUT takes 0 V for no reading
        nut["input.voltage"] = "0"

    device = {"plugin": "metasystem_ups", "link": "com1", "timeout": 10, "stale_after": 60}
    async with (
        Wire(simulator) as wire,
        plant(tmp_path, {"ups1": device}, links={"com1": wire.link}, opcua=OPEN_OPCUA) as site,
        opcua(site.url("opcua")) as scada,
    ):
        for variable, tag in NUMBERS.items():
            assert await scada.good(f"ups1.{tag}") == float(nut[variable]), variable
        assert int(await scada.good("ups1.output.load")) == float(nut["ups.load"])  # NUT truncates
        for variable, tag in TEXTS.items():
            assert await scada.good(f"ups1.{tag}") == nut[variable], variable
        for flag, tag in FLAGS.items():
            assert await scada.good(f"ups1.{tag}") is (flag in nut["ups.status"].split()), flag
    assert not simulator.writes


async def test_the_simulator_obeys_nuts_shutdown(tmp_path):
    simulator = UpsSimulator(UpsOptions(), "serial")
    _, errors = await metasys(simulator, tmp_path, "-k")
    assert errors.strip() == "Initiating UPS shutdown"
    assert [write.partition(":")[0] for write in simulator.writes] == ["command 12", "command 10"]
    simulator.tick(150)
    assert not simulator.output_on
    simulator.tick(1)
    assert simulator.output_on
