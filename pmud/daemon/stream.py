"""One output stream: reports in, one encoding of each frame out to all its clients."""

import time
from dataclasses import replace
from functools import partial
from typing import Protocol

from pmud.c37118 import Command, Stamp, status
from pmud.c37118.model import TIME_BASE
from pmud.c37118.prepared import DataEncoder
from pmud.c37118.session import Replies
from pmud.config.plan import StreamPlan
from pmud.daemon.blocks import INVALID_CAUSES, BlockMaker, Measurement
from pmud.daemon.logs import ThrottledLog
from pmud.daemon.pmu import Pmu
from pmud.estimation import Reports
from pmud.monitoring.state import StreamState
from pmud.samples import NS, SampleBlock
from pmud.timing.aligner import BRIDGED_AHEAD_S, Aligner
from pmud.timing.host import HostClock


class Transport(Protocol):
    """The clients' side of a stream."""

    def send_data(self, frame: bytes) -> None: ...

    def follow(self, frames_changed: bool) -> None:
        """The stream has a new plan."""

    def inspect(self, now_ns: int) -> None: ...

    def close(self) -> None: ...


class Stream:
    transport: Transport
    replies: Replies
    _aligner: Aligner[Measurement]

    def __init__(self, plan: StreamPlan, host: HostClock) -> None:
        self.state = StreamState(plan)
        self.log = ThrottledLog(f"stream {plan.settings.label}")
        self._host = host
        self._makers: list[BlockMaker] = []
        self._quality = 15

    @property
    def plan(self) -> StreamPlan:
        return self.state.plan

    def follow(self, plan: StreamPlan, pmus: dict[str, Pmu]) -> bool:
        """Take up a plan and subscribe to its PMUs. True if the frames differ from the last plan's."""
        changed = not plan.same_frames(self.plan)
        if changed or not self._makers or plan.settings.wait_ms != self.plan.settings.wait_ms:
            self.state.change_count = (self.state.change_count + changed) % 0x10000
            self._lay_out(plan, pmus)
        self.state.plan, self.state.change_pending = plan, False
        for place, member in enumerate(plan.members):
            pmus[member.pmu.station].subscribe(member.output, partial(self._offer, place))
        return changed

    def _lay_out(self, plan: StreamPlan, pmus: dict[str, Pmu]) -> None:
        state = self.state
        counted = tuple(replace(pmu, change_count=state.change_count) for pmu in plan.config.pmus)
        self.replies = Replies(replace(plan.config, pmus=counted), plan.header)
        self._encoder = DataEncoder(plan.config)
        self._rate, self._latency_limit_s = plan.config.rate, plan.latency_limit_s
        is_running = bool(self._makers)
        self._makers = [BlockMaker(member, pmus[member.pmu.station].state.pipeline.signals) for member in plan.members]
        stations = [maker.station for maker in self._makers]
        state.stats = {station: state.stats.get(station, status.ABSENT_DATA) for station in stations}
        keys = [(station, cause) for station in stations for cause in INVALID_CAUSES]
        state.invalid = {key: state.invalid.get(key, 0) for key in keys}
        delay_ns, wait_ns = round(plan.delay_s * NS), round(plan.settings.wait_ms * 1e6)
        aligner = Aligner(self._rate, len(stations), delay_ns, wait_ns, self._host, self._emit, self._on_jump)
        if is_running:
            old = {(member.pmu, member.output): place for place, member in enumerate(self.plan.members)}
            new = [(member.pmu, member.output) for member in plan.members]
            aligner.continue_from(self._aligner, {place: old[key] for place, key in enumerate(new) if key in old})
        self._aligner = aligner

    def _offer(self, place: int, reports: Reports, block: SampleBlock, arrival_ns: int) -> None:
        index, end_ns = reports.first, block.end_ns
        block_ns, last_sample_ns = end_ns - block.start_ns, end_ns - int(1e9 / block.rate_hz)
        for row in reports.values if len(reports.values) > 1 else (reports.values,):
            origin_ns = arrival_ns - last_sample_ns + index * NS // self._rate
            self._aligner.offer(place, index, (row, reports.clock), origin_ns, block_ns, arrival_ns)
            index += 1

    def tick(self, now_ns: int) -> None:
        self._aligner.tick(now_ns)

    def _emit(self, index: int, measurements: list[Measurement | None], origin_ns: int | None) -> None:
        state, makers, rate = self.state, self._makers, self._rate
        notice = status.CHANGE_PENDING if state.change_pending else 0
        blocks = [maker.make(measurement, notice) for maker, measurement in zip(makers, measurements, strict=True)]
        # The best clock speaks for the frame: a nibble other than zero obliges every STAT to say so.
        self._quality = makers[0].nibble if len(makers) == 1 else min([maker.nibble for maker in makers])
        second, frame = divmod(index, rate)
        second, leap_bits = self._in_utc(second) if self._host.timescale.has_leaps else (second, 0)
        fraction = (frame * TIME_BASE + rate // 2) // rate
        self.transport.send_data(self._encoder.frame(second, fraction, self._quality | leap_bits, blocks))

        state.frames += 1
        for maker, block in zip(makers, blocks, strict=True):
            stat = state.stats[maker.station] = block[0] << 8 | block[1]
            if stat & status.DO_NOT_USE:
                state.invalid[maker.station, maker.cause] += 1
        if origin_ns is not None:
            # Only a synchronised host can tell how long the samples took to get here.
            by_host_ns = index * NS // rate - self._host.offset_ns
            if self._host.synchronised and not self._quality and origin_ns - by_host_ns < BRIDGED_AHEAD_S * NS:
                origin_ns = min(origin_ns, by_host_ns)
            state.observe_latency((time.monotonic_ns() - origin_ns) / NS, self._latency_limit_s)

    def _in_utc(self, continuous_s: int) -> tuple[int, int]:
        second, pending, occurred, deleted = self._host.timescale.label(continuous_s)
        return (second, status.LEAP_PENDING * pending | status.LEAP_OCCURRED * occurred | status.LEAP_DELETED * deleted)

    def reply(self, request: Command) -> bytes:
        """A header or configuration frame, stamped with the time of sending."""
        second, fraction_ns = divmod(time.monotonic_ns() + self._host.offset_ns, NS)
        second, leap_bits = self._in_utc(second)
        return self.replies.frame(request, Stamp(second, fraction_ns * TIME_BASE // NS, self._quality | leap_bits))

    def fault(self, peer: object, cause: str, detail: str) -> None:
        self.state.faults[cause] += 1
        self.log.say(cause, f"{peer}: {detail}")

    def _on_jump(self, jump_s: float) -> None:
        self.state.time_jumps += 1
        self.log.say("jump", f"timestamps jumped by {jump_s:+.3f} s, to follow the samples")
