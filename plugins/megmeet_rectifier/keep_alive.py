"""The setpoints that users have set, and that modules forget unless they are repeated."""

from collections.abc import Iterable, Iterator

from ..sdk import Rota
from .codec import BROADCAST, Signal

VOLATILE = (Signal.VOLTAGE_SETPOINT, Signal.CURRENT_LIMIT, Signal.SWITCH_OFF)
PERIOD = 5.0
LONGEST_PERIOD = 30.0

Key = tuple[int, Signal]


class KeepAlive:
    """A signal is held for the broadcast address or for single modules, never for both."""

    def __init__(self) -> None:
        self.held: dict[Key, int] = {}
        self._rota: Rota[Key] = Rota((), PERIOD)

    @property
    def period(self) -> float:
        return self._rota.period

    def hold(self, address: int, signal: Signal, content: int) -> None:
        self.held[address, signal] = content
        # Many setpoints are spread out, but stay well inside the modules' one minute.
        self._rota.period = min(max(PERIOD, len(self.held) / 3), LONGEST_PERIOD)
        self._rota.schedule((address, signal), self.period)

    def split(self, signal: Signal, addresses: Iterable[int]) -> None:
        """Hand a broadcast value to single modules, so that one of them can differ."""
        if (content := self.held.get((BROADCAST, signal))) is not None:
            self.release([(BROADCAST, signal)])
            for address in addresses:
                self.hold(address, signal, content)

    def release(self, keys: Iterable[Key]) -> bool:
        """Stop repeating these, and say whether any was held."""
        held = [key for key in keys if key in self.held]
        for key in held:
            del self.held[key]
            self._rota.discard(key)
        return bool(held)

    def hurry(self, address: int) -> None:
        """Repeat at once all that concerns this module."""
        for key in self.held:
            if key[0] in (address, BROADCAST):
                self._rota.schedule(key)

    def due(self) -> Iterator[Key]:
        return self._rota.due()
