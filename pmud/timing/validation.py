"""Checks whether a source's time is right.

A source that says it is locked can still be wrong. So its time is compared with the host's clock, if that is
synchronised, and otherwise with the source's own past.

The checks work on the lag: a block's arrival on the monotonic clock, less its time by the source. For a source that
is right, the lag is the link's delay less the host's `offset_ns`.
"""

import math
from abc import ABC, abstractmethod

from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.base.samples import DAY_S, NS
from pmud.timing.host import HostClock
from pmud.timing.line import clamp
from pmud.timing.state import ClockProblem
from pmud.timing.thresholds import THRESHOLDS

# Frames count seconds in 32 bits. A year is left free, because a stream runs on when its source stops.
_LAST_INSTANT_NS = (2**32 - 366 * DAY_S) * NS
_GPS_ROLLOVER_S = 1024 * 7 * DAY_S
_KNOWN_OFFSETS_S = {
    37: "it counts TAI",
    18: "it counts GPS time",
    -37: "it takes UTC for TAI",
    -18: "it takes UTC for GPS time",
    1: "it gives each pulse the wrong second, or missed a leap second",
    -1: "it gives each pulse the wrong second, or has stalled",
}


def likely_cause(ahead_s: float) -> str:
    """Why a clock might be this far ahead of UTC."""
    whole_s = round(ahead_s + 0.2)  # the link's delay makes every clock seem a little behind
    if whole_s in _KNOWN_OFFSETS_S:
        return _KNOWN_OFFSETS_S[whole_s]
    if abs(whole_s) > _GPS_ROLLOVER_S / 2 and abs(math.remainder(whole_s, _GPS_ROLLOVER_S)) < 40:
        return "its GPS week number has rolled over"
    if whole_s and whole_s % 900 == 0 and abs(whole_s) <= 14 * 3600:
        return "it counts local time"
    return "its clock has stalled, or was never set" if ahead_s < 0 else "its clock is set wrongly"


def has_possible_date(time_ns: int) -> bool:
    """Whether a frame can carry this time."""
    return 0 <= time_ns < _LAST_INSTANT_NS


def whole_seconds_ns(span_ns: int) -> int:
    """Round to the nearest second."""
    return (span_ns + NS // 2) // NS * NS


class TimeValidator(ABC):
    """Checks one source's time against its arrivals and the host's clock."""

    def __init__(self, host: HostClock, max_delay_ns: int | None) -> None:
        self._host = host
        self.max_delay_ns = max_delay_ns or THRESHOLDS.longest_delay_ns
        self.tolerance_ns = max(THRESHOLDS.jitter_ns, max_delay_ns or 0)
        """How much later than usual a block may come."""
        self._usual_lag_ns: int | None = None  # when the source was last trusted

    @property
    def true_lag_ns(self) -> int:
        """The lag that the source would have if its time were right."""
        host = self._host
        return -host.offset_ns if host.is_reference or self._usual_lag_ns is None else self._usual_lag_ns

    @abstractmethod
    def check(self, lag_ns: int, jumps: int, time_ns: int) -> ClockProblem | None:
        """Check a source whose quickest blocks have this lag, and whose time has jumped this often so far."""

    @abstractmethod
    def accept(self, lag_ns: int, is_locked: bool, now_ns: MonotonicNs) -> int:
        """Trust the source at the lag that was just checked. Gives what must be added to its time."""

    def _agrees_with_reference(self, lag_ns: int) -> bool:
        """Compare with the reference clock. A usual lag that it shows to be wrong is forgotten."""
        if self._usual_lag_ns is not None and not self._is_possible(self._usual_lag_ns):
            self._usual_lag_ns = None
        if not (agrees := self._is_possible(lag_ns)):
            # With this as its usual lag, the source stays suspect even if the host loses its synchronisation.
            self._usual_lag_ns = self._usual_lag_ns or -self._host.offset_ns
        return agrees

    def _is_possible(self, lag_ns: int) -> bool:
        host = self._host
        greatest_ns = self.max_delay_ns + host.tolerance_ns - THRESHOLDS.host_agreement_ns
        return -host.tolerance_ns < lag_ns + host.offset_ns < greatest_ns

    def _lateness_under_reference(self, lag_ns: int) -> ClockProblem | None:
        """The reference clock cannot tell a short stall from a slow link, but the source's own past can."""
        if self._usual_lag_ns is None:
            return None
        return self._lateness(lag_ns - max(self._usual_lag_ns, -self._host.offset_ns))

    def _lateness(self, late_ns: int) -> ClockProblem | None:
        if late_ns <= self.tolerance_ns:
            return None
        detail = f"the ADC's time has fallen {late_ns / NS:.2f} s behind its packets' arrival"
        return ClockProblem(ConditionKind.TIME_LATE, detail)


class TimestampValidator(TimeValidator):
    """Checks the time of a source that states the date and the time."""

    def __init__(self, host: HostClock, max_delay_ns: int | None) -> None:
        super().__init__(host, max_delay_ns)
        self._jumps = self._jumps_at_usual_lag = 0
        self._problem: ClockProblem | None = None  # the last one, until the source is trusted again
        self._locked_ns: MonotonicNs | None = None  # when it was last trusted, if it was locked then

    def check(self, lag_ns: int, jumps: int, time_ns: int) -> ClockProblem | None:
        if self._host.is_reference:
            problem = self._against_reference(lag_ns)
        else:
            problem = self._against_its_past(lag_ns, time_ns, has_jumped=jumps != self._jumps_at_usual_lag)
        if jumps != self._jumps and not problem:
            problem = ClockProblem(ConditionKind.TIME_JUMPED, "the ADC's timestamps have jumped")
        self._jumps = jumps
        self._problem = problem or self._problem
        return problem

    def accept(self, lag_ns: int, is_locked: bool, now_ns: MonotonicNs) -> int:
        self._usual_lag_ns = lag_ns
        self._jumps_at_usual_lag = self._jumps
        self._problem = None
        self._locked_ns = now_ns if is_locked else None
        return 0

    def _against_reference(self, lag_ns: int) -> ClockProblem | None:
        if self._agrees_with_reference(lag_ns):
            return self._lateness_under_reference(lag_ns)
        self._jumps_at_usual_lag = self._jumps
        ahead_s = -(lag_ns + self._host.offset_ns) / NS
        how_far = f"{abs(ahead_s):.2f} s {'ahead of' if ahead_s > 0 else 'behind'} the synchronised host's"
        detail = f"the ADC's time is {how_far}; probably {likely_cause(ahead_s)}"
        return ClockProblem(ConditionKind.TIME_REFUTED, detail)

    def _against_its_past(self, lag_ns: int, time_ns: int, has_jumped: bool) -> ClockProblem | None:
        """Without a reference clock, a jump may be a correction. Falling behind is always a fault."""
        if not has_possible_date(time_ns):
            detail = "the ADC's date is before 1970 or after 2104, which frames cannot carry"
            return ClockProblem(ConditionKind.TIME_REFUTED, detail)
        if self._usual_lag_ns is None:
            return None
        if has_jumped:
            return self._jump_from_the_host(lag_ns, self._usual_lag_ns, now_ns=MonotonicNs(time_ns + lag_ns))
        is_ahead = lag_ns < self._usual_lag_ns - self.tolerance_ns
        if is_ahead and self._problem and self._problem.kind is ConditionKind.TIME_REFUTED:
            return self._problem  # nothing has changed since the reference clock showed it to be wrong
        return self._lateness(lag_ns - self._usual_lag_ns)

    def _jump_from_the_host(self, lag_ns: int, usual_lag_ns: int, now_ns: MonotonicNs) -> ClockProblem | None:
        """A locked clock and the host do not agree by chance, so a jump away from that time is no correction."""
        if self._locked_ns is None or abs(usual_lag_ns + self._host.offset_ns) > THRESHOLDS.host_agreement_ns:
            return None
        drift_ns = (now_ns - self._locked_ns) * THRESHOLDS.crystal_error
        if abs(lag_ns - usual_lag_ns) <= self.tolerance_ns + drift_ns:
            return None
        ahead_s = (usual_lag_ns - lag_ns) / NS
        detail = f"the ADC's time has jumped by {ahead_s:+.2f} s from the host's; probably {likely_cause(ahead_s)}"
        return ClockProblem(ConditionKind.TIME_JUMPED, detail)


class SecondMarkValidator(TimeValidator):
    """Checks the time of a source that marks only the second.

    For a pulse or a sample counter, which marks the start of each second but does not say which second it is.
    """

    def __init__(self, host: HostClock, max_delay_ns: int | None) -> None:
        super().__init__(host, max_delay_ns)
        self._seconds_ns = 0  # the whole seconds that the last check added to the source's time
        self._accepted_ns = self._from_host_ns = 0
        self._host_has_strayed = False

    def check(self, lag_ns: int, jumps: int, time_ns: int) -> ClockProblem | None:
        self._seconds_ns = whole_seconds_ns(lag_ns - self.true_lag_ns - self.max_delay_ns // 2)
        lag_ns -= self._seconds_ns
        if not self._host.is_reference:
            return self._against_its_past(lag_ns)
        if self._agrees_with_reference(lag_ns):
            return self._lateness_under_reference(lag_ns)
        return self._unknown_second(lag_ns)

    def accept(self, lag_ns: int, is_locked: bool, now_ns: MonotonicNs) -> int:
        lag_ns = lag_ns - self._seconds_ns
        usual_ns = self._usual_lag_ns
        if usual_ns is not None and abs(lag_ns - usual_ns) <= self.tolerance_ns:
            # The usual lag moves no faster than a crystal drifts. Otherwise a backlog that drains in small steps
            # could move it by a whole second.
            lag_ns = usual_ns + round(clamp(lag_ns - usual_ns, (now_ns - self._accepted_ns) / THRESHOLDS.drift_parts))
        self._usual_lag_ns = lag_ns
        self._accepted_ns = now_ns
        return self._seconds_ns

    def _against_its_past(self, lag_ns: int) -> ClockProblem | None:
        """Without a reference clock, count the seconds on, or take them from a host that agrees closely."""
        agreement_ns = THRESHOLDS.host_agreement_ns
        from_host_ns = lag_ns + self._host.offset_ns
        has_stepped = abs(from_host_ns - self._from_host_ns) > agreement_ns // 2
        self._from_host_ns = from_host_ns
        if self._usual_lag_ns is not None and abs(lag_ns - self._usual_lag_ns) <= self.tolerance_ns:
            return None
        # A host that was far off, and agrees again without a step, has drifted by a whole second.
        is_far = abs(from_host_ns) > THRESHOLDS.strayed_host_ns
        self._host_has_strayed = is_far or (self._host_has_strayed and not has_stepped)
        if abs(from_host_ns) < agreement_ns and not self._host_has_strayed:
            return None
        if self._usual_lag_ns is None:
            return self._unknown_second(lag_ns)
        return self._lateness((lag_ns - self._usual_lag_ns) % NS)

    def _unknown_second(self, lag_ns: int) -> ClockProblem:
        late_s = (lag_ns + self._host.offset_ns) / NS
        detail = f"the ADC's second begins {late_s:+.2f} s from the host's, so nothing says which second it is"
        return ClockProblem(ConditionKind.SECOND_UNKNOWN, detail)
