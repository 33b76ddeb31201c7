"""The tables [pmu.oscillation] and [device.oscillation]."""

from typing import Self

from pydantic import Field, model_validator

from pmud.config.feature import FeatureSettings
from pmud.estimation.bank import Positive


class OscillationSettings(FeatureSettings):
    """The damping that warns and alarms, and the least amplitudes that matter."""

    key = "oscillation"
    owners = ("pmu", "device")

    warning_percent: float = Field(5, ge=-10, le=20)
    alarm_percent: float = Field(3, ge=-10, le=20)
    frequency_mhz: Positive = 6
    voltage_percent: Positive = 1
    power_percent: Positive = 5
    record: bool = True

    @model_validator(mode="after")
    def _alarm_is_graver(self) -> Self:
        if self.alarm_percent > self.warning_percent:
            raise ValueError("alarm_percent: it must not be above warning_percent")
        return self

    @property
    def trigger_delay_s(self) -> float | None:
        return 0 if self.record else None


SETTINGS = OscillationSettings
