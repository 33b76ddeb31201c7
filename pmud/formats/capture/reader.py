"""One stream of Sampled Values from a capture, on Ethernet or as R-SV."""

from collections import Counter
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pmud.adc import DecodeError
from pmud.adc.sv import GLOBAL_CLOCK, KNOWN_RATES_HZ, LE_NAMES, SvDecoder
from pmud.adc.sv_wire import Asdu
from pmud.base.errors import InputError
from pmud.base.instants import ContinuousNs, MonotonicNs
from pmud.base.samples import NS, SampleBlock
from pmud.formats.capture.frames import frames, sampled_values
from pmud.formats.model import Blocks, ChannelInfo, Hints, Notes, Recording
from pmud.timing.sequencer import Sequencer

_COPIES_APART = 64
_SURVEYED_FRAMES = 20_000
_MERGED_BLOCKS = 2048
_TEST_BIT = 0x800
_COUNTER_RANGE = 1 << 16
# No counter comes round again this soon.
_TWIN_NS = NS // 100

FirstAsdus = list[tuple[int, Asdu]]
"""A stream's first samples, with their times of capture."""


class _SvStream(NamedTuple):
    """What tells one stream of Sampled Values from the others in a capture."""

    sv_id: bytes
    sender: str
    appid: int
    simulated: bool

    @classmethod
    def of(cls, sender: str, asdu: Asdu) -> "_SvStream":
        return cls(asdu.sv_id, sender, asdu.appid, asdu.simulated)

    @property
    def name(self) -> str:
        return self.sv_id.decode(errors="replace")

    @property
    def full_name(self) -> str:
        return f"{self.name}@{self.sender}/{self.appid:04x}{'/simulated' if self.simulated else ''}"


def open_capture(path: Path, hints: Hints) -> Recording:
    """Open the Sampled Values in a capture."""
    stream, survey = _choose_stream(path, hints)
    count = len(survey[0][1].samples) // 8
    rate_hz = round(hints.sample_rate_hz or _rate_hz(path, survey))
    _check_usable(path, stream, survey, rate_hz, hints)
    notes = {"stream": f"the stream is {stream.full_name} (--sv-id), at {rate_hz} samples a second (--sample-rate)"}
    if count == len(LE_NAMES):
        channels = [ChannelInfo(k + 1, name, "mA" if k < 4 else "10 mV") for k, name in enumerate(LE_NAMES)]
        notes["layout"] = "eight channels are taken as 9-2LE's four currents and four voltages (--channels, --scale)"
    else:
        channels = [ChannelInfo(k + 1, f"CH{k + 1}", "counts") for k in range(count)]
        notes["layout"] = "the values are counts; give --scale 0.001 for the usual currents, or 0.01 for voltages"
    if hints.free_counter or any(asdu.synch != GLOBAL_CLOCK for _, asdu in survey):
        notes["clock"] = "the samples are not on a global clock, so their times and angles have an unknown offset"

    def read() -> Blocks:
        losses: Counter[str] = Counter()
        decoder = SvDecoder(lambda _: [], 0, None, rate_hz)
        sequencer = Sequencer(lambda cause, n: losses.update({cause: n}), lambda _: losses.update(["time jump"]))
        counter = _FreeCounter(survey, rate_hz) if hints.free_counter else None
        run: list[SampleBlock] = []
        for time_ns, frame, share in frames(path):
            try:
                sender, asdus = sampled_values(frame)
                losses.update(
                    f"of {each.full_name}" for each in {_SvStream.of(sender, asdu) for asdu in asdus} if each != stream
                )
                own = [asdu for asdu in asdus if _SvStream.of(sender, asdu) == stream]
                if any(len(asdu.samples) != 8 * count for asdu in own):
                    raise DecodeError("of another length", "")
                losses["with the test bit (--test-data)"] += not hints.test_data and any(map(_is_test, own))
                own = [_as_real(asdu) for asdu in own] if hints.test_data else own
                own = [counter.place(asdu) for asdu in own] if counter else own
                blocks = decoder.blocks(own, ContinuousNs(time_ns))
            except DecodeError as error:
                losses[error.cause] += 1
                continue
            for block in (ordered for each in blocks for ordered in sequencer.push(each, MonotonicNs(time_ns))):
                if run and not _joins(run, block):
                    yield _merged(run), share
                    run = []
                run.append(block)
        if run:
            yield _merged(run), 1.0
        _note_losses(notes, losses + Counter({"stranded at the end": len(sequencer.held)}))

    return Recording(path, channels, read, notes=notes)


def _choose_stream(path: Path, hints: Hints) -> tuple[_SvStream, FirstAsdus]:
    streams: dict[_SvStream, FirstAsdus] = {}
    faults: Counter[str] = Counter()
    for time_ns, frame, _ in islice(frames(path), _SURVEYED_FRAMES):
        try:
            sender, asdus = sampled_values(frame)
        except DecodeError as error:
            faults[error.cause] += 1
            continue
        for asdu in asdus:
            streams.setdefault(_SvStream.of(sender, asdu), []).append((time_ns, asdu))
    if not streams and faults["truncated"]:
        raise InputError(f"{path}: its Sampled Values are cut short; capture whole packets, as with tcpdump -s 0")
    if not streams:
        raise InputError(f"{path}: no Sampled Values in its first {_SURVEYED_FRAMES} frames")
    named = [each for each in streams if hints.sv_id in (None, each.name, each.full_name)]
    named = [each for each in named if hints.test_data or not each.simulated] or named
    if len(named) != 1:
        uses = Counter(each.name for each in streams)
        names = [each.name if uses[each.name] == 1 else each.full_name for each in streams]
        sharing = ", some of which share an svID and differ in MAC or APPID" if len(uses) < len(streams) else ""
        raise InputError(f"{path}: holds the streams {names[:20]}{sharing}; choose one with --sv-id")
    return named[0], streams[named[0]]


def _rate_hz(path: Path, survey: FirstAsdus) -> int:
    counts = [asdu.counter for _, asdu in survey]
    if max(counts) + 1 in KNOWN_RATES_HZ and 0 in counts[counts.index(max(counts)) :]:
        return max(counts) + 1
    # A redundant network brings each sample twice, with a few others in between.
    steps = sum(count not in counts[max(0, place - _COPIES_APART) : place] for place, count in enumerate(counts)) - 1
    seen_hz = steps * NS / max(1, survey[-1][0] - survey[0][0])
    for rate_hz in KNOWN_RATES_HZ:
        if abs(seen_hz / rate_hz - 1) < 0.02:
            return rate_hz
    raise InputError(f"{path}: the sample rate cannot be told from the counter or the times; give --sample-rate")


def _check_usable(path: Path, stream: _SvStream, survey: FirstAsdus, rate_hz: int, hints: Hints) -> None:
    if not hints.test_data and (stream.simulated or all(_is_test(asdu) for _, asdu in survey)):
        mark = "simulation flag" if stream.simulated else "test quality bit"
        raise InputError(f"{path}: {stream.name} has the {mark} set; give --test-data to read it anyway")
    latest: dict[int, tuple[int, bytes]] = {}
    for time_ns, asdu in survey:
        seen_ns, samples = latest.get(asdu.counter, (0, asdu.samples))
        if time_ns - seen_ns < _TWIN_NS and samples != asdu.samples:
            raise InputError(
                f"{path}: two streams share {stream.full_name}, and differ at smpCnt {asdu.counter}. "
                "Split the capture by destination or VLAN, as with tshark -Y."
            )
        latest[asdu.counter] = time_ns, asdu.samples
    beyond = [asdu.counter for _, asdu in survey if asdu.counter >= rate_hz]
    if len(beyond) > 1 and not hints.free_counter:
        raise InputError(
            f"{path}: smpCnt reaches {max(beyond)}, beyond the rate of {rate_hz}. Correct --sample-rate, or, for a "
            "counter that runs free and does not restart each second, give --free-counter."
        )


def _is_test(asdu: Asdu) -> bool:
    return any(byte & _TEST_BIT >> 8 for byte in asdu.samples[6::8])


def _as_real(asdu: Asdu) -> Asdu:
    words = np.frombuffer(asdu.samples, ">u4").reshape(-1, 2).copy()
    words[:, 1] &= ~np.uint32(_TEST_BIT)
    return asdu._replace(samples=words.tobytes(), simulated=False)


class _FreeCounter:
    """Gives each sample a place in the second: the first by the capture's clock, and the rest by counting."""

    def __init__(self, survey: FirstAsdus, rate_hz: int) -> None:
        counts = [asdu.counter for _, asdu in survey]
        wraps = [before + 1 for before, after in pairwise(counts) if after == 0 and before == max(counts)]
        self._range = wraps[0] if wraps else _COUNTER_RANGE
        self._rate_hz = rate_hz
        self._count = counts[0]
        self._place = round(survey[0][0] % NS * rate_hz / NS)

    def place(self, asdu: Asdu) -> Asdu:
        self._place += (asdu.counter - self._count + self._range // 2) % self._range - self._range // 2
        self._count = asdu.counter
        return asdu._replace(counter=self._place % self._rate_hz, synch=0)


def _joins(run: list[SampleBlock], block: SampleBlock) -> bool:
    return block.follows_exactly(run[-1].end_ns) and block.clipped == run[0].clipped and len(run) < _MERGED_BLOCKS


def _merged(run: list[SampleBlock]) -> SampleBlock:
    return replace(run[0], samples=np.hstack([block.samples for block in run]))


def _note_losses(notes: Notes, losses: Counter[str]) -> None:
    if losses:
        notes["losses"] = "frames not used: " + ", ".join(f"{n} {cause}" for cause, n in losses.most_common(20))
