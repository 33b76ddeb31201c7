"""Finds the tones between the harmonics in the last ten cycles of one real signal.

1. Each sample less the one a period earlier has no harmonics. A low-pass then keeps what lies under 3.2 times nominal.
2. A polynomial times the fundamental takes up the grid's own motion.
3. The strongest line in what is left is fitted by least squares, and then the next, each together with those before.

A tone is the real part of  amplitude * exp(exponent * m),  where m counts samples and is 0 at the newest.
"""

import cmath
import math

import numpy as np

from pmud.base.compiler import inlined, kernel, subroutine
from pmud.base.samples import Floats, Struct
from pmud.estimation import waveform
from pmud.estimation.bank import SAMPLES_PER_CYCLE
from pmud.estimation.paper import lanes
from pmud.estimation.paper.lanes import WIDTH
from pmud.estimation.paper.records import COMPLEX, FLOAT, INTEGER, fields
from pmud.estimation.paper.sac import power

MOST_TONES = 3
"""Both halves of a sub-synchronous oscillation, and one more line."""

# Eight cycles are fitted, at eight points a cycle.
_POINTS = 64
_DECIMATION = 4
_TAPS = 32
_FILTERED = _DECIMATION * (_POINTS - 1) + _TAPS
SPAN = _FILTERED + 2 * SAMPLES_PER_CYCLE + 3
"""The samples that a fit needs, at the lowest frequency of any bank."""
# The middle of the fitted points lies this many samples before the newest.
_CENTRE_AGE = (_FILTERED - 1) / 2
_TAP_PLACES = np.arange(_TAPS) - (_TAPS - 1) / 2
_LOWPASS = np.sinc(2 * 3.0 * _TAP_PLACES / SAMPLES_PER_CYCLE) * np.kaiser(_TAPS, 5.5)
_LOWPASS /= _LOWPASS.sum()
# The time of each point, from -1 to 1, and the samples in one unit of that time.
_TIMES = np.linspace(-1, 1, _POINTS)
_HALF_SPAN = _DECIMATION * (_POINTS - 1) / 2
# The search's frequencies in radians a sample, at half of the span's resolution.
_LINES = np.arange(1, _POINTS) * math.pi / (_POINTS * _DECIMATION)
_COSINES, _SINES = (wave(np.outer(_LINES, _TIMES * _HALF_SPAN)) for wave in (np.cos, np.sin))
# This degree follows a ramp, and a swing of up to about 4 Hz. A faster one is fitted as two lines.
_MOTION_DEGREE = 4
_MOTION_COLUMNS = 2 * (_MOTION_DEGREE + 1)
# What the polynomial leaves of a slow motion is under this share of its highest degree. A tone leaves far more.
_TAIL_OF_MOTION = 0.3
# Each line has four columns: its two parts, and those times the time.
_LINE_COLUMNS = 4
_MOST_COLUMNS = _LINE_COLUMNS * MOST_TONES
# An iteration moves an exponent by at most the first, over half the span. It has converged under the second.
_GREATEST_MOVE = 0.8
_CONVERGED = 0.003
_ITERATIONS = 8
# A line this close to the fundamental, as a share of it, is surely no tone.
_OWN_MOTION = 0.16
# Two lines must differ by this many radians over half the span, which is 2 Hz on a 50 Hz grid.
_LEAST_GAP = 1.0
# The greatest growth or decay that is fitted, for each sample: a factor of e in three cycles.
STEEPEST = 1 / (3 * SAMPLES_PER_CYCLE)
# A line with under this share of what is left to explain is a peak of noise, or of a step.
_LEAST_SHARE = 0.3
# So is one that is under this share of the strongest line's size.
_LEAST_OF_STRONGEST = 0.003

FIT = np.dtype(
    [
        # The lines that were found. `sizes` are their amplitudes in the filtered points.
        *[(name, COMPLEX, (MOST_TONES,)) for name in ("amplitudes", "exponents")],
        ("sizes", FLOAT, (MOST_TONES,)),
        # The exponents before the last line was added.
        ("earlier_exponents", COMPLEX, (MOST_TONES,)),
        # The last move of each exponent, over half the span. It is large if the fit did not converge.
        ("moves", FLOAT, (MOST_TONES,)),
        # Their count, and whether any line stood out at all.
        *fields(INTEGER, "count", "has_lines"),
        # The size of the strongest line that is still left, and the period that the samples were compared at.
        *fields(FLOAT, "leftover", "period"),
        # The sum of squares in the grid's motion, and in its highest degree.
        *fields(FLOAT, "motion", "fastest_motion"),
        # The lines' columns in terms of orthonormal ones, and the weight of each column.
        ("triangle", FLOAT, (_MOST_COLUMNS, _MOST_COLUMNS)),
        ("weights", FLOAT, (_MOST_COLUMNS,)),
    ],
    align=True,
)
# The rows of a fit's `room`. The columns come first.
_POINTS_ROW, _LEFT_ROW, REAL_ROW, IMAGINARY_ROW = range(
    _MOTION_COLUMNS + _MOST_COLUMNS, _MOTION_COLUMNS + _MOST_COLUMNS + 4
)
ROOM_ROWS = IMAGINARY_ROW + 1
_places = lanes.constant(np.arange(WIDTH))


@kernel
def needed(period: float) -> int:
    """The samples that a fit needs, if the fundamental has this many in a period."""
    return _FILTERED + int(period) + 2


@subroutine
def fill(first: complex, exponent: complex, count: int, real: Floats, imaginary: Floats) -> None:
    """Put first * exp(exponent * m) into two rows, which must be padded."""
    wave = lanes.exp(_places() * exponent, power(WIDTH * exponent)) * first
    leap = cmath.exp(WIDTH * exponent)
    for start in range(0, count, WIDTH):
        lanes.store(wave, real[np.uint64(start) :], imaginary[np.uint64(start) :])
        wave = wave * leap


@kernel
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(_POINTS):
        total += one[k] * other[k]
    return total


@subroutine
def _take_out(column: Floats, values: Floats) -> float:
    """Subtract the part of these values that lies along a column of length 1, and give its size."""
    size = _dot(column, values)
    for k in range(_POINTS):
        values[k] -= size * column[k]
    return size


@kernel
def _normalise(column: Floats) -> float:
    # A line that coincides with the fundamental or with another line has nothing left.
    length = math.sqrt(_dot(column, column)) + 1e-9
    for k in range(_POINTS):
        column[k] *= 1 / length
    return length


@subroutine
def _take_out_motion(values: Floats, room: Floats) -> float:
    """Gives the sum of squares that the polynomial's highest degree took."""
    for column in range(_MOTION_COLUMNS - 2):
        _take_out(room[column], values)
    return _take_out(room[_MOTION_COLUMNS - 2], values) ** 2 + _take_out(room[_MOTION_COLUMNS - 1], values) ** 2


@subroutine
def _fill_points(centre: complex, exponent: complex, real: Floats, imaginary: Floats) -> None:
    fill(centre * cmath.exp(-exponent * _HALF_SPAN), exponent * _DECIMATION, _POINTS, real, imaginary)


@subroutine
def begin(fit: Struct, samples: Floats, period: float, room: Floats) -> float:
    """Filter the last samples, and take out the grid's motion. Gives the sum of squares that is left."""
    changes = room[REAL_ROW, :_FILTERED]
    points = room[_POINTS_ROW]
    waveform.less_a_period_earlier(samples, period, changes)
    for k in range(_POINTS):
        taken = changes[np.uint64(_DECIMATION * k) :]
        total = 0.0
        for tap in range(_TAPS):
            total += _LOWPASS[tap] * taken[tap]
        points[k] = total
    _fill_points(1 + 0j, 2j * math.pi / period, room[0], room[1])
    for column in range(_MOTION_COLUMNS):
        if column > 1:
            for k in range(_POINTS):
                room[column, k] = room[column - 2, k] * _TIMES[k]
        for earlier in range(column):
            _take_out(room[earlier], room[column])
        _normalise(room[column])
    whole = _dot(points, points)
    fit.fastest_motion = _take_out_motion(points, room)
    left = _dot(points, points)
    fit.motion = whole - left
    fit.period = period
    fit.leftover = 0.0
    fit.count = 0
    fit.has_lines = False
    return left


@subroutine
def _response(exponent: complex, period: float) -> complex:
    """From a tone's amplitude at the newest sample to its amplitude at the middle of the points."""
    turn = cmath.exp(exponent)
    lowpass = 0j
    for tap in range(_TAPS):
        lowpass = lowpass * turn + _LOWPASS[tap]
    delay = cmath.exp(-exponent * (_CENTRE_AGE + (_TAPS - 1) / 2))
    return lowpass * delay * waveform.gain_less_a_period(exponent, period)


@subroutine
def left_by(amplitudes: Floats, exponents: Floats, count: int, fit: Struct, room: Floats) -> float:
    """The sum of squares that these tones leave of the points."""
    left = room[_LEFT_ROW]
    wave = room[REAL_ROW]
    for k in range(_POINTS):
        left[k] = room[_POINTS_ROW, k]
    for tone in range(count):
        centre = amplitudes[tone] * _response(exponents[tone], fit.period)
        _fill_points(centre, exponents[tone], wave, room[IMAGINARY_ROW])
        for k in range(_POINTS):
            left[k] -= wave[k]
    _take_out_motion(left, room)
    return _dot(left, left)


@kernel
def _strongest_line(values: Floats) -> tuple[float, float]:
    """Its frequency in radians a sample, and its amplitude."""
    best = 0
    greatest = 0.0
    for line in range(len(_LINES)):
        square = _dot(_COSINES[line], values) ** 2 + _dot(_SINES[line], values) ** 2
        if square > greatest:
            best = line
            greatest = square
    return float(_LINES[best]), 2 * math.sqrt(greatest) / _POINTS


@inlined
def _solve(fit: Struct, room: Floats) -> None:
    """Fit each line's amplitude and its slope by Gram-Schmidt, and keep what is left of the points."""
    columns = room[_MOTION_COLUMNS:]
    count = _LINE_COLUMNS * fit.count
    left = room[_LEFT_ROW]
    for line in range(fit.count):
        own = columns[_LINE_COLUMNS * line :]
        _fill_points(1 + 0j, fit.exponents[line], own[0], own[1])
        for k in range(_POINTS):
            own[2, k] = own[0, k] * _TIMES[k]
            own[3, k] = own[1, k] * _TIMES[k]
    for k in range(_POINTS):
        left[k] = room[_POINTS_ROW, k]
    for column in range(count):
        _take_out_motion(columns[column], room)
        for earlier in range(column):
            fit.triangle[earlier, column] = _take_out(columns[earlier], columns[column])
        fit.triangle[column, column] = _normalise(columns[column])
        fit.weights[column] = _take_out(columns[column], left)
    for column in range(count - 1, -1, -1):
        for later in range(column + 1, count):
            fit.weights[column] -= fit.triangle[column, later] * fit.weights[later]
        fit.weights[column] /= fit.triangle[column, column]


@subroutine
def _refine(fit: Struct, room: Floats) -> bool:
    """Gauss-Newton: the slope of a line's amplitude, over that amplitude, is the error of its exponent.

    False if the strongest line turns out to be the grid's own motion. Nothing beneath that can be measured well.
    """
    for _ in range(_ITERATIONS):
        _solve(fit, room)
        greatest = 0.0
        for line in range(fit.count):
            own = fit.weights[_LINE_COLUMNS * line :]
            centre = complex(own[0], -own[1])
            move = complex(own[2], -own[3]) * centre.conjugate() * (1 / (power(centre) + 1e-300))
            length = math.sqrt(power(move))
            moved = fit.exponents[line] + move * (_GREATEST_MOVE / max(length, _GREATEST_MOVE) / _HALF_SPAN)
            fit.exponents[line] = complex(min(max(moved.real, -STEEPEST), STEEPEST), moved.imag)
            fit.amplitudes[line] = centre
            fit.sizes[line] = math.sqrt(power(centre))
            fit.moves[line] = length
            greatest = max(greatest, length)
        if abs(fit.exponents[0].imag * fit.period / (2 * math.pi) - 1) < _OWN_MOTION:
            return False
        if greatest < _CONVERGED:
            break
    return True


@kernel
def _has_twins(fit: Struct) -> bool:
    """Whether two lines have run together. They then cancel each other, and can imitate any waveform."""
    for line in range(fit.count):
        for other in range(line):
            if abs(fit.exponents[line].imag - fit.exponents[other].imag) * _HALF_SPAN < _LEAST_GAP:
                return True
    return False


@kernel
def tail_of_motion(fit: Struct) -> float:
    """The size of a line that may be only what the polynomial has left of the grid's motion."""
    return math.sqrt(_TAIL_OF_MOTION * fit.fastest_motion / (_POINTS / 2))


@kernel
def sideband_of_motion(fit: Struct, variance: float) -> float:
    """The size of the further sidebands that a deep swing has. They grow with the square of its depth."""
    return float(fit.motion / (_POINTS / 2) / math.sqrt(2 * variance))


@subroutine
def find_lines(fit: Struct, least_size: float, room: Floats) -> None:
    """Fit the lines that stand out in the points, down to about this size."""
    left = room[_POINTS_ROW]
    squares = _dot(left, left)
    if squares < _POINTS / 2 * max(least_size, tail_of_motion(fit)) ** 2:
        return
    while True:
        frequency, fit.leftover = _strongest_line(left)
        is_a_line = _POINTS / 2 * fit.leftover**2 > _LEAST_SHARE * _dot(left, left)
        if fit.count == MOST_TONES or not is_a_line or fit.leftover < least_size:
            break
        least_size = max(least_size, _LEAST_OF_STRONGEST * fit.leftover)
        for line in range(fit.count):
            fit.earlier_exponents[line] = fit.exponents[line]
        fit.exponents[fit.count] = 1j * frequency
        fit.count += 1
        fit.has_lines = True
        if not _refine(fit, room):
            fit.count = 0
            return
        left = room[_LEFT_ROW]
        if _has_twins(fit):
            # One tone beats with a near one, or drifts. One line that grows or decays is the best that can be had.
            fit.count -= 1
            for line in range(fit.count):
                fit.exponents[line] = fit.earlier_exponents[line]
            _refine(fit, room)
            break
    for line in range(fit.count):
        response = _response(fit.exponents[line], fit.period)
        fit.amplitudes[line] *= response.conjugate() * (1 / (power(response) + 1e-300))
