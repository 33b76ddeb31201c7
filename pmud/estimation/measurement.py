"""SAC from one window to the next. It always measures, whatever is published afterwards."""

import math

import numpy as np

from pmud.base.compiler import kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import presence, waveform
from pmud.estimation.additions import gate, offset, steps
from pmud.estimation.paper import sac
from pmud.estimation.paper.records import Tools
from pmud.estimation.report import MISSING

# A large step can throw SAC so far off that, at that frequency, the step itself would not be found.
_THROWN_RAD_S = 2 * math.pi * 2.0


@kernel
def count_rejections(signal: Struct) -> None:
    """Count the updates in a row in which SAC rejected an estimate."""
    signal.rejections = signal.rejections + 1 if signal.rejected else 0


@kernel
def _check_fit(signal: Struct, window: Floats, quadrature: Floats | None, tools: Tools) -> None:
    """Find the real window's own phasor for SAC's estimate, and what that sinusoid leaves of the window."""
    own = signal.phasor if quadrature is None else sac.filter_phasor(window, None, signal.adapted_to, tools)
    signal.residual = waveform.residual(window, tools.work, own)
    signal.window_power = sac.power(own)


@kernel
def _best_frequency(signal: Struct, prior_rate: complex) -> float:
    """The frequency whose period the samples are compared at. It is SAC's, unless that is known to be spoiled."""
    expected = signal.prediction.rate.imag
    if gate.has_prediction(signal.gate.state) and abs(signal.rate.imag - expected) > _THROWN_RAD_S:
        return float(expected)
    return float(prior_rate.imag if signal.offset.slope != 0 else signal.rate.imag)


@subroutine
def measure(
    signal: Struct,
    samples: Floats,
    quadrature_samples: Floats | None,
    quadrature: Floats | None,
    fallback: float,
    tools: Tools,
) -> None:
    """Estimate one window, and flag it if it holds no signal.

    The window is the end of `samples`. For the positive sequence they are the real part of a complex signal. Then
    `quadrature_samples` are its imaginary part, and `quadrature` is that part of the window.
    A window with no signal is read at the frequency `fallback`.
    """
    tuning = tools.tuning
    window = samples[-tuning.taps :]
    last_power = sac.power(signal.phasor)
    last_variance = signal.variance
    mean, signal.variance = waveform.moments(window)
    if math.isnan(signal.variance):
        signal.flags = signal.flags | MISSING
        signal.streak = 0
        signal.phasor = complex(np.nan, np.nan)
        signal.variance = 0.0
        signal.residual = np.nan
        return

    sac.predict(signal, tuning)
    if not signal.streak:
        signal.rate = 1j * waveform.strongest_frequency(window, mean, tools)
        signal.curvature = 0j
        signal.adapted_to = signal.rate.imag
        signal.rejections = 0
    prior_rate = signal.rate
    prior_curvature = signal.curvature
    sac.estimate(signal, window, quadrature, tools)
    if tuning.coasts:
        steps.measure_burst(signal, samples, quadrature_samples, _best_frequency(signal, prior_rate), tools)
        offset.watch(signal, tuning)
    _check_fit(signal, window, quadrature, tools)

    # At a wrong frequency the sinusoid itself would be read as the slope of an offset.
    fits = signal.residual < presence.STEADY_MISFIT * signal.variance and not signal.rejected & sac.REJECTED_FREQUENCY
    if fits and offset.is_possible(signal, tuning) and offset.remove(window, quadrature, signal, tools):
        signal.rate = prior_rate
        signal.curvature = prior_curvature
        signal.variance = waveform.moments(window)[1]
        sac.estimate(signal, window, quadrature, tools)
        _check_fit(signal, window, quadrature, tools)
    count_rejections(signal)
    signal.miss = signal.rate - prior_rate

    if not presence.update_streak(signal, window, mean, last_power, tools):
        signal.rate = 1j * fallback
        signal.curvature = 0j
    if signal.streak < tuning.settle_updates:
        signal.flags |= presence.name_absence(signal, window, mean, last_variance, tuning)
        signal.phasor = sac.phasor_alone(window, quadrature, 1j * signal.rate.imag, 0j, tools)
    signal.power = sac.power(signal.phasor)
