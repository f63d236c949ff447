"""Two bytes that choose a field of the register map, then its registers."""

from contextlib import contextmanager
from typing import get_args

from tagbridge.plugins.alphaess.options import AlphaEssOptions, Extra
from tagbridge.plugins.alphaess.register_map import RegisterMap
from tagbridge.plugins.sdk.modbus import Codec

from .. import Target
from ..harness import publisher

OPTIONS = {"blocks": list(get_args(Extra)), "time_zone": "Europe/Berlin"}


@contextmanager
def target(folder):
    publish = publisher(folder, "alphaess", **OPTIONS)
    known = RegisterMap(AlphaEssOptions(**OPTIONS))
    fields = known.fields(known.sheets + known.clusters[0:1])

    def feed(data):
        field = fields[int.from_bytes(data[:2]) % len(fields)]
        size = 2 * field.codec.count
        words = Codec.to_words(data[2 : 2 + size].ljust(size, b"\0"))
        publish({field.name: field.codec.decode(words)})
        return True

    kinds = {type(field.codec): number for number, field in enumerate(fields)}
    yield Target([number.to_bytes(2) + bytes(range(1, 9)) for number in kinds.values()], feed)
