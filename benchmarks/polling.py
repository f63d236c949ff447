"""Poll cycles and writes on lines with true timing, as the device sees them."""

import asyncio
import random
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

from asyncua import ua

from tagbridge.plugins import alphaess, megmeet_rectifier, metasystem_ups
from tagbridge.plugins.sdk import CanFrame, LinkType, Plugin
from tagbridge.plugins.sdk.testing import Wire
from tagbridge.plugins.sdk.testing.examples import example_link, example_simulator

from .bench import PATIENCE, Bench, require
from .client import Session, connected, node_id
from .servers import OPEN_OPCUA, configure, gateway

CAN_FRAME_TIME = 0.0011  # 29-bit id, 8 bytes and stuffing, at 125 kbit/s
FLAT_OUT = 0.02  # a poll interval below every floor

Message = bytes | CanFrame


@dataclass
class Transaction:
    heard: float  # when the whole request had reached the device
    request: Message
    replies: list[Message] = field(default_factory=list)
    writes: bool = False


@dataclass(frozen=True)
class Case:
    label: str
    plugin: Plugin
    link_type: LinkType
    marker: Message
    """A request that comes once in each cycle."""
    floor: Callable[[Transaction], float]
    """The least time that the protocol allows from this request to the next."""
    target: str
    """A tag to write `values` to in turn, or a command if there are none."""
    values: tuple[object, ...] = ()
    baudrate: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


def _serial_floor(baudrate: int, gap: float) -> Callable[[Any], float]:
    return lambda one: (len(one.request) + sum(map(len, one.replies))) * 10 / baudrate + gap


CASES = {
    "ups": Case(
        "UPS, 2400 baud",
        metasystem_ups.tagbridge_plugin(),
        "serial",
        marker=bytes.fromhex("02 02 01 03"),
        floor=_serial_floor(2400, gap=0),
        target="buzzer.muted",
        values=(True, False),
        baudrate=2400,
    ),
    "rectifier": Case(
        "4 rectifier modules, 125 kbit/s",
        megmeet_rectifier.tagbridge_plugin(),
        "can",
        marker=CanFrame(0x108140FE, bytes(8), extended=True),
        floor=lambda one: max(0.03, (1 + len(one.replies)) * CAN_FRAME_TIME),
        target="module.1.voltage_setpoint",
        values=(52.0, 53.0),
        options={"modules": 4},
    ),
    "ess_rtu": Case(
        "Alpha-ESS, RTU at 9600 baud",
        alphaess.tagbridge_plugin(),
        "serial",
        marker=bytes.fromhex("55 03 0010 0027 09c1"),
        floor=_serial_floor(9600, gap=0.3),
        target="dispatch.stop",
        baudrate=9600,
    ),
    "ess_tcp": Case(
        "Alpha-ESS, TCP",
        alphaess.tagbridge_plugin(),
        "tcp",
        marker=bytes.fromhex("55 03 0010 0027"),
        floor=lambda _: 0.1,
        target="dispatch.stop",
    ),
}


class Line:
    """A simulator on its wire, with a log of what it hears and answers."""

    def __init__(self, name: str, case: Case, folder: Path) -> None:
        self.name, self.case = name, case
        self.log: list[Transaction] = []
        simulator: Any = example_simulator(case.plugin, case.options, case.link_type, folder)
        if case.link_type == "can":
            simulator.frame_time = CAN_FRAME_TIME
        hear = simulator.receive_frame if case.link_type == "can" else simulator.receive
        send = simulator.send

        def note_request(request: Any) -> None:
            # Modbus TCP's header differs each time.
            content = request[6:] if case.link_type == "tcp" else request
            self.log.append(Transaction(time.monotonic(), content))
            hear(request)

        def note_reply(reply: Message, *, delay: float = 0) -> None:
            self.log[-1].replies.append(reply)
            send(reply, delay=delay)

        simulator.receive = simulator.receive_frame = note_request
        simulator.send = note_reply
        simulator.on_write = lambda _: setattr(self.log[-1], "writes", True)
        self.wire = Wire(simulator, baudrate=case.baudrate)

    @property
    def device(self) -> dict[str, Any]:
        return {
            "plugin": self.case.plugin.name,
            "link": self.name,
            "poll_interval": FLAT_OUT,
            "writable": [self.case.target],
            "options": {**self.case.plugin.example.options, **self.case.options},
        }

    def cycles(self) -> list[list[Transaction]]:
        """Each ends with the first request of the next."""
        starts = [index for index, one in enumerate(self.log) if one.request == self.case.marker]
        return [self.log[start : end + 1] for start, end in pairwise(starts)]

    async def write(self, session: Session, count: int) -> list[tuple[float, int]]:
        """For each write: the seconds until the device had it, and the requests that came first."""
        case, node = self.case, session.client.get_node(node_id(f"{self.name}.{self.case.target}"))
        chance, waits = random.Random(self.name), []
        for number in range(count):
            await asyncio.sleep(chance.uniform(0.2, 0.7))
            asked, first = time.monotonic(), len(self.log)
            if case.values:
                await node.write_value(ua.DataValue(case.values[number % len(case.values)]))
            else:
                group = node_id(node.nodeid.Identifier.rpartition(".")[0])
                await session.client.get_node(group).call_method(node)
            found = [(one.heard - asked, n) for n, one in enumerate(self.log[first:]) if one.writes]
            require(found, f"{case.label}: a confirmed write never reached the device")
            waits.append(found[0])
        return waits


async def cycles(bench: Bench) -> None:
    bench.heading("polling: cycles back to back, and writes at random moments among them")
    lines = [Line(name, case, bench.folder) for name, case in CASES.items()]
    async with AsyncExitStack() as stack:
        for line in lines:
            await stack.enter_async_context(line.wire)
        config = configure(
            bench.folder,
            opcua=OPEN_OPCUA,
            links={line.name: example_link(line.case.plugin, line.wire) for line in lines},
            devices={line.name: line.device for line in lines},
        )
        server = await stack.enter_async_context(gateway(config))
        session = await stack.enter_async_context(connected(server.opcua))
        deadline, enough = time.monotonic() + PATIENCE, bench.scale(11, short=1)
        while slow := [line.name for line in lines if len(line.cycles()) < enough]:
            require(time.monotonic() < deadline, f"{slow} never finished {enough} cycles")
            await asyncio.sleep(0.5)
        polled = [line.cycles() for line in lines]
        count = bench.scale(15, short=1)
        written = await asyncio.gather(*(line.write(session, count) for line in lines))
        await session.expect([f"{line.name}.comm.online" for line in lines], [True] * len(lines))
    for line, own_cycles, waits in zip(lines, polled, written, strict=True):
        _report(bench, line.case, own_cycles, waits)


def _report(
    bench: Bench, case: Case, cycles: list[list[Transaction]], waits: list[tuple[float, int]]
) -> None:
    # Only what is asked in every cycle counts towards the floor, and only once.
    always = set.intersection(*({one.request for one in cycle} for cycle in cycles))
    live = {one.request: one for one in cycles[-1][:-1] if one.request in always}
    floor = sum(map(case.floor, live.values())) * 1e3
    times = [(cycle[-1].heard - cycle[0].heard) * 1e3 for cycle in cycles]
    bench.figure(f"{case.label}: floor of {len(live)} requests", [floor], "ms")
    bench.figure(f"{case.label}: cycle", times, "ms")
    bench.figure(f"{case.label}: write to device", [wait * 1e3 for wait, _ in waits], "ms")
    bench.at_most(1.15, f"{case.label}, cycle / floor", times, [floor] * len(times))
    ahead = max(count for _, count in waits)
    bench.target(f"{case.label}, requests ahead of a write = {ahead}, at most 1", met=ahead <= 1)
