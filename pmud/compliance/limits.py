"""The ranges and limits of IEEE C37.118.1-2011, as amended in 2014."""

import math
from dataclasses import dataclass

UNITS = {"TVE": "%", "FE": "Hz", "RFE": "Hz/s"}


@dataclass(frozen=True)
class StandardLimits:
    """The limits for one class, nominal frequency and rate."""

    performance_class: str
    nominal_hz: int
    rate: int

    @property
    def is_class_p(self) -> bool:
        return self.performance_class == "P"

    @property
    def frequency_range_hz(self) -> float:
        return 2 if self.is_class_p else min(max(self.rate / 5, 2), 5)

    @property
    def steady(self) -> dict[str, float]:
        return {"TVE": 1, "FE": 0.005, "RFE": 0.4 if self.is_class_p else 0.1}

    @property
    def least_voltage_percent(self) -> int:
        return 80 if self.is_class_p else 10

    @property
    def harmonic_level(self) -> float:
        return 0.01 if self.is_class_p else 0.1

    @property
    def harmonic(self) -> dict[str, float]:
        return self.steady if self.is_class_p else {"TVE": 1, "FE": 0.025 if self.rate > 20 else 0.005}

    @property
    def out_of_band(self) -> dict[str, float]:
        return {"TVE": 1.3, "FE": 0.01}

    @property
    def modulation_range_hz(self) -> float:
        return min(self.rate / 10, 2) if self.is_class_p else min(self.rate / 5, 5)

    @property
    def modulation(self) -> dict[str, float]:
        top_hz = self.modulation_range_hz
        return {"TVE": 3, "FE": (0.03 if self.is_class_p else 0.06) * top_hz, "RFE": 0.18 * math.pi * top_hz**2}

    @property
    def ramp_range_hz(self) -> float:
        return 7 / 3 if not self.is_class_p and self.rate == 12 else self.frequency_range_hz

    @property
    def ramp_exclusion_s(self) -> float:
        return (2 if self.is_class_p else 7) / min(self.rate, self.nominal_hz)

    @property
    def ramp(self) -> dict[str, float]:
        return {"TVE": 1, "FE": 0.01, "RFE": 0.4 if self.is_class_p else 0.2}

    @property
    def response_s(self) -> dict[str, float]:
        if self.is_class_p:
            return {"TVE": 2 / self.nominal_hz, "FE": 4.5 / self.nominal_hz, "RFE": 6 / self.nominal_hz}
        interval_s = 1 / min(self.rate, self.nominal_hz)
        return {"TVE": 7 * interval_s, "FE": 14 * interval_s, "RFE": 14 * interval_s}

    @property
    def delay_s(self) -> float:
        return 1 / (4 * self.rate)

    @property
    def overshoot_percent(self) -> float:
        return 5 if self.is_class_p else 10

    @property
    def latency_s(self) -> float:
        return (2 if self.is_class_p else 7) / self.rate
