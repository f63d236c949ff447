"""The `opcua` section of the configuration."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from ...address_space.space import AddressSpace
from ..config.problems import Problem
from ..config.section import Address, Listen, Section

Security = Literal["sign_and_encrypt", "sign", "none"]
HostName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:-]{1,253}$")]
FileName = Annotated[str, Field(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]


class OpcUaSettings(Section):
    """The OPC UA server."""

    listen: Listen = Address("127.0.0.1", 4840)
    """Host and port. Use 0.0.0.0 to be reached from other machines."""
    security: tuple[Security, ...] = Field(("sign_and_encrypt",), min_length=1, max_length=3)
    """The message security modes on offer. With `none`, any client may connect, unchecked."""
    anonymous: Literal["deny", "viewer", "operator"] = "deny"
    """What a client may do without a user. An operator may use whatever `writable` names."""
    certificate: FileName | None = None
    """Your own server certificate, relative to this file. Absent: one is made."""
    private_key: FileName | None = None
    """The key that belongs to `certificate`."""
    names: tuple[HostName, ...] = Field((), max_length=100)
    """Further host names and addresses for the certificate that is made."""
    max_sessions: int = Field(200, ge=2, le=10_000)
    """Sessions in all. One client address may take half of this and of the next two."""
    max_subscriptions: int = Field(2000, ge=2, le=100_000)
    """Subscriptions in all."""
    max_monitored_items: int = Field(1_000_000, ge=2, le=10_000_000)
    """Monitored items in all."""

    def problems(self, space: AddressSpace, directory: Path) -> Iterator[Problem]:
        files = {"certificate": self.certificate, "private_key": self.private_key}
        for key, name in files.items():
            if name is None and any(files.values()):
                given = next(other for other in files if other != key)
                yield Problem((given,), f"this needs {key} as well")
            elif name and not _is_file(directory / name):
                yield Problem((key,), f"cannot find the file {directory / name}")


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False
