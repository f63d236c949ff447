"""The PDU's serial stream, whose bytes also serve as the data of its CAN frames."""

from contextlib import contextmanager

from tagbridge.plugins.pdu import codec, tags

from .. import Target
from ..harness import pieces, publisher


@contextmanager
def target(folder):
    publish = publisher(folder, "pdu")

    def feed(data):
        decoder, frames = codec.SerialDecoder(), []
        for piece in pieces(data):
            frames += decoder.feed(piece)[0]
            assert len(decoder._buffer) <= (codec.FRAMES_TO_LOCK + 1) * codec.SERIAL_LENGTH
        assert frames == codec.SerialDecoder().feed(data)[0]
        assert all(codec.encode_serial(*frame) in data for frame in frames)
        for number in range(min(len(data) // 8, codec.STATUS_FRAMES)):
            publish(tags.readings(number, data[8 * number :][:8]))
        return frames

    cycle = b"".join(codec.encode_serial(n, bytes(range(8))) for n in range(codec.STATUS_FRAMES))
    yield Target([cycle, cycle[5:] + cycle], feed)
