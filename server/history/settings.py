"""The `history` section of the configuration."""

from ..config.section import Section


class HistorySettings(Section):
    tags: tuple[str, ...] = ()
