"""Keeps writing to one device through both servers, and holds each answer against what arrived."""

import asyncio
import itertools
import time

from support.modbus import ModbusError

NOTHING_SENT = {"BadNoCommunication", "BadTooManyOperations", "exception 06"}
IN_DOUBT = {"BadTimeout", "exception 0B"}
REFUSED = {"BadDeviceFailure", "exception 04"}


class Writer:
    def __init__(self, observer, line, device, controls, simulator, chance):
        self._observer, self._line, self._device, self._chance = observer, line, device, chance
        self._controls = itertools.cycle(controls)
        self._values = {control.tag: itertools.cycle(control.values) for control in controls}
        self._request = None  # of the write under way
        self._arrivals = 0
        self._latest = "the start", time.monotonic()
        self._kept_alive = None  # the one request that may come again
        self._replaces_kept = False
        self.turn = asyncio.Lock()
        """Held during each write."""
        simulator.on_write = self._hear

    async def run(self, site, scada, plc):
        async def over_opcua(path, value):
            if path not in site.points:
                return (await scada.call(path, value))[0]
            return await scada.write(path, value)

        async def over_modbus(path, value):
            try:
                await plc.write_tag(site.points[path], value)
            except ModbusError as error:
                return str(error)
            return "Good"

        for control in self._controls:
            await self._observer.wait(self._chance.uniform(0.1, 0.5))
            send = self._chance.choice([over_opcua, over_modbus]) if control.get else over_opcua
            async with self.turn:
                await self._write(control, send)

    async def _write(self, control, send):
        path = f"{self._device}.{control.tag}"
        truth = self._observer.truths.get(path)
        value = next(v for v in self._values[control.tag] if not truth or v != truth.sample())
        # A value that the tag may rightly be showing need not be sent, or be heard to arrive.
        is_news = not (truth and truth.is_current(value))
        self._request, self._arrivals = control.request(value), 0
        self._replaces_kept = control.kept_alive
        answer = await send(path, value)
        self._latest = f"{path} = {value} got {answer}", time.monotonic()
        taken = not truth or truth.is_current(value)
        await self._line.wire.catch_up()
        request, self._request = self._request, None
        heard = self._arrivals or not control.acknowledged
        repeated = control.kept_alive and answer == "Good"
        if repeated:
            self._kept_alive = request
        self._observer.counts["writes"] += 1
        self._observer.counts["writes confirmed"] += answer == "Good"
        for kind, broken in {
            "sent twice": self._arrivals > 1 and not repeated,
            "falsely confirmed": answer == "Good" and is_news and not (heard and taken),
            "sent though denied": answer in NOTHING_SENT and self._arrivals,
            "odd answer": answer not in {"Good", *NOTHING_SENT, *IN_DOUBT, *REFUSED},
        }.items():
            if broken:
                detail = f"{self._latest[0]}, and arrived {self._arrivals} times"
                self._observer.complain(self._line, kind, detail)

    def _hear(self, request):
        self._observer.sample()
        if request == self._request:
            self._arrivals += 1
            if self._replaces_kept:
                self._kept_alive = None
        elif request == self._kept_alive:
            self._observer.counts["keep-alives"] += 1
        else:
            answered, when = self._latest
            detail = f"{request} came {time.monotonic() - when:.2f} s after {answered}"
            self._observer.complain(self._line, "sent unasked", detail)
