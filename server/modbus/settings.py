"""The `modbus` section of the configuration."""

from ..config.section import Address, Listen, Section


class ModbusSettings(Section):
    listen: Listen = Address("127.0.0.1", 5020)
