"""The `opcua` section of the configuration."""

from ..config.section import Address, Listen, Section


class OpcUaSettings(Section):
    listen: Listen = Address("127.0.0.1", 4840)
