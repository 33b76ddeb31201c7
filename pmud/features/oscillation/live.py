"""The oscillation monitors of a running daemon, with their metrics and their panel."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import ClassVar

import numpy as np

from pmud.archive.record import Trigger
from pmud.base.conditions import Condition
from pmud.base.instants import MonotonicNs
from pmud.base.jobs import Job
from pmud.base.json_lists import numbers
from pmud.base.samples import NS
from pmud.config.device import DeviceSettings
from pmud.core.device.station import DeviceStation
from pmud.core.feature import Feature, StationJob
from pmud.core.pmu.pmu import Pmu
from pmud.core.station import UNIT_NAMES, GridFinding, Reading, Station
from pmud.features.oscillation import tones
from pmud.features.oscillation.analysis.bands import BANDS
from pmud.features.oscillation.monitor import INTERVAL_NS, LEAST_RATE, MonitorFindings, OscillationMonitor
from pmud.features.oscillation.settings import OscillationSettings
from pmud.features.oscillation.tones import StationTones, grid_finding, is_alarm

_LEAST_PAUSE_S = 0.1


class StationOscillations(StationJob):
    """One station's monitor. Each turn sends it to the worker process, and takes back a copy with new findings."""

    def __init__(
        self,
        feature: "OscillationFeature",
        station: Station,
        settings: OscillationSettings,
        tones: StationTones | None = None,
    ) -> None:
        """Only a local PMU has `tones`."""
        super().__init__(feature, station)
        self._settings = settings
        self._monitor = OscillationMonitor(station.name, station.layout, settings)
        self._tones = tones

    @property
    def _alarm(self) -> Condition | None:
        """The graver of the monitor's and the tones'."""
        alarms = self._tones and self._tones.alarm, self._monitor.findings.alarm
        return max(filter(None, alarms), key=is_alarm, default=None)

    def inspect(self, now_ns: MonotonicNs) -> None:
        if self._tones:
            before = self._alarm
            self._tones.inspect(now_ns)
            self._record_if_graver(before)

    def next_call(self, now_ns: MonotonicNs) -> Callable[[], OscillationMonitor]:
        return partial(self._monitor.analyse, self._monitor.collect(self._station.recent), now_ns)

    def accept(self, monitor: OscillationMonitor) -> None:
        before = self._alarm
        self._monitor = monitor
        self._record_if_graver(before)

    def _record_if_graver(self, before: Condition | None) -> None:
        """A warning triggers a record when it begins, and again if it becomes an alarm."""
        alarm = self._alarm
        if self._settings.record and alarm and (before is None or is_alarm(alarm) > is_alarm(before)):
            self._station.trigger(Trigger(self._station.recent.newest_ns, "oscillation", alarm.detail))

    def fail(self, error: Exception, now_ns: MonotonicNs) -> None:
        self._monitor.findings = MonitorFindings()
        super().fail(error, now_ns)

    def conditions(self) -> Iterator[Condition]:
        if alarm := self._alarm:
            yield alarm

    def grid_findings(self) -> Iterator[GridFinding]:
        return map(grid_finding, self.conditions())

    def readings(self) -> Iterator[Reading]:
        bands, dominant, _ = self._monitor.findings
        for watched, values in bands:
            name = f"oscillation_{watched.quantity}_rms_{UNIT_NAMES[watched.unit]}"
            for band, rms in zip(BANDS, values, strict=True):
                yield Reading(name, {"circuit": watched.circuit, "band": band.label}, rms)
        yield Reading("oscillation_mode_hertz", {}, dominant.oscillation.frequency_hz if dominant else math.nan)
        yield Reading("oscillation_damping_percent", {}, 100 * dominant.oscillation.damping if dominant else math.nan)
        yield Reading("oscillation_level", {}, 1 + is_alarm(self._alarm) if self._alarm else 0)
        if self._tones:
            yield from self._tones.readings()

    def panel(self) -> object:
        bands, dominant, alarm = self._monitor.findings
        tones_panel = self._tones.panel() if self._tones else None
        return {
            "bands": [f"{band.label} Hz" for band in BANDS],
            "rows": [
                {"name": f"{each.circuit} {each.quantity}", "unit": each.unit, "rms": numbers(np.array(values), 7)}
                for each, values in bands
            ],
            "mode": dominant and dominant.sentence,
            "alarm": alarm and alarm.kind.label,
            **(tones_panel or {}),
        }


class OscillationFeature(Feature[StationOscillations | StationTones]):
    """Runs the monitors one after another."""

    title = "oscillation monitor"
    metrics: ClassVar = {
        "oscillation_frequency_rms_hertz": "RMS of the frequency in a band.",
        "oscillation_voltage_rms_volts": "RMS of the voltage's magnitude in a band.",
        "oscillation_power_rms_watts": "RMS of the active power in a band.",
        "oscillation_mode_hertz": "Frequency of the dominant mode.",
        "oscillation_damping_percent": "Damping ratio of the dominant mode.",
        "oscillation_level": "0 when all is well, 1 for a warning, and 2 for an alarm.",
        **tones.METRICS,
    }

    def attach_pmu(self, pmu: Pmu, now_ns: MonotonicNs) -> StationOscillations | StationTones:
        """The frames never show a tone, so tones are watched even where the monitor is off."""
        settings = OscillationSettings.of(pmu.settings)
        own_tones = StationTones(pmu, settings)
        return StationOscillations(self, pmu, settings, own_tones) if settings else own_tones

    def attach_device_station(
        self, station: DeviceStation, settings: DeviceSettings, now_ns: MonotonicNs
    ) -> StationOscillations | None:
        own = OscillationSettings.of(settings)
        return StationOscillations(self, station, own) if own and station.source.rate >= LEAST_RATE else None

    def jobs(self) -> Iterable[Job]:
        return [part for part in self.parts(self.state).values() if isinstance(part, Job)]

    def pause_s(self, busy_s: float) -> float:
        return max(_LEAST_PAUSE_S, INTERVAL_NS / NS - busy_s)


FEATURE = OscillationFeature
