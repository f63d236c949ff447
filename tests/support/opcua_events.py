"""Event filters, and listening through them with a `support.opcua_peer.Peer`."""

from asyncua import ua

from support.opcua import nid
from support.opcua_peer import target


def field(name, of=ua.ObjectIds.BaseEventType, attribute=ua.AttributeIds.Value):
    path = [ua.QualifiedName(part) for part in name.split("/") if part]
    return ua.SimpleAttributeOperand(nid(of), path, attribute)


def element(operator, *operands):
    ready = (ua.SimpleAttributeOperand, ua.ElementOperand)
    wrapped = [o if isinstance(o, ready) else ua.LiteralOperand(ua.Variant(o)) for o in operands]
    return ua.ContentFilterElement(operator, wrapped)


def event_filter(names, *where):
    fields = [field(name) if isinstance(name, str) else name for name in names]
    return ua.EventFilter(fields, ua.ContentFilter(list(where)))


async def listen(peer, node, wanted, **settings):
    subscription = await peer.subscribe()
    notifier = target(node, ua.AttributeIds.EventNotifier)
    subscription.item = await subscription.monitor(notifier, filter=wanted, **settings)
    return subscription


async def heard(subscription):
    return [[value.Value for value in event.EventFields] for event in await subscription.drain()]
