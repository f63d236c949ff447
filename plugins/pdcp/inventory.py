"""Keeps the nodes, channels and links of the bus in the address space."""

import math
import time
from collections.abc import Iterable, Mapping

from ..sdk import Driver, Group, NoReply, Quality, Reading, Refused, Rota
from .arbitrator import Arbitrator
from .codec import Address, Channel, Counts, Link, Parameter, Request
from .formats import decode_text
from .options import PdcpOptions
from .scan import Record, Scan, same
from .tags import Kind, Part, listed_groups

# Long lists are spread over polls, so that parameters stay current meanwhile.
ENTRIES_PER_POLL = 32
DESCRIPTORS_PER_POLL = 8
SCANS_PER_DESCRIPTOR = 6
MAX_PARTS = len(Kind) * 255

_COUNT_TAGS = ("bus.device_count", "bus.input_count", "bus.output_count", "bus.link_count")


class Inventory:
    """A part appears, changes or vanishes once two scans in a row agree on it.

    One scan proves little: nothing guards an address against noise, and the arbitrator may
    renumber its lists halfway through.
    """

    def __init__(self, driver: Driver[PdcpOptions], arbitrator: Arbitrator) -> None:
        self._driver = driver
        self._arbitrator = arbitrator
        self.listed = dict(pair for node in driver.options.nodes for pair in listed_groups(node))
        self._groups = dict(self.listed)
        self._present: dict[Part, Record] = {}
        self._current: set[Part] = set()  # present, and not in doubt
        period = SCANS_PER_DESCRIPTOR * driver.options.scan_interval
        self._descriptors: Rota[Part] = Rota((), period)
        self._titles: dict[Part, Group] = {}
        self._failed_resets: set[Address] = set()
        self._counts: Counts | None = None
        self._scan: Scan | None = None
        self._last_two: list[Scan] = []
        self._scan_due = self._hold_until = self._period = 0.0
        self._announce = False  # what is there at start-up is no news

    def start(self) -> None:
        """Anything may have happened while the arbitrator was out of reach."""
        self._current.clear()
        self._last_two.clear()
        self.rescan()

    def lacks(self, node: Address) -> bool:
        """Whether `node` is known not to be on the bus."""
        return self._is_absent(Part(Kind.NODE, Channel(node, 0)))

    def rescan(self, delay: float = 0) -> None:
        """Give up a scan under way, whose findings may be out of date, and start another."""
        self._scan, self._scan_due = None, 0
        self._hold_until = max(self._hold_until, time.monotonic() + delay)

    def doubt(self, node: Address | None = None, *, delay: float = 0) -> None:
        """Turn what is known of `node`, or of all nodes, stale until it has been scanned again."""
        for part in self._groups:
            if node in (None, part.channel.node):
                self._doubt(part)
        self._last_two.clear()
        self.rescan(delay)

    def note_link(self, link: Link) -> None:
        """Show a link that the arbitrator has just confirmed."""
        self._show(Part(Kind.LINK, link.input), link)
        self._last_two.clear()
        self.rescan()

    def note_reset(self, confirmed: Mapping[Address, bool]) -> None:
        self._failed_resets -= confirmed.keys()
        self._failed_resets |= {node for node, done in confirmed.items() if not done}

    def note_parameter(self, parameter: Parameter, raw: bytes) -> None:
        """Show a parameter's value if it is a descriptor."""
        if parameter == Parameter.descriptor(parameter.channel):
            for kind in (Kind.NODE, Kind.INPUT, Kind.OUTPUT):
                if (part := Part(kind, parameter.channel)) in self._current:
                    self._name(part, decode_text(raw))

    async def read_counts(self) -> None:
        try:
            counts = Counts(*await self._arbitrator.ask(Request.GET_COUNTS))
        except Refused as error:
            self._driver.warn(str(error))
            unknown = dict.fromkeys(_COUNT_TAGS, Quality.DEVICE_FAILURE)
            self._driver.publish({**unknown, "bus.fault": True})
            self._counts = None
            self.doubt()
            return
        self._driver.publish({**dict(zip(_COUNT_TAGS, counts, strict=True)), "bus.fault": False})
        if counts != self._counts:
            self._counts = counts
            self.rescan()

    async def scan(self) -> None:
        """Go on with the scan, if one is due. A command may cancel it at any await."""
        for _ in range(ENTRIES_PER_POLL):
            if self._scan is None:
                now = time.monotonic()
                if self._counts is None or now < max(self._scan_due, self._hold_until):
                    return
                self._scan = Scan(self._counts, now)
            scan = self._scan
            if scan.questions:
                await self._read_entry(scan, *scan.questions.popleft())
                continue
            await self.read_counts()
            if self._scan is scan:
                self._conclude(scan)

    async def read_descriptors(self) -> None:
        for part in self._descriptors.due(DESCRIPTORS_PER_POLL):
            where = Parameter.descriptor(part.channel)
            self._descriptors.schedule(part, self._driver.options.scan_interval)  # if it fails
            try:
                raw = await self._arbitrator.ask(Request.GET_PARAMETER, where.pack())
            except Refused:
                refused = {f"{part.path}.descriptor": Quality.DEVICE_FAILURE}
                self._driver.publish(refused, period=math.inf)
            except NoReply as error:
                self._driver.invalidate([f"{part.path}.descriptor"])
                raise NoReply(f"the descriptor of {part.channel}: {error}") from error
            else:
                self.note_parameter(where, raw)

    async def _read_entry(self, scan: Scan, kind: Kind, number: int) -> None:
        try:
            scan.note(kind, await self._arbitrator.ask(kind.value, bytes([number])))
        except Refused as error:
            scan.gaps.add(kind)
            self._driver.warn(str(error))
        except BaseException:
            scan.gaps.add(kind)
            raise

    def _conclude(self, scan: Scan) -> None:
        now, interval = time.monotonic(), self._driver.options.scan_interval
        self._scan = None
        self._last_two = [*self._last_two[-1:], scan]
        if len(self._last_two) < 2:
            return
        before = self._last_two[0]
        self._scan_due = now + interval if scan.agrees_with(before) else 0
        self._period = interval + self._driver.timing.poll_interval + 2 * (now - scan.began)
        for part in scan.doubles & before.doubles:
            self._driver.warn(f"the arbitrator lists {part.path} twice; the first is shown")
        # Lists that always have gaps must not let unlisted parts pile up.
        crowded = len(self._groups) > MAX_PARTS + len(self.listed)
        for part in {**scan.found, **self._groups}:
            record = scan.found.get(part)
            witnesses = (before.found.get(part), self._present.get(part))
            if record and any(same(record, witness) for witness in witnesses):
                self._show(part, record)
            elif part not in self._groups:
                continue
            elif self._is_absent(part) or (crowded and part not in self.listed):
                self._hide(part)
            else:
                self._doubt(part)
        self._announce = True

    def _is_absent(self, part: Part) -> bool:
        return len(self._last_two) == 2 and all(scan.lacks(part) for scan in self._last_two)

    def _show(self, part: Part, record: Record) -> None:
        if part not in self._groups:
            self._groups[part] = part.group()
            self._driver.add(self._groups[part])
        if part not in self._current and part.kind is not Kind.LINK:
            self._descriptors.schedule(part)
        self._current.add(part)
        before, self._present[part] = self._present.get(part), record
        if isinstance(record, Link):
            source = record.output
            self._publish(part, _link_readings(record))
            if not isinstance(before, Link) or before.output != source:
                self._tell(f"{source} now feeds {record.input}")
            return
        readings: dict[str, Reading] = {"type": record.type, "profile": record.profile}
        if part.kind is Kind.NODE:
            readings["info_byte"] = record.channel.number
            readings["reset_failed"] = part.channel.node in self._failed_resets
            if part in self.listed:
                readings["missing"] = False
        self._publish(part, readings)
        if part.kind is Kind.NODE and before is None:
            self._tell(f"Node {part.channel} joined the bus")

    def _hide(self, part: Part) -> None:
        self._current.discard(part)
        self._descriptors.discard(part)
        record = self._present.pop(part, None)
        if part in self.listed:
            readings: dict[str, Reading] = dict.fromkeys(self._tags(part), Quality.NOT_AVAILABLE)
            if part.kind is Kind.NODE:
                readings["missing"] = True
                readings["reset_failed"] = part.channel.node in self._failed_resets
            self._publish(part, readings)
        else:
            self._driver.remove(self._groups.pop(part))
            if title := self._titles.pop(part, None):
                self._driver.remove(title)
        if isinstance(record, Link):
            self._tell(f"{record.output} no longer feeds {record.input}")
        elif record and part.kind is Kind.NODE:
            self._tell(f"Node {part.channel} left the bus", 400)

    def _doubt(self, part: Part) -> None:
        self._current.discard(part)
        self._descriptors.discard(part)
        self._driver.invalidate(f"{part.path}.{name}" for name in self._tags(part))

    def _name(self, part: Part, descriptor: str) -> None:
        self._driver.publish({f"{part.path}.descriptor": descriptor}, period=math.inf)
        old = self._titles.get(part)
        if old and old.display_name == descriptor:
            self._descriptors.schedule(part, self._descriptors.period)
            return
        self._descriptors.schedule(part)  # a new name may be noise
        # A group without members renames the folder, and leaves subscriptions alone.
        if old:
            self._driver.remove(old)
        self._titles[part] = Group(part.path, [], display_name=descriptor)
        self._driver.add(self._titles[part])

    def _tags(self, part: Part) -> Iterable[str]:
        return (tag.name for tag in self._groups[part].members)

    def _publish(self, part: Part, readings: Mapping[str, Reading]) -> None:
        named = {f"{part.path}.{name}": reading for name, reading in readings.items()}
        self._driver.publish(named, period=self._period)

    def _tell(self, message: str, severity: int = 200) -> None:
        if self._announce:
            self._driver.event(message, severity)


def _link_readings(link: Link) -> dict[str, Reading]:
    node = link.output.node
    return {
        "source_vendor": node.vendor,
        "source_product": node.product,
        "source_serial": node.serial,
        "source_channel": link.output.number,
        "status": link.status,
    }
