"""What all rows share: the scale of the run, taking turns, checks and the report."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import TypeVar

Entrant = TypeVar("Entrant")
Result = TypeVar("Result")

Samples = Sequence[float]

PATIENCE = 120
"""Seconds to wait for anything before the run fails."""


class Failure(Exception):
    """A value did not arrive, or a program did not run."""


def require(condition: object, problem: str) -> None:
    if not condition:
        raise Failure(problem)


@dataclass
class Bench:
    folder: Path  # for configurations, state and build products
    short: bool
    missed: list[str] = field(default_factory=list)

    def scale(self, full: int, *, short: int) -> int:
        return short if self.short else full

    async def interleave(
        self,
        entrants: Mapping[str, Entrant],
        measure: Callable[[Entrant], Awaitable[Result]],
        *,
        rounds: int = 5,
        warm_up: int = 2,
    ) -> dict[str, list[Result]]:
        """Let all take turns, so that a machine that changes its pace favours none."""
        results: dict[str, list[Result]] = {name: [] for name in entrants}
        for number in range(-self.scale(warm_up, short=0), self.scale(rounds, short=1)):
            for name, entrant in entrants.items():
                result = await measure(entrant)
                if number >= 0:
                    results[name].append(result)
        return results

    def heading(self, text: str) -> None:
        print(f"\n{text}", flush=True)

    def figure(self, label: str, samples: Samples, unit: str) -> None:
        low, high = min(samples), max(samples)
        spread = f"  [{_rounded(low)} to {_rounded(high)}]" if len(samples) > 1 else ""
        print(f"  {label:<58}{_rounded(median(samples)):>10} {unit}{spread}", flush=True)

    def target(self, text: str, *, met: bool) -> None:
        if not self.short:
            print(f"  {'met' if met else 'MISSED'}: {text}", flush=True)
            self.missed += [] if met else [text]

    def at_least(self, limit: float, what: str, over: Samples, under: Samples) -> None:
        ratio = _ratio(over, under)
        self.target(f"{what} = {_rounded(ratio)}, at least {limit:g}", met=ratio >= limit)

    def at_most(self, limit: float, what: str, over: Samples, under: Samples) -> None:
        ratio = _ratio(over, under)
        self.target(f"{what} = {_rounded(ratio)}, at most {limit:g}", met=ratio <= limit)


def _ratio(over: Samples, under: Samples) -> float:
    """Taken within each round."""
    return median(a / b for a, b in zip(over, under, strict=True))


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
