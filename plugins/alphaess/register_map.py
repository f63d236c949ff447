"""The tables as one device's options select and scale them, for the driver and the simulator."""

import difflib
from collections.abc import Iterable
from dataclasses import replace
from zoneinfo import ZoneInfo

from ..sdk import OptionError, Type
from ..sdk.modbus import Codec, Field, Number
from .codec import Clock
from .extras import extras
from .industrial import INDUSTRIAL, MAX_CLUSTERS, cluster
from .options import PRESETS, AlphaEssOptions
from .rows import Sheet
from .tags import PV_METER, household


class RegisterMap:
    def __init__(self, options: AlphaEssOptions) -> None:
        optional = {"industrial": INDUSTRIAL, **extras(options.max_power)}
        self.sheets = household(options.max_power) + (PV_METER if options.pv_meter else [])
        """All but the clusters, which come and go."""
        for name, sheets in optional.items():
            self.sheets += sheets if name in options.blocks else []
        industrial = "industrial" in options.blocks
        self.clusters = [cluster(n + 1) for n in range(MAX_CLUSTERS if industrial else 0)]
        self.scales = {**PRESETS[options.model], **options.scales}
        self._options = options
        self._check_overrides()

    def fields(self, sheets: Iterable[Sheet]) -> list[Field]:
        return [
            Field(name, row.address, self._adjust(name, row.codec))
            for sheet in sheets
            for name, row in sheet.rows().items()
        ]

    def _adjust(self, name: str, codec: Codec) -> Codec:
        if isinstance(codec, Number):
            offset = self._options.offsets.get(name, codec.offset)
            return replace(codec, scale=self.scales.get(name, codec.scale), offset=offset)
        return Clock(ZoneInfo(self._options.time_zone)) if isinstance(codec, Clock) else codec

    def _check_overrides(self) -> None:
        # The power limit means nothing if a dispatch can be rescaled.
        scalable = [
            name
            for sheet in self.sheets + self.clusters
            for name, row in sheet.rows().items()
            if row.tag.type is Type.DOUBLE and not sheet.name.endswith("dispatch")
        ]
        for key, names in (("scales", self._options.scales), ("offsets", self._options.offsets)):
            for name in names:
                if name not in scalable:
                    near = difflib.get_close_matches(name[:128], scalable, n=1, cutoff=0.8)
                    hint = f"; did you mean {near[0]!r}?" if near else ""
                    raise OptionError(key, f"{name[:128]!r} is no tag that can be scaled{hint}")
