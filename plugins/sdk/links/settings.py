"""The `links` section of the configuration."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

LinkType = Literal["serial", "tcp", "can"]
SPEED_KEYS = {"serial": "baudrate", "can": "bitrate"}


class Options(BaseModel):
    """Base of a plugin's options: a pydantic model that refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


class SerialSettings(Options):
    """A serial port."""

    type: Literal["serial"]
    port: str = Field(min_length=1)
    """Such as /dev/ttyUSB0 or COM3."""
    baudrate: int | None = Field(None, ge=50, le=12_000_000)
    """Defaults to the plugin's, where it has one."""
    parity: Literal["none", "even", "odd"] = "none"
    stopbits: Literal[1, 2] = 1

    @field_validator("port")
    @classmethod
    def _refuse_urls(cls, port: str) -> str:
        if "://" in port:
            raise ValueError("URLs are not supported; for a device server use a link of type tcp")
        return port


class TcpSettings(Options):
    """A Modbus TCP device, or a serial device server in raw mode."""

    type: Literal["tcp"]
    host: str = Field(min_length=1, max_length=253)
    port: int = Field(ge=1, le=65535)
    baudrate: int | None = Field(None, ge=50, le=12_000_000)
    """The speed behind a device server, so that time-outs allow for it."""


class CanSettings(Options):
    """A CAN bus, through any python-can interface."""

    type: Literal["can"]
    interface: str = Field(min_length=1)
    """Such as socketcan, slcan or pcan."""
    channel: str | int
    bitrate: int | None = Field(None, ge=1000, le=1_000_000)
    """Defaults to the plugin's, where it has one."""
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)
    """Further arguments for the python-can interface."""


LinkSettings = SerialSettings | TcpSettings | CanSettings
