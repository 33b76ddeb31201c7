"""A circuit's active and reactive power in each window."""

import numpy as np

from pmud.base.samples import Floats
from pmud.features.quality.meter.spectrum import Complexes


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
