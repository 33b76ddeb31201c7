"""`pmud modes --source`, on a simulated network in which one generator's torque is forced."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pmud.features.oscillation.analysis.poles import Pole
from pmud.features.oscillation.report.branches import Branch, energy_flow, find_branches
from pmud.formats.columns import typed_columns
from pmud.formats.table.headings import Heading
from tests.support import swings
from tests.support.modes import modes, run, table

NAMES = ("ASH", "ELM HILL", "OAK", "YEW")
RATE = 10


def network(seed):
    """Four classical generators, each behind its reactance, on a ring of lossless lines. Gives the table's columns."""
    random = np.random.default_rng(seed)
    source, hz = seed % len(NAMES), random.uniform(0.4, 1.3)
    inertias, dampings = random.uniform(0.02, 0.08, 4), random.uniform(0.02, 0.05, 4)
    reactances, lines = random.uniform(0.2, 0.3, 4), np.roll(np.diag(1 / random.uniform(0.4, 1.2, 4)), 1, axis=1)
    lines += lines.T
    to_buses = np.linalg.solve(np.diag(lines.sum(axis=1) + 1 / reactances) - lines, np.diag(1 / reactances))

    def phasors(angles):
        inner = 1.05 * np.exp(1j * angles)
        volts = inner @ to_buses.T
        return volts, (inner - volts) / (1j * reactances)

    def power(angles):
        volts, amperes = phasors(angles)
        return (volts * amperes.conj()).real

    def slopes(time_s, state):
        torques = scheduled + 0.01 * np.sin(2 * np.pi * hz * time_s) * (np.arange(4) == source)
        return np.r_[state[4:], (torques - power(state[:4]) - dampings * state[4:]) / inertias]

    start, times_s = random.uniform(-0.3, 0.3, 4), swings.times(40, RATE)
    scheduled = power(start)
    states = solve_ivp(slopes, (-30, 40), np.r_[start, np.zeros(4)], t_eval=times_s, rtol=1e-7, atol=1e-9).y.T
    # The whole grid runs off its nominal frequency, so every angle wraps.
    volts, amperes = (each * np.exp(2j * np.pi * 0.04 * times_s)[:, None] for each in phasors(states[:, :4]))
    columns = {"time": times_s}
    for k, name in enumerate(NAMES):
        slip_hz = np.gradient(np.unwrap(np.angle(volts[:, k])), times_s, edge_order=2) / 2 / np.pi
        columns[f"{name} frequency_hz"] = 60 + slip_hz + random.normal(0, 2e-4, len(times_s))
        for channel, own in (("BUS V1", 1e5 * volts[:, k]), ("GEN I1", 1e3 * amperes[:, k])):
            own = own * (1 + random.normal(0, 1e-5, (len(own), 2)) @ [1, 1j])
            columns[f"{name} {channel} magnitude"] = np.abs(own)
            columns[f"{name} {channel} angle_deg"] = np.angle(own, deg=True)
    return columns, NAMES[source], hz


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_energy_leaves_the_forced_generator_and_enters_the_others(tmp_path, seed):
    columns, source, hz = network(seed)
    mode = modes(table(tmp_path, ",".join(columns), *columns.values()), "--source")[0]
    assert mode["frequency_hz"] == pytest.approx(hz, abs=0.003) and mode["kind"] == "sustained"
    first, *others = mode["flows"]
    assert first == {"station": source, "channel": "GEN I1", "share": 1}
    # The lines are lossless, so the other generators take up all of it.
    assert all(each["share"] < 0.01 for each in others)
    assert sum(each["share"] for each in others) == pytest.approx(-1, abs=0.03)


@pytest.mark.slow
def test_the_flows_are_listed_and_drawn(tmp_path):
    columns, source, _ = network(1)
    result = run(table(tmp_path, ",".join(columns), *columns.values()), "--source", "--plot", tmp_path / "a.svg")
    assert f"+1.00  {source} GEN I1" in result.stdout and "Energy flow at" in (tmp_path / "a.svg").read_text()


def test_the_flow_is_the_mean_of_both_products():
    turning = 2 * np.pi * 0.7
    times_s = swings.times(100)
    angle, level = 0.01 * np.sin(turning * times_s), 0.004 * np.sin(turning * times_s)
    power = 500 + 20 * np.cos(turning * times_s) + 1j * (100 - 15 * np.cos(turning * times_s))
    volts = 10 * np.exp(level + 1j * angle)
    amperes = (power / volts).conj()
    branch = Branch(np.abs(volts), np.angle(volts), np.abs(amperes), np.angle(amperes))
    flow = energy_flow(branch, swings.RATE, Pole("sustained", 0.7, 0, 0, 0, 1, 1))
    assert flow == pytest.approx(turning * (20 * 0.01 - 15 * 0.004) / 2, rel=0.01)


@pytest.mark.parametrize(
    "names",
    [
        "VA VB VC IA IB IC",
        "Va Vb Vc Ia Ib Ic",
        "va vb vc ia ib ic",
        "Uan Ubn Ucn I_a I_b I_c",
        "UL1 UL2 UL3 IL1 IL2 IL3",
    ],
)
def test_a_current_pairs_with_the_voltage_of_its_own_phase(names):
    headings = [f"PLANT {name} Valley {part}" for name in names.split() for part in ("magnitude", "angle_deg")]
    columns = typed_columns([Heading(each, "") for each in headings])
    places = [tuple(map(columns.index, each.columns)) for each in find_branches(columns)]
    assert places == [(0, 1, 6, 7), (2, 3, 8, 9), (4, 5, 10, 11)]
