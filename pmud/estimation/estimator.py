"""One bank, run over a resampler's history at a fixed rate of updates."""

import cmath
import math
from functools import lru_cache

import numpy as np

from pmud.estimation import state, steps, tracker
from pmud.estimation.adaptation import filter_table
from pmud.estimation.bank import SAMPLES_PER_CYCLE, Bank
from pmud.estimation.circuit import Circuit
from pmud.estimation.lanes import padded_zeros
from pmud.estimation.report import COLUMNS, MISSING
from pmud.estimation.resampler import Resampler
from pmud.samples import Floats, Record

# Phases A, B and C from the line voltages AB and BC, taking the zero sequence as zero.
_FROM_LINE_VOLTAGES = ((2 / 3, 1 / 3), (-1 / 3, 1 / 3), (-1 / 3, -2 / 3))


def describe_signals(circuits: tuple[Circuit, ...]) -> Record:
    signals = np.zeros(sum(len(circuit.signals) for circuit in circuits), state.SIGNAL)
    signals["rotation"] = 1
    index = row = 0
    for circuit in circuits:
        line_to_line = len(circuit.channels) == 2
        for phase in range(min(3, len(circuit.signals))):
            signal, own = signals[index + phase], 0 if line_to_line else phase
            signal["phase"], signal["row"], signal["other_row"] = phase, row + own, row + own + line_to_line
            signal["weight"], signal["other_weight"] = _FROM_LINE_VOLTAGES[phase] if line_to_line else (1, 0)
            signal["rotation"] = signal["calibration"] = cmath.exp(1j * math.radians(circuit.channels[own].angle_deg))
            signal["corner"] = math.tau * circuit.channels[own].highpass_hz
        if len(circuit.channels) > 1:
            signals["role"][index + 3 : index + 6] = state.POSITIVE, state.NEGATIVE, state.ZERO
        if line_to_line:
            zero = signals[index + 5]
            zero["role"], zero["phasor"], zero["flags"] = state.UNKNOWABLE, math.nan, MISSING
        index += len(circuit.signals)
        row += len(circuit.channels)
    return signals


@lru_cache(maxsize=16)
def _shared(bank: Bank, update_hz: int) -> tuple[Record, Floats, Floats]:
    """Tuning and scratch space. One copy serves all PMUs, and stays in the cache; the kernel holds the GIL."""
    taps = len(bank.tap_times_s)
    return state.make_tuning(bank, update_hz), padded_zeros(state.WORK_ROWS, taps), padded_zeros(5, steps.PAST + taps)


class Estimator:
    __slots__ = (
        "_centre", "_constants", "_filters", "_half", "_phases", "_signal_count", "_signals", "_stride", "_tuning",
        "_work", "due", "update_hz", "updates",
    )  # fmt: skip

    def __init__(self, circuits: tuple[Circuit, ...], bank: Bank, update_hz: int) -> None:
        self.update_hz = update_hz
        self._stride = bank.grid_hz // update_hz
        self._half = bank.half_window_samples
        table = filter_table(bank)
        self._filters, self._constants = table.filters, table.constants
        self._tuning, self._work, self._phases = _shared(bank, update_hz)
        self._signals = describe_signals(circuits)
        self._signal_count = len(self._signals)
        self._centre = 0
        self.due = 0
        """The grid sample that completes the next window."""
        self.updates = 0

    @property
    def iterations(self) -> int:
        return int(self._signals["iterations"].sum())

    @property
    def holds(self) -> list[int]:
        return [int(count) for count in self._signals["holds"]]

    @property
    def estimates(self) -> int:
        return self.updates * int((self._signals["role"] <= state.POSITIVE).sum())

    def restart(self, first_sample: int) -> None:
        tracker.start_afresh(self._signals)
        self._centre = -(-(first_sample + self._half) // self._stride) * self._stride
        self.due = self._centre + self._half

    def run(self, resampler: Resampler) -> tuple[int, Floats]:
        """Every update that is due: the first one's number since the epoch, and their values."""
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
            self._phases,
            values,
        )
        self._centre += count * self._stride
        self.due = self._centre + self._half
        self.updates += count
        return centre // self._stride, values
