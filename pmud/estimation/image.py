"""One phase alone has a twin at twice its frequency, which a simple zero does not remove once the signal moves."""

from pmud.compiler import kernel
from pmud.estimation.adaptation import GAIN_1, GAIN_2, LEAK_T, LEAK_T2
from pmud.samples import Floats


@kernel
def cancel_image(
    value: complex, first: complex, second: complex, rocof: float, constants: Floats
) -> tuple[complex, complex, complex, float]:
    """Take a real signal's image out of the filters' outputs, and say how much noisier `second` became.

    The image is exp(-2jwt) (value* + first* t + (second* - 2j rocof value*) t^2 / 2). The filters null its
    first term; the other two are linear in the unknowns, which fall into two pairs of real equations.
    Only `second` is taken from their solution, which is ill-conditioned far below nominal.
    """
    chirp = -2j * rocof * value.conjugate()
    first -= 1j * constants[LEAK_T2 + 1] * chirp
    second -= constants[LEAK_T2 + 2] * chirp
    per_first, per_second = 1 / constants[GAIN_1], 1 / constants[GAIN_2]
    own_1, cross_1 = constants[LEAK_T + 1] * per_first, constants[LEAK_T2 + 1] * per_second
    own_2, cross_2 = constants[LEAK_T2 + 2] * per_second, constants[LEAK_T + 2] * per_first
    real_scale = 1 / ((1 - own_1) * (1 + own_2) - cross_1 * cross_2)
    imag_scale = 1 / ((1 + own_1) * (1 - own_2) - cross_1 * cross_2)
    second = complex(
        ((1 - own_1) * second.real - cross_2 * first.imag) * real_scale,
        ((1 + own_1) * second.imag - cross_2 * first.real) * imag_scale,
    )
    first = complex(first.real / (1 + own_1), first.imag / (1 - own_1))
    value -= 1j * constants[LEAK_T] * per_first * first.conjugate() + constants[LEAK_T2] * chirp
    return value, first, second, max(abs(real_scale), abs(imag_scale))
