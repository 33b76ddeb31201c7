"""Turns an ADC's packets into sample blocks for its PMU."""

import logging
import math
from typing import Protocol

import numpy as np

from pmud.adc import DecodeError
from pmud.adc.batch import Batch
from pmud.base.instants import MonotonicNs
from pmud.base.samples import NS, Floats, SampleBlock
from pmud.config.schema import PmuSettings
from pmud.core.log import ThrottledLog
from pmud.core.pmu import setup
from pmud.core.pmu.counters import InputCounters
from pmud.screening.senders import Sender, Senders
from pmud.timing.host import HostClock

# A backlog is decoded in runs of up to this many cycles. Longer runs would delay their first frame, and save little.
_BACKLOG_CYCLES = 3
# If the ADC has been silent for this long, a reload lets another sender take its place.
_GONE_NS = 2 * NS


class IntakeOwner(Protocol):
    """What an intake needs of its PMU."""

    settings: PmuSettings
    host: HostClock
    counters: InputCounters
    log: ThrottledLog
    paused_until_ns: MonotonicNs

    def push(self, block: SampleBlock, arrival_ns: MonotonicNs, now_ns: MonotonicNs) -> float: ...

    def restart(self, error: Exception, now_ns: MonotonicNs) -> None: ...


class PacketIntake:
    """Decodes the packets of a PMU's one ADC, and turns those of others away. Times are on the monotonic clock."""

    __slots__ = ("_combiner", "_counters", "_decoder", "_pmu", "_senders", "packet_ns")

    def __init__(self, pmu: IntakeOwner, before: "PacketIntake | None") -> None:
        """`before` is the intake of the same source, if a reload has replaced its PMU. The sender stays the same."""
        self._pmu = pmu
        self._counters = pmu.counters
        self._senders: Senders = before._senders if before else Senders(self._on_new_sender)
        self.packet_ns = float(NS)
        """How long the samples of the last packet lasted."""
        self.restart()

    def restart(self) -> None:
        self._decoder = setup.decoder(self._pmu.settings)
        self._combiner = BlockCombiner()

    def on_reload(self, now_ns: MonotonicNs) -> None:
        self._combiner.missing_ns = 0.0
        if now_ns - self._senders.heard_ns > _GONE_NS:
            self._senders = Senders(self._on_new_sender)

    @property
    def stream_mark(self) -> tuple[int, bytes] | None:
        """The place and the bytes that tell this ADC's packets from others on the same wire."""
        return self._decoder.mark

    def packets_wanted(self) -> int:
        """How many more packets it takes to complete a report."""
        return math.ceil(missing_ns / self.packet_ns) if (missing_ns := self._combiner.missing_ns) > 0 else 0

    def receive(self, batch: Batch, first: int, end: int, sender: Sender | None, now_ns: MonotonicNs) -> None:
        """Take the rows from `first` up to `end`. `sender` is None where there can be only one, as on a serial line."""
        self._counters.packets += end - first
        try:
            while first < end and now_ns >= self._pmu.paused_until_ns:
                first += self._decode_run(batch, first, end, sender, now_ns) or self._decode_one(
                    batch, first, sender, now_ns
                )
        except Exception as error:
            self._pmu.restart(error, now_ns)

    def _decode_run(self, batch: Batch, first: int, end: int, sender: Sender | None, now_ns: MonotonicNs) -> int:
        """Decode the ADC's next packets together, if they continue the last one. Gives how many they were."""
        senders = self._senders
        if sender is not senders.settled or (senders.other_adcs and sender in senders.other_adcs):
            return 0
        run = self._decoder.decode_run(batch, first, self._end_of_run(first, end), self._pmu.host.offset_ns)
        if not run:
            return 0
        block, count = run
        senders.heard_ns = arrival_ns = MonotonicNs(batch.arrivals_ns.item(first + count - 1))
        self._pass_on(block, arrival_ns, now_ns)
        return count

    def _end_of_run(self, first: int, end: int) -> int:
        """A run ends with a report. In a backlog it goes on for whole cycles more, which is how the PMU catches up."""
        if first + (wanted := self.packets_wanted() or 1) >= end:
            return end
        cycle = math.ceil(0.999 * NS / self._pmu.settings.nominal_hz / self.packet_ns)
        return first + wanted + min((end - first - wanted) // cycle, _BACKLOG_CYCLES) * cycle

    def _decode_one(self, batch: Batch, row: int, sender: Sender | None, now_ns: MonotonicNs) -> int:
        senders = self._senders
        arrival_ns = MonotonicNs(batch.arrivals_ns.item(row))
        if sender and senders.is_other_adc(sender, arrival_ns):
            self._refuse(sender, now_ns)
            return 1
        try:
            blocks = self._decoder.decode(batch.packet(row), self._pmu.host.continuous_ns(arrival_ns))
        except DecodeError as error:
            self._counters.lose(error.cause, 1, now_ns, str(error))
            return 1
        if blocks and sender and not senders.admits(sender, blocks[0], arrival_ns):
            self._refuse(sender, now_ns)
            return 1
        for block in blocks:
            self.packet_ns = block.samples.shape[1] * 1e9 / block.rate_hz
            self._pass_on(block, arrival_ns, now_ns)
        return 1

    def _pass_on(self, block: SampleBlock, arrival_ns: MonotonicNs, now_ns: MonotonicNs) -> None:
        combiner = self._combiner
        for combined in combiner.push(block):
            combiner.missing_ns = self._pmu.push(combined, arrival_ns, now_ns)

    def _refuse(self, sender: Sender, now_ns: MonotonicNs) -> None:
        detail = f"samples from {sender} are ignored; the ADC is {self._senders.owner}"
        self._counters.lose("unexpected_sender", 1, now_ns, detail)

    def _on_new_sender(self, sender: Sender) -> None:
        level = logging.WARNING if self._counters.samples else logging.INFO
        self._pmu.log.say("sender", f"samples now come from {sender}", level)


class BlockCombiner:
    """Joins an ADC's short blocks until they complete a report, since what follows costs the same for any length."""

    __slots__ = ("_end_ns", "_first", "_pieces", "missing_ns")

    def __init__(self) -> None:
        self.missing_ns = 0.0
        """How many nanoseconds of samples the next report still needs. The caller sets this after each block."""
        self._first: SampleBlock | None = None
        self._pieces: list[Floats] = []
        self._end_ns = 0

    def push(self, block: SampleBlock) -> tuple[SampleBlock, ...]:
        """The blocks that must go on now. A block that does not continue the last one goes on at once."""
        first = self._first
        samples = block.samples
        duration_ns = samples.shape[1] * 1e9 / block.rate_hz
        follows = block.follows_exactly(self._end_ns)
        self._end_ns = block.start_ns + int(duration_ns + 0.5)
        self.missing_ns -= duration_ns
        if first is None:
            if follows and self.missing_ns > 0:
                self._first = block
                self._pieces = [samples]
                return ()
            self.missing_ns = 0.0
            return (block,)
        if (
            follows
            and block.rate_hz == first.rate_hz
            and block.clock == first.clock
            and block.scales is first.scales
            and block.rails is first.rails
            and block.clipped == first.clipped
            and block.free_running == first.free_running
            and len(samples) == len(first.samples)
        ):
            self._pieces.append(samples)
            return () if self.missing_ns > 0 else (self._join(first),)
        return self._join(first), block

    def _join(self, first: SampleBlock) -> SampleBlock:
        self._first = None
        self.missing_ns = 0.0
        first.samples = np.concatenate(self._pieces, 1)
        return first
