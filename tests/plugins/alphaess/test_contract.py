from typing import ClassVar, get_args

from tagbridge.plugins.alphaess import PLUGIN
from tagbridge.plugins.alphaess.options import Extra
from tagbridge.plugins.sdk.testing import Contract


class TestContract(Contract):
    """Over RTU, where a reply has a checksum but does not say what it answers."""

    plugin = PLUGIN
    write = ("schedule.charge_start_1", 3)
    options: ClassVar = {"request_gap": 0}
    link_type = "serial"
    link: ClassVar = {"baudrate": 921600}
    timing: ClassVar = {"poll_interval": 0.02, "timeout": 0.2, "stale_after": 0.8}
    layouts = ({"blocks": list(get_args(Extra)), "clusters": 20},)
