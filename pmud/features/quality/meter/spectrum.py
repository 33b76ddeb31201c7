"""The RMS values and the spectrum of windows of 10 or 12 cycles, which need not be whole numbers of samples.

Resampling would cost the high harmonics some of their size. So the spectrum is taken from the samples as they are,
by the chirp z-transform. A window's edges are smoothed over a few samples. That keeps the rectangle's zeros at all
other bins, keeps its far side lobes from folding back, and still lets neighbouring windows add up to one.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import ndtr

from pmud.base.samples import Floats
from pmud.features.quality.model import ORDERS

# The standard deviation of an edge, and how far it reaches, in samples.
_EDGE = 1.0
EDGE_REACH = 5

Complexes = NDArray[np.complex128]


def window_bins(
    samples: Floats, starts: Floats, ends: Floats, cycles: int, inputs: list[int]
) -> tuple[Floats, Complexes]:
    """Windows x rows of mean squares, and windows x `inputs` x bins. They are NaN where a sample is missing.

    Each bin still has its chirp's angle, which is the same in every row. It is zero where the rate cannot carry it.
    """
    lengths = ends - starts
    firsts = np.maximum(np.floor(starts).astype(int) - EDGE_REACH, 0)
    count = int(np.ceil(ends - firsts).max()) + EDGE_REACH + 1
    bins = min(cycles * ORDERS + 2, int(lengths.max()) // 2 + 1)
    size = fft.next_fast_len(count + bins - 1)
    weighted = np.zeros((len(starts), len(samples), count))
    mean_squares = np.zeros((len(starts), len(samples)))
    for k, (first, start, end) in enumerate(zip(firsts.tolist(), starts.tolist(), ends.tolist(), strict=True)):
        own = samples[:, first : int(end) + EDGE_REACH + 1]
        weights = np.ones(own.shape[1])
        edge = np.arange(2 * EDGE_REACH + 2)
        weights[edge] = ndtr((first + edge - start) / _EDGE)
        weights[-1 - edge] = ndtr((end - (first + len(weights) - 1 - edge)) / _EDGE)
        np.multiply(own, weights / lengths[k], out=weighted[k, :, : len(weights)])
        mean_squares[k] = np.einsum("ij,ij->i", weighted[k, :, : len(weights)], own)
    angles = np.arange(max(count, bins)) ** 2 * (np.pi / lengths[:, None])
    chirps = np.empty(angles.shape, complex)
    chirps.real = np.cos(angles)
    chirps.imag = np.sin(angles)
    kernel = np.zeros((len(starts), size), complex)
    kernel[:, :bins] = chirps[:, :bins]
    kernel[:, size - count + 1 :] = chirps[:, count - 1 : 0 : -1]
    if len(inputs) < len(samples):
        weighted = weighted[:, inputs]
    transform = fft.fft(weighted * chirps[:, None, :count].conj(), size, overwrite_x=True)
    transform *= fft.fft(kernel, overwrite_x=True)[:, None]
    is_carried = np.arange(bins) < lengths[:, None] / 2
    return mean_squares, fft.ifft(transform, overwrite_x=True)[..., :bins] * is_carried[:, None]


def subgroups(bins: Complexes, lengths: Floats, cycles: int, corners: Floats) -> tuple[Floats, Floats]:
    """Windows x rows x orders: the squares of the harmonics, and of the interharmonics below them.

    They are NaN where the rate cannot carry them. `corners` has each row's high-pass, as a share of the fundamental.
    """
    squares = np.full((*bins.shape[:2], cycles * ORDERS + 2), np.nan)
    squares[..., : bins.shape[2]] = 2 * (bins.real**2 + bins.imag**2)
    places = np.arange(squares.shape[2])
    if corners.any():
        squares *= (1 + (corners[:, None] * cycles / np.maximum(places, 1)) ** 2) / (1 + corners[:, None] ** 2)
    squares = np.where((places < lengths[:, None] / 2)[:, None], squares, np.nan)
    # Each row has the bins from just above one harmonic's subgroup to the end of the next one's.
    by_order = squares[..., 2:].reshape(*bins.shape[:2], ORDERS, cycles)
    return by_order[..., -3:].sum(axis=-1), by_order[..., :-3].sum(axis=-1)
