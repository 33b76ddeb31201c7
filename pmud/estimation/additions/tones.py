"""Cancels steady tones between the harmonics, such as a wind farm's oscillation, before SAC sees the window.

No filter of two cycles can reject a tone near the fundamental. But a steady tone can be measured over the last ten
cycles, and then subtracted from the newest samples with no delay. While a step spoils the fit, the tone is carried on.
"""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import waveform
from pmud.estimation.additions import tone_fit
from pmud.estimation.additions.tone_fit import MOST_TONES
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.paper.records import COMPLEX, FLOAT, INTEGER, fields
from pmud.estimation.paper.sac import power
from pmud.estimation.report import CLIPPED

PART = np.dtype(
    [
        # The tones of one real signal, as `tone_fit` defines them.
        *fields(INTEGER, "count"),
        *[(name, COMPLEX, (MOST_TONES,)) for name in ("amplitudes", "exponents")],
        # What their fit left over, and the variance of the samples that it was made on.
        *fields(FLOAT, "leftover", "variance"),
        # The searches in a row that have not confirmed them.
        *fields(INTEGER, "misses"),
        # Their share of that variance, and the share of those under twice nominal.
        *fields(FLOAT, "share", "low_share"),
    ],
    align=True,
)
TONES = np.dtype(
    [
        # The updates until the next search, and since the estimates last became restless.
        *fields(INTEGER, "wait", "calm_updates"),
        # The greatest recent square of SAC's miss of its own prior; and that at the last search.
        *fields(FLOAT, "unrest", "usual_unrest"),
        # The fundamental's mean frequency over the last cycles, and its last one, in rad/s.
        *fields(FLOAT, "frequency", "last_frequency"),
        # Whether every part is mostly tones under twice nominal. The signal then has no fundamental to speak of.
        *fields(INTEGER, "is_dominated"),
        # A phase has only the first part.
        ("real", PART),
        ("imaginary", PART),
    ],
    align=True,
)

NEAREST_HZ = 12.0
"""What lies closer to the fundamental is the grid's own motion."""
# A tone that is being cancelled may come this much closer, so that one at the edge does not come and go.
_HYSTERESIS_HZ = 1.0
# Tones are cancelled between these multiples of nominal. The filters reject the others.
_LOWEST = 0.08
_HIGHEST = 3.2
# A tone must be this many times the strongest line that the fit leaves. Noise in a narrow band, as from an arc
# furnace, looks like several lines that grow or decay fast. So more is asked of those.
_OVER_LEFTOVER = 6.0
_OVER_LEFTOVER_IF_STEEP = 30.0
# A line whose exponent still moved by more than this is no steady tone.
_SETTLED = 0.05
# A line is a harmonic if less than this share of it remains when the period before is subtracted.
_LEAST_GAIN = 0.005
# The third harmonic shows as a line while the frequency moves, up to this share of the fundamental from its place.
_NEAREST_THIRD = 0.05
# Tones that make the samples rougher by this factor are over. A step cannot do that by chance, but another line can.
_HARMFUL = 1.3
_HARMFUL_AMONG_LINES = 3.0
# A fit that is rougher than the last must leave under this share of what the known tones do.
_BETTER = 0.25
# Tones are left out of a window whose last samples are under this share as rough as the tones would make them.
_SILENT = 1 / 8
_SILENT_SAMPLES = 3 * SAMPLES_PER_CYCLE // 2
# While a tone is known, or the estimates have just become restless, the search is made this often.
_SEARCH_CYCLES = 2
# Once the unrest has passed through the fit's span, clean samples end the alert. Else it lasts a little longer, and
# then each wait is this many times the time since, up to the idle one.
_SPAN_CYCLES = 10
_ALERT_CYCLES = 4
_BACK_OFF = 2
_IDLE_CYCLES = 256
# Tones are carried on through this many searches that do not confirm them, and over a gap of this many cycles.
_MOST_MISSES = 75
_LONGEST_GAP_CYCLES = 12
# Tones with over these shares of the variance are not carried on, dominate the signal, and are not cancelled.
_MOST_CARRIED = 0.1
_DOMINANT = 0.5
_MOST_CANCELLED = 0.65
# The share of a tone's growth that is kept with each miss.
_GROWTH_KEPT = 0.8
# The estimates are restless if the square of their miss rises by this factor, and is over the least, in rad/s.
_RESTLESS = 4.0
_LEAST_UNREST = (2 * math.pi * 0.002) ** 2
# The share of the unrest that is forgotten in a cycle, and the mean frequency's share of each new cycle.
_UNREST_FADING = 0.01
_MEAN_SHARE = 0.25
# A window is clean if the sinusoid leaves under this share of its variance.
_CLEAN = 0.2
# A tone is published until it has missed this many searches, unless it may be a harmonic.
_FRESH_MISSES = 10
_OFF_HARMONIC_HZ = 1.5
_SAME_TONE_HZ = 1.0


class Tone(NamedTuple):
    """A steady tone between a circuit's harmonics, on the phase where it is greatest."""

    circuit: str
    frequency_hz: float
    rms: float
    share: float
    """Of that phase's whole RMS value."""


def measured(circuit: str, phases: Struct, grid_hz: int, gain_at: Callable[[float], float]) -> list[Tone]:
    """The tones that these signals have just confirmed, greatest first. `gain_at` is the resampler's."""
    found = []
    for phase in phases:
        part = phase["tones"]["real"]
        fundamental_hz = phase["tones"]["frequency"] / math.tau
        for tone in range(part["count"] if part["misses"] <= _FRESH_MISSES else 0):
            frequency_hz = float(part["exponents"][tone].imag) * grid_hz / math.tau
            if abs(math.remainder(frequency_hz, fundamental_hz)) < _OFF_HARMONIC_HZ:
                continue
            highpass = abs(1 + phase["corner"] / (1j * math.tau * frequency_hz))
            # The estimator's samples are scaled by the root of 2.
            rms = float(abs(part["amplitudes"][tone]) / 2 * highpass / gain_at(frequency_hz))
            found.append(Tone(circuit, frequency_hz, rms, rms / math.sqrt(part["variance"] / 2)))
    greatest: list[Tone] = []
    for each in sorted(found, key=lambda each: -each.rms):
        if all(abs(each.frequency_hz - other.frequency_hz) > _SAME_TONE_HZ for other in greatest):
            greatest.append(each)
    return greatest


def skip(tones: Struct, samples: int) -> None:
    """Carry these signals' tones over a short gap, such as a lost packet. After any other, forget them."""
    if not 0 <= samples <= _LONGEST_GAP_CYCLES * SAMPLES_PER_CYCLE:
        tones[...] = 0
        return
    for part in (tones["real"], tones["imaginary"]):
        # Nothing will confirm their growth until the next search.
        part["exponents"].real = 0
        part["amplitudes"] *= np.exp(part["exponents"] * samples)
        # That search needs a whole span without a gap, and on a bad link it may never come.
        part["misses"] += _SPAN_CYCLES // _SEARCH_CYCLES
        part["count"][part["misses"] > _MOST_MISSES] = 0
    tones["is_dominated"][tones["real"]["count"] == 0] = False
    tones["wait"] = 0
    tones["calm_updates"] = 0


@kernel
def observe(signal: Struct, tuning: Struct) -> None:
    """Note an update: how far SAC's rate was from its prior, and the frequency that was published."""
    tones = signal.tones
    frequency = signal.published.rate.imag
    is_clean = not signal.flags & ~CLIPPED and not signal.rejected and signal.residual < _CLEAN * signal.variance
    if is_clean and abs(signal.rate.imag - tones.frequency) > 2 * math.pi * NEAREST_HZ / 2:
        # This is another signal, and the last one's tones say nothing of it. One of them may even be this signal.
        tones.real.count = tones.imaginary.count = tones.is_dominated = 0
        tones.frequency = frequency = signal.rate.imag
        tones.wait = _SPAN_CYCLES * tuning.cycle_updates
        tones.usual_unrest = math.inf
    elif signal.published.flags & ~CLIPPED:
        frequency = tuning.nominal
    per_cycle = tuning.update_s * tuning.nominal * (1 / (2 * math.pi))
    if tones.frequency == 0:
        tones.frequency = frequency
    tones.frequency += _MEAN_SHARE * per_cycle * (frequency - tones.frequency)
    tones.last_frequency = frequency
    tones.unrest = max(power(signal.miss), tones.unrest * (1 - _UNREST_FADING * per_cycle))
    tones.calm_updates += 1
    if tones.unrest > _RESTLESS * tones.usual_unrest + _LEAST_UNREST:
        tones.calm_updates = 0
        tones.usual_unrest = tones.unrest
        tones.wait = min(tones.wait, _SEARCH_CYCLES * tuning.cycle_updates)
    tones.wait -= 1


@kernel
def _period(frequency: float, tuning: Struct) -> float:
    return float(2 * math.pi / (min(max(frequency, tuning.lowest), tuning.highest) * tuning.sample_s))


@kernel
def is_due(tones: Struct, samples_held: int, tuning: Struct) -> bool:
    """Whether a search is to be made in this update."""
    return bool(
        tones.wait <= 0 and tones.frequency > 0 and samples_held >= tone_fit.needed(_period(tones.frequency, tuning))
    )


@kernel
def _is_dominated(part: Struct) -> bool:
    return bool(part.count > 0 and part.low_share > _DOMINANT)


@kernel
def end_search(tones: Struct, is_phase: bool, is_clean: bool, tuning: Struct) -> None:
    """Each part has been searched, and may have been found clean. Set the time of the next search."""
    tones.is_dominated = _is_dominated(tones.real) and (is_phase or _is_dominated(tones.imaginary))
    if tones.real.count or tones.imaginary.count:
        tones.calm_updates = 0
    calm_cycles = tones.calm_updates // tuning.cycle_updates - _SPAN_CYCLES
    wait_cycles = _IDLE_CYCLES if is_clean and calm_cycles >= 0 else _BACK_OFF * (calm_cycles - _ALERT_CYCLES)
    tones.wait = min(max(wait_cycles, _SEARCH_CYCLES), _IDLE_CYCLES) * tuning.cycle_updates
    tones.usual_unrest = tones.unrest


@kernel
def _keep_tones(fit: Struct, nearest_hz: float, least_size: float, tuning: Struct) -> None:
    """Drop the lines that are doubtful, or that belong to the fundamental or a harmonic."""
    kept = 0
    nominal = tuning.nominal * tuning.sample_s
    fundamental = 2 * math.pi / fit.period
    nearest = 2 * math.pi * nearest_hz * tuning.sample_s
    for line in range(fit.count):
        exponent = fit.exponents[line]
        # If SAC has locked on to a large tone, the grid itself must not be taken for one.
        distance = min(abs(exponent.imag - fundamental), abs(exponent.imag - nominal) + nearest / 2)
        is_apart = distance > nearest and _LOWEST * nominal < exponent.imag < _HIGHEST * nominal
        is_apart &= abs(exponent.imag - 3 * fundamental) > _NEAREST_THIRD * fundamental
        is_apart &= power(waveform.gain_less_a_period(1j * exponent.imag, fit.period)) > _LEAST_GAIN**2
        steepness = abs(exponent.real) * (1 / tone_fit.STEEPEST)
        over_leftover = (_OVER_LEFTOVER + _OVER_LEFTOVER_IF_STEEP * steepness) * math.sqrt(fit.count)
        is_sure = fit.moves[line] < _SETTLED and fit.sizes[line] > max(over_leftover * fit.leftover, least_size)
        if is_apart and is_sure:
            fit.amplitudes[kept] = fit.amplitudes[line]
            fit.exponents[kept] = exponent
            kept += 1
    fit.count = kept


@kernel
def _take_fit(part: Struct, fit: Struct, variance: float, tuning: Struct) -> None:
    part.share = part.low_share = 0.0
    for tone in range(fit.count):
        part.amplitudes[tone] = fit.amplitudes[tone]
        part.exponents[tone] = fit.exponents[tone]
        share = power(fit.amplitudes[tone]) / (2 * variance)
        part.share += share
        if fit.exponents[tone].imag < 2 * tuning.nominal * tuning.sample_s:
            part.low_share += share
    part.count = fit.count
    part.misses = 0
    part.leftover = fit.leftover
    part.variance = variance


@subroutine
def search(tones: Struct, part: Struct, samples: Floats, fit: Struct, room: Floats, tuning: Struct) -> bool:
    """Measure the tones in these samples, which end with the window. If that fails, go on with the known ones.

    True if the samples are clean.
    """
    period = _period(tones.frequency, tuning)
    samples = samples[-tone_fit.needed(period) :]
    variance = waveform.moments(samples)[1]
    least_size = tuning.least_tone * math.sqrt(2 * variance)
    without = tone_fit.begin(fit, samples, period, room)
    with_old = tone_fit.left_by(part.amplitudes, part.exponents, part.count, fit, room) if part.count else without
    tone_fit.find_lines(fit, least_size / 2, room)
    harmful = _HARMFUL_AMONG_LINES if fit.has_lines else _HARMFUL
    least_kept = max(least_size, tone_fit.tail_of_motion(fit), tone_fit.sideband_of_motion(fit, variance))
    _keep_tones(fit, NEAREST_HZ - _HYSTERESIS_HZ * (part.count > 0), least_kept, tuning)
    if fit.count:
        # A small step bends the fit. So a rougher fit is taken only if the known tones have clearly changed.
        with_new = tone_fit.left_by(fit.amplitudes, fit.exponents, fit.count, fit, room)
        is_as_clean = fit.leftover < (2 * part.leftover if part.count else least_size)
        if with_new < with_old * (1 if is_as_clean else _BETTER):
            _take_fit(part, fit, variance, tuning)
            return False
    part.misses = 0 if with_old < _BETTER * without else part.misses + 1
    if with_old > harmful * without or part.misses > (0 if part.share > _MOST_CARRIED else _MOST_MISSES):
        part.count = 0
    for tone in range(part.count if part.misses else 0):
        exponent = part.exponents[tone]
        part.exponents[tone] = complex(min(exponent.real, _GROWTH_KEPT * exponent.real), exponent.imag)
    return bool(fit.leftover < least_size)


@kernel
def _roughness(samples: Floats, period: float, changes: Floats) -> float:
    """How much the last samples hold besides the fundamental and its harmonics, even if the period is a little off."""
    waveform.less_a_period_earlier(samples, period, changes)
    later = changes[SAMPLES_PER_CYCLE // 2 :]
    squares = 0.0
    for m in range(later.size):
        squares += (changes[m] + later[m]) ** 2
    return squares


@subroutine
def cancel(tones: Struct, part: Struct, samples: Floats, room: Floats, tuning: Struct) -> None:
    """Subtract the tones from these samples, which end with the window. Then move them on to the next update."""
    total = room[0, : samples.size]
    wave = room[tone_fit.REAL_ROW]
    total[:] = 0.0
    for tone in range(part.count):
        exponent = part.exponents[tone]
        first = part.amplitudes[tone] * cmath.exp(-exponent * (samples.size - 1))
        tone_fit.fill(first, exponent, samples.size, wave, room[tone_fit.IMAGINARY_ROW])
        for m in range(samples.size):
            total[m] += wave[m]
        part.amplitudes[tone] *= cmath.exp(exponent * tuning.stride)
    period = _period(tones.last_frequency, tuning)
    changes = wave[: max(0, min(_SILENT_SAMPLES, samples.size - int(period) - 2))]
    if (
        _roughness(samples, period, changes) < _SILENT * _roughness(total, period, changes)
        or part.share > _MOST_CANCELLED
    ):
        return
    if part.misses and waveform.moments(total)[1] > _MOST_CARRIED * waveform.moments(samples)[1]:
        return
    for m in range(samples.size):
        samples[m] -= total[m]
