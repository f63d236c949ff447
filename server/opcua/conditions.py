"""The methods of OPC UA Part 9 that this server runs: Acknowledge and ConditionRefresh."""

from collections.abc import Sequence

from asyncua import ua

from ..core import Core
from .events import server_event
from .items import DISABLED, EventItem
from .nodes import Id, key_of
from .notices import CONDITION, event_of
from .requests import paced
from .sessions import Session
from .status import Refusal, Status
from .writing import StandardMethod, arguments_of


class Conditions:
    def __init__(self, core: Core) -> None:
        self._alarms = core.alarms
        self._points = core.space.points
        self.methods: dict[int, StandardMethod] = {
            Id.AcknowledgeableConditionType_Acknowledge: self._acknowledge,
            Id.ConditionType_ConditionRefresh: self._refresh_subscription,
            Id.ConditionType_ConditionRefresh2: self._refresh_item,
        }

    def _acknowledge(self, session: Session, call: ua.CallMethodRequest) -> list[ua.Variant]:
        # Some clients call it on the event's source rather than on its condition.
        point = self._points.get(str(key_of(call.ObjectId)).removesuffix(CONDITION))
        if point is None or not point.tag.alarm:
            raise Refusal(Status.BadNodeIdInvalid)
        event_id, comment = arguments_of(call, bytes | None, ua.LocalizedText | None)
        text = (comment and comment.Text) or ""
        if status := self._alarms.acknowledge(point.path, event_id, text, session.caller).value:
            raise Refusal(status)
        return []

    async def _refresh_subscription(
        self, session: Session, call: ua.CallMethodRequest
    ) -> list[ua.Variant]:
        (subscription,) = _refresh_arguments(call, int)
        await self._refresh(list(session.publisher.subscription(subscription).event_items))
        return []

    async def _refresh_item(self, session: Session, call: ua.CallMethodRequest) -> list[ua.Variant]:
        subscription, item_id = _refresh_arguments(call, int, int)
        item = session.publisher.subscription(subscription).item(item_id)
        if not isinstance(item, EventItem):
            raise Refusal(Status.BadMonitoredItemIdInvalid)
        await self._refresh([item])
        return []

    async def _refresh(self, items: Sequence[EventItem]) -> None:
        if any(item.refreshing for item in items):
            raise Refusal(Status.BadRefreshInProgress)
        start = server_event(Id.RefreshStartEventType, "The retained alarms follow")
        end = server_event(Id.RefreshEndEventType, "Those were the retained alarms")
        async for item in paced(items):
            if item.mode != DISABLED:
                item.refresh(start, [event_of(notice) for notice in self._alarms.retained()], end)


def _refresh_arguments(call: ua.CallMethodRequest, *kinds: type) -> list[int]:
    if key_of(call.ObjectId) not in (Id.ConditionType, Id.Server):
        raise Refusal(Status.BadMethodInvalid)
    return arguments_of(call, *kinds)
