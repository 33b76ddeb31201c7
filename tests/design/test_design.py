import json

import numpy as np
import pytest

from pmud.base.errors import InputError
from pmud.base.files import read_toml
from pmud.design.solver import design
from pmud.design.spec import Spec
from pmud.estimation import load_bank
from pmud.estimation.bank import SHIPPED, shipped_names
from pmud.estimation.paper.adaptation import STEP_HZ, filter_table
from tests.support.daemon import pmud


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in SHIPPED.glob("*.toml")))
def test_the_coefficients_follow_from_the_specification(name):
    designed, shipped = design(read_toml(SHIPPED / f"{name}.toml", Spec)), load_bank(name)
    assert designed.tracking == shipped.tracking
    for made, kept in zip(designed.filters(), shipped.filters(), strict=True):
        assert np.linalg.norm(made - kept) < 1e-3 * np.linalg.norm(kept)


def test_every_bank_has_a_specification():
    assert shipped_names() == sorted(path.stem for path in SHIPPED.glob("*.toml"))


def test_the_paper_bank_meets_the_papers_constraints():
    bank = load_bank("paper")
    (h0, h1, h2), t = bank.filters(), bank.tap_times_s
    assert np.abs(bank.filters() @ np.exp(2j * np.pi * 60 * np.outer(t, range(1, 12)))).max() < 1e-7
    assert np.cumsum(h0).min() > -0.0251 and np.abs(np.cumsum(h0)[:17]).max() < 0.0574
    for share in np.linspace(-1, 1, 400):
        for filter_taps, parameter, shape, factor in (
            (h1, 2j * np.pi * 15 * share, t, 0.3),
            (h1, 4 * share, t, 0.3),
            (h2, 2j * np.pi * 16 * share, t**2 / 2, 0.9),
            (h2, 110 * share, t**2 / 2, 0.9),
        ):
            signal = np.exp(parameter * shape)
            assert abs(((filter_taps @ signal) / (h0 @ signal) / parameter).real - 1) <= factor


@pytest.mark.parametrize("frequency_hz", [43.0, 51.23, 60.0, 74.99])
def test_adapted_filters_null_the_harmonics_and_keep_their_gains(frequency_hz):
    bank = load_bank("p60")
    row, share = divmod((frequency_hz - 43) / STEP_HZ, 1)
    filters = np.tensordot(
        [1 - share, share], filter_table(bank).filters[int(row) : int(row) + 2, :3, : len(bank.tap_times_s)], 1
    )
    t = bank.tap_times_s
    leaks = np.abs(filters @ np.exp(2j * np.pi * frequency_hz * np.outer(t, range(1, 13)))).max(axis=1)
    assert (leaks < 3e-4 * np.linalg.norm(filters, axis=1)).all()
    assert [filters[0].sum(), filters[1] @ t, filters[2] @ t**2 / 2] == pytest.approx([1, 1, 1])


@pytest.mark.parametrize(
    ("addition", "named"),
    [
        ("[[stop_band]]\nfrom_hz = 5\ngains = [0.001, 1, 1]", "the phasor filter is infeasible: stop_band[1]"),
        ("[[stop_band]]\nfrom_hz = 10\ngains = [2, 0.1, 1e6]", "the first_derivative filter is infeasible"),
    ],
)
def test_an_infeasible_specification_names_the_filter_and_the_constraint(tmp_path, addition, named):
    spec = tmp_path / "mine.toml"
    spec.write_text((SHIPPED / "p60.toml").read_text() + addition)
    result = pmud("design", spec)
    assert result.returncode == 2 and named in result.stderr and "stop_band[1]" in result.stderr
    assert list(tmp_path.iterdir()) == [spec]


def test_a_designed_bank_can_be_loaded_and_a_later_version_is_refused(tmp_path):
    path = tmp_path / "mine.json"
    assert pmud("design", SHIPPED / "p50.toml", "-o", path).returncode == 0
    assert load_bank(path).nominal_hz == 50
    path.write_text(json.dumps({**json.loads(path.read_text()), "version": 4}))
    with pytest.raises(InputError, match="version 4"):
        load_bank(path)
