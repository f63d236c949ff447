"""Raises events: a device's one-off happenings, and changes of the model."""

import secrets
import time
from collections.abc import Callable, Mapping
from datetime import UTC, datetime

from asyncua import ua

from ..alarms import Notice
from .event_filter import Event
from .model import Model
from .nodes import Id, Key, Kind, node_id_of
from .tree import ROOT, parent_of

MAX_CHANGES = 1000

_Verb = ua.ModelChangeStructureVerbMask


def make_event(
    kind: int,
    source: Key,
    message: str,
    severity: int,
    when: float,
    fields: Mapping[str, ua.Variant] | None = None,
) -> Event:
    """An event with the base fields. `source` is the Server, a device or one of its tags."""
    of_device = isinstance(source, str)
    return Event(
        kind,
        (Id.Server, str(source).partition(".")[0]) if of_device else (Id.Server,),
        {
            "EventId": ua.Variant(secrets.token_bytes(16), Kind.ByteString),
            "EventType": ua.Variant(ua.NodeId(kind), Kind.NodeId),
            "SourceNode": ua.Variant(node_id_of(source), Kind.NodeId),
            "SourceName": ua.Variant(source if of_device else "Server", Kind.String),
            "Time": ua.Variant(datetime.fromtimestamp(when, UTC), Kind.DateTime),
            "ReceiveTime": ua.Variant(datetime.now(UTC), Kind.DateTime),
            "Message": ua.Variant(ua.LocalizedText(message.encode(errors="replace").decode())),
            "Severity": ua.Variant(min(max(int(severity), 1), 1000), Kind.UInt16),
            **(fields or {}),
        },
    )


class Events:
    def __init__(self, model: Model) -> None:
        self.listeners: dict[Callable[[Event], None], Key] = {}
        """Each with the object that it listens to."""
        self._model = model
        model.tree.changed.append(self._model_changed)

    def emit(self, event: Event) -> None:
        for listener, notifier in self.listeners.items():
            if notifier in event.notifiers:
                listener(event)

    def hear(self, notice: Notice) -> None:
        """Alarms are served as their Boolean tags, so only plain events are passed on."""
        if self.listeners and notice.condition is None:
            fields = {"EventId": ua.Variant(notice.id, Kind.ByteString)}
            facts = (notice.device, notice.message, notice.severity, notice.time)
            self.emit(make_event(Id.BaseEventType, *facts, fields))

    def _model_changed(self, touched: Mapping[str, bool]) -> None:
        if not self.listeners:
            return
        paths = list(touched)
        if len(paths) > MAX_CHANGES:  # then a folder stands for all that is in it
            paths = [path for path in paths if parent_of(path) not in touched]
        verbs: dict[str, int] = {}
        if len(paths) > MAX_CHANGES:
            paths, verbs = [], {ROOT: _Verb.ReferenceAdded | _Verb.ReferenceDeleted}
        for path in paths:
            existed, exists = touched[path], self._model.find(path) is not None
            verbs[path] = _Verb.NodeDeleted * existed | _Verb.NodeAdded * exists
            parent = parent_of(path)
            if parent not in touched and parent in self._model.tree.folders:
                verb = _Verb.ReferenceDeleted * existed | _Verb.ReferenceAdded * exists
                verbs[parent] = verbs.get(parent, 0) | verb
        if changes := [self._change(path, verb) for path, verb in verbs.items() if verb]:
            fields = {"Changes": ua.Variant(changes, Kind.ExtensionObject)}
            kind, message = Id.GeneralModelChangeEventType, "Nodes were added or removed"
            self.emit(make_event(kind, Id.Server, message, 1, time.time(), fields))

    def _change(self, path: str, verb: int) -> ua.ModelChangeStructureDataType:
        node = self._model.find(path)
        definition = ua.NodeId(node.type_definition if node else 0)
        return ua.ModelChangeStructureDataType(node_id_of(path), definition, verb)
