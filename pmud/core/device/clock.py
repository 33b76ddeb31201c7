"""Which time a device keeps, as its frames' timestamps and arrivals show it, and whether that time is wrong."""

from bisect import bisect_left
from collections import deque
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import LONG_AGO, NS
from pmud.c37118 import ConfigFrame
from pmud.c37118.status import LEAP_OCCURRED, LEAP_PENDING, claims_sync
from pmud.timing.site_time import SiteTime
from pmud.timing.state import ClockStatus, Trust
from pmud.timing.thresholds import THRESHOLDS

# A frame that comes this much sooner than expected corrects the clock's offset at once.
_SOONER_NS = NS // 100
# One that comes much sooner or later shows a jump of the clock. That is believed when a second frame agrees.
_JUMP_NS = NS // 4
# No frame can come before its timestamp. One that seems to, by over this, is early.
_EARLY_NS = NS // 200
# A smaller change of the offset cannot be told from the link's jitter.
_LEAST_STEP_NS = THRESHOLDS.host_agreement_ns
# The quickest frame shows how far ahead a clock is. It counts for this long, so that jitter cannot hide that.
_QUICKEST_NS = 10 * NS
# So many of the last timestamps are kept, to notice one that comes again.
_REMEMBERED_FRAMES = 256
_CHECKSUM_BITS = 16
# A receiver may still correct its time for this long after it has found its lock.
_SETTLING_NS = 60 * NS


class _Settled(NamedTuple):
    """The time that a clock kept while it was locked and steady."""

    offset_ns: int
    steps: int
    seen_ns: int


class _StepBack(NamedTuple):
    """A step away from the settled time."""

    size_ns: int
    mended_above_ns: int
    """A frame whose offset is greater has the settled time again."""


class DeviceClock:
    """Follows and judges one device's time.

    The offset follows the quickest frames, so it is the device's time less its link's least delay.
    """

    __slots__ = (
        "_backlog", "_graded_ns", "_greatest_ns", "_jump_ns", "_newest_ns", "_quickest", "_seen", "_settled", "_site",
        "_step_back", "_unlocked_ns", "is_wrong", "jumps", "max_delay_ns", "status",
    )  # fmt: skip

    def __init__(self, site: SiteTime, status: ClockStatus, max_delay_ns: int) -> None:
        self.status = status
        self.max_delay_ns = max_delay_ns
        self.is_wrong = False
        self.jumps = 0
        self._site = site
        self._settled: _Settled | None = None
        self._step_back: _StepBack | None = None
        self._unlocked_ns = LONG_AGO
        self._greatest_ns = self._jump_ns = self._newest_ns = self._graded_ns = LONG_AGO
        self._quickest = LONG_AGO, LONG_AGO  # that frame's offset, and when it came
        self._backlog = LONG_AGO, LONG_AGO  # its first frame's timestamp, and when that came
        self._seen: deque[int] = deque(maxlen=_REMEMBERED_FRAMES)  # each timestamp, with its frame's checksum

    @property
    def _least_lag_ns(self) -> int:
        """How long after their timestamps the quickest frames arrive, by the site's time."""
        return self._site.offset_ns - max(self.status.offset_ns, self._quickest[0])

    def _is_impossible(self, offset_ns: int) -> bool:
        """Whether it disagrees with the site's time by more than any link explains."""
        site = self._site
        return not -site.tolerance_ns - site.drift_ns <= site.offset_ns - offset_ns <= self.max_delay_ns + site.drift_ns

    def time_of(self, config: ConfigFrame, frame: bytes, arrival_ns: MonotonicNs) -> int:
        """A frame's timestamp, in continuous time."""
        utc_ns = config.time_ns(int.from_bytes(frame[6:10]), int.from_bytes(frame[11:14]))
        return self._site.host.timescale.continuous_ns(utc_ns, arrival_ns + self.status.offset_ns)

    def refutes(self, config: ConfigFrame, frame: bytes, arrival_ns: MonotonicNs) -> bool:
        """Whether the timestamp of a frame that is not to be observed is wrong."""
        if self._step_back or int.from_bytes(frame[11:14]) >= config.time_base:
            return True
        return self._is_impossible(self.time_of(config, frame, arrival_ns) - arrival_ns)

    @property
    def complaint(self) -> str:
        """What to say while the clock is wrong."""
        if self._step_back:
            fault = f"have stepped back by {self._step_back.size_ns / NS:.2f} s"
        else:
            lag_ns = self._least_lag_ns if self._least_lag_ns < 0 else self._site.offset_ns - self.status.offset_ns
            witness = "the host's clock" if self._site.is_the_hosts else "the site's time"
            fault = f"are {abs(lag_ns) / NS:.3f} s {'behind' if lag_ns > 0 else 'ahead of'} {witness}"
        return f"its timestamps {fault}, so its frames are marked as not synchronised"

    def observe(self, time_ns: int, arrival_ns: MonotonicNs, frame: bytes, interval_ns: int) -> bool:
        """Take a data frame. False if it strays from the time that the device keeps. Otherwise look at `is_wrong`."""
        status = self.status
        offset_ns = time_ns - arrival_ns
        advance_ns = time_ns - self._newest_ns
        is_repeat = advance_ns <= 0 and self._is_repeat(time_ns, frame)
        if is_repeat or self._step_back:
            self._follow_step_back(offset_ns, is_repeat, arrival_ns, interval_ns)
        least_ns = -_LEAST_STEP_NS if is_repeat else -self.max_delay_ns
        if not least_ns < offset_ns - status.offset_ns < _SOONER_NS:
            # The frame before may have strayed, or the two may have changed places.
            is_next = 0 < advance_ns < 3 * interval_ns
            is_backlog = is_next and offset_ns < status.offset_ns and self._is_backlog(time_ns, arrival_ns, interval_ns)
            if not (is_backlog or self._follow(time_ns, arrival_ns, frame, is_next)):
                return False
        elif offset_ns > self._greatest_ns:
            self._greatest_ns = offset_ns
        if time_ns > self._newest_ns:
            self._newest_ns = time_ns
            self._seen.append(time_ns << _CHECKSUM_BITS | frame[-2] << 8 | frame[-1])
        status.updated_ns = arrival_ns
        self._jump_ns = LONG_AGO
        if self._graded_ns != self._site.selected_ns:
            self._grade()
        return self.is_wrong or not is_repeat

    def _is_repeat(self, time_ns: int, frame: bytes) -> bool:
        """Whether a frame with this timestamp and other values has come. A link may copy a frame, but not change it."""
        if frame[10] & (LEAP_PENDING | LEAP_OCCURRED):
            return False
        seen = self._seen
        if len(seen) == _REMEMBERED_FRAMES and time_ns < seen[0] >> _CHECKSUM_BITS:
            return True  # no link puts frames so far out of order
        earlier_ns, checksum = divmod(seen[bisect_left(seen, time_ns << _CHECKSUM_BITS)], 1 << _CHECKSUM_BITS)
        return earlier_ns == time_ns and checksum != int.from_bytes(frame[-2:])

    def _follow_step_back(self, offset_ns: int, is_repeat: bool, now_ns: MonotonicNs, interval_ns: int) -> None:
        """A timestamp that comes again shows a step. That is a fault if it leads away from the clock's settled time."""
        settled = self._settled
        if self._step_back:
            if offset_ns > self._step_back.mended_above_ns and not is_repeat:
                self._step_back = None
                self._graded_ns = LONG_AGO
        elif settled:
            drift_ns = 0 if self._site.host.is_reference else (now_ns - settled.seen_ns) * THRESHOLDS.crystal_error
            behind_ns = settled.offset_ns - offset_ns
            if behind_ns > min(interval_ns // 2, _LEAST_STEP_NS) + drift_ns:
                self._step_back = _StepBack(behind_ns, settled.offset_ns - min(behind_ns // 2, _LEAST_STEP_NS))
                self._graded_ns = LONG_AGO

    def _is_backlog(self, time_ns: int, arrival_ns: MonotonicNs, interval_ns: int) -> bool:
        """Whether the frames go on from before a pause, and catch up. If they do not, it was the clock that paused."""
        if arrival_ns - self.status.updated_ns > NS + interval_ns:
            self._backlog = time_ns, arrival_ns
        first_ns, first_arrival_ns = self._backlog
        return arrival_ns - first_arrival_ns <= (time_ns - first_ns) // 2 + _LEAST_STEP_NS and first_ns != LONG_AGO

    def _follow(self, time_ns: int, arrival_ns: MonotonicNs, frame: bytes, is_next: bool) -> bool:
        """Take up another offset. False if a second frame must confirm it first."""
        status = self.status
        offset_ns = time_ns - arrival_ns
        step_ns = offset_ns - status.offset_ns
        is_first = self._newest_ns == LONG_AGO
        is_jump = not is_first and not 0 < step_ns < _JUMP_NS
        if is_jump and abs(offset_ns - self._jump_ns) >= _JUMP_NS:
            self._jump_ns = offset_ns
            return False
        if is_first:
            status.knows_utc = claims_sync(int.from_bytes(frame[14:16]), frame[10])
        elif not is_next and abs(step_ns) > _LEAST_STEP_NS:
            status.steps += 1
        if is_jump:
            self.jumps += 1
            self._newest_ns = LONG_AGO
            self._quickest = self._backlog = LONG_AGO, LONG_AGO
            self._seen.clear()
        status.updated_ns = arrival_ns
        self._greatest_ns = offset_ns
        self._settle(offset_ns, arrival_ns, is_news=is_first or is_jump)
        return True

    def inspect(self, now_ns: MonotonicNs) -> None:
        """Follow a link that has become slower."""
        if self._greatest_ns != LONG_AGO:
            self._settle(self._greatest_ns, now_ns, is_news=False)
            self._greatest_ns = LONG_AGO
            self._note_steadiness(now_ns)
        elif self.status.updated_ns != LONG_AGO:
            self._judge(now_ns, is_news=False)

    def _note_steadiness(self, now_ns: MonotonicNs) -> None:
        status = self.status
        settled = self._settled
        if not status.knows_utc:
            self._unlocked_ns = now_ns
        # After a step forward, the time before it may be the right one.
        has_stepped = (
            settled and settled.steps != status.steps and status.offset_ns - settled.offset_ns > _LEAST_STEP_NS
        )
        if status.trust in (Trust.FULL, Trust.SLOW) and now_ns - self._unlocked_ns > _SETTLING_NS and not has_stepped:
            self._settled = _Settled(status.offset_ns, status.steps, now_ns)

    def _settle(self, offset_ns: int, now_ns: MonotonicNs, is_news: bool) -> None:
        self.status.offset_ns = offset_ns
        if offset_ns >= self._quickest[0] or now_ns - self._quickest[1] > _QUICKEST_NS:
            self._quickest = offset_ns, now_ns
        self._judge(now_ns, is_news)

    def _judge(self, now_ns: MonotonicNs, is_news: bool) -> None:
        # The site's time may be the one that has to give way.
        if is_news or (self._is_impossible(self.status.offset_ns) and not self.is_wrong):
            self._site.select(now_ns)
        self._grade()

    def _grade(self) -> None:
        status = self.status
        self._graded_ns = self._site.selected_ns
        if self._settled and self._is_impossible(self._settled.offset_ns):
            self._settled = self._step_back = None
        is_ahead = self._least_lag_ns < 0 and self._is_impossible(self._quickest[0])
        self.is_wrong = is_ahead or self._is_impossible(status.offset_ns) or self._step_back is not None
        lag_ns = self._site.offset_ns - status.offset_ns
        status.link_delay_ns = 0 if self.is_wrong else max(0, lag_ns)
        if self.is_wrong:
            status.trust = Trust.WRONG
        elif lag_ns >= THRESHOLDS.same_time_ns:
            status.trust = Trust.SLOW
        else:
            # If the site's time comes from other devices, it has their links' delay, and a quicker link is not early.
            margin_ns = _EARLY_NS if self._site.is_the_hosts else _LEAST_STEP_NS
            status.trust = Trust.EARLY if self._least_lag_ns < -margin_ns else Trust.FULL
