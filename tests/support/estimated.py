"""`pmud estimate`, run in this process."""

import csv
import io

import numpy as np
import pytest
from typer.testing import CliRunner

from pmud.base.errors import InputError
from pmud.cli import app
from tests.support.waves import true_phasors

HEADER = "time,circuit,signal,magnitude,angle_deg,frequency_hz,rocof_hz_s,damping_per_s,rocod_per_s2,valid"


class Estimated:
    """What `pmud estimate` prints."""

    def __init__(self, path, *options):
        result = CliRunner().invoke(app, ["estimate", str(path), *map(str, options)], catch_exceptions=False)
        assert result.exit_code == 0 and result.stdout.startswith(HEADER + "\n"), result.output
        self.text, self.remarks = result.stdout, result.stderr
        self.rows = list(csv.DictReader(io.StringIO(result.stdout)))
        self.circuits = list(dict.fromkeys(row["circuit"] for row in self.rows))

    def column(self, name, signal="pos", circuit=None):
        rows = [row for row in self.rows if (row["circuit"], row["signal"]) == (circuit or self.circuits[0], signal)]
        return np.array([float(row[name] or "nan") for row in rows])

    def assert_is(self, frequency_hz, nominal_hz, magnitude, origin_s=0, tolerance=2e-4):
        valid = self.column("valid") == 1
        truth = true_phasors(self.column("time") - origin_s, frequency_hz, nominal_hz, magnitude)
        assert valid.sum() >= 5
        for place, signal in enumerate(("A", "B", "C", "pos")):
            phasor = self.column("magnitude", signal) * np.exp(1j * np.radians(self.column("angle_deg", signal)))
            assert np.abs(phasor / truth[:, place] - 1)[valid].max() < tolerance


def refusal(path, *options):
    with pytest.raises(InputError) as caught:
        Estimated(path, *options)
    return str(caught.value)
