"""The shape of the configuration file, format version 1."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from ...plugins.sdk import Options
from ...plugins.sdk.links.settings import LinkSettings
from ..history.settings import HistorySettings
from ..modbus.settings import ModbusSettings
from ..opcua.settings import OpcUaSettings
from ..web.settings import WebSettings
from .section import Section

MAX_DEVICES = 1000
MAX_TAGS = 1_000_000  # of all devices together

NAME = "^[a-z][a-z0-9_]{0,63}$"
Seconds = Annotated[float, Field(ge=0.001, le=86_400)]


class DeviceSettings(Options):
    plugin: str
    """One of those that `tagbridge plugins` lists."""
    link: str | None = None
    """The name of an entry in `links`."""
    modbus_unit: int | None = Field(None, ge=1, le=255)
    """Its unit id on the Modbus server. Absent: it has none of its own."""
    poll_interval: Seconds | None = None
    """Seconds between polls. Defaults to the plugin's."""
    timeout: Seconds | None = None
    """Seconds to wait for an answer. Defaults to the plugin's."""
    stale_after: Seconds | None = None
    """Seconds without a fresh reading before a value stops being Good. Defaults to the plugin's."""
    writable: tuple[str, ...] = Field((), max_length=10_000)
    """Tags and commands that clients may write. What is dangerous must be named in full."""
    options: dict[str, Any] = Field(default_factory=dict)
    """The plugin's own: see `tagbridge plugins NAME`."""


class Outline(Options):
    """The top level, with its parts unchecked."""

    version: Literal[1]
    """The version of this file's format."""
    state_dir: str = Field("state", min_length=1, pattern=r"^[^\x00]*$")
    """Where certificates, users, audit and history are kept, relative to this file."""
    opcua: Any = None
    modbus: Any = None
    web: Any = None
    history: Any = None
    links: dict[str, Any] = Field(default_factory=dict, max_length=MAX_DEVICES)
    devices: dict[str, Any] = Field(default_factory=dict, max_length=MAX_DEVICES)

    @field_validator("state_dir")
    @classmethod
    def _refuse_home(cls, folder: str) -> str:
        if folder.startswith("~"):
            raise ValueError("~ differs between you and the service; give the whole path")
        return folder


class Config(Outline):
    """A Tagbridge configuration. A server whose section is absent is off."""

    opcua: OpcUaSettings | None = None
    modbus: ModbusSettings | None = None
    web: WebSettings | None = None
    history: HistorySettings | None = None
    links: dict[str, LinkSettings] = Field(default_factory=dict)
    devices: dict[Annotated[str, Field(pattern=NAME)], DeviceSettings] = Field(default_factory=dict)


# In starting order: the history is there before any server asks for it.
SECTIONS: dict[str, type[Section]] = {
    "history": HistorySettings,
    "opcua": OpcUaSettings,
    "modbus": ModbusSettings,
    "web": WebSettings,
}
