"""When each frame of a stream is due. Times are on the monotonic clock."""

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS

# When the stream's time source moves by up to this much, the timestamps do not jump. The stream catches up with absent
# frames, or slows down.
BRIDGED_AHEAD_S = 3
BRIDGED_BEHIND_S = 5
# After the process has stood still, it sends the missed frames of up to this long. Beyond that the time jumps.
_MADE_UP_S = 60
# A stream that is ahead of its time source still sends a frame this often, so that no PDC takes it for dead.
_CRAWL_NS = NS // 4


class Pacer:
    """Decides which frame is next, and when it is due.

    The leaders are the stations whose time the stream follows.

    The stream keeps the pace of the quickest leader. While they are all silent, it runs on at their last pace.
    """

    def __init__(self, rate: int, delay_ns: int, wait_ns: int) -> None:
        self.rate = rate
        self._delay_ns = delay_ns
        self._wait_ns = wait_ns
        self.next = LONG_AGO
        """The number of the next frame."""
        self.newest = LONG_AGO
        """The number of the last frame that a leader has reported."""
        self._in_step_ns = self._sent_ns = LONG_AGO
        # A frame's last sample is taken at the frame's instant plus the lag. Its packet comes up to a block later.
        self._lag_ns = self._block_ns = 0

    @property
    def has_begun(self) -> bool:
        return self.next > LONG_AGO

    def continue_from(self, other: "Pacer") -> None:
        """Take over the timeline of a stream that a reload has changed."""
        if other.has_begun:
            self.next = (other.next - 1) * self.rate // other.rate + 1
            self._lag_ns = other._lag_ns - other._delay_ns + self._delay_ns
            self._block_ns = other._block_ns
            self._in_step_ns = other._in_step_ns
            self._sent_ns = other._sent_ns

    def follow_clock(self, offset_ns: int, now_ns: MonotonicNs) -> int:
        """Take up the time that is the monotonic clock plus this. Gives the frames that the stream jumped by."""
        self._lag_ns = self._delay_ns - offset_ns
        self.newest = LONG_AGO
        is_bridged = -BRIDGED_BEHIND_S * self.rate <= self._last_come(now_ns) - self.next <= BRIDGED_AHEAD_S * self.rate
        return 0 if is_bridged else self._jump(now_ns)

    def follow_report(self, index: int, origin_ns: int, block_ns: int, now_ns: MonotonicNs) -> None:
        """`origin_ns` is when a leader's report had its instant, estimated from its samples' arrival."""
        if index >= self.next:
            self._in_step_ns = now_ns
            if index <= self.newest:
                return
            self.newest = index
        elif now_ns - self._in_step_ns <= self._wait_ns + NS // self.rate:
            return
        self._lag_ns = origin_ns - index * NS // self.rate + self._delay_ns
        self._block_ns = block_ns

    def skip_standstill(self, now_ns: MonotonicNs) -> int:
        """Gives the frames that the stream jumped by."""
        return self._jump(now_ns) if self._last_come(now_ns) - self.next > _MADE_UP_S * self.rate else 0

    def has_come(self, now_ns: MonotonicNs) -> bool:
        """Whether the leaders could have reported the next frame by now."""
        return self.next <= self.newest or self.next <= self._last_come(now_ns)

    def is_due(self, now_ns: MonotonicNs) -> bool:
        """Whether the next frame must leave, whoever is missing."""
        if self.next <= self._last_come(MonotonicNs(now_ns - self._block_ns - self._wait_ns)):
            return True
        is_ahead = self.next > self._last_come(now_ns) + 1
        return now_ns - self._sent_ns >= max(_CRAWL_NS, 3 * NS // self.rate) + self._wait_ns * (not is_ahead)

    def advance(self, now_ns: MonotonicNs) -> int:
        self.next = self.next + 1
        self._sent_ns = now_ns
        return self.next - 1

    def _last_come(self, now_ns: MonotonicNs) -> int:
        return (now_ns - self._lag_ns) * self.rate // NS

    def _jump(self, now_ns: MonotonicNs) -> int:
        jump = self._last_come(now_ns) - self.next if self.has_begun else 0
        self.next = self._last_come(now_ns)
        self._sent_ns = now_ns
        return jump
