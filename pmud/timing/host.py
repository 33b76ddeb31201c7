"""The host's time on the continuous timescale, and how far it can be trusted."""

import math
from typing import NamedTuple

from pmud.base.instants import ContinuousNs, MonotonicNs, UtcNs
from pmud.base.samples import DAY_S, NS
from pmud.timing.leap import Leap, Timescale
from pmud.timing.thresholds import THRESHOLDS


class KernelClock(NamedTuple):
    """The state of the host's clock, as the kernel knows it."""

    state: str
    """synchronised, unsynchronised or unknown."""
    error_s: float = math.inf
    """A bound. It can exceed 1 s between the polls of systemd-timesyncd."""
    leap_direction: int = 0
    likely_error_s: float = 0.0


UNKNOWN = KernelClock("unknown")


class HostClock:
    """The host's clock, as it was last read."""

    def __init__(self) -> None:
        self.timescale = Timescale()
        self.kernel = UNKNOWN
        self.offset_ns = 0
        """Add this to the monotonic clock to get continuous time."""
        self.is_reference = False
        """Whether it knows the time well enough to serve as the reference clock for a source."""
        self.tolerance_ns = THRESHOLDS.host_agreement_ns
        """How far a source that is right may seem to be from it."""

    @property
    def arrival_error_s(self) -> float:
        """A bound on the time error of samples that are timed by their quickest arrivals."""
        return self.kernel.error_s + THRESHOLDS.transport_s

    @property
    def synchronised(self) -> bool:
        return self.kernel.state == "synchronised"

    def continuous_ns(self, now_ns: MonotonicNs) -> ContinuousNs:
        """The host's own time at a reading of the monotonic clock."""
        return ContinuousNs(now_ns + self.offset_ns)

    def update(self, utc_ns: UtcNs, now_ns: MonotonicNs, kernel: KernelClock) -> None:
        self.kernel = kernel
        utc_s = utc_ns // NS
        self.is_reference = self.synchronised and kernel.likely_error_s < THRESHOLDS.reference_error_s
        self.tolerance_ns = THRESHOLDS.host_agreement_ns + round(kernel.likely_error_s * NS) * self.is_reference
        if self.synchronised or kernel.leap_direction:
            midnight_s = (utc_s // DAY_S + 1) * DAY_S
            self.timescale.announce(Leap(midnight_s, kernel.leap_direction) if kernel.leap_direction else None, utc_s)
        self.offset_ns = self.timescale.continuous_ns(utc_ns, now_ns + self.offset_ns) - now_ns
