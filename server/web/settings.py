"""The `web` section of the configuration."""

from collections.abc import Iterator
from pathlib import Path

from pydantic import Field

from ...address_space.space import AddressSpace
from ..config.problems import Problem
from ..config.section import Address, Listen, Section


class WebSettings(Section):
    """The read-only status page, `/healthz` and `/metrics`."""

    listen: Listen = Address("127.0.0.1", 8080)
    """Beyond loopback, all but `/healthz` needs the login of a user: see `tagbridge user add`."""
    require_login: bool = False
    """Ask for a login on loopback too, as on a shared machine or behind a reverse proxy."""
    certificate: str | None = Field(None, min_length=1)
    """A PEM file, relative to this one, that turns on HTTPS. The CAs' certificates may follow."""
    private_key: str | None = Field(None, min_length=1)
    """The certificate's key: a PEM file without a password."""

    @property
    def needs_login(self) -> bool:
        return self.require_login or not self.listen.is_loopback

    def problems(self, space: AddressSpace, directory: Path) -> Iterator[Problem]:
        if self.certificate or self.private_key:
            from ..core import StartError
            from .tls import Tls

            try:
                Tls(directory, self.certificate, self.private_key)
            except StartError as error:
                yield Problem((error.key,), str(error))
