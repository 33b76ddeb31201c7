"""A timescale without leap seconds, and its labels in UTC.

Samples are timed in continuous seconds: Unix time plus the leap seconds since the daemon started.
"""

from typing import NamedTuple

from pmud.base.instants import ContinuousNs, UtcNs
from pmud.base.samples import DAY_S, NS

_WARNING_S = 59


class Leap(NamedTuple):
    """One leap second."""

    midnight_s: int
    direction: int
    """1 for an inserted second, -1 for a deleted one."""


class Label(NamedTuple):
    """The second of UTC that a frame states, with its flags of a leap second."""

    second: int
    pending: bool = False
    occurred: bool = False
    deleted: bool = False


class Timescale:
    """Converts between continuous time and UTC."""

    def __init__(self) -> None:
        self.leap: Leap | None = None
        """The coming leap second, or else the last one."""
        self._earlier_s = 0
        self.has_leaps = False
        """Until one is announced, continuous time is Unix time."""

    def announce(self, leap: Leap | None, utc_s: int) -> None:
        """State what is to happen at the next midnight. A leap that has begun cannot be taken back."""
        if self.leap and utc_s >= self.leap.midnight_s - 2:
            if leap is None or leap.midnight_s <= self.leap.midnight_s + DAY_S:
                return
            self._earlier_s += self.leap.direction
        self.leap = leap
        self.has_leaps |= leap is not None

    def continuous_ns(self, utc_ns: UtcNs, near_ns: int) -> int:
        """Clocks repeat either of the seconds around an inserted one. `near_ns` decides which is meant."""
        before_ns = utc_ns + self._earlier_s * NS
        if self.leap is None or utc_ns < (self.leap.midnight_s - 1) * NS:
            return before_ns
        after_ns = before_ns + self.leap.direction * NS
        if utc_ns >= (self.leap.midnight_s + 1) * NS:
            return after_ns
        nearest_ns = min(before_ns, after_ns, key=lambda candidate: abs(candidate - near_ns))
        if abs(nearest_ns - near_ns) > 2 * NS:  # the clock was stepped, so `near_ns` says nothing
            return before_ns if utc_ns < self.leap.midnight_s * NS else after_ns
        return nearest_ns

    def utc_shift_ns(self, continuous_ns: int) -> int:
        """What to add to a continuous time to get UTC."""
        second = continuous_ns // NS
        return (self.label(second).second - second) * NS

    def utc_ns(self, continuous_ns: ContinuousNs) -> UtcNs:
        return UtcNs(continuous_ns + self.utc_shift_ns(continuous_ns))

    def label(self, continuous_s: int) -> Label:
        """C37.118 gives an inserted second the number of the midnight that follows it."""
        second = continuous_s - self._earlier_s
        if self.leap is None or second < self.leap.midnight_s - _WARNING_S:
            return Label(second)
        midnight_s, direction = self.leap
        if second < midnight_s + direction:
            return Label(second, pending=True, deleted=direction < 0)
        second -= direction
        recent = second < midnight_s + DAY_S
        return Label(second, occurred=recent, deleted=recent and direction < 0)
