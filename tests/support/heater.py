"""A small line-based device with one tag or command of each kind, for testing the host.

Requests are `GET`, `SET {json}` and `RUN name {json}`. The answer is the whole state, or `NO`.
"""

import json
from datetime import UTC, datetime

from tagbridge.plugins.sdk import (
    Alarm,
    Command,
    Confirmed,
    Driver,
    Example,
    Group,
    Options,
    Plugin,
    Quality,
    Refused,
    Simulator,
    Tag,
    Timing,
    Type,
)

GROUPS = [
    Group(
        "water",
        [
            Tag("temperature", "Water temperature", unit="°C", range=(0, 100)),
            Tag("setpoint", "Clamped to 80", unit="°C", range=(0, 100), writable=True),
            Tag(
                "mode", "Mode", Type.UINT16, states={0: "off", 1: "eco", 5: "boost"}, writable=True
            ),
            Tag("enabled", "Heating is allowed", Type.BOOLEAN, writable=True),
            Tag("overheat", "Too hot", Type.BOOLEAN, alarm=Alarm("Water too hot", 700)),
            Tag("energy", "Energy used", unit="kWh", modbus_type="u32", modbus_scale=0.01),
            Tag("offset", "A signed number", Type.INT16, writable=True),
        ],
        address=100,
    ),
    Group(
        "limits",
        [
            Tag("low", "Lower limit", unit="°C", writable=True, message="limits"),
            Tag("high", "Upper limit", unit="°C", writable=True, message="limits"),
            Tag("bypass", "Bridges the cut-out", Type.BOOLEAN, writable=True, dangerous=True),
        ],
        address=200,
    ),
    Group(
        "identity",
        [
            Tag("label", "Label", Type.TEXT, writable=True, length=16),
            Tag("made", "Made", Type.TIME),
        ],
        address=300,
    ),
    Group(
        "tank",
        [
            Command(
                "boost",
                "Heat for a while",
                arguments=[Tag("minutes", "How long", Type.UINT16, unit="min", range=(1, 60))],
                results=[Tag("energy", "Energy that it takes", unit="kWh")],
            ),
            Command("drain", "Empty the tank", dangerous=True, duration=5),
        ],
        address=400,
    ),
]
EVERYTHING = ["*", "limits.bypass", "tank.drain"]


class HeaterOptions(Options):
    spare_tags: int = 0
    """Adds the Doubles `spare.0` and up, for tests to publish through `runner.driver`."""


class Heater(Driver[HeaterOptions]):
    @classmethod
    def default_timing(cls, options, link_type):
        return Timing(poll_interval=0.05, timeout=1, stale_after=2)

    def groups(self):
        yield from GROUPS
        yield Group("spare", [Tag(str(n), unit="V") for n in range(self.options.spare_tags)])

    async def poll(self):
        await self._ask("GET")

    async def write(self, values):
        state = await self._ask("SET " + json.dumps(values))
        return Confirmed(clamped=any(state[name] != value for name, value in values.items()))

    async def call(self, command, arguments):
        await self._ask(f"RUN {command} {json.dumps(arguments)}")
        return Confirmed((arguments["minutes"] / 20,) if arguments else ())

    async def _ask(self, line):
        def parse(data):
            if data.endswith(b"NO\n"):
                raise Refused("the heater said no")
            return json.loads(data) if data.endswith(b"\n") else None

        state = await self.stream.request(line.encode() + b"\n", parse, settle=0.05)
        readings = {k: Quality.NOT_AVAILABLE if v is None else v for k, v in state.items()}
        self.publish({**readings, "identity.made": datetime(2024, 1, 1, tzinfo=UTC)})
        return state


class HeaterSimulator(Simulator[HeaterOptions]):
    def __init__(self, options, link_type):
        super().__init__(options, link_type)
        self.state = {  # None reads as not available
            "water.temperature": 55.5,
            "water.setpoint": 60.0,
            "water.mode": 1,
            "water.enabled": True,
            "water.overheat": False,
            "water.energy": 1234567.89,
            "water.offset": -3,
            "limits.low": 10.0,
            "limits.high": 90.0,
            "limits.bypass": False,
            "identity.label": "cellar",
        }
        self.refuse_writes = False
        self.answer_writes = True
        self.write_delay = 0.0
        self._buffer = b""

    def receive(self, data):
        *lines, self._buffer = (self._buffer + data).split(b"\n")
        for line in map(bytes.decode, lines):
            if line == "GET":
                self.send(json.dumps(self.state).encode() + b"\n")
                continue
            self.record_write(line)
            if self.refuse_writes:
                self.send(b"NO\n")
                continue
            if line.startswith("SET "):
                self.state.update(json.loads(line[4:]))
                self.state["water.setpoint"] = min(self.state["water.setpoint"], 80.0)
            if self.answer_writes:
                self.send(json.dumps(self.state).encode() + b"\n", delay=self.write_delay)


HEATER = Plugin(
    name="heater",
    summary="A water heater, for tests",
    api_version=1,
    driver=Heater,
    options=HeaterOptions,
    baudrate=115200,
    simulator=HeaterSimulator,
    example=Example(device="heater1"),
)
