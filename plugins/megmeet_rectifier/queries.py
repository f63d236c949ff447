"""When to ask for the signals that come in no batch."""

from collections.abc import Iterator, Sized
from itertools import chain, islice

from ..sdk import Rota
from .bus import COMMAND_GAP
from .codec import TEXTS, Signal

FREQUENT = (
    Signal.VOLTAGE_SETPOINT,
    Signal.CURRENT_LIMIT,
    Signal.EXTERNAL_VOLTAGE,
    Signal.ACTUAL_POWER_LIMIT,
)
SETTINGS = (
    Signal.DEFAULT_VOLTAGE,
    Signal.OVERVOLTAGE_TRIP,
    Signal.DEFAULT_CURRENT_LIMIT,
    Signal.INPUT_CURRENT_LIMIT,
    Signal.WALK_IN_TIME,
    Signal.START_INTERVAL,
    *TEXTS,
)
READABLE = (*FREQUENT, *SETTINGS)

FREQUENT_PERIOD = 5.0
SETTINGS_PERIOD = 60.0
_IDENTITY_COMMANDS = 2
_LEAST_SHARE = 0.04
"""Of the bus's time, where the live data would take it all."""


class Queries:
    """FEATURES stands for all of a module's identity."""

    def __init__(self, modules: Sized, poll_interval: float) -> None:
        self._modules = modules
        self._poll_interval = poll_interval
        self._frequent: Rota[tuple[int, Signal]] = Rota((), FREQUENT_PERIOD)
        self._seldom: Rota[tuple[int, Signal]] = Rota((), SETTINGS_PERIOD)

    def period(self, signal: Signal) -> float:
        """The usual period, stretched until queries fit in half the time between polls."""
        rate = (
            len(FREQUENT) / FREQUENT_PERIOD + (len(SETTINGS) + _IDENTITY_COMMANDS) / SETTINGS_PERIOD
        )
        cycle = len(self._modules) * COMMAND_GAP
        share = max((1 - cycle / self._poll_interval) / 2, _LEAST_SHARE)
        return self._rota(signal).period * max(1, rate * cycle / share)

    def schedule(self, address: int, signal: Signal, delay: float = 0) -> None:
        self._rota(signal).schedule((address, signal), delay)

    def discard(self, address: int, signal: Signal) -> None:
        self._rota(signal).discard((address, signal))

    def due(self) -> Iterator[tuple[int, Signal]]:
        """As many as one cycle has room for, and a few even if it has none."""
        room = int(self._poll_interval / COMMAND_GAP) - len(self._modules)
        return islice(chain(self._frequent.due(), self._seldom.due()), max(8, room))

    def _rota(self, signal: Signal) -> Rota[tuple[int, Signal]]:
        return self._frequent if signal in FREQUENT else self._seldom
