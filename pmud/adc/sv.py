"""Sampled Values of one merging unit, as sample blocks."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pmud.adc import DecodeError, Decoder
from pmud.adc.batch import Batch
from pmud.adc.sv_pattern import FOLLOW_OVERFLOW, OVERFLOW, UNUSABLE, Pattern
from pmud.adc.sv_wire import Asdu
from pmud.base.instants import ContinuousNs
from pmud.base.samples import NS, ClockQuality, Floats, SampleBlock

KNOWN_RATES_HZ = (4000, 4800, 5760, 12800, 14400, 15360)
LE_NAMES = ("Ia", "Ib", "Ic", "In", "Va", "Vb", "Vc", "Vn")
SCALES = {"current": 1e-3, "voltage": 1e-2}
LE_SCALES = np.repeat([SCALES["current"], SCALES["voltage"]], 4)
# Four frames of eight ASDUs.
_RECENT_COUNTERS = 32
LOCAL_CLOCK = 1
GLOBAL_CLOCK = 2
# These values of smpSynch each name a local clock.
_NAMED_CLOCKS = range(5, 255)

# The accuracy that 9-2LE asks of a synchronised merging unit.
_SYNCHRONISED = ClockQuality(False, 4e-6)


class SvDecoder(Decoder):
    """Decodes one stream of Sampled Values.

    With no `sv_id`, the first stream that is seen is taken. With no rate, it is learned at the wrap.
    """

    def __init__(
        self,
        read: Callable[[bytes], list[Asdu]],
        nominal_hz: int,
        sv_id: str | None,
        rate_hz: float | None,
        trusts_local_clock: bool = False,
    ) -> None:
        self._good_clocks = {GLOBAL_CLOCK, LOCAL_CLOCK, *_NAMED_CLOCKS} if trusts_local_clock else {GLOBAL_CLOCK}
        self._read = read
        self._nominal_hz = nominal_hz
        self._sv_id = None if sv_id is None else sv_id.encode()
        self._stated_hz = self._rate_hz = round(rate_hz or 0)
        self._counters = deque([-1], _RECENT_COUNTERS)
        self._arrival_lag_ns = self._synch = 0
        self._pattern: Pattern | None = None
        self._mark: tuple[int, bytes] | None = None

    @property
    def mark(self) -> tuple[int, bytes] | None:
        """The svID, with its length."""
        return self._mark

    def decode(self, packet: bytes, host_ns: ContinuousNs) -> list[SampleBlock]:
        blocks = self.blocks(asdus := self._read(packet), host_ns)
        if len(blocks) == 1 and blocks[0].samples.shape[1] == len(asdus):
            self._pattern = Pattern(packet, asdus)
            self._synch = asdus[0].synch
            self._mark = (place := asdus[0].places.sv_id - 1), packet[place : place + 1 + len(asdus[0].sv_id)]
        return blocks

    def decode_run(self, batch: Batch, first: int, end: int, offset_ns: int) -> tuple[SampleBlock, int] | None:
        if not (pattern := self._pattern):
            return None
        counter = (self._counters[-1] + 1) % self._rate_hz
        samples = pattern.scan(batch, first, end, counter, self._rate_hz)
        if not (count := samples.shape[1]):
            return None
        self._counters.append((counter + count - 1) % self._rate_hz)
        block = self._timed(samples, 0, counter, self._synch, ContinuousNs(batch.arrivals_ns.item(first) + offset_ns))
        return block, count // pattern.instants

    def blocks(self, asdus: list[Asdu], host_ns: ContinuousNs) -> list[SampleBlock]:
        if not asdus:
            return []
        self._sv_id = asdus[0].sv_id if self._sv_id is None else self._sv_id
        own = [asdu for asdu in asdus if asdu.sv_id == self._sv_id]
        if not own:
            raise DecodeError("other_stream", f"svID {asdus[0].sv_id.decode(errors='replace')!r:.80} is not selected")
        runs: list[list[Asdu]] = []
        for asdu in own:
            if asdu.simulated:
                raise DecodeError("other_stream", "the frame is marked as simulated")
            if not self._knows_rate(asdu):
                continue
            last = runs[-1][-1] if runs else None
            if last and (last.counter + 1, last.synch, len(last.samples)) == (
                asdu.counter,
                asdu.synch,
                len(asdu.samples),
            ):
                runs[-1].append(asdu)
            else:
                runs.append([asdu])
        return [self._block(run, host_ns) for run in runs if self._rate_hz]

    def _knows_rate(self, asdu: Asdu) -> bool:
        # With PRP or HSR, copies of earlier frames come between the last count and the wrap.
        wrapped_at = max(self._counters) + 1 if asdu.counter == 0 else 0
        self._counters.append(asdu.counter)
        self._pattern = None
        if self._stated_hz:
            if asdu.counter >= self._stated_hz:
                raise DecodeError("unusable", f"smpCnt {asdu.counter} is beyond a sample_rate of {self._stated_hz}")
        elif asdu.rate:
            self._rate_hz = asdu.rate * (1 if asdu.rate_is_per_second else self._nominal_hz)
        elif wrapped_at in KNOWN_RATES_HZ:
            self._rate_hz = wrapped_at
        elif wrapped_at > _RECENT_COUNTERS and not self._rate_hz:
            raise DecodeError(
                "unusable", f"smpCnt restarts after {wrapped_at}, which is no usual rate; set sample_rate"
            )
        return asdu.counter < self._rate_hz

    def _block(self, run: list[Asdu], host_ns: ContinuousNs) -> SampleBlock:
        words = np.frombuffer(b"".join(asdu.samples for asdu in run), ">i4").reshape(len(run), -1, 2)
        samples = words[..., 0].T.astype(np.float64, order="C")
        quality = words[..., 1].T
        clipped = 0
        if (quality & (UNUSABLE | OVERFLOW)).any():
            unusable = np.where(quality & OVERFLOW, UNUSABLE & ~FOLLOW_OVERFLOW, UNUSABLE)
            samples[quality & unusable != 0] = np.nan
            clipped = sum(1 << int(channel) for channel in np.flatnonzero((quality & OVERFLOW).any(axis=1)))
        return self._timed(samples, clipped, run[0].counter, run[0].synch, host_ns)

    def _timed(self, samples: Floats, clipped: int, counter: int, synch: int, host_ns: ContinuousNs) -> SampleBlock:
        # The counter gives the place in the second; the second itself is the one nearest to arrival.
        # An unsynchronised counter wraps anywhere, so its lag behind the arrivals is followed.
        synchronised = synch in self._good_clocks
        lag_ns = 0 if synchronised else self._arrival_lag_ns
        fraction_ns = round(counter * NS / self._rate_hz)
        start_ns = (host_ns - lag_ns - fraction_ns + NS // 2) // NS * NS + fraction_ns
        self._arrival_lag_ns = lag_ns + (host_ns - start_ns - lag_ns) // 64
        scales = LE_SCALES if len(samples) == len(LE_SCALES) else None
        rate_hz = float(self._rate_hz)
        return SampleBlock(start_ns, rate_hz, samples, _SYNCHRONISED, scales, None, clipped, not synchronised)


def to_asdus(block: SampleBlock, sv_id: str) -> list[Asdu]:
    """A block's samples as ASDUs. The block must hold counts, at a whole rate."""
    first = round(block.start_ns % NS * block.rate_hz / NS)
    words = np.zeros((*block.samples.T.shape, 2), ">i4")
    words[..., 0] = np.nan_to_num(block.samples.T)
    words[..., 1] = np.isnan(block.samples.T)
    synch = 0 if block.clock.unlocked or block.free_running else GLOBAL_CLOCK
    return [
        Asdu(sv_id.encode(), (first + k) % round(block.rate_hz), synch, row.tobytes()) for k, row in enumerate(words)
    ]
