"""The arbitrator's stream, and the bodies of the messages in it."""

from contextlib import contextmanager, suppress
from typing import get_args

from tagbridge.address_space.values import convert
from tagbridge.plugins.pdcp import codec
from tagbridge.plugins.pdcp.codec import BODY_LENGTHS, Decoder, Message, Request
from tagbridge.plugins.pdcp.formats import Format, FormatName
from tagbridge.plugins.sdk import BadFrame, Type

from .. import Target
from ..harness import pieces

LONGEST = len(Message(0, 0, bytes(BODY_LENGTHS[Request.SET_PARAMETER][-1])).encode())
FORMATS = [*map(Format, get_args(FormatName)), Format("f32", 0.1), Format("i32", 1e-3)]


def parameter(body):
    for form in FORMATS:
        try:
            value = form.decode(body)
        except ValueError:
            continue
        if form.type is not Type.DOUBLE:  # which may be NaN, and then shows as not available
            convert(form.type, value)


BODIES = {
    Request.GET_COUNTS.success: codec.Counts._make,
    Request.GET_DEVICE.success: codec.Info.unpack,
    Request.GET_LINK.success: codec.Link.unpack,
    Request.GET_PARAMETER.success: parameter,
    Request.PASSTHROUGH.success: codec.CanMessage.unpack,
    Request.RESET.failure: lambda bitmap: codec.was_reset(bitmap, 255),
}


def feed(data):
    decoder, messages = Decoder(), []
    for piece in pieces(data):
        messages += decoder.feed(piece)
        assert len(decoder.pending) < LONGEST
    assert messages == list(Decoder().feed(data))
    for message in messages:
        with suppress(BadFrame):
            BODIES.get(message.id, len)(message.body)
    for request in (Request.GET_PARAMETER, Request.PASSTHROUGH):
        with suppress(BadFrame):
            assert codec.find_answer(Message(request, 7, bytes(15)), data) in (None, *messages)
    return messages


@contextmanager
def target(folder):
    seeds = [Message(id, 7, bytes(sizes[:5][-1])).encode() for id, sizes in BODY_LENGTHS.items()]
    yield Target(seeds, feed)
