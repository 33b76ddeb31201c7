"""A sound card. ALSA may block, so a thread reads it, and wakes the work loop."""

import os
import threading
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from pmud.base.errors import RunError
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS, Floats, SampleBlock, uniform_rails
from pmud.core.pmu.pmu import Pmu
from pmud.core.state import State
from pmud.daemon.link import Link
from pmud.daemon.poller import Poller
from pmud.daemon.sockets import report_to
from pmud.linux import alsa

_WAIT_S = 0.1
# A card that gives nothing for this long is opened again.
_SILENCE_NS = 3 * NS
# Two seconds of periods.
_MOST_WAITING = 500


class _Period(NamedTuple):
    first: int
    """The number of its first sample. It is 0 after an overrun, when the count has begun again."""
    counts: Floats
    arrival_ns: MonotonicNs


class _Reader:
    """A link's handle. It is readable when periods wait, or when it has failed."""

    def __init__(self, capture: alsa.Capture) -> None:
        self.periods: deque[_Period] = deque()
        self.failure = ""
        self._capture = capture
        self._is_closed = False
        self._ours, self._theirs = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        threading.Thread(target=self._run, daemon=True).start()

    def fileno(self) -> int:
        return self._ours

    def close(self) -> None:
        self._is_closed = True
        os.close(self._ours)

    def _run(self) -> None:
        first = 0
        try:
            while not self._is_closed:
                try:
                    counts = self._capture.read(_WAIT_S)
                except alsa.OverrunError:
                    first = 0
                    continue
                if len(self.periods) >= _MOST_WAITING:
                    self.failure = "its samples were not taken for too long"
                    return
                if counts.size:
                    self.periods.append(_Period(first, counts, monotonic_ns()))
                    first += counts.shape[1]
                    with suppress(OSError):
                        os.write(self._theirs, b"!")
        except RunError as error:
            self.failure = str(error)
        finally:
            os.close(self._theirs)
            self._capture.close()


class SoundCardSource:
    """Gives a PMU the samples of one sound card."""

    def __init__(self, pmu: Pmu, poller: Poller, state: State) -> None:
        self._pmu = pmu
        self._source = pmu.settings.source
        self._rate_hz = round(self._source.sample_rate or 0)
        self._link = Link(self._open, poller, report_to(state, pmu.settings.station))
        self._link.attach(self._read, self._begin)
        self._link.keep_open()

    def _open(self) -> _Reader:
        source = self._source
        needed = self._pmu.settings.channels_needed
        return _Reader(alsa.Capture(str(source.device), self._rate_hz, source.bits, needed, source.channels))

    def _begin(self, reader: _Reader) -> None:
        self._reader = reader
        self._heard_ns = monotonic_ns()
        self._has_begun = False

    def _read(self) -> None:
        reader = self._reader
        pmu = self._pmu
        has_ended = not os.read(reader.fileno(), 4096)
        while reader.periods:
            first, counts, self._heard_ns = reader.periods.popleft()
            now_ns = monotonic_ns()
            if not first:
                pmu.restart_count()
                if self._has_begun:
                    detail = "the sound card overran, and an unknown number of samples is lost"
                    pmu.counters.lose("overload", 1, now_ns, detail)
            rails = uniform_rails(2 ** (self._source.bits - 1) - 1, len(counts))
            start_ns = (first * NS + self._rate_hz // 2) // self._rate_hz
            self._has_begun = True
            block = SampleBlock(start_ns, float(self._rate_hz), counts, rails=rails, free_running=True)
            pmu.counters.packets += 1
            pmu.push(block, self._heard_ns, now_ns)
        if has_ended:
            self._link.fail(reader.failure or f"the capture from {self._source.device} has ended")

    def inspect(self, now_ns: MonotonicNs) -> None:
        if self._link.handle and not self._reader.periods and now_ns - self._heard_ns > _SILENCE_NS:
            self._link.fail(f"{self._source.device} gives no samples")

    def close(self) -> None:
        self._link.close()
