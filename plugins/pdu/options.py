"""The unit's settings that the gateway must know, and the user's names for its channels."""

from itertools import combinations
from typing import Annotated, Self

from pydantic import Field, field_validator, model_validator

from ..sdk import Options
from .codec import ANALOG_INPUTS, CHANNELS, SOFT_INPUT_FRAMES, STATUS_FRAMES

_COUNTS = {
    "output": CHANNELS,
    "hard_input": CHANNELS,
    "soft_input": CHANNELS,
    "analog_input": ANALOG_INPUTS,
}
_CHANNELS = {f"{kind}.{n}" for kind, count in _COUNTS.items() for n in range(1, count + 1)}


class PduOptions(Options):
    status_id: int = Field(0x700, ge=0)
    """The first of the 11 CAN ids on which the unit reports. As delivered, 0x700."""
    soft_input_id: int = Field(0x710, ge=0)
    """The first of the 4 CAN ids on which the unit takes soft inputs. As delivered, 0x710."""
    reset_id: int = Field(0x720, ge=0)
    """The CAN id on which the unit takes a fault reset. As delivered, 0x720."""
    extended_ids: bool = False
    """The unit is set to 29-bit ids rather than 11-bit."""
    names: dict[str, Annotated[str, Field(min_length=1, max_length=64)]] = Field(
        default_factory=dict
    )
    """Display names by channel, such as `output.1: Pump`. They change no address."""

    def id_ranges(self) -> dict[str, range]:
        """The CAN ids that each option takes up."""
        return {
            "status_id": range(self.status_id, self.status_id + STATUS_FRAMES),
            "soft_input_id": range(self.soft_input_id, self.soft_input_id + SOFT_INPUT_FRAMES),
            "reset_id": range(self.reset_id, self.reset_id + 1),
        }

    @field_validator("names")
    @classmethod
    def _check_names(cls, names: dict[str, str]) -> dict[str, str]:
        for channel, name in names.items():
            if channel not in _CHANNELS:
                known = ", ".join(f"{kind}.1 to {kind}.{count}" for kind, count in _COUNTS.items())
                raise ValueError(f"{channel[:60]!r} is not a channel; there are {known}")
            if not name.isprintable():
                raise ValueError(f"the name of {channel} must be one line of printable text")
        return names

    @model_validator(mode="after")
    def _check_ids(self) -> Self:
        bits = 29 if self.extended_ids else 11
        ranges = self.id_ranges()
        for option, ids in ranges.items():
            if ids[-1] >> bits:
                advice = "" if self.extended_ids else ", or set extended_ids"
                raise ValueError(
                    f"{option} needs ids up to 0x{ids[-1]:X}, beyond {bits} bits; lower it{advice}"
                )
        for one, other in combinations(ranges, 2):
            if shared := set(ranges[one]).intersection(ranges[other]):
                raise ValueError(
                    f"{one} and {other} both take id 0x{min(shared):X}; move them apart"
                )
        return self
