import json
import logging
import re
import socket
import subprocess
import urllib.parse

import numpy as np
import pytest
import yaml

from pmud.base.conditions import ConditionKind, Severity
from pmud.features.quality.live import QualityFeature
from pmud.features.quality.meter.batches import MeterReply
from pmud.features.quality.model import Results
from pmud.web import metrics
from tests.support.browser import console, expect, is_painted
from tests.support.daemon import http_get, pmu_table, wait_for
from tests.support.devices import LiveDevice
from tests.support.needs import ROOT, program
from tests.support.ports import free_port
from tests.support.quality import ten_minutes
from tests.support.substation import Substation, block, native_source

RULES = ROOT / "deploy/prometheus"
NAME = "<img src=x onerror=alert(1)>"


def sampled(station):
    return {
        (name, labels.get("signal")): value
        for name, labels, value in metrics.samples(station.runtime.state, lambda: station.now_ns)
    }


def test_a_short_sag_stays_in_the_extremes_for_thirty_seconds(tmp_path):
    def arrivals(index):
        return [block(index, magnitude=5000 if 60 <= index < 72 else 7200)]

    for seconds, least in ((20, 5000), (32, 7200)):
        values = sampled(Substation(tmp_path).play(120 * seconds, arrivals))
        assert values["voltage_min_volts", "pos"] == pytest.approx(least, rel=0.02)
        assert values["voltage_volts", "pos"] == pytest.approx(7200, rel=1e-4)


def test_a_silent_adc_shows_no_stale_value_and_gives_its_reason(tmp_path):
    station = Substation(tmp_path).play(240, lambda index: [block(index)] * (index < 60))
    values = sampled(station)
    assert (
        np.isnan(values["frequency_hertz", None]) and not values["source_up", None] and not values["clock_locked", None]
    )
    assert "NORTH: no usable samples from native on udp" in station.conditions["no_samples"]
    assert Substation(tmp_path).play(60).conditions == {}


def test_the_source_is_up_between_frames_that_are_a_second_apart(tmp_path):
    station = Substation(tmp_path, rate=1)
    for count in range(150, 400, 15):
        values = sampled(station.play(count, first=round(station.now_s * 120)))
        assert values["source_up", None] and values["frequency_hertz", None] == pytest.approx(60.7, abs=1e-3)


def test_frames_that_keep_breaking_off_are_invalid_whatever_the_last_one_was(tmp_path):
    station = Substation(tmp_path).play(470, lambda n: [block(n)] * (n % 60 != 20))
    assert station.good()[-1] and set(station.conditions) == {"frames_invalid", "packets_lost"}
    assert set(Substation(tmp_path).play(470, lambda n: [block(n)] * (n != 400)).conditions) == {"packets_lost"}


def test_a_condition_shows_alike_in_the_log_and_the_metrics_and_its_end_is_logged(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    station = Substation(tmp_path).play(360, lambda n: [])
    held = [
        labels
        for name, labels, _ in metrics.samples(station.runtime.state, lambda: station.now_ns)
        if name == "condition"
    ]
    assert held == [{"condition": "no_samples", "severity": "critical", "station": "NORTH", "stream": ""}]
    assert caplog.text.count(station.conditions["no_samples"]) == 1
    assert not station.play(480, first=360).conditions and "NORTH: no_samples has ended" in caplog.text


def test_frames_that_cannot_be_made_are_a_condition_and_do_not_restart_the_pmu(tmp_path):
    station = Substation(tmp_path).play(60)
    station.send_data = lambda raw: 1 / 0
    assert set(station.play(400, first=60).conditions) == {"frames_stopped", "internal_error"}
    assert station.pmus[0].counters.restarts == 0


def test_flicker_is_a_metric_only_while_it_is_fresh_and_not_flagged(tmp_path):
    station = Substation(tmp_path, [pmu_table(native_source(), power_quality={})]).play(12)
    (meter,) = QualityFeature.parts(station.runtime.state).values()

    def flicker(values):
        meter.accept(MeterReply(Results(values[-1:], values, [], []), []))
        return [sampled(station)[f"quality_flicker_{key}", "A"] for key in ("pst", "plt")]

    assert flicker([ten_minutes(k, pst=2 * (k == 11)) for k in range(12)]) == pytest.approx([2, (8 / 12) ** (1 / 3)])
    assert np.isnan(flicker([ten_minutes(12, flagged=True)])).tolist() == [True, False]
    assert flicker([ten_minutes(13)])[0] == 0.4
    meter.inspect(station.now_ns + 10**10)
    assert np.isnan(flicker([])).all()


def test_every_metric_is_in_the_manual():
    manual = (ROOT / "docs/monitoring.md").read_text()
    assert [name for name in metrics.METRICS if f"`{name}`" not in manual] == []
    parts = re.split(r"\| Critical \||\| Warning \||\| Notice \||## Metrics", manual)[1:]
    sections = dict(zip(("critical", "warning", "notice"), parts, strict=False))
    assert [kind for kind in ConditionKind if f"`{kind.label}`" not in sections[kind.severity]] == []


def test_every_condition_but_a_notice_raises_exactly_one_alert():
    text = (RULES / "alerts.yml").read_text()
    rules = {rule["alert"]: rule for rule in yaml.safe_load(text)["groups"][0]["rules"]}
    with_their_own = "|".join(re.findall(r'condition!~"(.*?)"', rules["PmudCondition"]["expr"])).split("|")
    assert sorted(with_their_own) == sorted(
        rule["labels"].get("condition") for rule in rules.values() if "condition" in rule.get("labels", {})
    )
    assert set(with_their_own) < {kind.label for kind in ConditionKind if kind.severity is not Severity.NOTICE}


def test_every_alert_has_a_passing_case_and_an_action():
    rules = yaml.safe_load((RULES / "alerts.yml").read_text())["groups"][0]["rules"]
    cases = [
        case
        for test in yaml.safe_load((RULES / "alerts.test.yml").read_text())["tests"]
        for case in test["alert_rule_test"]
    ]
    assert {rule["alert"] for rule in rules} == {case["alertname"] for case in cases if case.get("exp_alerts")}
    assert all(rule["annotations"]["action"] for rule in rules)
    assert set(re.findall(r"\bpmud_(\w+)", " ".join(rule["expr"] for rule in rules))) <= set(metrics.METRICS)
    subprocess.run([program("promtool"), "test", "rules", RULES / "alerts.test.yml"], check=True)
    subprocess.run([program("promtool"), "check", "config", RULES / "prometheus.yml"], check=True)


@pytest.mark.slow
def test_promtool_accepts_the_metrics_and_every_panel_has_data(daemon, processes, tmp_path):
    circuits = [
        {"name": 'BUS "1"\\', "channels": [0, 1, 2], "rated": 7200},
        {"name": "I", "kind": "current", "channels": [0, 1, 2], "voltage": 'BUS "1"\\'},
    ]
    daemon.archiving([{"url": f"http://127.0.0.1:{free_port()}/write?db=nothing_listens"}])
    daemon.tables["device"] = [LiveDevice(processes.stack).table()]
    silent = pmu_table(daemon.udp_source(listen=f"127.0.0.1:{free_port()}"), "NO CLOCK", 2)
    daemon.start([pmu_table(daemon.udp_source(), circuit=circuits, oscillation={}, power_quality={}), silent])
    assert daemon.get("/healthz")[0] == 200 and daemon.get("/readyz")[0] == 503
    processes.simulate("--udp", daemon.adc, "--swing-hz", 2, "--event-at", 0, "--swing-for", 200)
    wait_for(lambda: daemon.metric("source_up", station="NORTH"))
    subprocess.run([program("promtool"), "check", "metrics"], input=daemon.get("/metrics")[1], text=True, check=True)

    job = {
        "job_name": "pmud",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{daemon.http_port}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump({"scrape_configs": [job]}))
    address = f"127.0.0.1:{free_port()}"
    processes.start(
        [
            program("prometheus"),
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={address}",
        ],
        cwd=tmp_path,
    )

    def has_data(query):
        query = query.replace("$station", ".*").replace("$__rate_interval", "1m")
        status, body = http_get(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}")
        values = [each["value"][1] for each in json.loads(body)["data"]["result"]] if status == 200 else []
        assert "+Inf" not in values, query
        # Flicker takes ten minutes to have a value, so only its series can be seen here.
        return any(value != "NaN" or "flicker" in query for value in values)

    panels = json.loads((ROOT / "deploy/grafana/pmud.json").read_text())["panels"]
    assert len({panel["title"] for panel in panels}) == len({panel["id"] for panel in panels}) == len(panels)
    for query in [target["expr"] for panel in panels if panel["type"] != "row" for target in panel["targets"]]:
        wait_for(lambda query=query: has_data(query), query)


@pytest.mark.slow
def test_a_miswired_station_on_a_phone(daemon, processes):
    circuits = [{"name": NAME, "channels": [0, 2, 1]}, {"name": "CT", "kind": "current", "channels": [3, 4, 5]}]
    reversed_ct = [{"index": index, "gain": -1} for index in (3, 4, 5)]
    silent = [pmu_table(native_source(free_port()), f"S{number}", number) for number in range(2, 21)]
    pmus = [pmu_table(station=NAME, circuit=circuits, channel=reversed_ct), *silent]
    pdc = daemon.start(pmus, [daemon.stream(pmus=[NAME]), daemon.stream(listen=f"127.0.0.1:{free_port()}")]).pdc(5, 2)
    stalled_browser = processes.stack.enter_context(socket.create_connection(("127.0.0.1", daemon.http_port)))
    stalled_browser.sendall(b"GET /status.json HTTP/1.1\r\nHost: localhost\r\n\r\n" * 20)
    with console(daemon.http_port, "?view=station") as page:
        expect(page.locator(".conditions:visible")).to_contain_text(f"check the wiring of {NAME}: reversed rotation")
        expect(page.locator("h1")).to_have_text(NAME)
        expect(page.locator(".numbers", has_text="Angle").last).to_contain_text(re.compile(r"A40\d\.\d+ A160\.0°"))
        expect(page.locator(".conditions:visible")).not_to_contain_text("No samples")
        expect(page.locator("#quality")).to_contain_text(re.compile(r"Frame time20\d\d-.*\.\d{3} UTC"))
        expect(page.locator("#clients")).to_contain_text("data on")
        expect(page.locator("#quality")).to_contain_text("good")
        assert [is_painted(canvas) for canvas in page.locator("canvas").all()] == [True] * 7
        assert page.locator("img").count() == 0
        assert daemon.metric("wiring_fault", fault="reversed_rotation") == 1
        pdc.good(60)
        pdc.assert_unbroken()
        daemon.process.kill()
        expect(page.get_by_role("alert")).to_contain_text("pmud does not answer")
