"""A filter bank: three prototype filters and the thresholds that SAC runs them with."""

import json
from functools import cache
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from pmud.base.errors import InputError
from pmud.base.files import Table, read_utf8, validate
from pmud.base.samples import Floats

BANK_VERSIONS = (1, 2, 3)
SAMPLES_PER_CYCLE = 32
MAX_WINDOW_CYCLES = 64
_LONGEST_COASTING_CYCLES = 3
# A tone is measured over ten cycles. A longer window rejects tones by itself.
_LONGEST_TONE_CYCLES = 10
_ADDITIONS = ("least_step", "least_tone", "least_noise_hz_s", "offset_slope_per_s")
# Banks of version 1 may smooth within a fixed knee. They get the smoothing of the shipped banks in its place.
_KNEE_KEYS = frozenset({"first_order_smoothing", "second_order_smoothing"})
_LEAST_NOISE_FOR_KNEES_HZ_S = 0.052
CLASS_M_RATES = {50: (10, 25, 50, 100), 60: (10, 12, 15, 20, 30, 60, 120)}

Positive = Annotated[float, Field(gt=0)]
PerformanceClass = Literal["P", "M"]

# A wheel carries the banks inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parents[1]
SHIPPED = _PACKAGE / "filters" if (_PACKAGE / "filters").is_dir() else _PACKAGE.parent / "filters"


class Dynamics(Table):
    """One figure for each of the four prior parameters."""

    frequency_hz: Positive
    damping_per_s: Positive
    rocof_hz_s: Positive
    rocod_per_s2: Positive


class Tracking(Table):
    """How the estimator runs a bank."""

    lower: Dynamics
    upper: Dynamics
    above_nominal_hz: Positive | None = None
    max_iterations: int = Field(5, ge=0, le=50)
    adapt_filters: bool = True
    hold_gains: bool = False
    follow_prior: bool = True
    offset_slope_per_s: Positive | None = None
    prefilter: bool = True
    least_step: float | None = Field(None, gt=0, lt=1)
    least_tone: float | None = Field(None, gt=0, lt=1)
    least_noise_hz_s: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _convert_knees(cls, keys: object) -> object:
        if not isinstance(keys, dict) or _KNEE_KEYS.isdisjoint(keys):
            return keys
        kept = {key: value for key, value in keys.items() if key not in _KNEE_KEYS}
        return {"least_noise_hz_s": _LEAST_NOISE_FOR_KNEES_HZ_S, **kept}

    @property
    def bank_version(self) -> int:
        """The oldest that has every key in use."""
        if self.least_tone:
            return 3
        return 2 if self.least_step or self.least_noise_hz_s else 1


class BankSettings(Table):
    """What a specification and the bank designed from it have in common."""

    name: str = Field(min_length=1, max_length=64)
    nominal_hz: Literal[50, 60]
    performance_class: PerformanceClass = Field(alias="class")
    window_cycles: int = Field(ge=1, le=MAX_WINDOW_CYCLES)
    harmonics: int = Field(ge=1, le=64)
    tracking: Tracking

    @model_validator(mode="after")
    def _trackable(self) -> Self:
        lowest_hz, highest_hz = self.frequency_range_hz
        if lowest_hz < self.nominal_hz / 2 or highest_hz > 1.9 * self.nominal_hz:
            raise ValueError("tracking: keep the frequency range within 0.5 to 1.9 times nominal")
        if self.tracking.adapt_filters and self.window_cycles > 8:
            raise ValueError("tracking.adapt_filters: set it false for over 8 cycles, and add a stop band")
        if self.tracking.offset_slope_per_s and not self.tracking.adapt_filters:
            raise ValueError("tracking.offset_slope_per_s: needs adapt_filters = true")
        if self.tracking.least_step and self.window_cycles < 2:
            raise ValueError("tracking.least_step: needs a window of at least two cycles")
        if self.tracking.least_tone and not (self.tracking.least_step and self.window_cycles <= _LONGEST_TONE_CYCLES):
            raise ValueError(
                f"tracking.least_tone: needs least_step, and a window of at most {_LONGEST_TONE_CYCLES} cycles"
            )
        return self

    @property
    def repairs_steps(self) -> bool:
        """Whether a step stays in the window too long to coast through it."""
        return bool(self.tracking.least_step) and self.window_cycles > _LONGEST_COASTING_CYCLES

    @property
    def grid_hz(self) -> int:
        return SAMPLES_PER_CYCLE * self.nominal_hz

    @property
    def half_window_samples(self) -> int:
        return SAMPLES_PER_CYCLE * self.window_cycles // 2

    @property
    def window_s(self) -> float:
        return self.window_cycles / self.nominal_hz

    @property
    def tap_times_s(self) -> Floats:
        return np.arange(-self.half_window_samples, self.half_window_samples + 1) / float(self.grid_hz)

    @property
    def frequency_range_hz(self) -> tuple[float, float]:
        below_hz = self.tracking.upper.frequency_hz
        return self.nominal_hz - below_hz, self.nominal_hz + (self.tracking.above_nominal_hz or below_hz)


class Bank(BankSettings):
    """A bank file. Each filter is stored from its centre tap onward."""

    version: Literal[1, 2, 3]
    phasor: tuple[float, ...]
    first_derivative: tuple[float, ...]
    second_derivative: tuple[float, ...]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        taps = self.half_window_samples + 1
        if {len(self.phasor), len(self.first_derivative), len(self.second_derivative)} != {taps}:
            raise ValueError(f"each filter needs {taps} coefficients; run `pmud design` again")
        if abs(self.filters()[0].sum() - 1) > 1e-6:
            raise ValueError("phasor: the filter's gain is not 1; run `pmud design` again")
        return self

    def filters(self) -> Floats:
        """The even, odd and even impulse responses over the whole window."""
        halves = np.array([self.phasor, self.first_derivative, self.second_derivative])
        return np.hstack([halves[:, :0:-1] * [[1], [-1], [1]], halves])

    def plain(self) -> Self:
        """The same filters and thresholds, with none of pmud's additions to SAC."""
        tracking = self.tracking.model_copy(update=dict.fromkeys(_ADDITIONS))
        if tracking == self.tracking:
            return self
        return self.model_copy(update={"name": f"{self.name} plain", "tracking": tracking, "version": 1})

    def to_json(self) -> str:
        fields = self.model_dump(by_alias=True, exclude_none=True)
        return "{\n" + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in fields.items()) + "\n}\n"


def shipped_names() -> list[str]:
    """The names of the banks that come with pmud."""
    return sorted(path.stem for path in SHIPPED.glob("*.json"))


def load_bank(name_or_path: str | Path) -> Bank:
    """A shipped bank by name, or a file written by `pmud design`."""
    if name_or_path in shipped_names():
        return _shipped(name_or_path)
    path = Path(name_or_path)
    if not path.exists():
        raise InputError(f"{path}: no such bank file; the shipped banks are {', '.join(shipped_names())}")
    return _read(path)


def default_bank(performance_class: str, nominal_hz: int, rate: int) -> Bank:
    """The shipped bank for a class and reporting rate."""
    if nominal_hz not in CLASS_M_RATES:
        raise InputError(f"the nominal frequency must be 50 or 60 Hz, not {nominal_hz}")
    if performance_class == "P":
        return _shipped(f"p{nominal_hz}")
    if performance_class != "M":
        raise InputError(f"the class must be P or M, not {performance_class!r}")
    if rate not in CLASS_M_RATES[nominal_hz]:
        raise InputError(
            f"class M at {nominal_hz} Hz has banks for the rates {CLASS_M_RATES[nominal_hz]}, not {rate}; "
            "choose one of them, or name a bank"
        )
    return _shipped(f"m{nominal_hz}-{rate}")


@cache
def _shipped(name: str) -> Bank:
    return _read(SHIPPED / f"{name}.json")


def _read(path: Path) -> Bank:
    try:
        document = json.loads(read_utf8(path))
        version = document["version"]
    except (json.JSONDecodeError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: not a bank file; make one with `pmud design SPEC`") from None
    if version not in BANK_VERSIONS:
        raise InputError(f"{path}: bank version {version!r:.20} is unknown to this release; upgrade pmud")
    return validate(document, Bank, str(path))
