"""One output stream: reports in, one encoding of each frame out to all its clients."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

from pmud.archive.marks import PmuIdentity
from pmud.base.conditions import ConditionKind
from pmud.base.instants import MonotonicNs, UtcNs
from pmud.base.samples import NS
from pmud.c37118 import Command, Stamp, status
from pmud.c37118.model import TIME_BASE
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.session import Replies
from pmud.config.device_member import DevicePmu
from pmud.config.stream_plan import StreamPlan
from pmud.core import health
from pmud.core.log import ThrottledLog
from pmud.core.pmu.frame_part import PmuFramePart
from pmud.core.state import InvalidFrames, State, StreamState
from pmud.core.station import FramePart, Offer
from pmud.streaming.aligner import Aligner
from pmud.streaming.pacing import BRIDGED_AHEAD_S
from pmud.timing.state import ClockStatus

# Frames count their seconds in 32 bits.
_SECONDS = 2**32


class Transport(Protocol):
    """The clients' side of a stream."""

    def send_data(self, frame: bytes) -> None: ...

    def follow(self, frames_changed: bool) -> None:
        """The stream has a new plan."""

    def inspect(self, now_ns: MonotonicNs) -> None: ...

    def close(self) -> None: ...


class Feed(NamedTuple):
    """A station, as one stream takes it."""

    clock: ClockStatus
    new_part: Callable[[], FramePart]
    subscribe: Callable[[Offer], None]
    """It has each measurement that the stream is to carry offered there."""


class _Unopened:
    """The transport of a stream that does not serve its clients yet."""

    def send_data(self, frame: bytes) -> None: ...

    def follow(self, frames_changed: bool) -> None: ...

    def inspect(self, now_ns: MonotonicNs) -> None: ...

    def close(self) -> None: ...


class Stream:
    """Aligns its stations' reports, and sends each frame to its transport and to the archive."""

    replies: Replies

    def __init__(self, plan: StreamPlan, daemon: State, clock: Callable[[], MonotonicNs]) -> None:
        self.state = StreamState(plan, clock())
        self.log = ThrottledLog(f"stream {plan.settings.label}")
        self.transport: Transport = _Unopened()
        self._daemon = daemon
        self._host = daemon.host
        self._clock = clock
        self._aligner: Aligner[Any] = Aligner(plan.config.rate, [], [], 0, 0, self._host, self._emit, self._on_jump)
        self._parts: list[FramePart] = []
        self._quality = status.CLOCK_FAULT
        self._keep: dict[bool, Callable[[bytes], None]] = {}  # by whether the stream's time is wrong
        self.is_device_change_pending = False

    @property
    def plan(self) -> StreamPlan:
        return self.state.plan

    @property
    def is_open(self) -> bool:
        return not isinstance(self.transport, _Unopened)

    def follow(self, plan: StreamPlan, feeds: Sequence[Feed]) -> None:
        """Take up a plan, with a feed for each of its members, and tell the clients of any change."""
        old = self.plan
        names = [member.station for member in plan.members]
        has_changed = (plan.config, plan.members) != (old.config, old.members)
        if has_changed or not self._parts or plan.settings.wait_ms != old.settings.wait_ms or names != self._names:
            self._lay_out(plan, feeds, names)
        self.state.plan = plan
        for place, feed in enumerate(feeds):
            feed.subscribe(partial(self._aligner.offer, place))
        if plan is not old:
            self.transport.follow(has_changed)
        if plan is not old or not self._keep:
            self.find_archive()

    def _lay_out(self, plan: StreamPlan, feeds: Sequence[Feed], names: list[str]) -> None:
        state = self.state
        is_running = bool(self._parts)
        self.replies = plan.replies
        self._names = names
        self._encoder = DataEncoder(plan.config)
        self._rate = plan.config.rate
        self._latency_limit_s = plan.latency_limit_s
        self._parts = [feed.new_part() for feed in feeds]
        self._device_parts = self._parts[len(plan.local) :]
        state.stats = {name: state.stats.get(name, status.ABSENT_DATA) for name in names}
        keys = [(name, cause) for name, part in zip(names, self._parts, strict=True) for cause in part.invalid_causes]
        state.invalid = {key: state.invalid.get(key, 0) for key in keys}
        state.invalid_frames = {name: state.invalid_frames.get(name) or InvalidFrames() for name in names}
        delay_ns = round(plan.delay_s * NS)
        wait_ns = round(plan.settings.wait_ms * 1e6)
        clocks = [feed.clock for feed in feeds]
        may_reorder = [False] * len(plan.local) + [True] * len(plan.remote)
        aligner = Aligner(self._rate, clocks, may_reorder, delay_ns, wait_ns, self._host, self._emit, self._on_jump)
        if is_running:
            old = {member.source: place for place, member in enumerate(self.plan.members)}
            aligner.continue_from(self._aligner, [old.get(member.source) for member in plan.members])
        else:
            state.sent_ns = self._clock()
        self._aligner = aligner

    def find_archive(self) -> None:
        """Call this when the daemon's archive has changed."""
        archive = self._daemon.archive
        settings = self.plan.settings
        self._keep = {}
        if archive and settings.archive and self._parts:
            config = self.plan.with_device_tags(self.reply(Command.SEND_CFG3))
            self._keep = {is_wrong: archive.stream(settings.label, config, is_wrong) for is_wrong in (False, True)}

    def withdraw(self, pmus: set[DevicePmu], since_ns: int) -> None:
        """Take back what these PMUs have offered since then, as far as it has not gone to the clients."""
        identities = []
        for place, member in enumerate(self.plan.remote, len(self.plan.local)):
            if member.source in pmus:
                self._aligner.discard(place)
                identities.append(PmuIdentity.of(member.stored_config))
        if identities and self._keep and (archive := self._daemon.archive):
            # A stream that was held up sends its frames closer together, so a second more is taken.
            frames = (self._clock() - since_ns + NS) * self._rate // NS
            archive.stream_writer(self.plan.settings.label).withdraw(frames, identities)

    def tick(self, now_ns: MonotonicNs) -> None:
        if self._parts:
            self._aligner.tick(now_ns)

    def inspect(self, now_ns: MonotonicNs) -> None:
        """The checks that need not be made for each frame."""
        time_source = self._aligner.time_source
        state = self.state
        state.out_of_step_s = {
            station.name: (station.clock_status.offset_ns - time_source.offset_ns) / NS
            for station in filter(None, map(self._daemon.stations.get, self._names))
            if station.is_up(now_ns) and not time_source.agrees(station.clock_status)
        }
        late_ns = self._aligner.late_ns[len(self.plan.local) :]
        state.absences = dict(health.absences(state, self._daemon, late_ns, now_ns))
        self.transport.inspect(now_ns)
        self._daemon.journal.follow(self, health.of_stream(state, self._daemon, now_ns), now_ns)

    def _emit(self, index: int, measurements: list[Any], origin_ns: int | None) -> None:
        """A station's call leads here, so an exception must be caught before it restarts that station."""
        try:
            self._send(index, measurements, origin_ns)
        except Exception as error:
            self.log.say("frame", "internal error; a frame is lost", logging.ERROR, error)
            self.state.recent_conditions.note(
                ConditionKind.INTERNAL_ERROR, f"a frame could not be sent: {error!r:.200}", self._clock()
            )

    def _send(self, index: int, measurements: list[Any], origin_ns: int | None) -> None:
        state = self.state
        parts = self._parts
        rate = self._rate
        notice = status.CHANGE_PENDING if state.change_pending or self.is_device_change_pending else 0
        blocks = [part.encode(measurement, notice) for part, measurement in zip(parts, measurements, strict=True)]
        # The frame carries the best time quality. If that is not zero, the standard requires every STAT to be unlocked.
        self._quality = parts[0].time_quality if len(parts) == 1 else min([part.time_quality for part in parts])
        second, frame = divmod(index, rate)
        second, leap_bits = self._in_utc(second) if self._host.timescale.has_leaps else (second % _SECONDS, 0)
        for part in self._device_parts:
            leap_bits |= part.leap_bits
        fraction = (frame * TIME_BASE + rate // 2) // rate
        encoded = self._encoder.frame(second, fraction, self._quality | leap_bits, blocks)
        self.transport.send_data(encoded)
        if self._keep:
            self._keep[self._aligner.time_source.is_wrong](encoded)

        state.frames = state.frames + 1
        state.sent_ns = self._clock()
        for name, part, block in zip(self._names, parts, blocks, strict=True):
            stat = block[0] << 8 | block[1]
            if stat & status.DO_NOT_USE:
                self._count_invalid(name, part.invalid_cause)
            # A device's triggers are noted as its frames come, since it may be in no stream.
            if stat & status.TRIGGERED and not state.stats[name] & status.TRIGGERED and isinstance(part, PmuFramePart):
                self._daemon.journal.note_trigger(name, stat, UtcNs(second * NS + fraction * 1000), state.sent_ns)
            state.stats[name] = stat
        if origin_ns is not None:
            # Only a synchronised host can tell how long the samples took to get here.
            by_host_ns = index * NS // rate - self._host.offset_ns
            if self._host.synchronised and not self._quality and origin_ns - by_host_ns < BRIDGED_AHEAD_S * NS:
                origin_ns = min(origin_ns, by_host_ns)
            state.observe_latency((state.sent_ns - origin_ns) / NS, self._latency_limit_s)

    def _count_invalid(self, station: str, cause: str) -> None:
        state = self.state
        state.invalid[station, cause] += 1
        state.invalid_frames[station].cause = cause
        if not state.stats[station] & status.DO_NOT_USE:
            state.invalid_frames[station].breaks_ns.append(state.sent_ns)

    def _in_utc(self, continuous_s: int) -> tuple[int, int]:
        second, pending, occurred, deleted = self._host.timescale.label(continuous_s)
        bits = status.LEAP_PENDING * pending | status.LEAP_OCCURRED * occurred | status.LEAP_DELETED * deleted
        return second % _SECONDS, bits

    def reply(self, request: Command) -> bytes:
        """A header or configuration frame, stamped with the time of sending."""
        second, fraction_ns = divmod(self._clock() + self._aligner.time_source.offset_ns, NS)
        second, leap_bits = self._in_utc(second)
        return self.replies.frame(request, Stamp(second, fraction_ns * TIME_BASE // NS, self._quality | leap_bits))

    def fault(self, peer: object, cause: str, detail: str) -> None:
        self.state.faults[cause] += 1
        self.log.say(cause, f"{peer}: {detail}")

    def _on_jump(self, jump_s: float, now_ns: MonotonicNs) -> None:
        self.state.time_jumps += 1
        self.log.say(f"jump {jump_s > 0}", f"timestamps jumped by {jump_s:+.3f} s, to follow the best clock")
        if jump_s < 0:
            detail = f"timestamps went back by {-jump_s:.1f} s, because a better clock showed them to be wrong"
            self.state.recent_conditions.note(ConditionKind.STREAM_WENT_BACK, detail, now_ns)
