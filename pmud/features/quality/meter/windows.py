"""The values of a group of circuits in each window, in the columns that an interval sums."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmud.base.samples import Floats
from pmud.features.quality.meter.intervals import COLUMNS, HARMONICS, INTERHARMONICS, POWERS, RMS, UNBALANCES
from pmud.features.quality.meter.rows import MeterRows
from pmud.features.quality.meter.spectrum import Complexes, subgroups, window_bins
from pmud.features.quality.model import LINE_PHASES, Measured


class WindowMeter:
    """Measures the windows of one group of circuits."""

    def __init__(self, members: Sequence[Measured], rows: MeterRows, nominal_hz: int) -> None:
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


def star_voltages(lines: Complexes) -> Complexes:
    """Phases A, B and C without their zero sequence, from AB, BC and CA along the second axis."""
    return (lines - np.roll(lines, 1, axis=1)) / 3


def active_and_reactive(volts: Complexes, amperes: Complexes, fundamental: int) -> Floats:
    """Windows x 4, from windows x phases x bins: the two powers, and then the size of each where it is negative.

    The active power has every bin, and the reactive the fundamental's.
    """
    powers = 2 * (volts * amperes.conj()).sum(axis=1)
    signed = np.stack([powers.real.sum(axis=1), powers[:, fundamental].imag], axis=1)
    return np.hstack([signed, np.maximum(-signed, 0)])


# The positive, negative and zero sequence of three phasors.
_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer(np.arange(3), [1, -1, 0]))
# With less than this share of its power in the fundamental, a circuit carries only noise.
_LEAST_SHARE = 0.2


def weighted_unbalances(phasors: NDArray[np.complex128], powers: Floats, least_v: float | None) -> Floats:
    """For each window: the two squared ratios, whether the rotation is reversed, and 1, all times its weight.

    `powers` has the squared RMS values of the three phases together, without their offsets. `least_v` is None for a
    current. A voltage's windows count alike, as the standard asks, unless it is interrupted. A current's count by its
    square, or the ratio of two tiny currents in an idle moment would outweigh all the rest.
    """
    positive, negative, zero = 2 * np.abs(phasors @ _SEQUENCES / 3).T ** 2
    larger = np.maximum(positive, negative)
    smaller = np.minimum(positive, negative)
    is_live = (3 * (positive + negative + zero) > _LEAST_SHARE * powers) & (larger > (least_v or 0) ** 2)
    weights = np.where(is_live, larger if least_v is None else 1, 0)
    base = np.where(is_live, larger, 1)
    return np.asarray(np.stack([smaller / base, zero / base, negative > positive, is_live], axis=1) * weights[:, None])
