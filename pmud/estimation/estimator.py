"""One bank, run over a resampler's history at a fixed rate of updates."""

import cmath
import math
from functools import lru_cache

import numpy as np

from pmud.base.samples import Floats, Struct
from pmud.estimation import state, tracker, windows
from pmud.estimation.additions import repair, steps
from pmud.estimation.bank import SAMPLES_PER_CYCLE, Bank, default_bank
from pmud.estimation.circuit import NEGATIVE, POSITIVE, UNKNOWABLE, ZERO, Circuit
from pmud.estimation.paper.adaptation import filter_table
from pmud.estimation.paper.lanes import padded_zeros
from pmud.estimation.paper.records import WORK_ROWS
from pmud.estimation.report import COLUMNS, MISSING
from pmud.estimation.resampler import STEP_CYCLES, Resampler

# Phases A, B and C from the line voltages AB and BC, taking the zero sequence as zero.
_FROM_LINE_VOLTAGES = ((2 / 3, 1 / 3), (-1 / 3, 1 / 3), (-1 / 3, -2 / 3))
_NO_LOG = np.zeros((0, 0), repair.ENTRY)
_NO_WEIGHTS = np.zeros((2, 0))


def describe_signals(circuits: tuple[Circuit, ...]) -> Struct:
    """A record for each of these circuits' signals, which says how it is made of the channels."""
    signals = np.zeros(sum(len(circuit.signals) for circuit in circuits), state.SIGNAL)
    signals["rotation"] = signals["calibration"] = 1
    index = row = 0
    for circuit in circuits:
        line_to_line = len(circuit.channels) == 2
        for phase in range(min(3, len(circuit.signals))):
            signal = signals[index + phase]
            own = 0 if line_to_line else phase
            signal["row"] = row + own
            signal["other_row"] = row + own + line_to_line
            signal["weight"], signal["other_weight"] = _FROM_LINE_VOLTAGES[phase] if line_to_line else (1, 0)
            signal["rotation"] = signal["calibration"] = cmath.exp(1j * math.radians(circuit.channels[own].angle_deg))
            signal["corner"] = math.tau * circuit.channels[own].highpass_hz
        if len(circuit.channels) > 1:
            signals["role"][index + 3 : index + 6] = POSITIVE, NEGATIVE, ZERO
        if line_to_line:
            zero = signals[index + 5]
            zero["role"] = UNKNOWABLE
            zero["published"]["phasor"] = math.nan
            zero["published"]["flags"] = MISSING
        index += len(circuit.signals)
        row += len(circuit.channels)
    return signals


def _short_bank(bank: Bank) -> Bank | None:
    return default_bank("P", bank.nominal_hz, bank.nominal_hz) if bank.repairs_steps else None


def banks_used_by(bank: Bank) -> list[Bank]:
    """An estimator of this bank needs the filter tables of these."""
    return [each for each in (bank, _short_bank(bank)) if each]


@lru_cache(maxsize=16)
def _shared(bank: Bank, update_hz: int) -> tuple[Struct, Floats, Floats]:
    """Tuning and scratch space. One copy serves all PMUs, and stays in the cache; the kernel holds the GIL."""
    length = steps.PAST + len(bank.tap_times_s)
    work = padded_zeros(WORK_ROWS, length)
    rows = padded_zeros(windows.SAMPLE_ROWS, length)
    return state.make_tuning(bank, update_hz), work, rows


class Estimator:
    """A bank that repairs steps has a second, short estimator. Their windows end together."""

    __slots__ = (
        "_centre", "_constants", "_filters", "_half", "_log", "_rows", "_short", "_signal_count", "_signals",
        "_stride", "_tuning", "_weights", "_work", "due", "update_hz", "updates",
    )  # fmt: skip

    def __init__(self, circuits: tuple[Circuit, ...], bank: Bank, update_hz: int) -> None:
        self.update_hz = update_hz
        self._stride = bank.grid_hz // update_hz
        self._half = bank.half_window_samples
        table = filter_table(bank)
        self._filters = table.filters
        self._constants = table.constants
        self._tuning, self._work, self._rows = _shared(bank, update_hz)
        self._signals = describe_signals(circuits)
        self._signal_count = len(self._signals)
        self._centre = 0
        self.due = 0
        """The grid sample that completes the next window."""
        self.updates = 0
        self._short: Estimator | None = None
        self._log = _NO_LOG
        self._weights = _NO_WEIGHTS
        if short_bank := _short_bank(bank):
            self._short = Estimator(circuits, short_bank, update_hz)
            self._short._signal_count = 0
            self._weights = repair.log_weights(bank, short_bank, update_hz)
            # The short estimator runs first, over all the samples that the resampler takes in one step.
            slots = (bank.window_cycles + STEP_CYCLES + 2) * update_hz // bank.nominal_hz
            self._log = self._short._log = np.zeros((self._signal_count, slots), repair.ENTRY)

    @property
    def iterations(self) -> int:
        return int(self._signals["iterations"].sum())

    @property
    def holds(self) -> list[int]:
        return [int(count) for count in self._signals["holds"]]

    @property
    def estimates(self) -> int:
        return self.updates * int((self._signals["role"] <= POSITIVE).sum())

    @property
    def tone_signals(self) -> Struct | None:
        """The signals of the estimator that finds tones soonest. None if the bank looks for none."""
        if self._short:
            return self._short.tone_signals
        return self._signals if self._tuning["least_tone"][0] else None

    def restart(self, first_sample: int) -> None:
        centre = -(-(first_sample + self._half) // self._stride) * self._stride
        self._start_at(centre)
        if self._short:
            self._short._start_at(centre - self._half + self._short._half)

    def _start_at(self, centre: int) -> None:
        tracker.start_afresh(self._signals, centre - self._centre)
        self._centre = centre
        self.due = centre + self._half

    def run(self, resampler: Resampler) -> tuple[int, Floats]:
        """Every update that is due: the first one's number since the epoch, and their values."""
        if self._short:
            self._short.run(resampler)
        centre = self._centre
        count = (resampler.end - 1 - self.due) // self._stride + 1
        values = np.empty((count, self._signal_count, COLUMNS))
        tracker.track(
            resampler.history,
            resampler.marks,
            centre - self._half - resampler.first,
            centre % SAMPLES_PER_CYCLE,
            self._signals,
            self._tuning,
            self._filters,
            self._constants,
            resampler.lowpass.droop,
            self._work,
            self._rows,
            *windows.TONE_SEARCH,
            self._log,
            self.due // self._stride,
            self._weights,
            values,
        )
        self._centre += count * self._stride
        self.due = self._centre + self._half
        self.updates += count
        return centre // self._stride, values
