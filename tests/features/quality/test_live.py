"""A PMU's power quality, from its configuration and its packets to its events and its metrics."""

from dataclasses import replace

import numpy as np
import pytest

from pmud.features.quality.console import LiveQuality, QualityQuery, answer
from pmud.features.quality.live import QualityFeature
from pmud.features.quality.meter import batches
from pmud.features.quality.model import VoltageEvent
from pmud.features.quality.report.findings import Findings
from pmud.features.quality.report.report import as_text
from tests.support.daemon import pmu_table
from tests.support.substation import BLOCKS_PER_S, Substation, block, native_source
from tests.support.waves import EPOCH_S

BUS = [{"name": "BUS1", "channels": [0, 1, 2], "rated": 7200}]


class Metered:
    def __init__(self, folder, **settings):
        self._station = Substation(folder, [pmu_table(native_source(), circuit=BUS, power_quality=settings)])
        (self.quality,) = QualityFeature.parts(self._station.runtime.state).values()
        self._sent = 0

    def play(self, *levels):
        """Each level is a share of the rating, and its seconds."""
        for share, seconds in levels:
            self.send(lambda k, share=share: [block(k, magnitude=7200 * share)], seconds)
        self.quality.accept(self.quality.next_call(self._station.now_ns)())
        return self

    def finish(self):
        self.quality.close()
        return self.play()

    def send(self, arrivals, seconds):
        end = self._sent + round(seconds * BLOCKS_PER_S)
        self._station.play(end, arrivals, first=self._sent)
        self._sent = end
        return self

    def listed(self):
        return [
            each for each in self._station.runtime.state.journal.recent if each.kind == "quality" and each.is_listed
        ]

    @property
    def events(self):
        return [each.details_as(VoltageEvent) for each in self.quality.events.recent]

    def shown(self):
        """The events of the phases in the view of a daemon that has no archive."""
        live = LiveQuality(list(self.quality.latest.values()), [], self.quality.events.recent)
        query = QualityQuery("NORTH", None, None, EPOCH_S + self._station.now_s, ["NORTH"], live)
        found = [each for circuit in answer(None, query)["circuits"] for each in circuit["events"]]
        return [(each["kind"], each["goes_on"]) for each in found if not each["line_to_line"]]


@pytest.mark.parametrize(
    ("settings", "levels", "usual", "changed"),
    [
        ({"dip_percent": 80}, [(0.85, 0.3)], ["dip"], ["rapid_change"]),
        ({"swell_percent": 105}, [(1.07, 0.3)], ["rapid_change"], ["swell"]),
        ({"interruption_percent": 10}, [(0.08, 0.3)], ["dip"], ["interruption"]),
        ({"hysteresis_percent": 0.5}, [(0.8, 0.2), (0.91, 0.2), (0.8, 0.2)], ["dip"], ["dip", "dip"]),
        ({"rapid_change_percent": 1}, [(0.98, 0.3)], [], ["rapid_change"]),
    ],
)
def test_each_threshold_decides_what_is_an_event(tmp_path, settings, levels, usual, changed):
    for keys, kinds in (({}, usual), (settings, changed)):
        events = Metered(tmp_path, **keys).play((1, 2), *levels, (1, 2)).finish().events
        for line_to_line in (False, True):
            assert [each.kind for each in events if each.line_to_line == line_to_line] == kinds


@pytest.mark.parametrize(("share", "kind"), [(0.6, "dip"), (0, "interruption"), (1.2, "swell")])
def test_an_event_shows_while_it_goes_on_and_is_one_event_when_it_has_ended(tmp_path, share, kind):
    metered = Metered(tmp_path).play((1, 3), (share, 3))
    assert metered.shown() == [(kind, True)]
    assert metered.play((1, 3)).shown() == [(kind, False)]
    assert metered.events[0].duration_s == pytest.approx(3, abs=0.02)


def test_events_stay_when_the_adc_stops_and_none_is_said_to_go_on(tmp_path):
    metered = Metered(tmp_path).play((1, 2), (1.2, 0.3), (1, 2), (0.6, 3)).send(lambda k: [], 20)
    assert metered.shown() == [("dip", False), ("swell", False)]
    assert [(each.name, each.is_cut_off) for each in metered.listed()] == [("swell", False), ("dip", True)]


def test_a_dip_that_only_the_line_voltages_show_is_on_the_timeline(tmp_path):
    def closer(k):
        a, b, c = (healthy := block(k)).samples
        return [replace(healthy, samples=np.array([a, b - 0.06 * (b - c), c + 0.06 * (b - c)]))]

    metered = Metered(tmp_path).play((1, 3))
    metered.send(closer, 0.5)
    dips = [each.text for each in metered.play((1, 3)).listed() if each.name == "dip"]
    assert [each.partition(" for ")[0] for each in dips] == ["BUS1 BC at 88.0 %"]


def test_a_span_before_the_first_sample_has_no_aggregate(tmp_path):
    values = list(Metered(tmp_path).send(lambda k: [], 30).play((1, 5)).finish().quality.ten_minutes["BUS1"])

    def circuits(first_s, end_s):
        query = QualityQuery("NORTH", EPOCH_S + first_s, EPOCH_S + end_s, None, ["NORTH"], LiveQuality([], values))
        return answer(None, query)["circuits"]

    assert circuits(0, 20) == []
    assert circuits(31, 32)[0]["values"]["sampled"] == pytest.approx([EPOCH_S + 30, EPOCH_S + 35], abs=0.3)


def test_the_line_to_line_voltages_have_metrics_beside_the_phases(tmp_path):
    readings = list(Metered(tmp_path).play((1, 1), (0.5, 0.2), (1, 7)).quality.readings())
    assert [each.labels["signal"] for each in readings if each.name == "quality_thd_percent" and each.value < 1] == [
        *"ABC",
        *("AB", "BC", "CA"),
    ]
    dips = {each.name: each.value for each in readings if each.labels.get("kind") == "dip"}
    assert dips == {"quality_events_total": 1, "quality_line_events_total": 1}


@pytest.mark.parametrize("has_died", [False, True])
def test_samples_that_were_lost_with_the_worker_are_explained(tmp_path, monkeypatch, has_died):
    metered = Metered(tmp_path).play((1, 2))
    if has_died:  # a new process has no meters
        monkeypatch.setattr(batches, "_meters", {})
    values = list(metered.play((1, 2)).finish().quality.ten_minutes["BUS1"])
    assert ("worker process failed" in " ".join(as_text(Findings("BUS1", ten_minutes=values)))) == has_died
