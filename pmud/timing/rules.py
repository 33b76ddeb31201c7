"""What a PMU's configuration says about the time of its source."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimeRules:
    """How one source's time is to be taken and checked."""

    stated_error_s: float | None = None
    """The time error that the operator states, for a format that has no lock flag."""
    counts_within_second: bool = False
    """The format gives only each sample's place in the second, as Sampled Values do."""
    on_timescale: bool = False
    """The timestamps come from the host's own clock, and need no correction for leap seconds."""
    replay: bool = False
    """The timestamps are meant to differ from the present."""
    max_delay_ns: int | None = None
    """How slow the link may be, if the operator has said so."""
    pps_channel: int | None = None
    pps_skew_s: float = 0.0
    pps_width_s: float | None = None
    is_band_limited: bool = False
    """The ADC has a steep filter, as a sound card does."""
