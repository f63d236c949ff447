"""The `web` section of the configuration."""

from ..config.section import Address, Listen, Section


class WebSettings(Section):
    listen: Listen = Address("127.0.0.1", 8080)
