"""How a tag's value lies in a signal's content."""

from dataclasses import dataclass

from ..sdk import InvalidValue, NotSent, Quality, Reading, Tag, Type, Value
from .alarms import ANY_ALARM
from .codec import ONE, Bits

HIGHEST_LIMIT = 1.22
"""The highest current limit, as a share of the rated current."""

_IMPLAUSIBLE_LIMIT = 1.5


@dataclass(frozen=True, slots=True)
class Field:
    """A number or a flag: value = raw x scale. `rating` is the module's rated current, if known."""

    tag: Tag
    bits: Bits
    scale: float = 1

    def read(self, content: int, rating: float | None) -> Reading:
        raw = self.bits.get(content)
        if self.tag.type is Type.BOOLEAN:
            return raw != 0
        return float(raw * self.scale) if self.tag.type is Type.DOUBLE else raw

    def to_raw(self, value: Value, rating: float | None) -> int:
        assert isinstance(value, int | float)
        return round(value / self.scale)


class Inverted(Field):
    def read(self, content: int, rating: float | None) -> Reading:
        return not self.bits.get(content)

    def to_raw(self, value: Value, rating: float | None) -> int:
        return int(not value)


class AnyAlarm(Field):
    def read(self, content: int, rating: float | None) -> Reading:
        return self.bits.get(content) & ANY_ALARM != 0


class Amperes(Field):
    """A current that travels as a share of the module's rating."""

    def read(self, content: int, rating: float | None) -> Reading:
        share = self.bits.get(content) / ONE
        if not 0 <= share <= _IMPLAUSIBLE_LIMIT:
            return Quality.OUT_OF_RANGE  # perhaps a model that counts in amperes
        return share * rating if rating else Quality.NOT_AVAILABLE

    def to_raw(self, value: Value, rating: float | None) -> int:
        assert isinstance(value, float)
        if not rating:
            raise NotSent("the module has not reported its rated current")
        highest = HIGHEST_LIMIT * rating
        if not 0 <= round(value, 3) <= round(highest, 3):  # float32 may lie a hair above
            raise InvalidValue(f"{value:g} A is outside 0 to {highest:g} A")
        return round(value / rating * ONE)


class WalkIn(Field):
    def to_raw(self, value: Value, rating: float | None) -> int:
        assert isinstance(value, float)
        if 0 < value < 8:
            raise InvalidValue(f"{value:g} s is neither 0 nor within 8 to 200 s")
        return round(value)


class Text(Field):
    """Four ASCII characters, padded with zeros."""

    def read(self, content: int, rating: float | None) -> Reading:
        data = self.bits.get(content).to_bytes(4).strip(b"\0")
        return "".join(chr(byte) if 32 <= byte < 127 else "?" for byte in data)

    def to_raw(self, value: Value, rating: float | None) -> int:
        assert isinstance(value, str)
        if len(value) > 4 or not (value.isascii() and value.isprintable()):
            raise InvalidValue("the text must be at most 4 printable ASCII characters")
        return int.from_bytes(value.encode().ljust(4, b"\0"))
