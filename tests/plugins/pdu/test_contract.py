from tagbridge.plugins.pdu import tagbridge_plugin
from tagbridge.plugins.sdk.testing.contract import Contract


class TestContract(Contract):
    plugin = tagbridge_plugin()
    write = ("soft_input.1", True)
    timing = {"poll_interval": 0.05, "timeout": 0.5, "stale_after": 1}  # noqa: RUF012
