from contextlib import AsyncExitStack

import pytest

from support.modbus import connect
from support.opcua import opcua
from support.plant import OPEN_MODBUS, OPEN_OPCUA, plant


@pytest.fixture
async def stack():
    async with AsyncExitStack() as entered:
        yield entered


@pytest.fixture
def serve(tmp_path, stack):
    """Takes the arguments of `plant`, and gives it with a client of each of its servers."""

    async def start(devices, modbus=(), **sections):
        servers = {"opcua": OPEN_OPCUA, "modbus": OPEN_MODBUS | dict(modbus)}
        site = await stack.enter_async_context(plant(tmp_path, devices, **servers, **sections))
        scada = await stack.enter_async_context(opcua(site.url("opcua")))
        return site, scada, await stack.enter_async_context(connect(site.port("modbus")))

    return start
