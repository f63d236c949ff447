from tagbridge.plugins.generic_can import tagbridge_plugin
from tagbridge.plugins.sdk.testing.contract import Contract


class TestContract(Contract):
    plugin = tagbridge_plugin()
    moving = ("cells.page",)
    timing = {"poll_interval": 0.05, "timeout": 0.05, "stale_after": 0.5}  # noqa: RUF012
