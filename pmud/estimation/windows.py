"""Prepares a circuit's samples for SAC: the phases' windows and their abc-dq signal, all without their tones."""

import math
from typing import NamedTuple

import numpy as np

from pmud.base.compiler import inlined, kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import sequences
from pmud.estimation.additions import steps, tone_fit, tones
from pmud.estimation.circuit import PHASE
from pmud.estimation.paper.abc_dq import IMAGINARY_ROW, REAL_ROW, abc_dq
from pmud.estimation.paper.lanes import padded_zeros
from pmud.estimation.report import CLIPPED
from pmud.estimation.resampler import Marks, any_marked

SAMPLE_ROWS = IMAGINARY_ROW + 1
"""The rows of a circuit's samples: its three phases, and the two parts of its abc-dq signal."""


class ToneSearch(NamedTuple):
    """What a search for tones works in: one fit, longer rows for a circuit's samples, and the fit's own rows."""

    fits: Struct
    rows: Floats
    room: Floats


_LENGTH = steps.PAST + tone_fit.SPAN
TONE_SEARCH = ToneSearch(
    np.zeros(1, tone_fit.FIT), padded_zeros(SAMPLE_ROWS, _LENGTH), padded_zeros(tone_fit.ROOM_ROWS, _LENGTH)
)
"""All estimators share this one, since the kernel holds the GIL."""


@kernel
def _read(signal: Struct, history: Floats, end: int, samples: Floats) -> None:
    """One phase's samples up to this column, times sqrt(2) so that the filters give RMS."""
    own = history[signal.row, end - samples.size : end]
    weight = math.sqrt(2) * signal.weight
    for m in range(samples.size):
        samples[m] = weight * own[m]
    if signal.other_row != signal.row:
        other = history[signal.other_row, end - samples.size : end]
        weight = math.sqrt(2) * signal.other_weight
        for m in range(samples.size):
            samples[m] += weight * other[m]


@kernel
def _flag_clipping(signal: Struct, marks: Marks, start: int, end: int) -> None:
    clipped = any_marked(marks[signal.row, start:end])
    if signal.other_row != signal.row:
        clipped |= any_marked(marks[signal.other_row, start:end])
    signal.flags = CLIPPED if clipped else 0


@subroutine
def _search_tones(circuit: Struct, k: int, history: Floats, end: int, search: ToneSearch, tuning: Struct) -> None:
    """Measure the tones of the circuit's k-th signal, in the history up to this column."""
    signal = circuit[k]
    rows = search.rows
    first = rows.shape[1] - min(end, tone_fit.SPAN)
    is_phase = signal.role == PHASE
    for phase in range(k, k + 1) if is_phase else range(3):
        _read(circuit[phase], history, end, rows[phase, first:])
    if not is_phase:
        abc_dq(1 + 0j, signal.weight_b, signal.weight_c, rows, first)
    fit = search.fits[0]
    is_clean = tones.search(signal.tones, signal.tones.real, rows[k, first:], fit, search.room, tuning)
    if not is_phase:
        is_clean &= tones.search(signal.tones, signal.tones.imaginary, rows[k + 1, first:], fit, search.room, tuning)
    tones.end_search(signal.tones, is_phase, is_clean, tuning)


@inlined
def prepare(
    circuit: Struct,
    history: Floats,
    marks: Marks,
    end: int,
    rows: Floats,
    first: int,
    search: ToneSearch,
    tuning: Struct,
) -> None:
    """Fill `rows` from column `first` on, with the window that ends at this column of the history and its past."""
    phases = circuit[:3]
    last = steps.PAST + tuning.taps
    for k in range(len(phases)):
        _read(phases[k], history, end, rows[k, first:last])
        _flag_clipping(phases[k], marks, end - tuning.taps, end)
    must_turn = False
    if len(circuit) > 1 and tuning.least_step:
        must_turn = sequences.transform(circuit[3], phases, rows, first, tuning)
    # The positive sequence comes after the phases, and so does its real part among the rows.
    for k in range(min(len(circuit), REAL_ROW + 1) if tuning.least_tone else 0):
        own = circuit[k].tones
        if tones.is_due(own, end, tuning):
            _search_tones(circuit, k, history, end, search, tuning)
        if own.real.count:
            tones.cancel(own, own.real, rows[k, first:last], search.room, tuning)
        if own.imaginary.count:
            tones.cancel(own, own.imaginary, rows[IMAGINARY_ROW, first:last], search.room, tuning)
    if must_turn:
        sequences.turn(circuit[3], rows[REAL_ROW, first:last], rows[IMAGINARY_ROW, first:last])
