"""The plugin's part of the configuration."""

from typing import Literal

from pydantic import Field

from ..sdk import Options
from .codec import LAST_ADDRESS


class RectifierOptions(Options):
    modules: int = Field(default=1, ge=1, le=LAST_ADDRESS)
    """How many modules are expected. Further ones appear while running."""
    nominal_voltage: Literal[24, 48, 60] = 48
    """The modules' output class in volts. It sets the range of the voltage settings."""
