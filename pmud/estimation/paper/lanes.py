"""Eight complex numbers that a kernel adds or multiplies at once. LLVM finds no such lanes in a recurrence."""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from pmud.base.compiler import kernel
from pmud.base.samples import Floats

Lanes: TypeAlias = Any
WIDTH = 8
"""As many doubles as fill a cache line."""
# Up to here, six terms give exp to 1e-14.
_SMALL = 0.013

# The real parts, and the imaginary ones. LLVM splits each vector to suit the processor.
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_PARTS = ir.ArrayType(_VECTOR, 2)
_INDEX = ir.IntType(32)
_LANES = type("LanesType", (types.Type,), {})("Lanes")
register_model(type(_LANES))(lambda manager, kind: models.PrimitiveModel(manager, kind, _PARTS))


def padded_zeros(*shape: int) -> Floats:
    """Each row begins on a cache line and is padded to its end, since a load that straddles two costs double."""
    shape = *shape[:-1], shape[-1] + -shape[-1] % WIDTH
    room = np.zeros(math.prod(shape) + WIDTH)
    return room[-room.ctypes.data // room.itemsize % WIDTH :][: room.size - WIDTH].reshape(shape)


def _split(builder: Any, value: Any) -> list[Any]:
    """A plain number goes into every lane. A real one has no second part."""
    parts = [value] if value.type == _VECTOR.element else [builder.extract_value(value, k) for k in range(2)]
    if value.type == _PARTS:
        return parts
    firsts = (builder.insert_element(_VECTOR(None), part, _INDEX(0)) for part in parts)
    return [builder.shuffle_vector(each, each, ir.VectorType(_INDEX, WIDTH)(None)) for each in firsts]


def _join(builder: Any, real: Any, imaginary: Any) -> Any:
    return builder.insert_value(builder.insert_value(_PARTS(None), real, 0), imaginary, 1)


def _add(builder: Any, a: Any, b: Any, c: Any, d: Any = None) -> tuple[Any, Any]:
    return builder.fadd(a, c), b if d is None else builder.fadd(b, d)


def _multiply(builder: Any, a: Any, b: Any, c: Any, d: Any = None) -> tuple[Any, Any]:
    ac = builder.fmul(a, c)
    bc = builder.fmul(b, c)
    return (ac, bc) if d is None else (builder.fsub(ac, builder.fmul(b, d)), builder.fadd(bc, builder.fmul(a, d)))


def _define(operation: Callable[[Any, Any], Any], combine: Callable[..., tuple[Any, Any]]) -> None:
    """For lanes on the left, and lanes or a number on the right."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _join(builder, *combine(builder, *_split(builder, arguments[0]), *_split(builder, arguments[1])))

    compiled = intrinsic(lambda _, left, right: (_LANES(left, right), code))
    overload(operation, inline="always")(lambda a, b: (lambda a, b: compiled(a, b)) if a == _LANES else None)


_define(operator.add, _add)
_define(operator.mul, _multiply)


def constant(values: NDArray[Any]) -> Callable[[], Lanes]:
    """A function for kernels, which gives these."""
    parts = _PARTS([_VECTOR(part.astype(float).tolist()) for part in (values.real, values.imag)])
    return intrinsic(lambda _: (_LANES(), lambda *_: parts))  # type: ignore[no-any-return]


@intrinsic  # type: ignore[untyped-decorator]
def first(_: Any, lanes: Any) -> Any:
    """The number in the first lane."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        number = context.get_value_type(types.complex128)(None)
        for place, part in enumerate(_split(builder, *arguments)):
            number = builder.insert_value(number, builder.extract_element(part, _INDEX(0)), place)
        return number

    return types.complex128(_LANES), code


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, lanes: Any, real: Any, imaginary: Any) -> Any:
    """At the start of two rows, which must have room."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        for part, row in zip(_split(builder, arguments[0]), arguments[1:], strict=True):
            data = context.make_array(real)(context, builder, row).data
            builder.store(part, builder.bitcast(data, _VECTOR.as_pointer()), align=8)

    return types.void(_LANES, types.float64[::1], types.float64[::1]), code


@kernel
def small_exp(x: Lanes) -> Lanes:
    """The exponential of a small argument."""
    square = x * x
    return x + 1.0 + square * (x * (1 / 6) + 1 / 2 + square * (x * (1 / 120) + 1 / 24))


@kernel
def exp(x: Lanes, greatest_power: float) -> Lanes:
    """The exponential, given the argument's greatest square. Halve until it is small, and square back."""
    halvings = 0
    while _SMALL**2 < greatest_power < math.inf:
        x = x * 0.5
        greatest_power = greatest_power / 4
        halvings = halvings + 1
    value = small_exp(x)
    for _ in range(halvings):
        value = value * value
    return value
