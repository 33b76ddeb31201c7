"""Bus voltages from transient-stability simulations, as test signals. Their origin is in faults/README.md."""

from pathlib import Path

import numpy as np
from scipy.interpolate import make_interp_spline

from pmud.base.samples import Floats
from pmud.simulation.signals import Truth, balanced

_NOMINAL_HZ = 60


class Fault:
    """A simulated fault's bus voltage, as a waveform whose true values are known."""

    def __init__(self, name: str) -> None:
        table = np.loadtxt(Path(__file__).parent / "faults" / f"{name}.csv", delimiter=",", skiprows=1)
        # A switching instant has two rows, and nothing may be interpolated across them.
        pieces = np.split(table, np.flatnonzero(np.diff(table[:, 0]) == 0) + 1)
        self.switching_s = [float(piece[0, 0]) for piece in pieces[1:]]
        self.duration_s = float(table[-1, 0])
        self._splines = [make_interp_spline(piece[:, 0], piece[:, 1:], k=5) for piece in pieces]

    def truth(self, times_s: Floats) -> Truth:
        (magnitude, angle), first, second = (self._evaluate(times_s, order) for order in range(3))
        damping = -first[0] / magnitude
        frequency_hz = _NOMINAL_HZ + first[1] / (2 * np.pi)
        rocof_hz_s = second[1] / (2 * np.pi)
        return Truth(magnitude, angle, frequency_hz, rocof_hz_s, damping, damping**2 - second[0] / magnitude)

    def samples(self, times_s: Floats) -> Floats:
        magnitude, angle = self._evaluate(times_s, 0)
        return balanced(magnitude, 2 * np.pi * _NOMINAL_HZ * times_s + angle)

    def _evaluate(self, times_s: Floats, derivative: int) -> Floats:
        pieces = np.searchsorted(self.switching_s, times_s, side="right")
        values = np.empty((len(times_s), 2))
        for index, spline in enumerate(self._splines):
            values[pieces == index] = spline(times_s[pieces == index], derivative)
        return values.T
