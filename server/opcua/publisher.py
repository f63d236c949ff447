"""Pairs one session's Publish requests with its subscriptions that have something to say."""

from __future__ import annotations

import math
import time
from collections import deque
from typing import TYPE_CHECKING, NamedTuple

from . import encoding, limits
from .decoding import Reader
from .requests import Request, each
from .status import Refusal, Status

if TYPE_CHECKING:
    from .sessions import Session
    from .subscriptions import Subscription

_OVERHEAD = 128 + 4 * limits.MAX_UNACKNOWLEDGED  # bytes of a response, besides its notifications


class _Waiting(NamedTuple):
    request: Request
    acknowledged: list[int]
    deadline: float


class Publisher:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.subscriptions: dict[int, Subscription] = {}
        self.waiting: deque[_Waiting] = deque()
        self._due: dict[Subscription, None] = {}  # longest waiting first
        self._notices: deque[tuple[int, bytes]] = deque(maxlen=limits.MAX_PUBLISH_REQUESTS)

    def subscription(self, id: int) -> Subscription:
        """One of this session's own. Another's looks the same as one that does not exist."""
        if id not in self.subscriptions:
            raise Refusal(Status.BadSubscriptionIdInvalid)
        self.subscriptions[id].unattended = 0
        return self.subscriptions[id]

    def publish(self, request: Request) -> None:
        pairs = request.body.acknowledgements()
        acknowledged = each(lambda pair: self.subscription(pair[0]).release(pair[1]), pairs)
        if not (self.subscriptions or self._notices):
            raise Refusal(Status.BadNoSubscription)
        for subscription in self.subscriptions.values():
            subscription.unattended = 0
        if len(self.waiting) >= limits.MAX_PUBLISH_REQUESTS:
            self.waiting.popleft().request.fail(Status.BadTooManyPublishRequests)
        request.body = Reader(b"")  # it may wait for long
        deadline = time.monotonic() + (request.header.timeout or math.inf)
        self.waiting.append(_Waiting(request, acknowledged, deadline))
        self.serve()

    def call_up(self, subscription: Subscription) -> None:
        self._due[subscription] = None
        self.serve()

    def notify(self, subscription: Subscription, status: int) -> None:
        """Tell the client why it is about to lose `subscription`."""
        self._notices.append((subscription.id, subscription.status_message(status)))

    def drop(self, subscription: Subscription) -> None:
        del self.subscriptions[subscription.id]
        self._due.pop(subscription, None)
        self.serve()
        if not self.subscriptions:
            self.refuse_requests(Status.BadNoSubscription)

    def refuse_requests(self, status: int) -> None:
        while self.waiting:
            self.waiting.popleft().request.fail(status)

    def cancel(self, handle: int) -> int:
        cancelled = [entry for entry in self.waiting if entry.request.header.handle == handle]
        for entry in cancelled:
            self.waiting.remove(entry)
            entry.request.fail(Status.BadRequestCancelledByClient)
        return len(cancelled)

    def serve(self) -> None:
        """While the socket is full, values wait in their items' queues, which are bounded."""
        while self.waiting and (self._notices or self._due):
            channel = self.waiting[0].request.channel
            if channel.congested or channel.closed:
                return
            request, acknowledged, deadline = self.waiting.popleft()
            if time.monotonic() > deadline:
                request.fail(Status.BadTimeout)
            elif self._notices:
                id, message = self._notices.popleft()
                request.reply(encoding.publish_result(id, [], False, message, acknowledged))
            else:
                request.reply(self._report(request, acknowledged))

    def _report(self, request: Request, acknowledged: list[int]) -> bytes:
        subscription = max(self._due, key=lambda due: due.priority)
        del self._due[subscription]
        room = request.max_response - _OVERHEAD - 4 * len(acknowledged)
        message = subscription.next_message(min(room, limits.MAX_NOTIFICATION))
        if more := subscription.has_news:
            self._due[subscription] = None
        available = list(subscription.retained)
        return encoding.publish_result(subscription.id, available, more, message, acknowledged)
