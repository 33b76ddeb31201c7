"""Which time a device keeps, as its frames' timestamps and arrivals show it."""

from pmud.base.samples import LONG_AGO, NS
from pmud.c37118.status import claims_sync
from pmud.timing.host import HostClock
from pmud.timing.state import ClockStatus, Trust

# A frame that comes this much sooner than expected corrects the clock's offset at once.
_SOONER_NS = NS // 100
# One that comes much sooner or later shows a jump of the clock. That is believed when a second frame agrees.
_JUMP_AHEAD_NS = NS // 4
# A device whose frames come later than this after their timestamps is taken to have a wrong clock, not a slow link.
LONGEST_LATENCY_NS = 2 * NS
# One whose frames come within this, and not before their timestamps, agrees with the host's clock.
_USUAL_LATENCY_NS = NS // 2


class DeviceClock:
    """The offset follows the quickest frames, so it is the device's time less its link's least delay."""

    __slots__ = ("_greatest_ns", "_host", "_jump_ns", "claims_sync", "jumps", "status")

    def __init__(self, host: HostClock, status: ClockStatus) -> None:
        self._host, self.status = host, status
        self.claims_sync, self.jumps = False, 0
        self._greatest_ns = self._jump_ns = LONG_AGO

    @property
    def lag_ns(self) -> int:
        """How long after their timestamps the quickest frames arrive, by the host's clock."""
        return self._host.offset_ns - self.status.offset_ns

    @property
    def is_wrong(self) -> bool:
        """Whether it disagrees with the host's clock by more than any link explains."""
        return not -self._host.tolerance_ns <= self.lag_ns <= LONGEST_LATENCY_NS

    def observe(self, offset_ns: int, arrival_ns: int, frame: bytes) -> bool:
        """The offset is the frame's time less its arrival. False if that is far from the time that the device keeps."""
        status = self.status
        step_ns = offset_ns - status.offset_ns
        if not -LONGEST_LATENCY_NS < step_ns < _SOONER_NS:
            is_jump = status.updated_ns != LONG_AGO and not 0 < step_ns < _JUMP_AHEAD_NS
            if is_jump and abs(offset_ns - self._jump_ns) >= _JUMP_AHEAD_NS:
                self._jump_ns = offset_ns
                return False
            if status.updated_ns == LONG_AGO:
                self.claims_sync = claims_sync(int.from_bytes(frame[14:16]), frame[10])
            self.jumps += is_jump
            self._greatest_ns = offset_ns
            self._settle(offset_ns)
        elif offset_ns > self._greatest_ns:
            self._greatest_ns = offset_ns
        status.updated_ns, self._jump_ns = arrival_ns, LONG_AGO
        return True

    def inspect(self) -> None:
        """Follow a link that has become slower, and any change of the host's clock."""
        self._settle(self.status.offset_ns if self._greatest_ns == LONG_AGO else self._greatest_ns)
        self._greatest_ns = LONG_AGO

    def _settle(self, offset_ns: int) -> None:
        status = self.status
        status.offset_ns = offset_ns
        status.trust = Trust.WRONG if self.is_wrong else Trust.FULL if self.lag_ns < _USUAL_LATENCY_NS else Trust.SLOW
        # So a device that is a little ahead does not set a stream's pace, which would make all the others look late.
        status.knows_utc = self.claims_sync and status.trust is Trust.FULL
        status.link_delay_ns = 0 if self.is_wrong else max(0, self.lag_ns)
