"""The models, and the family whose commands each one knows."""

from dataclasses import dataclass
from enum import Flag, auto


class Family(Flag):
    UNKNOWN = auto()
    ECO = auto()
    HF = auto()
    ALLY = auto()
    MEGALINE = auto()
    DHEA = auto()
    WHAD = auto()


ALL = ~Family(0)
WITH_CLOCK = Family.MEGALINE | Family.DHEA
NEWER = WITH_CLOCK | Family.WHAD
OLDER = Family.HF | Family.ALLY
DOUBLE_CONVERSION = OLDER | NEWER


@dataclass(frozen=True, slots=True)
class Model:
    name: str
    family: Family
    watts: int = 0


def _boards(count: int) -> str:
    return f"HF Line ({count} board{'s' * (count > 1)})"


# For each id: the family, and the name and watts of each configuration.
_MODELS: dict[int, tuple[Family, dict[int, tuple[str, int]]]] = {
    1: (Family.HF, {n: (_boards(n), 630 * n) for n in range(1, 5)}),
    2: (
        Family.ECO,
        {
            1: ("ECO Network 750/1000", 500),
            2: ("ECO Network 1050/1500", 700),
            3: ("ECO Network 1500/2000", 1000),
            4: ("ECO Network 1800/2500", 1200),
            5: ("ECO Network 2100/3000", 1400),
        },
    ),
    3: (Family.ECO, {1: ("ECO 308", 500), 2: ("ECO 311", 700)}),
    4: (Family.HF, {n: (f"{_boards(n)} / 2", 630 * n) for n in range(4, 9)}),
    5: (Family.HF, {1: ("HF Millennium 810", 700), 2: ("HF Millennium 820", 1400)}),
    6: (Family.HF, {n: (f"HF TOP Line 9{n}0", 700 * n) for n in range(1, 5)}),
    7: (Family.HF, {n: (f"HF TOP Line 9{n}0 / 2", 700 * n) for n in range(4, 9)}),
    8: (
        Family.ECO,
        {
            1: ("ECO 508", 500),
            2: ("ECO 511", 700),
            3: ("ECO 516", 1000),
            4: ("ECO 519", 1200),
            5: ("ECO 522", 1400),
        },
    ),
    9: (
        Family.ECO,
        {
            1: ("ECO 305 / Harviot 530 SX", 330),
            2: ("Ordinatore Due", 330),
            3: ("Harviot 730 SX", 430),
        },
    ),
    10: (Family.ECO, {1: ("ECO 308 SX / Ordinatore", 500), 2: ("ECO 311 SX", 700)}),
    11: (Family.ALLY, {1: ("ally HF 800", 560), 2: ("ally HF 1600", 1120)}),
    12: (Family.ALLY, {1: ("ally HF 1000", 700), 2: ("ally HF 2000", 1400)}),
    13: (Family.ALLY, {1: ("ally HF 1250", 875), 2: ("ally HF 2500", 1750)}),
    14: (Family.MEGALINE, {n: (f"Megaline {1250 * n}", 875 * n) for n in range(1, 5)}),
    15: (Family.MEGALINE, {n: (f"Megaline {1250 * n} / 2", 875 * n) for n in range(4, 9)}),
    17: (Family.WHAD, {1: ("WHAD 800", 560)}),
    18: (Family.WHAD, {1: ("WHAD 1000", 700)}),
    19: (Family.WHAD, {1: ("WHAD 1500", 1050)}),
    20: (Family.DHEA, {1: ("DHEA 1000", 700)}),
    21: (Family.DHEA, {1: ("DHEA 1500", 1050)}),
    27: (Family.WHAD, dict.fromkeys((1, 2), ("WHAD 2000 EXP", 1400))),  # the sources disagree
    28: (Family.WHAD, {1: ("WHAD 1250 EXP / CAB", 875), 2: ("WHAD 2500 EXP / CAB", 1750)}),
    31: (Family.WHAD, {1: ("WHAD HE 800", 800)}),
    32: (Family.WHAD, {1: ("WHAD HE 1000", 1000)}),
    33: (Family.WHAD, {1: ("WHAD HE 1500", 1500)}),
}


def find_model(model_id: int, configuration: int) -> Model:
    family, variants = _MODELS.get(model_id, (Family.UNKNOWN, {}))
    unknown = (f"Unknown model {model_id}/{configuration}", 0)
    name, watts = variants.get(configuration, unknown)
    return Model(name, family, watts)
