"""The DBC file of a `generic_can` device, whose messages then decode some frames."""

import math
from contextlib import contextmanager, suppress

from cantools.database import DecodeError

from .. import Target
from ..harness import ODD_NUMBERS, PLUGINS, checked_site, configuration, save

EXAMPLE = PLUGINS.plugins["generic_can"].example
WIDE = """\
BO_ 2147483905 Wide: 8 Node
 SG_ Page M : 0|2@1+ (1,0) [0|0] "" Node
 SG_ Float m0 : 32|32@1- (2,1) [0|9] "V" Node
 SG_ Long m1 : 8|56@1- (1,0) [0|0] "" Node
SIG_VALTYPE_ 2147483905 Float : 1;
SG_MUL_VAL_ 2147483905 Long Page 1-3;
VAL_ 2147483905 Page 0 "first" 3 "last" ;
"""


@contextmanager
def target(folder):
    path = save(folder, configuration("generic_can"))

    def feed(data):
        (folder / EXAMPLE.options["dbc"]).write_bytes(data)
        if site := checked_site(path):
            runner = site.runners["d"]
            for tags in runner.driver._messages.values():
                for byte in (b"\0", b"\1", b"\xff"):
                    with suppress(DecodeError):
                        raw = tags.message.decode_simple(byte * tags.message.length, False, False)
                        for readings in tags.readings(raw):
                            runner.device.publish(readings, 0, math.inf)
        return site

    yield Target([text.encode() for text in (*EXAMPLE.files.values(), WIDE)], feed, ODD_NUMBERS)
