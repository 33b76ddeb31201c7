"""Checks whether a source's time is right.

A source that says it is locked can still be wrong. So its time is compared with the host's clock, if that is
synchronised, and with the source's own past. Every time here is a lag: the monotonic clock less a source's time.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from pmud.base.conditions import ConditionKind
from pmud.base.samples import DAY_S, NS
from pmud.timing.arrivals import DRIFT, JITTER_NS
from pmud.timing.clocks.free_running import TRANSPORT_S, clamp
from pmud.timing.host import AGREEMENT_NS, HostClock

# With a longer delay, a sample could not be assigned to its second.
LONGEST_DELAY_NS = NS // 2
# A suspect source must be right for this long. It is over a second, so that a stuck second never passes.
RECOVERY_NS = 3 * NS // 2
# Frames count seconds in 32 bits, and a stream runs on when its source stops.
_LAST_INSTANT_NS = (2**32 - 366 * DAY_S) * NS
_ROLLOVER_S = 1024 * 7 * DAY_S
_KNOWN_OFFSETS_S = {
    37: "it counts TAI",
    18: "it counts GPS time",
    -37: "it takes UTC for TAI",
    -18: "it takes UTC for GPS time",
    1: "it names the wrong pulse, or missed a leap second",
    -1: "it names the wrong pulse, or has stalled",
}


@dataclass(frozen=True)
class TimeRules:
    stated_error_s: float | None = None
    """The operator's word for a format that has no lock flag."""
    pps_channel: int | None = None
    pps_skew_s: float = 0.0
    counts_within_second: bool = False
    """The format gives only the place in the second."""
    on_timescale: bool = False
    """The timestamps are the host's own, and continuous already."""
    replay: bool = False
    """The timestamps are meant to differ from the present."""
    max_delay_ns: int | None = None
    is_band_limited: bool = False
    """The ADC has a sound card's steep filter."""
    pps_width_s: float | None = None


class ClockProblem(NamedTuple):
    kind: ConditionKind
    detail: str


def likely_cause(ahead_s: float) -> str:
    """Why a clock might be this far ahead of UTC."""
    whole_s = round(ahead_s + 0.2)  # transit makes it seem behind
    if whole_s in _KNOWN_OFFSETS_S:
        return _KNOWN_OFFSETS_S[whole_s]
    if abs(whole_s) > _ROLLOVER_S / 2 and abs(math.remainder(whole_s, _ROLLOVER_S)) < 40:
        return "its GPS week number has rolled over"
    if whole_s and whole_s % 900 == 0 and abs(whole_s) <= 14 * 3600:
        return "it counts local time"
    return "its clock has stalled, or was never set" if ahead_s < 0 else "its clock is set wrongly"


def has_possible_date(time_ns: int) -> bool:
    return 0 <= time_ns < _LAST_INSTANT_NS


def _whole_seconds(span_ns: int) -> int:
    return (span_ns + NS // 2) // NS * NS


class TimeValidator:
    def __init__(self, host: HostClock, max_delay_ns: int | None) -> None:
        self._host = host
        self._max_delay_ns = max_delay_ns or LONGEST_DELAY_NS
        self.tolerance_ns = max(JITTER_NS, max_delay_ns or 0)
        """How much later than usual a block may come."""
        self.problem: ClockProblem | None = None
        self.shift_ns = 0
        """Add this to the source's timestamps. While they are suspect, it times the samples by their arrival."""
        self.error_s = math.inf
        """A bound on the error of that."""
        self._usual_ns: int | None = None  # the lag when the source was last believed
        self._jumps = self._believed_jumps = self._believed_ns = self._suspect_until_ns = self._last_late_ns = 0
        self._has_strayed = False

    def review(self, lag_ns: int, jumps: int, time_ns: int, now_ns: int, marks_only: bool) -> None:
        """Check a source whose quickest blocks have this lag, and whose timestamps have jumped this often.

        With `marks_only`, the source marks the start of each second but does not say which one it is. That is
        worked out here.
        """
        host = self._host
        true_lag_ns = -host.offset_ns if host.is_reference or self._usual_ns is None else self._usual_ns
        naming_ns = _whole_seconds(lag_ns - true_lag_ns - self._max_delay_ns // 2) if marks_only else 0
        named_lag_ns = lag_ns - naming_ns
        if host.is_reference:
            problem = self._against_host(named_lag_ns, marks_only)
        elif marks_only:
            problem = self._against_last_second(named_lag_ns)
        else:
            problem = self._against_itself(lag_ns, time_ns, jumps != self._believed_jumps)
        if jumps != self._jumps and not marks_only:
            problem = problem or ClockProblem(ConditionKind.TIME_JUMPED, "the ADC's timestamps have jumped")
        self._jumps = jumps
        if problem:
            self.problem, self._suspect_until_ns = problem, now_ns + RECOVERY_NS
        if now_ns < self._suspect_until_ns:
            self._time_by_arrival(lag_ns - true_lag_ns)
            return
        if marks_only and self._usual_ns is not None and abs(named_lag_ns - self._usual_ns) <= self.tolerance_ns:
            # A backlog that drains in small steps must not walk the second away.
            named_lag_ns = self._usual_ns + round(
                clamp(named_lag_ns - self._usual_ns, (now_ns - self._believed_ns) / DRIFT)
            )
        self.problem, self.shift_ns, self._usual_ns = None, naming_ns, named_lag_ns
        self._believed_jumps, self._believed_ns = jumps, now_ns

    def _against_host(self, lag_ns: int, marks_only: bool) -> ClockProblem | None:
        host_lag_ns = -self._host.offset_ns
        if self._usual_ns is not None and not self._is_confirmed(self._usual_ns):
            self._usual_ns = None
        if self._is_confirmed(lag_ns):
            return None if self._usual_ns is None else self._lateness(lag_ns - max(self._usual_ns, host_lag_ns))
        # The source stays suspect even if the host later loses its own synchronisation.
        self._usual_ns, self._believed_jumps = self._usual_ns or host_lag_ns, self._jumps
        ahead_s = (host_lag_ns - lag_ns) / NS
        if marks_only:
            return self._unknown_second(-ahead_s)
        how_far = f"{abs(ahead_s):.2f} s {'ahead of' if ahead_s > 0 else 'behind'} the synchronised host's"
        return ClockProblem(
            ConditionKind.TIME_REFUTED, f"the ADC's time is {how_far}; probably {likely_cause(ahead_s)}"
        )

    def _is_confirmed(self, lag_ns: int) -> bool:
        host = self._host
        return -host.tolerance_ns < lag_ns + host.offset_ns < self._max_delay_ns + host.tolerance_ns - AGREEMENT_NS

    def _against_itself(self, lag_ns: int, time_ns: int, has_jumped: bool) -> ClockProblem | None:
        """Without a reference clock, a jump may be a correction. Falling behind is always a fault."""
        if not has_possible_date(time_ns):
            return ClockProblem(
                ConditionKind.TIME_REFUTED, "the ADC's date is before 1970 or after 2104, which frames cannot carry"
            )
        if self._usual_ns is None or has_jumped:
            return None
        if (
            self.problem
            and self.problem.kind is ConditionKind.TIME_REFUTED
            and lag_ns < self._usual_ns - self.tolerance_ns
        ):
            return self.problem
        return self._lateness(lag_ns - self._usual_ns)

    def _against_last_second(self, lag_ns: int) -> ClockProblem | None:
        """Without a reference clock, count the seconds on, or take them from a host that agrees closely."""
        late_ns = lag_ns + self._host.offset_ns
        has_moved, self._last_late_ns = abs(late_ns - self._last_late_ns) > AGREEMENT_NS // 2, late_ns
        if self._usual_ns is not None and abs(lag_ns - self._usual_ns) <= self.tolerance_ns:
            return None
        # A host that has strayed far, and then drifts into agreement, has drifted by a whole second.
        self._has_strayed = (self._has_strayed and not has_moved) or abs(late_ns) > NS // 5
        if abs(late_ns) < AGREEMENT_NS and not self._has_strayed:
            return None
        if self._usual_ns is None:
            return self._unknown_second(late_ns / NS)
        return self._lateness((lag_ns - self._usual_ns) % NS)

    def _lateness(self, late_ns: int) -> ClockProblem | None:
        if late_ns <= self.tolerance_ns:
            return None
        return ClockProblem(
            ConditionKind.TIME_LATE, f"the ADC's time has fallen {late_ns / NS:.2f} s behind its packets' arrival"
        )

    @staticmethod
    def _unknown_second(late_s: float) -> ClockProblem:
        detail = f"the ADC's second begins {late_s:+.2f} s from the host's, so nothing says which second it is"
        return ClockProblem(ConditionKind.SECOND_UNKNOWN, detail)

    def _time_by_arrival(self, wanted_ns: int) -> None:
        # Moving by whole seconds keeps the samples of a wrong or stuck second in one piece.
        self.shift_ns += _whole_seconds(wanted_ns - self.shift_ns)
        if abs(wanted_ns - self.shift_ns) > AGREEMENT_NS:
            self.shift_ns = wanted_ns
        self.error_s = self._host.kernel.error_s + TRANSPORT_S + abs(wanted_ns - self.shift_ns) / NS
