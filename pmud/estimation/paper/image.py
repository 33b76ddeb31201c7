"""One phase alone has a twin at twice its frequency, which a simple zero does not remove once the signal moves.

The image is exp(-2jwt) (value* + first* t + (second* - 2j rocof value*) t^2 / 2). The filters null its
first term; the other two are linear in the unknowns, which fall into two pairs of real equations.
Only `second` is taken from their solution, which is ill-conditioned far below nominal.
"""

import numpy as np

from pmud.base.compiler import kernel
from pmud.base.samples import Floats, Struct

# Each `a_of_b` is what b adds to a. In a complex field, the real and the imaginary part each have their own weight.
IMAGE = np.dtype(
    [
        *((name, "f8") for name in ("value_of_chirp", "first_of_chirp", "second_of_chirp", "value_of_first")),
        *((name, "c16") for name in ("first_of_first", "second_of_second", "second_of_first")),
    ]
)


def solve_image(leak_t: Floats, leak_t2: Floats, gain_1: Floats, gain_2: Floats, solved: Struct) -> None:
    """From what each filter makes of the image's linear and quadratic terms, and the derivative filters' gains."""
    own_1 = leak_t[1] / gain_1
    own_2 = leak_t2[2] / gain_2
    cross_1 = leak_t2[1] / gain_2
    cross_2 = leak_t[2] / gain_1
    real_scale = 1 / ((1 - own_1) * (1 + own_2) - cross_1 * cross_2)
    imag_scale = 1 / ((1 + own_1) * (1 - own_2) - cross_1 * cross_2)
    solved["value_of_chirp"], solved["first_of_chirp"], solved["second_of_chirp"] = -leak_t2
    solved["value_of_first"] = -leak_t[0] / gain_1
    solved["first_of_first"] = 1 / (1 + own_1) + 1j / (1 - own_1)
    solved["second_of_second"] = (1 - own_1) * real_scale + 1j * (1 + own_1) * imag_scale
    solved["second_of_first"] = -cross_2 * (real_scale + 1j * imag_scale)


@kernel
def _weigh(number: complex, weights: complex) -> complex:
    return complex(number.real * weights.real, number.imag * weights.imag)


@kernel
def _crosswise(number: complex, weight: float) -> complex:
    """Times j, after taking the conjugate."""
    return complex(number.imag * weight, number.real * weight)


@kernel
def cancel_image(
    value: complex, first: complex, second: complex, rocof: float, image: Struct
) -> tuple[complex, complex, complex]:
    """Take a real signal's image out of the filters' outputs."""
    of_chirp = 2 * rocof * image.first_of_chirp
    first += _weigh(value, complex(of_chirp, -of_chirp))
    second += _crosswise(value, -2 * rocof * image.second_of_chirp)
    second = _weigh(second, image.second_of_second) + _weigh(_crosswise(first, 1.0), image.second_of_first)
    first = _weigh(first, image.first_of_first)
    value += _crosswise(first, image.value_of_first) + _crosswise(value, -2 * rocof * image.value_of_chirp)
    return value, first, second
