"""Faults for `Wire.fault`. Each is seeded, so that a failure can be repeated."""

import random
from collections.abc import Iterator

from .wire import Fault

Pieces = Iterator[tuple[float, bytes]]


def split(seed: int = 0, *, delay: float = 0) -> Fault:
    """Each message comes `delay` seconds late and in up to three pieces, in their order."""
    chance = random.Random(seed)

    def fault(data: bytes) -> Pieces:
        first, second = sorted(chance.randrange(len(data) + 1) for _ in range(2))
        for index, piece in enumerate((data[:first], data[first:second], data[second:])):
            yield delay + 0.002 * index, piece

    return fault


def corrupt(seed: int = 0, *, every: int = 3) -> Fault:
    """One bit is flipped in one message of `every`, on average."""
    chance = random.Random(seed)

    def fault(data: bytes) -> Pieces:
        damaged = bytearray(data)
        if data and not chance.randrange(every):
            damaged[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
        yield 0, bytes(damaged)

    return fault


def lose(seed: int = 0, *, every: int = 3) -> Fault:
    """One message of `every` is lost, on average."""
    chance = random.Random(seed)
    return lambda data: [(0, data)] if chance.randrange(every) else []
