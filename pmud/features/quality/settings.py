"""The table [pmu.power_quality]."""

from typing import Literal

from pydantic import Field

from pmud.base.files import Table


class QualitySettings(Table):
    dip_percent: float = Field(90, ge=50, le=97)
    swell_percent: float = Field(110, ge=103, le=200)
    interruption_percent: float = Field(5, gt=0, le=40)
    hysteresis_percent: float = Field(2, ge=0, lt=3)
    rapid_change_percent: float = Field(3, ge=0.5, le=20)
    lamp_v: Literal[120, 230] | None = None
    record: bool = True
