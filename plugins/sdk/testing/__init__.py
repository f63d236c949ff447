"""The test kit: run a driver against its simulator."""

from ....address_space.quality import Outcome
from .rig import Rig, until
from .wire import Wire

__all__ = ["Outcome", "Rig", "Wire", "until"]
