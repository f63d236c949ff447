"""The alarms that are active now, kept up as they change so that no request has to search."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from ...address_space.device import Device, Observer
from ...address_space.points import Method, Point


class ActiveAlarms(Observer):
    """An alarm that has gone stale stays active: nothing says that it has ended."""

    def __init__(self) -> None:
        self.per_device: Counter[str] = Counter()
        self._by_severity: defaultdict[int, dict[Point, float]] = defaultdict(dict)

    def __len__(self) -> int:
        return self.per_device.total()

    def __iter__(self) -> Iterator[tuple[Point, float]]:
        """Each with the time that it began: the most severe first, then the newest."""
        for severity in sorted(self._by_severity, reverse=True):
            yield from reversed(self._by_severity[severity].items())

    def added(self, device: Device, points: Sequence[Point], methods: Sequence[Method]) -> None:
        for point in points:
            if point.tag.alarm:
                point.watch(self._changed)
                self._changed(point)

    def removed(self, device: Device, points: Sequence[Point], methods: Sequence[Method]) -> None:
        for point in points:
            if point.tag.alarm:
                point.unwatch(self._changed)
                self._set(point, active=False)

    def _changed(self, point: Point) -> None:
        self._set(point, active=bool(point.value))

    def _set(self, point: Point, *, active: bool) -> None:
        assert point.tag.alarm
        alike = self._by_severity[point.tag.alarm.severity]
        self.per_device[point.device.name] += active - (point in alike)
        if active:
            alike.setdefault(point, point.changed_at)
        else:
            alike.pop(point, None)
