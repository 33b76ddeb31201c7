"""Which terms of a fitted model are modes, and of what kind."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from pmud.features.oscillation.analysis.model import PLAIN_CYCLES, SAME_PEAK, Model
from pmud.features.oscillation.analysis.noise import LOWEST_HZ, MOST_DAMPING

ModeKind = Literal["ringdown", "sustained", "growing", "ambient"]

# Standard deviations in a 95 % interval. It is over 1.96, since the noise is known only from the same samples.
COVERAGE = 2.2
# Fewer cycles do not even show that a swing decays.
_LEAST_CYCLES = 2
# A peak must be at least twice the background. A smaller one may be an error of the background's piecewise fit.
_LEAST_HEIGHT = 1.0
# No mode that noise drives stays this narrow; it is an oscillation whose size wanders.
_STEADY_DAMPING = 0.01
# A swing whose size changes by less than this many nepers in the series is steady.
_STEADY_NEPERS = 0.35


class Pole(NamedTuple):
    """One mode's frequency, damping and kind. Uncertainties are the half-widths of 95 % intervals."""

    kind: ModeKind
    frequency_hz: float
    frequency_uncertainty_hz: float
    damping: float
    damping_uncertainty: float
    amplitude: float
    """The greatest of a swing; for a peak, that of a sinusoid with its power."""
    mean_square: float
    swings: tuple[int, ...] = ()
    peak: int | None = None
    is_resolved: bool = True
    """False for close modes that are given as one. The intervals then cover them all."""

    def meets(self, other: "Pole") -> bool:
        """Whether the two are too close to be told apart in different series."""
        widths_hz = (
            max(each.frequency_uncertainty_hz, abs(each.damping) * each.frequency_hz / 2) for each in (self, other)
        )
        return abs(self.frequency_hz - other.frequency_hz) < sum(widths_hz) + 0.005 * self.frequency_hz


def poles_of(model: Model) -> list[Pole]:
    """The terms that are modes. The others stand for the trend, or for rounding."""
    swings = [pole for chain in _chains(model) for pole in _of_chain(model, chain)]
    peaks = [
        _peak(model, place) for place in np.flatnonzero(model.noise_fit.peaks[:, 2] > math.log(_LEAST_HEIGHT)).tolist()
    ]
    swings = [swing for swing in swings if not any(_is_part_of(swing, peak) for peak in peaks)]
    together = model.fitter.wave(model.swings, tuple(range(len(model.swings.poles)))).real
    apart = sum(each.mean_square for each in swings if abs(each.damping) < MOST_DAMPING)
    if apart > 4 * np.mean(together**2):  # they cancel, to draw a jolt
        swings = []
    peaks = [peak for peak in peaks if not any(_is_skirt_of(peak, other) for other in swings + peaks)]
    return [
        each
        for each in swings + peaks
        if each.frequency_hz >= LOWEST_HZ
        and each.frequency_hz * model.fitter.duration_s >= (_LEAST_CYCLES if each.kind == "ringdown" else PLAIN_CYCLES)
        and abs(each.damping) < MOST_DAMPING
        and each.frequency_uncertainty_hz < each.frequency_hz / 4
        and each.amplitude > model.series.resolution / 2
    ]


def _chains(model: Model) -> list[list[int]]:
    """The swings, grouped where their lines overlap."""
    poles = model.swings.poles
    blur = 2 * math.tau / model.fitter.duration_s
    chains: list[list[int]] = []
    for place in np.argsort(poles.imag).tolist():
        last = poles[chains[-1][-1]] if chains else None
        widths = 0 if last is None else abs(last.real) + abs(poles[place].real) + blur
        if last is not None and poles[place].imag - last.imag < min(widths, 2 * SAME_PEAK * last.imag):
            chains[-1].append(place)
        else:
            chains.append([place])
    return chains


def _of_chain(model: Model, chain: list[int]) -> list[Pole]:
    """Overlapping swings are close modes, or a forced oscillation beside a mode, or one oscillation that wanders."""
    if len(chain) == 1 or _are_apart(model, chain):
        return [_swing(model, place) for place in chain]
    nepers = -model.swings.poles[chain].real * model.fitter.duration_s
    if nepers.min() > 1:
        return [_unresolved(model, tuple(chain))]
    lasting = [place for place, each in zip(chain, nepers, strict=True) if each < 2]
    if len(lasting) > 1 or (forced := _swing(model, lasting[0])).kind != "sustained":
        return [_wandering(model, tuple(chain))]
    # While a forced oscillation builds up, the mode beside it cancels it. That is no ringdown of its own.
    is_building = abs(model.swings.amplitudes[chain].sum()) < forced.amplitude
    return [forced] if is_building else [forced, *_of_chain(model, [place for place in chain if place != lasting[0]])]


def _are_apart(model: Model, chain: list[int]) -> bool:
    """Modes of one grid all decay, are further apart than they are wide, and hardly cancel."""
    poles = model.swings.poles[chain]
    if (
        poles.real.max() * model.fitter.duration_s > -1
        or (np.diff(poles.imag) < -(poles[1:] + poles[:-1]).real / 2).any()
    ):
        return False
    apart = sum(np.linalg.norm(model.fitter.wave(model.swings, (place,))) ** 2 for place in chain)
    together = np.linalg.norm(model.fitter.wave(model.swings, tuple(chain))) ** 2
    return bool(apart < (3 if len(chain) == 2 else 2) * together)


def _unresolved(model: Model, places: tuple[int, ...]) -> Pole:
    """The mean of the poles, weighted by their power, with intervals that reach all but the smallest."""
    members = [_swing(model, place) for place in places]
    weights = np.array([each.mean_square for each in members])
    hz, hz_widths, dampings, damping_widths = np.array([each[1:5] for each in members]).T
    mean_hz, damping = (float(np.average(each, weights=weights)) for each in (hz, dampings))
    counts = weights > 0.1 * weights.max()
    # Poles that nearly coincide have huge uncertainties of their own, but both lie within the width of their line.
    hz_width = (np.abs(hz - mean_hz) + np.minimum(hz_widths, damping * mean_hz))[counts].max()
    damping_width = (np.abs(dampings - damping) + np.minimum(damping_widths, damping))[counts].max()
    sizes = np.abs(model.fitter.wave(model.swings, places))
    return Pole(
        "ringdown",
        mean_hz,
        float(hz_width),
        damping,
        float(damping_width),
        float(sizes.max()),
        float(np.mean(sizes**2)) / 2,
        swings=places,
        is_resolved=False,
    )


def _wandering(model: Model, places: tuple[int, ...]) -> Pole:
    """The mean of its momentary pole, weighted by its power. How far that wanders is the uncertainty."""
    wave = model.fitter.wave(model.swings, places)
    slope = model.fitter.wave(replace(model.swings, amplitudes=model.swings.amplitudes * model.swings.poles), places)
    power = float(np.vdot(wave, wave).real)
    pole = complex(np.vdot(wave, slope)) / power
    strays = (slope - pole * wave) * wave.conj() / (np.abs(wave) + 1e-300)
    real_spread, imaginary_spread = (
        float(np.linalg.norm(each)) / math.sqrt(power) for each in (strays.real, strays.imag)
    )
    damping = -pole.real / abs(pole)
    uncertainty = real_spread / abs(pole)
    quarters = [float(each.mean()) for each in np.array_split(np.abs(wave), 4)]
    quarters = quarters if damping > 0 else quarters[::-1]
    # An oscillation that falls at first and then stays is forced.
    is_steady = quarters[3] > 0.6 * quarters[1] or abs(damping) < max(uncertainty, _STEADY_DAMPING) / 2
    return Pole(
        "sustained" if is_steady else "ringdown" if damping > 0 else "growing",
        pole.imag / math.tau,
        imaginary_spread / math.tau,
        damping,
        uncertainty,
        float(np.abs(wave).max()),
        power / len(wave) / 2,
        swings=places,
    )


def _swing(model: Model, place: int) -> Pole:
    pole = complex(model.swings.poles[place])
    covariance = model.swings.covariances[place]
    gradient = np.array([-(pole.imag**2), pole.real * pole.imag]) / abs(pole) ** 3
    damping = -pole.real / abs(pole)
    uncertainty = COVERAGE * math.sqrt(abs(gradient @ covariance @ gradient))
    nepers = abs(pole.real) * model.fitter.duration_s + 1e-9
    amplitude = float(abs(model.swings.amplitudes[place]))
    # "Ringdown" tells an operator that the swing is going away, so a slight damping must be far outside its interval.
    is_steady = nepers < _STEADY_NEPERS or abs(damping) < min(3 * uncertainty, _STEADY_DAMPING)
    return Pole(
        "sustained" if is_steady else "ringdown" if damping > 0 else "growing",
        pole.imag / math.tau,
        COVERAGE * math.sqrt(abs(covariance[1, 1])) / math.tau,
        damping,
        uncertainty,
        amplitude,
        amplitude**2 * -math.expm1(-2 * nepers) / (4 * nepers),
        swings=(place,),
    )


def _peak(model: Model, place: int) -> Pole:
    natural_hz, damping, _ = np.exp(model.noise_fit.peaks[place]).tolist()
    spreads = (COVERAGE * model.noise_fit.deviations[place]).tolist()
    mean_square = model.peak_mean_square(place)
    return Pole(
        "sustained" if damping < _STEADY_DAMPING else "ambient",
        natural_hz * math.sqrt(1 - damping**2),
        natural_hz * spreads[0],
        damping,
        damping * spreads[1],
        math.sqrt(2 * mean_square),
        mean_square,
        peak=place,
    )


def _is_part_of(swing: Pole, peak: Pole) -> bool:
    """Where a series is cut, a mode that noise drives leaves a small ringdown of its own."""
    reach = abs(swing.damping) + peak.damping + (_STEADY_DAMPING if swing.kind == "sustained" else SAME_PEAK)
    is_near = abs(math.log(swing.frequency_hz / peak.frequency_hz)) < reach
    return is_near and swing.mean_square < peak.mean_square and swing.amplitude < 5 * peak.amplitude


def _is_skirt_of(peak: Pole, other: Pole) -> bool:
    """An oscillation that swells and fades has a line of another shape than one peak's, so it takes several."""
    is_near = abs(math.log(peak.frequency_hz / other.frequency_hz)) < SAME_PEAK / 2
    return is_near and other.kind == "sustained" and peak.mean_square < other.mean_square
