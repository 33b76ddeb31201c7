"""The recorders of a running daemon, and their metrics."""

from functools import partial
from typing import ClassVar

from pmud.archive.record import DisturbanceRecord
from pmud.base.instants import MonotonicNs
from pmud.core.feature import Feature
from pmud.core.log import log
from pmud.core.pmu.pmu import Pmu
from pmud.features.recorder.recorder import Recorder
from pmud.features.recorder.settings import RecorderSettings


class RecorderFeature(Feature[Recorder]):
    """Gives the PMUs their recorders, and the records to the archive."""

    title = "recorder"
    metrics: ClassVar = {
        "records_total": "Waveform records made.",
        "triggers_skipped_total": "Triggers that came too often, or too late, to be recorded.",
    }

    def attach_pmu(self, pmu: Pmu, now_ns: MonotonicNs) -> Recorder | None:
        if not (settings := RecorderSettings.of(pmu.settings)):
            return None
        recorder = Recorder(pmu, settings, self._keep, partial(self.state.trigger, source=pmu), now_ns)
        # It goes first, so that it already has the samples of a report that triggers it.
        pmu.consumers.insert(0, recorder)
        return recorder

    def _keep(self, record: DisturbanceRecord) -> None:
        if self.state.archive:
            say = partial(log.info, "%s: recorded a waveform: %s", record.station, record.triggers[0].detail)
            self.state.archive.add_record(record, on_written=say)


FEATURE = RecorderFeature
