"""The tones that a PMU's estimator cancels, which its frames do not show: their metrics, table and alarm."""

import math
from collections import deque
from collections.abc import Iterator
from itertools import pairwise

from pmud.base.conditions import Condition, ConditionKind
from pmud.base.instants import MonotonicNs
from pmud.core.pmu.pmu import Pmu
from pmud.core.station import UNIT_NAMES, GridFinding, Reading, StationPart
from pmud.estimation import Tone, report
from pmud.features.oscillation.analysis.noise import ELECTROMECHANICAL_HZ
from pmud.features.oscillation.monitor import HOLD_NS
from pmud.features.oscillation.settings import OscillationSettings

METRICS = {
    "tone_frequency_hertz": "Frequency of a circuit's greatest steady tone, below or above the nominal frequency.",
    "tone_rms_volts": "That tone's RMS value in a voltage.",
    "tone_rms_amperes": "That tone's RMS value in a current.",
    "tone_percent": "That tone's share of its phase's RMS value.",
}

# Without [pmu.oscillation], only a voltage's tone can warn, from this share up.
_LEAST_SHARE_UNASKED = 0.01
# A tone alarms at this many times the size that warns. If it grows, it alarms from this share of that size.
_ALARM_SIZE = 3
_GROWING_SIZE = 0.5
# It grows if it has risen at each of the last inspections, by this factor in all. They are half a second apart.
_GROWTH = 1.2
_INSPECTIONS = 9
_SAME_HZ = 2.0


class StationTones(StationPart):
    """One local PMU's tones."""

    def __init__(self, pmu: Pmu, settings: OscillationSettings | None) -> None:
        self._pmu = pmu
        self._settings = settings
        self._tones: list[Tone] = []
        self._earlier: deque[list[Tone]] = deque(maxlen=_INSPECTIONS - 1)
        self.alarm: Condition | None = None
        self._alarm_until_ns = 0

    def inspect(self, now_ns: MonotonicNs) -> None:
        self._earlier.append(self._tones)
        self._tones = self._pmu.phasors.pipeline.tones if self._pmu.is_up(now_ns) else []
        if now_ns >= self._alarm_until_ns:
            self.alarm = None
        found = [each for tone in self._tones if (each := self._judge(tone, now_ns))]
        alarm = max(found, key=is_alarm, default=None)
        if alarm and is_alarm(alarm) >= is_alarm(self.alarm):
            self.alarm = alarm
            self._alarm_until_ns = now_ns + HOLD_NS

    def _judge(self, tone: Tone, now_ns: MonotonicNs) -> Condition | None:
        """A tone that was seen only once may be a transient."""
        sizes = self._history(tone)
        if len(sizes) < 2 or tone.frequency_hz >= 2 * self._pmu.layout.nominal_hz:
            return None
        least = self._least_rms(tone, now_ns)
        is_growing = all(now > before for now, before in pairwise(sizes)) and sizes[0] > _GROWTH * sizes[-1]
        lasting = min(sizes[:2])
        if lasting > _ALARM_SIZE * least or (is_growing and tone.rms > _GROWING_SIZE * least):
            kind = ConditionKind.OSCILLATION_ALARM
        elif lasting > least:
            kind = ConditionKind.OSCILLATION_WARNING
        else:
            return None
        unit = self._pmu.layout.circuits[tone.circuit].unit
        course = "growing" if is_growing else "sustained"
        detail = (
            f"the grid oscillates: {tone.circuit} has a {course} tone of {tone.frequency_hz:.1f} Hz, "
            f"at {tone.rms:.4g} {unit} or {100 * tone.share:.2g} %; only the waveforms show it"
        )
        return Condition(kind, detail, self._pmu.name)

    def _history(self, tone: Tone) -> list[float]:
        """Its sizes for as long as it has been seen without a break, newest first."""
        sizes = [tone.rms]
        for tones in reversed(self._earlier):
            same = [
                each.rms
                for each in tones
                if each.circuit == tone.circuit and abs(each.frequency_hz - tone.frequency_hz) < _SAME_HZ
            ]
            if not same:
                break
            sizes.append(same[0])
        return sizes

    def _least_rms(self, tone: Tone, now_ns: MonotonicNs) -> float:
        """The size that warns. It is infinite for a dead circuit with no rating, whose tones are only pickup."""
        circuit = self._pmu.layout.circuits[tone.circuit]
        settings = self._settings
        latest = self._pmu.recent.latest(now_ns)
        is_live = latest is not None and not int(latest[circuit.main_row, report.FLAGS]) & report.DEAD
        whole = circuit.rated or (tone.rms / tone.share if is_live else math.inf)
        if circuit.kind == "current":
            return whole * settings.power_percent / 100 if settings else math.inf
        if not settings:
            return whole * _LEAST_SHARE_UNASKED
        # A tone swings the magnitude and the angle by its own share. The frequency's limit stands for an angle.
        return whole * min(settings.voltage_percent / 100, settings.frequency_mhz / 1e3 / ELECTROMECHANICAL_HZ)

    def conditions(self) -> Iterator[Condition]:
        if self.alarm:
            yield self.alarm

    def grid_findings(self) -> Iterator[GridFinding]:
        return map(grid_finding, self.conditions())

    def readings(self) -> Iterator[Reading]:
        layout = self._pmu.layout
        greatest = {
            (tone.circuit, "below" if tone.frequency_hz < layout.nominal_hz else "above"): tone
            for tone in reversed(self._tones)
        }
        for (circuit, side), tone in greatest.items():
            labels = {"circuit": circuit, "side": side}
            yield Reading("tone_frequency_hertz", labels, tone.frequency_hz)
            yield Reading(f"tone_rms_{UNIT_NAMES[layout.circuits[circuit].unit]}", labels, tone.rms)
            yield Reading("tone_percent", labels, 100 * tone.share)

    def panel(self) -> dict[str, object] | None:
        if not self._tones:
            return None
        circuits = self._pmu.layout.circuits
        return {"tones": [{**tone._asdict(), "unit": circuits[tone.circuit].unit} for tone in self._tones]}


def grid_finding(condition: Condition) -> GridFinding:
    """What the overview says of an oscillation's condition."""
    return GridFinding("critical" if is_alarm(condition) else "warning", "oscillation")


def is_alarm(condition: Condition | None) -> bool:
    """Whether this is the graver of the two conditions."""
    return condition is not None and condition.kind is ConditionKind.OSCILLATION_ALARM
