"""Monitored items: filters, queues and monitoring modes."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from asyncua import ua

from ...address_space.points import Point
from . import encoding, limits
from .decoding import Reader, Target
from .encoding import BOTH, STATUS, number_of
from .event_filter import Event, EventFilter
from .events import Events, server_event
from .limits import Quotas
from .model import Model, TagNode, owner_of
from .nodes import SUBSCRIBE_TO_EVENTS, Attribute, Id, Key, key_of
from .reading import in_full, read, timestamps_of, try_read
from .sampling import Feed, Feeds, Sampler
from .standard import subtypes
from .status import Refusal, Status

if TYPE_CHECKING:
    from .subscriptions import Subscription

DISABLED, SAMPLING, REPORTING = range(3)  # MonitoringMode
_STATUS, _VALUE, _TIMESTAMP = range(3)  # DataChangeTrigger: each includes those before it
_NO_DEADBAND, _ABSOLUTE, _PERCENT = range(3)
_OF_THE_USER = (Attribute.UserAccessLevel, Attribute.UserExecutable)


@dataclass(frozen=True, slots=True)
class Sources:
    """What the items of one server share."""

    model: Model
    feeds: Feeds
    events: Events
    quotas: Quotas


class FilterRefusal(Refusal):
    def __init__(self, code: int, result: object) -> None:
        super().__init__(code)
        self.result = result


class Item:
    """Made disabled: `configure` it, then `set_mode`."""

    __slots__ = (
        "discard_oldest",
        "handle",
        "interval",
        "key",
        "last",
        "links",
        "mode",
        "queue",
        "ready",
        "size",
        "subscription",
        "timestamps",
    )
    weight = 1  # of one place in the queue

    def __init__(self, subscription: Subscription, key: Key) -> None:
        self.subscription = subscription
        self.ready = subscription.ready
        self.key = key
        self.handle = b""
        self.mode = DISABLED
        self.interval = 0.0
        self.timestamps = BOTH
        self.size = 1
        self.discard_oldest = True
        self.queue: list[bytes] = []
        self.last = b""  # what was queued last
        self.links: set[int] | None = None  # ids of the items that this one triggers

    def configure(self, asked: ua.MonitoringParameters, timestamps: int, reader: Reader) -> object:
        """Returns the filter's result, if it has one. Raises Refusal, changing nothing."""
        raise NotImplementedError

    def set_mode(self, mode: int) -> None:
        before, self.mode = self.mode, mode
        if mode != REPORTING:
            self.ready.pop(self, None)
        elif self.queue:
            self.ready[self] = None
        if mode == DISABLED != before:
            self._stop()
            self.queue.clear()
            self.last = b""
        elif before == DISABLED != mode:
            self._start()

    def close(self) -> None:
        self.set_mode(DISABLED)
        self._resize(1)

    def enqueue(self, entry: bytes) -> None:
        self.last = entry
        queue = self.queue
        if not queue:
            queue.append(entry)
            if self.mode == REPORTING:  # it then stays ready until its queue is empty
                self.ready[self] = None
        elif self.size == 1:
            queue[0] = entry
        else:
            queue.append(entry)
            if len(queue) > self.size:
                self._trim()
        if self.links:
            self.subscription.trigger(self.links)

    def _set_queue(self, asked: ua.MonitoringParameters, size: int) -> None:
        self.handle = encoding.uint32(asked.ClientHandle)
        self.discard_oldest = asked.DiscardOldest
        self._resize(min(size, limits.MAX_QUEUE))
        if len(self.queue) > self.size:
            self._trim()

    def _resize(self, size: int) -> None:
        """To `size`, or to as much as the client has left."""
        if size != self.size:
            places, address = (
                self.subscription.sources.quotas.queue_places,
                self.subscription.origin,
            )
            places.give_back(address, (self.size - 1) * self.weight)
            self.size = min(size, 1 + places.room(address) // self.weight)
            places.take(address, (self.size - 1) * self.weight)

    def _trim(self) -> None:
        """The newest entry always stays. The one after the gap tells of the loss."""
        queue = self.queue
        if self.discard_oldest:
            del queue[: -self.size]
        else:
            del queue[self.size - 1 : -1]
        if self.size > 1:
            self._flag_overflow(0 if self.discard_oldest else -1)

    def _flag_overflow(self, index: int) -> None:
        raise NotImplementedError

    def _start(self) -> None:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError


class DataItem(Item):
    __slots__ = ("_deadband", "_feed", "_percent", "_polled", "_sampler", "_target", "_trigger")

    def __init__(self, subscription: Subscription, target: Target) -> None:
        model = subscription.sources.model
        self._target: ua.ReadValueId | None = None  # None for the usual case: a tag's value
        if isinstance(target, str) and (point := model.space.points.get(target)):
            super().__init__(subscription, point.path)
        else:
            self._target = target = in_full(target)
            super().__init__(subscription, key_of(target.NodeId))
            try:
                read(model, target, subscription.caller, 0)
            except Refusal as refusal:
                if refusal.code != Status.BadIndexRangeNoData:  # the value may grow
                    raise
        self._feed: Feed | None = None
        self._sampler: Sampler | None = None
        self._polled = False
        self._trigger = _VALUE
        self._deadband = 0.0
        self._percent = False

    def configure(self, asked: ua.MonitoringParameters, timestamps: int, reader: Reader) -> None:
        self._trigger, self._deadband, self._percent = self._check_filter(asked.Filter, reader)
        self._set_queue(asked, asked.QueueSize or 1)
        target = self._target
        self.timestamps = timestamps_of(target, timestamps) if target else timestamps
        # A new time stamp alone, like the server's clock, wakes no watcher.
        self._polled = self._trigger == _TIMESTAMP
        if target and (node := self.subscription.sources.model.find(self.key)):
            self._polled |= node.live or target.AttributeId in _OF_THE_USER
        seconds = asked.SamplingInterval / 1000
        seconds = seconds if seconds >= 0 else self.subscription.interval
        fastest = limits.MIN_POLLING_INTERVAL if self._polled or target else 0
        # In steps of 10 ms, so that items share their timers.
        steps = math.ceil(limits.clamp(seconds, fastest, limits.MAX_INTERVAL) * 100 - 1e-6)
        self.interval = steps / 100
        self._sampler = self.subscription.sampler(self.interval) if steps else None
        if self.mode != DISABLED:
            self._stop()
            self._start()

    def sample(self) -> None:
        if self.mode == DISABLED:
            return
        feed = None if self._target or self._polled else self._feed
        sample = (feed and feed.last_change()) or self._read()
        if self._is_news(sample):
            self.enqueue(sample)
        if self._polled and self._sampler:
            self._sampler.mark(self)

    def resend(self) -> None:
        """Have a value ready for the next publish, changed or not."""
        if self.mode == REPORTING and not self.queue:
            self.enqueue(self._read())

    def offer(self, sample: bytes) -> None:
        if self._is_news(sample):
            self.enqueue(sample)

    def _is_news(self, sample: bytes) -> bool:
        last = self.last
        if sample[STATUS] != last[STATUS]:  # no filter hides a change of quality
            return True
        if self._trigger == _STATUS:
            return False
        if self._deadband:
            new, old = number_of(sample), number_of(last)
            if new is not None and old is not None:
                return abs(new - old) > self._band()
        # Without a reading behind it, the source time is only the clock's.
        point = self._tag() if self._trigger == _TIMESTAMP else None
        end = -8 if point and point.source_time else -16
        return sample[:end] != last[:end]

    def _tag(self) -> Point | None:
        """The tag whose whole value this monitors, while it exists."""
        return self._feed.point if self._feed and not self._target else None

    def _band(self) -> float:
        if not self._percent:
            return self._deadband
        # The range is looked up each time, as a reload may change it.
        point = self._feed.point if self._feed else None
        low, high = (point and point.tag.range) or (0, 0)
        return self._deadband / 100 * (high - low)

    def _read(self) -> bytes:
        model, now = self.subscription.sources.model, time.time()
        if point := self._tag():
            return encoding.sample_of(point, now)
        target = self._target or in_full(str(self.key))
        return try_read(model, target, self.subscription.caller, now)

    def _check_filter(self, wrapped: ua.ExtensionObject, reader: Reader) -> tuple[int, float, bool]:
        if wrapped.Body is None:
            return _VALUE, 0.0, False
        if self._target and self._target.AttributeId != Attribute.Value:
            raise Refusal(Status.BadFilterNotAllowed)
        asked = reader.unwrap(wrapped, ua.DataChangeFilter, ua.EventFilter)
        if not isinstance(asked, ua.DataChangeFilter):
            raise Refusal(
                Status.BadFilterNotAllowed if asked else Status.BadMonitoredItemFilterUnsupported
            )
        if asked.Trigger not in (_STATUS, _VALUE, _TIMESTAMP):
            raise Refusal(Status.BadMonitoredItemFilterInvalid)
        if asked.DeadbandType == _NO_DEADBAND:
            return asked.Trigger, 0.0, False
        percent = asked.DeadbandType == _PERCENT
        if asked.DeadbandType > _PERCENT or not 0 <= asked.DeadbandValue <= (
            100 if percent else 1e308
        ):
            raise Refusal(Status.BadDeadbandFilterInvalid)
        node = self.subscription.sources.model.find(self.key)
        data_type = node and node.attribute(Attribute.DataType, self.subscription.caller)
        if not data_type or data_type.Value.Identifier not in subtypes(Id.Number):
            raise Refusal(Status.BadFilterNotAllowed)
        if percent and not (isinstance(node, TagNode) and node.point.tag.range):
            raise Refusal(Status.BadDeadbandFilterInvalid)
        return min(asked.Trigger, _VALUE), asked.DeadbandValue, percent

    def _start(self) -> None:
        if isinstance(self.key, str):
            feed = self._feed = self.subscription.sources.feeds.open(owner_of(self.key))
            if self._sampler:
                feed.sampled[self] = self._sampler
            else:
                # A watcher hears only of real changes, so without a filter nothing is compared.
                filtered = self._deadband or self._trigger != _VALUE
                feed.direct[self] = self.offer if filtered else self.enqueue
        self.offer(self._read())
        if self._polled and self._sampler:
            self._sampler.mark(self)

    def _stop(self) -> None:
        if isinstance(self.key, str):
            self.subscription.sources.feeds.leave(owner_of(self.key), self)
            self._feed = None

    def _flag_overflow(self, index: int) -> None:
        self.queue[index] = encoding.overflowed(self.queue[index])


class EventItem(Item):
    __slots__ = ("_end_of_refresh", "filter")
    weight = limits.EVENT_WEIGHT

    def __init__(self, subscription: Subscription, target: ua.ReadValueId) -> None:
        super().__init__(subscription, key_of(target.NodeId))
        self._end_of_refresh: bytes | None = None
        node = subscription.sources.model.find(self.key)
        if node is None:
            raise Refusal(Status.BadNodeIdUnknown)
        notifier = node.attribute(Attribute.EventNotifier, subscription.caller)
        if notifier is None:
            raise Refusal(Status.BadAttributeIdInvalid)
        if not notifier.Value & SUBSCRIBE_TO_EVENTS:
            raise Refusal(Status.BadNotReadable)

    def configure(self, asked: ua.MonitoringParameters, timestamps: int, reader: Reader) -> object:
        given = reader.unwrap(asked.Filter, ua.EventFilter)
        if given is None:
            missing = asked.Filter.Body is None
            raise Refusal(
                Status.BadMonitoredItemFilterInvalid if missing else Status.BadFilterNotAllowed
            )
        checked = EventFilter(given, reader)
        if checked.status:
            raise FilterRefusal(checked.status, checked.result)
        self.filter = checked
        # For events, 0 and 1 ask for the server's usual and smallest queue.
        size = asked.QueueSize if asked.QueueSize > 1 else limits.DEFAULT_EVENT_QUEUE
        self._set_queue(asked, size)
        return checked.result

    def offer(self, event: Event) -> None:
        if self.filter.matches(event):
            self.enqueue(self.filter.select(event))

    @property
    def refreshing(self) -> bool:
        return any(entry is self._end_of_refresh for entry in self.queue)

    def refresh(self, start: Event, retained: Sequence[Event], end: Event) -> None:
        """Queue the retained alarms between two markers, which no where clause hides."""
        own = [e for e in retained if self.key in e.notifiers and self.filter.matches(e)]
        # The client could not know how many there are, and a part of the list would mislead.
        needed = len(self.queue) + 2 * (len(own) + 2)
        self._resize(min(max(self.size, needed), limits.MAX_QUEUE))
        for event in (start, *own, end):
            self.enqueue(self.filter.select(event))
        self._end_of_refresh = self.last

    def _start(self) -> None:
        self.subscription.sources.events.listeners[self.offer] = self.key

    def _stop(self) -> None:
        del self.subscription.sources.events.listeners[self.offer]

    def _flag_overflow(self, index: int) -> None:
        """A notice takes the place of the event at the gap's edge."""
        kind, message = Id.EventQueueOverflowEventType, "Events were lost: the queue was full"
        self.queue[index] = self.filter.select(server_event(kind, message, 500))
