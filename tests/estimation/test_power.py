import cmath
import math
from dataclasses import replace

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.config.plan import load_plan
from pmud.web import metrics, status
from tests.support.daemon import pmu_table, write_config
from tests.support.substation import BLOCK, FREQUENCY_HZ, RATE_HZ, Substation, block, native_source

TURN = cmath.exp(2j * math.pi / 3)
# A positive sequence with 3 % of negative, on a resistor, a motor and a capacitor to neutral.
VOLTS = 7200 * np.array([1, TURN**2, TURN]) + 216j * np.array([1, TURN, TURN**2])
OHMS = np.array([20, 30 + 15j, -80j])
BUS = {"name": "BUS1", "channels": [0, 1, 2]}
LINE = {"name": "LINE1", "kind": "current", "channels": [3, 4, 5], "voltage": "BUS1"}


def measure(folder, inputs, circuits, clipped=0, **keys):
    def arrivals(n):
        times_s = (n * BLOCK + np.arange(BLOCK)) / RATE_HZ
        samples = math.sqrt(2) * np.outer(inputs, np.exp(2j * np.pi * FREQUENCY_HZ * times_s)).real
        return [replace(block(n), samples=np.ascontiguousarray(samples), clipped=clipped)]

    keys = {"analogs": ["active_power", "LINE1.reactive_power", "damping"], **keys}
    return Substation(folder, [pmu_table(native_source(), circuit=circuits)], **keys).play(60, arrivals)


def analogs(station):
    names = [each.name for each in station.stream.plan.config.pmus[0].analogs]
    return dict(zip(names, station.frames[-1].pmus[0].analogs, strict=True))


@pytest.mark.parametrize("direction", [1, -1])
def test_an_unbalanced_load_in_the_frame_the_metrics_and_the_page(tmp_path, direction):
    wanted = ["NORTH.LINE1.active_power", "reactive_power", "unbalance"]
    station = measure(tmp_path, [*VOLTS, *(direction * VOLTS / OHMS)], [BUS, LINE], analogs=wanted)
    squares = np.abs(VOLTS / OHMS) ** 2
    truth = [direction * squares @ OHMS.real, direction * squares @ OHMS.imag, 3]
    assert analogs(station) == pytest.approx(
        dict(zip(["LINE1 P", "LINE1 Q", "BUS1 UNBAL"], truth, strict=True)), rel=1e-3
    )
    sampled = {name: value for name, _, value in metrics.samples(station.runtime.state, lambda: station.now_ns)}
    names = ("active_power_watts", "reactive_power_vars", "voltage_unbalance_percent")
    assert [sampled[name] for name in names] == pytest.approx(truth, rel=1e-3)
    bus, line = status.snapshot(station.runtime.state, None, [], station.now_ns)["pmu"]["circuits"]
    assert [each["value"] for each in line["derived"] + bus["derived"]] == pytest.approx(truth, rel=1e-3)


def test_one_phase_and_a_delta_load_on_line_voltages(tmp_path):
    one = measure(tmp_path, [230, 230 / (4 + 3j)], [{**BUS, "channels": [0]}, {**LINE, "channels": [1]}])
    assert (analogs(one)["LINE1 P"], analogs(one)["LINE1 Q"]) == pytest.approx((46**2 * 4, 46**2 * 3), rel=1e-3)
    between = VOLTS - np.roll(VOLTS, -1)
    amperes = between / OHMS - np.roll(between / OHMS, 1)
    circuits = [{**BUS, "channels": [0, 1], "wiring": "line-to-line"}, {**LINE, "channels": [2, 3, 4]}]
    delta, squares = analogs(measure(tmp_path, [*between[:2], *amperes], circuits)), np.abs(between / OHMS) ** 2
    assert (delta["LINE1 P"], delta["LINE1 Q"]) == pytest.approx((squares @ OHMS.real, squares @ OHMS.imag), rel=1e-3)


def test_power_from_a_clipped_current_is_not_good_and_an_open_line_carries_none(tmp_path):
    clipped = measure(tmp_path, [*VOLTS, *(VOLTS / OHMS)], [BUS, LINE], clipped=1 << 4, phasors=["BUS1.pos"])
    assert not clipped.good()[-1] and math.isnan(analogs(clipped)["LINE1 P"])
    idle = measure(tmp_path, [*VOLTS, 0, 0, 0], [BUS, LINE])
    assert idle.good()[-1] and analogs(idle)["LINE1 P"] == 0
    assert math.isnan(analogs(measure(tmp_path, [0] * 6, [BUS, LINE], analogs=["unbalance"]))["BUS1 UNBAL"])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"voltage": "BUS"}, "no voltage circuit 'BUS'; did you mean 'BUS1'?"),
        ({"kind": "voltage"}, "only a circuit with kind"),
        ({"channels": [3]}, "one has three phases and the other one"),
        ({"voltage": None}, "'active_power' names nothing"),
    ],
)
def test_a_voltage_that_cannot_give_power_is_refused(tmp_path, line, message):
    pmus, streams = [pmu_table(circuit=[BUS, LINE | line])], [{"idcode": 1, "analogs": ["active_power"]}]
    with pytest.raises(InputError) as caught:
        load_plan(write_config(tmp_path / "a.toml", pmu=pmus, stream=streams))
    assert message in str(caught.value)
