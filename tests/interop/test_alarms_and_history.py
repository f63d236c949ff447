"""A mains failure as node-opcua sees it: live, after a reconnection and after a restart."""

import time
from contextlib import asynccontextmanager

import pytest

from support.node_opcua import NodeOpcUaError, node_opcua
from support.plant import OPEN_OPCUA, plant
from tagbridge.plugins.sdk.testing import until

UPS = {"ups1": {"plugin": "metasystem_ups", "poll_interval": 0.05}}
ON_BATTERY = "ups1.alarm.on_battery"
FIELDS = ["EventType", "EventId", "ConditionId", "SourceName", "ActiveState.Id", "AckedState.Id"]
REFRESH_START, REFRESH_END = "ns=0;i=2787", "ns=0;i=2788"


@asynccontextmanager
async def ups_plant(folder):
    async with plant(folder, UPS, opcua=OPEN_OPCUA, history={"tags": ["ups1.alarm.*"]}) as site:
        assert await site.good(ON_BATTERY) is False
        yield site


async def switch_mains(site, on):
    site.simulator("ups1").mains = on
    await until(lambda: site.point(ON_BATTERY).value is not on)


def states(events):
    own = [event for event in events if event["SourceName"] == ON_BATTERY]
    return [(event["ActiveState.Id"], event["AckedState.Id"]) for event in own]


async def test_it_acknowledges_an_alarm_and_gets_it_again_by_refresh(tmp_path):
    async with ups_plant(tmp_path) as site:
        async with node_opcua(site.url("opcua")) as scada:
            events = await scada.events(FIELDS, of_type="AlarmConditionType")
            await switch_mains(site, False)
            await until(lambda: states(events))
            (raised,) = (event for event in events if event["SourceName"] == ON_BATTERY)
            which = {"condition": raised["ConditionId"], "event": raised["EventId"]}
            assert await scada.ask("acknowledge", **which, comment="Generator is on") == "Good"
            await until(lambda: states(events) == [(True, False), (True, True)], why=events)
        async with node_opcua(site.url("opcua")) as scada:
            events = await scada.events(FIELDS, "ups1", of_type="AlarmConditionType")
            assert await scada.ask("refresh") == "Good"
            await until(lambda: REFRESH_END in [event["EventType"] for event in events])
        assert events[0]["EventType"] == REFRESH_START
        assert states(events) == [(True, True)]
        (audited,) = (line for line in site.core.audit.recent if line["event"] == "acknowledge")
        assert (audited["tag"], audited["comment"]) == (ON_BATTERY, "Generator is on")


async def test_it_pages_through_history_from_before_a_restart(tmp_path):
    began = time.time() * 1000
    async with ups_plant(tmp_path) as site:
        for on in (False, True, False, True):
            await switch_mains(site, on)
    ended = time.time() * 1000 + 1
    async with ups_plant(tmp_path) as site, node_opcua(site.url("opcua")) as scada:
        span = {"start": began, "end": ended, "page": 3}
        forwards = await scada.ask("history", name=ON_BATTERY, **span, bounds=False)
        backwards = await scada.ask(
            "history", name=ON_BATTERY, start=ended, end=began, page=3, bounds=False
        )
        events = await scada.ask("history", name="ups1", **span, fields=FIELDS)
        with pytest.raises(NodeOpcUaError, match="BadHistoryOperationUnsupported"):
            await scada.ask("history", name="ups1.output.voltage", **span)
    assert [len(page) for page in forwards] == [3, 3, 1]
    values = [value for page in forwards for value in page]
    assert [(value["value"], value["status"]) for value in values] == [
        (None, "BadWaitingForInitialData"),
        *((on_battery, "Good") for on_battery in (False, True, False, True, False)),
        (False, "UncertainNoCommunicationLastUsableValue"),
    ]
    assert [value for page in backwards for value in page] == values[::-1]
    active = [state for page in events for state, _ in states(page)]
    assert active[:4] == [True, False, True, False]
