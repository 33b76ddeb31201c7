"""The disturbance recorder: it keeps a PMU's last samples, and makes a record of those around each trigger."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from pmud.archive.record import MANUAL, DisturbanceRecord, Trigger, scale_of
from pmud.base.conditions import ConditionKind
from pmud.base.instants import ContinuousNs, MonotonicNs
from pmud.base.limiting import RateLimit
from pmud.base.samples import NS, SAME_RATE, Floats, SampleBlock, continuity_ns
from pmud.core.pmu.consumer import SampleConsumer
from pmud.core.pmu.limits import limits
from pmud.core.pmu.pmu import Pmu
from pmud.core.station import Reading, StationPart
from pmud.estimation import Reports
from pmud.features.recorder.settings import RecorderSettings

# In half a second, the peak of plain noise is about 7 times its median. A change must be well above that.
_OVER_MEDIAN = 10
# A trigger is known this late at most: after the longest window, or after another PMU's slow link.
_LATEST_TRIGGER_NS = 2 * NS
# Records that may follow one another at once, before `per_hour` sets the pace.
_BURST = 20
_LISTED_TRIGGERS = 50


def first_change(samples: Floats, cycle_samples: float, share: float, rated_peak: float) -> int | None:
    """The first sample that differs from the two cycles before it by this share of the peak.

    The first two cycles of `samples` serve only for that comparison.

    A sinusoid of w radians a sample obeys x[n] - 2 cos(w k) x[n - k] + x[n - 2k] = 0. With k near one cycle, its
    harmonics nearly do too, and so does a sinusoid that is a few hertz off.
    """
    lag = round(cycle_samples)
    now = samples[2 * lag :]
    before = samples[lag:-lag]
    earlier = samples[: -2 * lag]
    if not now.size:
        return None
    misses = np.abs(now - 2 * math.cos(2 * math.pi * lag / cycle_samples) * before + earlier)
    least = share * max(rated_peak, float(np.ptp(earlier[:lag])) / 2)
    if not (misses > least).any():
        return None
    is_change = misses > max(least, _OVER_MEDIAN * float(np.nanmedian(misses)))
    return 2 * lag + int(is_change.argmax()) if is_change.any() else None


def _is_on_grid(last: SampleBlock, block: SampleBlock) -> bool:
    """Whether both blocks lie on one grid of sampling instants, with or without a gap between them."""
    if len(block.samples) != len(last.samples) or not block.has_rate(last.rate_hz, SAME_RATE):
        return False
    gap_ns = block.start_ns - last.end_ns
    within_ns = continuity_ns(last.rate_hz)
    return gap_ns >= -within_ns and abs(math.remainder(gap_ns, NS / last.rate_hz)) <= within_ns


class Recorder(SampleConsumer, StationPart):
    """One PMU's recorder. `on_record` gets each finished record, and `tell_others` this PMU's own triggers."""

    def __init__(
        self,
        pmu: Pmu,
        settings: RecorderSettings,
        on_record: Callable[[DisturbanceRecord], None],
        tell_others: Callable[[Trigger], object],
        now_ns: MonotonicNs,
    ) -> None:
        self._settings = settings
        self._pmu = pmu
        self._circuits = pmu.phasors.plan.circuits
        self._on_record = on_record
        self._tell_others = tell_others
        self._limits = limits(pmu.settings, pmu.layout)
        delays_ns = (round((each.trigger_delay_s or 0) * NS) for each in pmu.settings.features)
        self._latest_ns = max(_LATEST_TRIGGER_NS, *delays_ns)
        self._records = self._triggers_skipped = 0
        self._passed: set[tuple[int, int]] = set()  # by output and column
        self._blocks: deque[SampleBlock] = deque()
        self._triggers: list[Trigger] = []  # of the open record
        self._start_ns = self._end_ns = self._searched_ns = 0
        self._pace = RateLimit(_BURST, round(3600 * NS / settings.per_hour))
        self._now_ns = self._sampled_ns = now_ns
        if self._limits:
            pmu.phasors.watchers.append(self._check_limits)

    def readings(self) -> Iterator[Reading]:
        yield Reading("records_total", {}, self._records)
        yield Reading("triggers_skipped_total", {}, self._triggers_skipped)

    def close(self) -> None:
        self._finish()

    def take(self, block: SampleBlock, now_ns: MonotonicNs) -> None:
        blocks = self._blocks
        self._sampled_ns = now_ns
        is_next = blocks and block.follows_exactly(blocks[-1].end_ns) and block.rate_hz == blocks[-1].rate_hz
        if blocks and not (is_next and len(block.samples) == len(blocks[-1].samples)):
            self._cross_break(block)
        blocks.append(block)

    def _cross_break(self, block: SampleBlock) -> None:
        """A record has one sample rate and one grid of instants. If the samples leave those, a new record begins."""
        if _is_on_grid(self._blocks[-1], block):
            return
        goes_on = (
            self._triggers and self._blocks[-1].end_ns < self._end_ns and self._start_ns < block.start_ns < self._end_ns
        )
        self._finish()
        self._blocks.clear()
        self._searched_ns = 0
        if goes_on and self._may_begin_record():
            self._triggers = [
                Trigger(ContinuousNs(block.start_ns), "continued", "the last record ended at a jump of time or rate")
            ]
            self._start_ns = block.start_ns

    def _check_limits(self, reports: Reports, now_ns: MonotonicNs) -> None:
        """A value that crosses a limit triggers a record. Its return within the limit only extends an open record."""
        for place, row in enumerate(reports.values.reshape(len(reports), -1).tolist()):
            for limit in self._limits:
                value = row[limit.column]
                key = (reports.output, limit.column)
                if math.isnan(value) or (limit.least <= value <= limit.greatest) != (key in self._passed):
                    continue
                time_ns = ContinuousNs((reports.first + place) * NS // reports.rate)
                if key in self._passed:
                    self._passed.remove(key)
                    self._extend(time_ns)
                    continue
                self._passed.add(key)
                is_low = value < limit.least
                side, cause = ("under", limit.below) if is_low else ("over", limit.above)
                detail = f"{limit.name} went {side} {limit.least if is_low else limit.greatest:g} {limit.unit}"
                self._fire(Trigger(time_ns, cause.name.lower().replace("_", "-"), detail))

    def on_trigger(self, trigger: Trigger, is_own: bool) -> bool:
        """A feature may know its trigger only seconds after its time, so a finished record may hold it already."""
        if not is_own:
            return self._record(trigger)
        if not self._triggers and self._start_ns <= trigger.time_ns <= self._end_ns:
            return False
        if self._blocks and abs(trigger.time_ns - self._blocks[-1].end_ns) <= self._latest_ns:
            return self._fire(trigger)
        self._triggers_skipped += 1  # its samples have gone
        return False

    def _fire(self, trigger: Trigger) -> bool:
        """For this PMU's own triggers."""
        is_recorded = self._record(trigger)
        if is_recorded and self._settings.trigger_others:
            self._tell_others(trigger._replace(cause="other-pmu", detail=f"{self._pmu.name}: {trigger.detail}"))
        return is_recorded

    def _record(self, trigger: Trigger) -> bool:
        """Open a record or extend one. A trigger whose time is far from the newest samples' is moved to them."""
        if not self._blocks:
            return False
        newest_ns = self._blocks[-1].end_ns
        if abs(trigger.time_ns - newest_ns) > self._latest_ns:
            trigger = trigger._replace(time_ns=ContinuousNs(newest_ns))
        if self._triggers and trigger.time_ns > self._end_ns:
            self._finish()
        if not self._triggers:
            if trigger.cause != MANUAL and not self._may_begin_record():
                return False
            self._start_ns = trigger.time_ns - round(self._settings.before_s * NS)
            self._end_ns = trigger.time_ns
        if len(self._triggers) < _LISTED_TRIGGERS and all(trigger.detail != each.detail for each in self._triggers):
            self._triggers.append(trigger)
        self._extend(trigger.time_ns)
        return True

    def _extend(self, time_ns: int) -> None:
        if self._triggers and time_ns <= self._end_ns:
            last_ns = self._start_ns + round(self._settings.longest_s * NS)
            self._end_ns = min(last_ns, max(self._end_ns, time_ns + round(self._settings.after_s * NS)))

    def _may_begin_record(self) -> bool:
        if self._pace.admits(self._now_ns):
            return True
        self._triggers_skipped += 1
        detail = f"triggers come faster than {self._settings.per_hour:g} an hour, so some are not recorded"
        self._pmu.recent_conditions.note(ConditionKind.TRIGGER_CHATTERS, detail, self._now_ns)
        return False

    def inspect(self, now_ns: MonotonicNs) -> None:
        """The slow part: look for changes, finish the open record when it is time, and forget old samples."""
        self._now_ns = now_ns
        blocks = self._blocks
        if not blocks:
            return
        if self._settings.change_percent:
            self._search(self._settings.change_percent / 100)
        silent_ns = now_ns - self._sampled_ns
        delay_s = max(each.window_s() for each in self._pmu.phasors.plan.outputs) / 2
        if blocks[-1].end_ns + max(0, silent_ns - _LATEST_TRIGGER_NS) > self._end_ns + round(delay_s * NS):
            self._finish()
        oldest_ns = blocks[-1].end_ns + silent_ns - round(self._settings.before_s * NS) - self._latest_ns
        oldest_ns = min(oldest_ns, self._start_ns) if self._triggers else oldest_ns
        while blocks and blocks[0].end_ns <= oldest_ns:
            blocks.popleft()

    def _search(self, share: float) -> None:
        """Look for a sudden change in the samples that have come, without a gap, since the last search."""
        settings = self._pmu.settings
        run = [self._blocks[-1]]
        cycle_samples = run[0].rate_hz / settings.nominal_hz
        from_ns = self._searched_ns - round((2 * cycle_samples + 1) * NS / run[0].rate_hz)
        for block in islice(reversed(self._blocks), 1, None):
            if block.end_ns <= from_ns or not run[-1].continues(block.end_ns, block.rate_hz):
                break
            run.append(block)
        first = run[-1]
        searched_ns = self._searched_ns
        self._searched_ns = run[0].end_ns
        samples = np.concatenate([block.samples for block in reversed(run)], axis=1)
        skipped = max(0, int((from_ns - first.start_ns) / NS * first.rate_hz))
        found = []
        for circuit, described in zip(self._circuits, settings.circuit, strict=True):
            # A load's current changes all day, so it counts only against a rating.
            for channel in circuit.channels if circuit.kind == "voltage" or described.rated else ():
                scale = scale_of(channel, first) or 1
                rated_peak = math.sqrt(2) * (described.rated or 0) / abs(scale * channel.gain)
                if (
                    place := first_change(samples[channel.index, skipped:], cycle_samples, share, rated_peak)
                ) is not None:
                    found.append((first.start_ns + round((skipped + place) * NS / first.rate_hz), circuit.name))
        if found and self._searched_ns > searched_ns:
            time_ns, name = min(found)
            self._fire(Trigger(ContinuousNs(time_ns), "sudden-change", f"the waveform of {name} changed suddenly"))

    def _finish(self) -> None:
        """Hand over the open record, with what there is."""
        triggers = self._triggers
        self._triggers = []
        if not triggers:
            return
        if blocks := [each for each in self._blocks if each.end_ns > self._start_ns and each.start_ns < self._end_ns]:
            first_shift_ns = self._pmu.host.timescale.utc_shift_ns(blocks[0].start_ns)
            last_shift_ns = self._pmu.host.timescale.utc_shift_ns(blocks[-1].end_ns)
            pmu = self._pmu.settings
            self._records += 1
            circuits = self._circuits
            leap = (first_shift_ns - last_shift_ns) // NS
            self._on_record(
                DisturbanceRecord(
                    pmu.station, pmu.idcode, pmu.nominal_hz, circuits, blocks, triggers, first_shift_ns, leap
                )
            )
