"""A CAN frame: four bytes of id, then its data."""

from contextlib import contextmanager

from tagbridge.plugins.megmeet_rectifier.codec import Message, Service, decode, encode
from tagbridge.plugins.megmeet_rectifier.tags import module_table
from tagbridge.plugins.sdk import BadFrame, CanFrame

from .. import Target
from ..harness import publisher


@contextmanager
def target(folder):
    publish = publisher(folder, "megmeet_rectifier")
    fields = module_table(48).fields

    def feed(data):
        frame = CanFrame(int.from_bytes(data[:4]) % (1 << 29), data[4:12], extended=True)
        try:
            message = decode(frame)
        except BadFrame:
            return None
        if message:
            assert encode(message) == frame
            for field in fields.get(message.signal, ()):
                for rating in (None, 50.0):
                    publish({f"module.1.{field.tag.name}": field.read(message.content, rating)})
        return message

    frames = [encode(Message(1, Service.QUERY, signal, 1024, 0, True)) for signal in fields]
    yield Target([frame.id.to_bytes(4) + frame.data for frame in frames], feed)
