"""The plugin's part of the configuration."""

from zoneinfo import ZoneInfo

from pydantic import Field

from ..sdk import Options, TimeZone


class UpsOptions(Options):
    time_zone: TimeZone = "UTC"
    """The zone that the UPS's clock and log are kept in, such as Europe/Rome."""
    settings_interval: float = Field(30, gt=0, le=3600)
    """Seconds between reads of the settings, counters, events, clock and calendar."""
    log_entries: int = Field(8, ge=1, le=256)
    """How many of the newest log entries are tags."""
    calendar_steps: int = Field(8, ge=0, le=256)
    """How many calendar steps are tags."""
    battery_test_timeout: float = Field(40, gt=0, le=600)
    """Seconds to wait for the end of a battery test. Nothing is polled meanwhile."""

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.time_zone)
