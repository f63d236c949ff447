"""The type of an option that names the zone of a device's clock."""

from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field


def _require_known(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is not a time zone; use a name such as Europe/Rome") from None
    return name


TimeZone = Annotated[str, Field(max_length=64), AfterValidator(_require_known)]
