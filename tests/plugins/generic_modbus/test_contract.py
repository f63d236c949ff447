from typing import ClassVar

from tagbridge.plugins.generic_modbus import PLUGIN
from tagbridge.plugins.sdk.testing import Contract


class TestContract(Contract):
    plugin = PLUGIN
    write = ("dc.setpoint", 53.5)
    checksum = False  # Modbus TCP leaves that to TCP
    timing: ClassVar = {"poll_interval": 0.02, "timeout": 0.2, "stale_after": 0.5}
