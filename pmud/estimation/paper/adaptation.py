"""Filter adaptation, solved ahead of time over the whole frequency range.

The adapted filter is the prototype's orthogonal projection onto G h = c, where the rows of G put zeros
at the harmonics of the present frequency:  h = h~ + pinv(G) (c - G h~).
"""

from dataclasses import dataclass

import numpy as np

from pmud.base.samples import Floats, Struct
from pmud.estimation.bank import Bank
from pmud.estimation.paper.image import IMAGE, solve_image
from pmud.estimation.paper.lanes import padded_zeros

# Interpolating between rows this close leaves a gain of 1e-5 at the highest harmonic.
STEP_HZ = 0.05

CONSTANTS = np.dtype(
    [
        # The noise of the second-derivative and slope filters, over their noise at the nominal frequency.
        *((name, "f8") for name in ("second_noise", "slope_noise")),
        # What the phasor filter makes of t^2 / 2, and the first-derivative filter of t^3 / 6.
        *((name, "f8") for name in ("moment_2", "moment_3")),
        ("image", IMAGE),
    ]
)
SLOPE_FILTER = 3


@dataclass(frozen=True)
class FilterTable:
    """Row r is made for the bank's lowest frequency plus r * STEP_HZ. A fixed bank has two equal rows."""

    filters: Floats
    """Rows x (phasor, first derivative, second derivative, offset's slope) x taps, with padding."""
    constants: Struct


_KEPT_TABLES = 16
_TABLES: dict[Bank, FilterTable] = {}  # the most recently used is last


def filter_table(bank: Bank) -> FilterTable:
    """A bank's adapted filters. The last few tables are kept."""
    return _keep(bank, _TABLES.get(bank) or _solve(bank))


def keep_filter_table(bank: Bank, table: FilterTable) -> None:
    """Take a table that another process has solved. It is copied, since its rows must begin on cache lines."""
    if bank not in _TABLES:
        filters = padded_zeros(*table.filters.shape)
        filters[:] = table.filters
        table = FilterTable(filters, table.constants.copy())
    _keep(bank, _TABLES.get(bank) or table)


def _keep(bank: Bank, table: FilterTable) -> FilterTable:
    _TABLES.pop(bank, None)
    _TABLES[bank] = table
    for oldest in list(_TABLES)[:-_KEPT_TABLES]:
        _TABLES.pop(oldest, None)
    return table


def _solve(bank: Bank) -> FilterTable:
    times_s = bank.tap_times_s
    prototypes = bank.filters()
    if bank.tracking.adapt_filters:
        lowest_hz, highest_hz = bank.frequency_range_hz
        frequencies_hz = np.arange(lowest_hz, highest_hz + 2 * STEP_HZ, STEP_HZ)
    else:
        frequencies_hz = np.full(2, float(bank.nominal_hz))
    padded = padded_zeros(len(frequencies_hz), 4, len(times_s))
    filters = padded[..., : len(times_s)]
    constants = np.zeros(len(frequencies_hz), CONSTANTS)
    leaks = np.zeros((2, 3, len(frequencies_hz)))
    filters[:, :3] = prototypes
    if bank.tracking.adapt_filters:
        # In pieces, so that start-up does not set the process's peak memory.
        for start in range(0, len(frequencies_hz), 64):
            rows = slice(start, start + 64)
            _adapt(bank, 2 * np.pi * np.outer(frequencies_hz[rows], times_s), filters[rows], leaks[..., rows])
    solve_image(leaks[0], leaks[1], filters[:, 1] @ times_s, filters[:, 2] @ (times_s**2 / 2), constants["image"])
    constants["moment_2"] = filters[:, 0] @ (times_s**2 / 2)
    constants["moment_3"] = filters[:, 1] @ (times_s**3 / 6)
    for name, index in (("second_noise", 2), ("slope_noise", SLOPE_FILTER)):
        noise = np.linalg.norm(filters[:, index], axis=1) + 1e-300
        constants[name] = noise / np.interp(bank.nominal_hz, frequencies_hz, noise)
    return FilterTable(padded, constants)


def _adapt(bank: Bank, phases: Floats, filters: Floats, leaks: Floats) -> None:
    times_s = bank.tap_times_s
    scaled = times_s / times_s[-1]
    harmonics = np.arange(1, bank.harmonics + 1)[:, None] * phases[:, None, :]
    cosines = np.cos(harmonics)
    sines = np.sin(harmonics)
    kept_moments: tuple[list[Floats], ...]
    if bank.tracking.hold_gains:
        kept_moments = ([scaled**0], [scaled], [scaled**0, scaled**2])
    else:
        kept_moments = ([scaled**0], [], [scaled**0])
    for order, zeros in enumerate((cosines, sines, cosines)):
        prototype = filters[0, order].copy()
        moments = np.reshape(kept_moments[order], (-1, len(scaled)))
        rows = np.concatenate([zeros, np.broadcast_to(moments, (len(zeros), *moments.shape))], axis=1)
        change = -rows @ prototype
        change[:, bank.harmonics :] = 0
        filters[:, order] = prototype + _least_norm(rows, change)

    # Each product with the image is purely real or purely imaginary, by symmetry; the sum picks it out.
    image = np.cos(2 * phases) - np.sin(2 * phases)
    leaks[:] = [np.einsum("rft,rt->fr", filters[:, :3], image * term) for term in (times_s, times_s**2 / 2)]

    if bank.tracking.offset_slope_per_s:
        # Reads the slope of a line, blind to the harmonics and to the fundamental's second-order motion.
        blind = [scaled * cosines[:, 0], scaled**2 * sines[:, 0], np.broadcast_to(scaled, phases.shape)]
        rows = np.concatenate([sines, np.stack(blind, axis=1)], axis=1)
        wanted = np.zeros(rows.shape[:2])
        wanted[:, -1] = 1 / times_s[-1]
        filters[:, SLOPE_FILTER] = _least_norm(rows, wanted)


def _least_norm(rows: Floats, wanted: Floats) -> Floats:
    gram = rows @ rows.transpose(0, 2, 1)
    # Harmonics past half the grid's rate can fold onto one another, which makes rows equal.
    weights = np.linalg.solve(gram + 1e-11 * np.eye(rows.shape[1]), wanted[..., None])
    return np.asarray((weights * rows).sum(axis=1))
