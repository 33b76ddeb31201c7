"""`pmud modes`, run in this process on small tables."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

from pmud.cli import app
from tests.support import swings

TIMES_S = swings.times(60)


def run(path, *options):
    result = CliRunner().invoke(app, ["modes", str(path), *map(str, options)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def modes(path, *options):
    return json.loads(run(path, "--json", *options).stdout)["modes"]


def table(folder, header, *columns, delimiter=","):
    cells = [
        [each if isinstance(each, str) else "" if math.isnan(each) else f"{each:.12g}" for each in own]
        for own in columns
    ]
    rows = [header, *map(delimiter.join, zip(*cells, strict=True))]
    (folder / "a.csv").write_text("\n".join(rows) + "\n")
    return folder / "a.csv"


def assert_one(found, frequency_hz, damping_percent, kind):
    assert len(found) == 1, [list(each.values())[:6] for each in found]
    (mode,) = found
    assert mode["frequency_hz"] == pytest.approx(frequency_hz, abs=0.003) and mode["kind"] == kind
    assert mode["damping_percent"] == pytest.approx(damping_percent, abs=0.5)
    return mode


def noisy(values, seed=0):
    return values + swings.walk(np.random.default_rng(seed), len(values))
