"""The table [pmu.recorder]."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

from pydantic import Field, model_validator

from pmud.config.feature import FeatureSettings

if TYPE_CHECKING:
    from pmud.config.schema import PmuSettings


class RecorderSettings(FeatureSettings):
    """How much a record holds, and how often one may be made."""

    key = "recorder"
    keeps_records = True

    before_s: float = Field(0.5, ge=0, le=60)
    after_s: float = Field(2, gt=0, le=300)
    max_s: float | None = Field(None, gt=0, le=600)
    change_percent: float | None = Field(None, ge=1, le=1000)
    trigger_others: bool = False
    per_hour: float = Field(60, gt=0, le=3600)

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.longest_s < self.before_s + self.after_s:
            raise ValueError("max_s: it is less than before_s and after_s together")
        return self

    @property
    def longest_s(self) -> float:
        return self.max_s or min(600, 4 * (self.before_s + self.after_s))

    def summary(self, pmu: "PmuSettings") -> Iterator[str]:
        yield f"waveforms are kept from {self.before_s:g} s before a trigger to {self.after_s:g} s after it"

    def remarks(self, pmu: "PmuSettings") -> Iterator[str]:
        has_limits = pmu.trigger.frequency_hz or pmu.trigger.rocof_hz_s or any(each.trigger for each in pmu.circuit)
        if not (has_limits or self.change_percent or any(each.trigger_delay_s is not None for each in pmu.features)):
            yield "its recorder has no trigger limits of its own, so it fires only when asked"


SETTINGS = RecorderSettings
