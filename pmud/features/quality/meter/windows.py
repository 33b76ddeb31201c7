"""The values of a group of circuits in each window, in the columns that an interval sums."""

import math
from collections.abc import Sequence

import numpy as np

from pmud.base.samples import Floats
from pmud.features.quality.meter.intervals import COLUMNS, HARMONICS, INTERHARMONICS, POWERS, RMS, UNBALANCES
from pmud.features.quality.meter.power import active_and_reactive, star_voltages
from pmud.features.quality.meter.rows import Rows
from pmud.features.quality.meter.spectrum import Complexes, subgroups, window_bins
from pmud.features.quality.meter.unbalance import weighted_unbalances
from pmud.features.quality.model import LINE_PHASES, Measured


class WindowMeter:
    def __init__(self, members: Sequence[Measured], rows: Rows, nominal_hz: int) -> None:
        self._members = members
        self._rows = rows
        self._nominal_hz = nominal_hz
        self._angles = np.radians([each.angle_deg for each in rows.channels])
        self._delays_s = np.array([each.delay_s for each in rows.channels])
        self._corners_hz = np.array([each.highpass_hz for each in rows.channels])

    def measure(
        self, samples: Floats, starts: Floats, ends: Floats, durations_s: Floats, cycles: int, least_v: float
    ) -> Floats:
        """Windows x rows x columns. A voltage under `least_v` is interrupted, and has no unbalance."""
        rows = self._rows
        mean_squares, inputs = window_bins(samples, starts, ends, cycles, rows.inputs)
        bins = rows.expand(inputs.swapaxes(0, 1)).swapaxes(0, 1)
        phasors = self._corrected(bins[..., cycles], cycles / durations_s[:, None])
        # A correction of the angles changes the size of a difference of two channels.
        mean_squares = np.maximum(mean_squares + 2 * (np.abs(phasors) ** 2 - np.abs(bins[..., cycles]) ** 2), 0)
        bins[..., cycles] = phasors
        values = np.full((*mean_squares.shape, COLUMNS), np.nan)
        values[..., RMS] = mean_squares
        values[..., HARMONICS], values[..., INTERHARMONICS] = subgroups(
            bins, ends - starts, cycles, self._corners_hz / self._nominal_hz
        )
        lead = self._members[0]
        for own, member in zip(rows.of_circuits, self._members, strict=True):
            if len(member.phases) == 3:
                powers = np.nansum(values[:, own, HARMONICS.start : INTERHARMONICS.stop], axis=(1, 2))
                own_least_v = least_v if member.circuit.kind == "voltage" else None
                values[:, own.start, UNBALANCES] = weighted_unbalances(phasors[:, own], powers, own_least_v)
            if member.voltage and len(member.circuit.channels) == len(lead.phases):
                volts = bins[:, rows.of_circuits[0]]
                volts = star_voltages(volts) if lead.phases == LINE_PHASES else volts
                values[:, own.start, POWERS] = active_and_reactive(volts, bins[:, own], cycles)
        return values

    def _corrected(self, phasors: Complexes, hertz: Floats) -> Complexes:
        """The fundamentals, with each channel's errors of angle undone."""
        leads = self._angles + math.tau * hertz * self._delays_s - np.arctan(self._corners_hz / hertz)
        return self._rows.expand((phasors * np.exp(1j * leads)).T[self._rows.inputs]).T
