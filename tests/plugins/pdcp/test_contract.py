from typing import ClassVar

from tagbridge.plugins.pdcp import tagbridge_plugin
from tagbridge.plugins.sdk.testing import Contract


class TestContract(Contract):
    plugin = tagbridge_plugin()
    write = ("parameter.gain", 150)
    options: ClassVar = {"scan_interval": 0.2}
    checksum = False
