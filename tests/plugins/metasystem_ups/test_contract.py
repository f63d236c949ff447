from typing import ClassVar

from tagbridge.plugins.metasystem_ups import tagbridge_plugin
from tagbridge.plugins.sdk.testing import Contract


class TestContract(Contract):
    plugin = tagbridge_plugin()
    write = ("limits.time_on_battery", 600.0)
    link: ClassVar = {"baudrate": 1_000_000}
    timing: ClassVar = {"poll_interval": 0.02, "timeout": 0.15, "stale_after": 0.6}
