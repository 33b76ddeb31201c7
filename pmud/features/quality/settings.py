"""The table [pmu.power_quality]."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from pmud.config.feature import FeatureSettings

if TYPE_CHECKING:
    from pmud.config.schema import PmuSettings

# The meter works a second at a time, and knows a rapid change only a second after it.
_TRIGGER_DELAY_S = 6


class QualitySettings(FeatureSettings):
    """The thresholds of voltage events, in percent of the declared voltage, and the flickermeter's lamp."""

    key = "power_quality"

    dip_percent: float = Field(90, ge=50, le=97)
    swell_percent: float = Field(110, ge=103, le=200)
    interruption_percent: float = Field(5, gt=0, le=40)
    hysteresis_percent: float = Field(2, ge=0, lt=3)
    rapid_change_percent: float = Field(3, ge=0.5, le=20)
    lamp_v: Literal[120, 230] | None = None
    record: bool = True

    @property
    def trigger_delay_s(self) -> float | None:
        return _TRIGGER_DELAY_S if self.record else None

    def summary(self, pmu: "PmuSettings") -> Iterator[str]:
        line = "power quality is measured"
        if unrated := [each.name for each in pmu.circuit if each.kind == "voltage" and not each.rated]:
            line += f"; give {', '.join(unrated)} a `rated`, or the voltage at the start counts as the declared one"
        yield line


SETTINGS = QualitySettings
