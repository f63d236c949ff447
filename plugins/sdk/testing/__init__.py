"""The test kit: run a driver against its simulator."""

from ....address_space.quality import Outcome
from .contract import Contract
from .rig import Rig, until
from .wire import Wire

__all__ = ["Contract", "Outcome", "Rig", "Wire", "until"]
