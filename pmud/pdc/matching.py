"""Finds the configuration that describes each data frame of one stream.

A data frame does not name its configuration. The layout may have changed wherever the frames' size changes, STAT's
"configuration change" bit rises or falls, the connection is new, or frames are missing for long. The 2011 edition
changes the layout when the bit falls, and older senders when it rises. The frames between two such points are a run.
A run is held back until a configuration is known to describe it, and is dropped if two could.

A device may also change its layout with none of those signs. Only its next configuration shows that, and the frames
since the one before are then in doubt.
"""

from binascii import crc_hqx
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS
from pmud.c37118 import FrameError, wire
from pmud.pdc.consumer import FrameConsumer, UnannouncedChange
from pmud.pdc.device_config import DeviceConfig, notice_mask

# A device that takes no commands sends its configuration once a minute.
HELD_NS = 65 * NS
MAX_HELD_BYTES = 8 << 20
_MAX_RUNS = 64
# A stamp is SOC, the quality byte and FRACSEC as one integer, with the quality cleared.
_STAMP_MASK = 0xFFFFFFFF00FFFFFF
_STAMP_SECOND = 1 << 32
# A frame that is further behind the newest than this is not late. Its device's clock has gone back.
_LATE_S = 10
# On UDP, a configuration frame and a data frame may pass one another by this much.
_OVERTAKING_NS = NS // 2
_STARTING_NS = NS
# Python's own cost for each frame that is held.
_OVERHEAD_BYTES = 120


@dataclass(slots=True, eq=False)
class _Run:
    head: bytes
    """Its frames' first bytes, up to the IDCODE."""
    size: int
    first: int
    last: int
    """The stamps of its earliest and latest frames."""
    mask: int = 0
    notices: int = 0
    """The change bits that all its frames have. Without a configuration that fits, only the first PMU's is found."""
    follows_gap: bool = False
    """Nothing but a pause parts it from the run before."""
    config: DeviceConfig | None = None
    is_lost: bool = False
    held: list[tuple[bytes, MonotonicNs]] = field(default_factory=list)
    strays: "_Run | None" = None
    """Late frames that may belong to this run or an earlier one. They are read only if the layout is unchanged."""

    def is_like(self, frame: bytes) -> bool:
        return len(frame) == self.size and int.from_bytes(frame) & self.mask == self.notices

    def fits(self, config: DeviceConfig | None) -> bool:
        return config is not None and config.frame_size == self.size


@dataclass(slots=True)
class _Change:
    """A new configuration. Only the frames that follow it show where it begins."""

    config: DeviceConfig
    arrival_ns: MonotonicNs
    may_describe_notice: bool
    """If a notice is being held, whether this could be its configuration, as from a sender of the 2005 edition."""
    is_announcement: bool
    """It came unasked from a device that can be asked. Such a device sends it at the change, and not later."""
    follows_known_frames: bool = False
    """It came during a run that the old configuration was known to describe."""


class _Moment(NamedTuple):
    """A point in the stream of frames."""

    run: _Run | None
    time_ns: int
    matched: int


class ConfigMatcher:
    """Gives each data frame the configuration that describes it.

    `gap_s` is the longest pause across which the layout is trusted. It is None if frames cannot be lost or passed,
    as on one TCP connection.
    """

    __slots__ = (
        "_change", "_confirmed_ns", "_consumer", "_gap_s", "_has_settled", "_is_ever_asked", "_proven", "_refused",
        "_requests", "_run", "_runs", "_superseded", "config", "configs", "held_bytes", "matched",
    )  # fmt: skip

    def __init__(self, consumer: FrameConsumer, gap_s: int | None) -> None:
        self.config: DeviceConfig | None = None
        self.matched = self.held_bytes = self.configs = 0
        self._consumer = consumer
        self._gap_s = gap_s
        self._runs: list[_Run] = []
        self._run: _Run | None = None  # the one that the next frame may continue
        self._change: _Change | None = None
        self._requests: deque[_Moment] = deque()  # the unanswered ones
        self._proven = _Moment(None, 0, 0)  # up to here, a configuration has come after the frames
        self._is_ever_asked = self._has_settled = False
        self._superseded: DeviceConfig | None = None
        self._confirmed_ns: int | None = None  # when the configuration came, if no data frame has come since
        self._refused: tuple[bytes | None, str] = None, ""

    @property
    def wants_config(self) -> bool:
        if run := self._run:
            return run.config is None and self._change is None
        return self._confirmed_ns is None

    def note_request(self, now_ns: MonotonicNs) -> None:
        self._requests.append(_Moment(self._run, now_ns, self.matched))
        self._is_ever_asked = True

    def restart(self) -> None:
        """The connection is new, so the device may have restarted."""
        if self._change:
            self._adopt(self._change, None)
        self._run = self._confirmed_ns = self._superseded = None
        self.forget_requests()
        self._tell_held()

    def forget_requests(self) -> None:
        """The connection on which they would be answered has gone."""
        self._requests.clear()

    def take_config(self, raw: bytes, now_ns: MonotonicNs) -> None:
        """It raises FrameError if the frame cannot be used."""
        try:
            self._take_config(raw, now_ns)
        finally:
            self._tell_held()

    def _take_config(self, raw: bytes, now_ns: MonotonicNs) -> None:
        self.configs += 1
        while self._requests and now_ns - self._requests[0].time_ns > _LATE_S * NS:
            self._requests.popleft()
        # It may answer any open request, so it is taken for the answer to the oldest.
        request = self._requests.popleft() if self._requests else None
        asked_in = request.run if request else None
        newest = self._change.config if self._change else self.config
        replaced = self.config if self._change else self._superseded
        if newest and replaced and replaced.is_repeated_by(raw) and _is_made_before(raw, _stamp(newest.raw)):
            return
        if self.config and self.config.is_repeated_by(raw):
            self._change = None
            self._confirmed_ns = now_ns
            self._confirm(self.config, asked_in, raw)
            self._note_proof(self.config, request, now_ns)
        elif not (self._change and self._change.config.is_repeated_by(raw)):
            is_announcement = self._is_ever_asked and request is None
            self._change = _Change(self._parse(raw, is_announcement), now_ns, asked_in is not None, is_announcement)
            if self._run is None:
                self._adopt(self._change, None)

    def _note_proof(self, config: DeviceConfig, request: _Moment | None, now_ns: MonotonicNs) -> None:
        """The configuration was made after its request. One that came unasked may have been passed by some frames."""
        overtaking = _OVERTAKING_NS // config.interval_ns if self._gap_s is not None else 0
        moment = request or _Moment(None, now_ns - _OVERTAKING_NS, self.matched - overtaking)
        if moment.matched >= self._proven.matched:
            self._proven = moment

    def _doubt(self, old: DeviceConfig, places: list[int]) -> None:
        if places and (frames := self.matched - self._proven.matched):
            self._consumer.on_unannounced_change(UnannouncedChange(old, places, frames, self._proven.time_ns))
            self._proven = self._proven._replace(matched=self.matched)

    def _parse(self, raw: bytes, is_announcement: bool) -> DeviceConfig:
        """A device repeats a frame that was refused, and parsing a large one takes long."""
        if raw[wire.BODY_START : -2] == self._refused[0]:
            raise FrameError(self._refused[1])
        try:
            return DeviceConfig(raw)
        except FrameError as error:
            self._refused = raw[wire.BODY_START : -2], str(error)
            # The device has left the layout that was known, so nothing may be read by that any longer.
            if run := self._run:
                self._run = None
                self._lose(run)
                if run.config and not is_announcement:
                    self._doubt(run.config, list(range(len(run.config.blocks))))
            self._change = self._confirmed_ns = None
            raise

    def _confirm(self, config: DeviceConfig, asked_in: _Run | None, raw: bytes) -> None:
        """The layout is still the same. An answer proves that only up to the time when it was made."""
        for run in self._runs:
            if run is self._run and not run.follows_gap and _is_made_before(raw, run.first):
                break
            if run.config is None and run.fits(config) and not run.is_lost:
                self._describe(run, config)
                if run.strays and run.strays.fits(config) and not run.strays.is_lost:
                    self._describe(run.strays, config)
            if run is asked_in:
                break

    def take_if_next(self, data: bytes, now_ns: MonotonicNs) -> bool:
        """The usual read is one intact frame that continues its run. False for any other, which is then not taken."""
        run = self._run
        if run is None or run.config is None or data[:6] != run.head or len(data) != run.size or self._change:
            return False
        stamp = int.from_bytes(data[6:14]) & _STAMP_MASK
        if not 0 <= stamp - run.last <= _STAMP_SECOND or crc_hqx(data, 0xFFFF) or not run.is_like(data):
            return False
        run.last = stamp
        self._confirmed_ns = None
        self.matched += 1
        self._consumer.on_frame(run.config, data, now_ns)
        return True

    def take_data(self, frame: bytes, now_ns: MonotonicNs) -> None:
        """An intact data frame of this stream."""
        run = self._place(frame, _stamp(frame), now_ns)
        self._confirmed_ns = None
        if run and run.config:
            self.matched += 1
            self._consumer.on_frame(run.config, frame, now_ns)
        elif run and not run.is_lost and self.held_bytes < MAX_HELD_BYTES:
            self.held_bytes += len(frame) + _OVERHEAD_BYTES
            run.held.append((frame, now_ns))
            self._consumer.on_held(frame, now_ns)
        else:
            self._report_loss(1)
        if self._has_settled:
            self._tell_held()

    def _tell_held(self) -> None:
        if self._has_settled:
            self._has_settled = False
            self._consumer.on_held_settled()
            for run in self._runs:
                for frame, arrival_ns in run.held + (run.strays.held if run.strays else []):
                    self._consumer.on_held(frame, arrival_ns)

    def _place(self, frame: bytes, stamp: int, now_ns: MonotonicNs) -> _Run | None:
        """The frame's run, or None if it could belong to two."""
        run = self._run
        # A device that has just sent a new configuration may have restarted with another time.
        late_s = 1 if self._change else _LATE_S
        if run and 0 < run.last - stamp <= late_s * _STAMP_SECOND and (homes := self._homes(frame, stamp)):
            # It may also be a new frame from a clock that has been set back.
            rivals = [each for each in (*homes, run) if each is not homes[0] and each.is_like(frame)]
            if all(each.config and each.config is homes[0].config for each in rivals):
                homes[0].first = min(homes[0].first, stamp)  # its first frame's time may have been wild
                return homes[0]
            if run.config or any(each.config not in (None, self.config) for each in (*homes, *rivals)):
                return None
            run.strays = run.strays or _Run(frame[:6], len(frame), stamp, stamp)
            return run.strays
        is_like = run is None or run.is_like(frame)
        if run and is_like and self._may_be_overtaken(run, stamp, now_ns):
            return None
        if run and is_like and not self._is_gap(abs(stamp - run.last) / _STAMP_SECOND):
            run.first = min(run.first, stamp)
            run.last = stamp
            is_new = False
        else:
            run = self._begin(frame, stamp, follows_gap=is_like and bool(run or not self._runs))
            is_new = True
        if change := self._change:
            return self._follow_change(change, run, is_new, frame, now_ns)
        is_fresh = self._confirmed_ns is not None and not self._is_stale(now_ns - self._confirmed_ns)
        if is_new and is_like and is_fresh and self.config and run.fits(self.config):
            self._describe(run, self.config, frame)
        return run

    def _may_be_overtaken(self, run: _Run, stamp: int, now_ns: MonotonicNs) -> bool:
        """Whether a frame that comes after a new configuration, with no sign of a change, may have been sent first."""
        change = self._change
        if not (change and run.config and run.fits(change.config)) or run.notices or self._gap_s is None:
            return False
        return now_ns - change.arrival_ns < _OVERTAKING_NS and 0 < _stamp(change.config.raw) - stamp < _STAMP_SECOND

    def _is_gap(self, seconds: float) -> bool:
        interval_s = self.config.interval_ns / NS if self.config else 0
        return self._gap_s is not None and seconds > self._gap_s + interval_s

    def _is_stale(self, age_ns: int) -> bool:
        """Whether a configuration is too old to describe the first frame after it. A device may be slow to start."""
        return self._is_gap((age_ns - _STARTING_NS) / NS)

    def _homes(self, frame: bytes, stamp: int) -> list[_Run]:
        """The runs that a late frame could belong to: the one around its time, or the two on either side."""
        later: list[_Run] = []
        for run in reversed(self._runs):
            if run.first <= stamp:
                return [each for each in ([run] if stamp <= run.last else [run, *later]) if each.is_like(frame)]
            later = [run]
        return [each for each in later if each.is_like(frame)]

    def _begin(self, frame: bytes, stamp: int, follows_gap: bool) -> _Run:
        fits = self.config is not None and self.config.frame_size == len(frame)
        mask = self.config.notice_mask if self.config and fits else notice_mask(len(frame), [wire.BODY_START])
        run = self._run = _Run(frame[:6], len(frame), stamp, stamp, mask, int.from_bytes(frame) & mask, follows_gap)
        self._runs.append(run)
        if len(self._runs) > _MAX_RUNS:
            self._lose(self._runs.pop(0))
        return run

    def _follow_change(self, change: _Change, run: _Run, is_new: bool, frame: bytes, now_ns: MonotonicNs) -> _Run:
        """Decide whether the new configuration begins with this frame's run. Gives the frame's run."""
        waited_ns = now_ns - change.arrival_ns
        if not run.fits(change.config):
            # If the old configuration still fits, the new one has come early. Otherwise it is out of date already.
            if run.config is None:
                self._adopt(change, None)
            return run
        if is_new and self._is_stale(waited_ns):
            self._adopt(change, None)
            return run
        if run.config:
            # The old layout was in force during this run, so any notice in it comes before the change.
            change.may_describe_notice = False
            change.follows_known_frames = True
            if not (change.is_announcement or (run.notices and not self._is_ever_asked)):
                self._doubt(run.config, run.config.places_changed_in(change.config))
            run.last = max(run.first, run.last - 1)  # this frame is no longer part of it
            run = self._begin(frame, _stamp(frame), follows_gap=False)
        if not is_new and run.notices and self._gap_s is not None and waited_ns < _OVERTAKING_NS:
            # The configuration may have passed the last frames of the old layout. If so, the bit is about to fall.
            change.may_describe_notice = not change.follows_known_frames
        else:
            self._adopt(change, run, frame)
        return run

    def _adopt(self, change: _Change, first: _Run | None, frame: bytes = b"") -> None:
        """Take up a new configuration from the run `first` on, and settle the runs that were held before that."""
        old = self.config
        new = change.config
        # A sender of the 2011 edition sends the new configuration unasked, just before the bit falls.
        ends_notice = first and not (first.held or first.notices or change.may_describe_notice)
        for run in self._runs:
            if run.strays:
                self._lose(run.strays)
            if run is first or run.config:
                continue
            was_notice = ends_notice and run.notices and run is self._runs[-2]
            if old and run.fits(old) and (was_notice or not run.fits(new)):
                self._describe(run, old)
            elif old and run.fits(new) and not run.fits(old):
                self._describe(run, new)
            elif run is not self._run:
                self._lose(run)
        if old and first and first.fits(old) and old.notice_mask != new.notice_mask and not change.is_announcement:
            # Blocks have moved, so what seemed to be a notice may have been some value that was read as a STAT.
            self._doubt(old, old.places_changed_in(new))
        self.config = new
        self._superseded = old
        self._change = None
        self._confirmed_ns = change.arrival_ns
        self._proven = _Moment(None, change.arrival_ns, self.matched)
        self._consumer.on_config(new)
        if first:
            self._describe(first, new, frame)

    def _describe(self, run: _Run, config: DeviceConfig, newest: bytes = b"") -> None:
        newest = newest or (run.held[-1][0] if run.held else b"")
        if newest and run.mask and run.mask != config.notice_mask:
            # Only now can every PMU's change bit be found. If one has moved, the frames before that are in doubt.
            run.mask = config.notice_mask
            run.notices = int.from_bytes(newest) & config.notice_mask
            self._drop(run, max((k for k, (frame, _) in enumerate(run.held, 1) if not run.is_like(frame)), default=0))
        held = run.held
        run.held = []
        run.config = config
        self.held_bytes -= len(held) * (run.size + _OVERHEAD_BYTES)
        self.matched += len(held)
        self._has_settled |= bool(held)
        for frame, arrival_ns in held:
            self._consumer.on_frame(config, frame, arrival_ns)

    def _lose(self, run: _Run) -> None:
        run.is_lost = True
        self._has_settled |= bool(run.held)
        self._drop(run, len(run.held))
        if run.strays:
            self._lose(run.strays)

    def _drop(self, run: _Run, count: int) -> None:
        del run.held[:count]
        self.held_bytes -= count * (run.size + _OVERHEAD_BYTES)
        if count:
            self._report_loss(count)

    def _report_loss(self, frames: int) -> None:
        if self.config:
            self._consumer.on_fault("undescribed", "no configuration is sure to describe some data frames", frames)
        else:
            self._consumer.on_early_frames(frames)

    def expire(self, now_ns: MonotonicNs) -> None:
        """Give up on frames that have waited too long. After a mere pause, the old layout is then trusted again."""
        for before, run in zip([None, *self._runs], self._runs, strict=False):
            if not (count := sum(now_ns - arrival_ns > HELD_NS for _, arrival_ns in run.held)):
                continue
            config = self.config if before is None else None if before.is_lost else before.config
            if run.follows_gap and config and config is self.config and run.fits(config) and not self._change:
                self._describe(run, config)
            else:
                self._drop(run, count)
        self._tell_held()

    def finish(self, now_ns: MonotonicNs) -> None:
        """No more frames will come."""
        if self._change:
            run = self._run
            is_clear = run and run.config is None and not run.notices and run.fits(self._change.config)
            self._adopt(self._change, run if is_clear else None)
        self.expire(MonotonicNs(now_ns + 2 * HELD_NS))


def _stamp(frame: bytes) -> int:
    return int.from_bytes(frame[6:14]) & _STAMP_MASK


def _is_made_before(config: bytes, stamp: int) -> bool:
    """Some devices stamp a configuration with the second alone, and some with a time that means nothing."""
    made = _stamp(config) + (_STAMP_SECOND - 1) * (not any(config[11:14]))
    return 0 < stamp - made < _LATE_S * _STAMP_SECOND
