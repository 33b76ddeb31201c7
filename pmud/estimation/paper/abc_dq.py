"""The abc-dq transform, which makes one complex signal of three phases. Its phasor is the positive sequence."""

import cmath
import math

from pmud.base.compiler import kernel
from pmud.base.samples import Floats

TURN_120 = cmath.exp(2j * math.pi / 3)
_THIRD_TURN = TURN_120 / 3
REAL_ROW = 3
IMAGINARY_ROW = 4
"""Where the two parts go, below the three phases."""


@kernel
def abc_dq(a: complex, b: complex, c: complex, rows: Floats, first: int) -> tuple[float, float]:
    """Fill in the parts of (a va + b vb e^(j120) + c vc e^(-j120)) / 3, from column `first` on.

    The rotation into the dq frame is part of SAC's shift. Gives each part's sum of squares.
    """
    a = a * (1 / 3)
    b = b * _THIRD_TURN
    c = c * _THIRD_TURN.conjugate()
    va = rows[0, first:]
    vb = rows[1, first:]
    vc = rows[2, first:]
    real = rows[REAL_ROW, first:]
    imaginary = rows[IMAGINARY_ROW, first:]
    real_squares = imaginary_squares = 0.0
    for m in range(va.size):
        real[m] = a.real * va[m] + b.real * vb[m] + c.real * vc[m]
        imaginary[m] = a.imag * va[m] + b.imag * vb[m] + c.imag * vc[m]
        real_squares = real_squares + real[m] ** 2
        imaginary_squares = imaginary_squares + imaginary[m] ** 2
    return real_squares, imaginary_squares
