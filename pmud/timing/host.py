"""The host's time on the continuous timescale, and how far it can be trusted."""

from pmud.samples import NS
from pmud.timing.kernel import UNKNOWN, KernelClock
from pmud.timing.leap import DAY_S, Leap, Timescale


class HostClock:
    def __init__(self) -> None:
        self.timescale = Timescale()
        self.kernel = UNKNOWN
        self.offset_ns = 0
        """Add this to the monotonic clock to get continuous time."""

    @property
    def synchronised(self) -> bool:
        return self.kernel.state == "synchronised"

    def update(self, utc_ns: int, monotonic_ns: int, kernel: KernelClock) -> None:
        self.kernel, utc_s = kernel, utc_ns // NS
        if self.synchronised:
            midnight_s = (utc_s // DAY_S + 1) * DAY_S
            self.timescale.announce(Leap(midnight_s, kernel.leap_direction) if kernel.leap_direction else None, utc_s)
        self.offset_ns = self.timescale.continuous_ns(utc_ns, monotonic_ns + self.offset_ns) - monotonic_ns
