"""Arrays as the plain lists that JSON takes."""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def as_json(function: Callable[..., object], *arguments: object) -> bytes:
    """A function's result. A worker process calls this, so that the daemon has only bytes to pass on."""
    return json.dumps(function(*arguments), separators=(",", ":"), allow_nan=False).encode()


def numbers(values: NDArray[np.floating[Any]], decimals: int) -> list[float | None]:
    """An array as rounded numbers, with None for NaN, which JSON lacks."""
    rounded = np.round(values.astype(np.float64), decimals).tolist()
    return [value if math.isfinite(value) else None for value in rounded]


def envelope(values: NDArray[np.floating[Any]], points: int, decimals: int) -> dict[str, list[float | None]]:
    """The least and greatest of each stretch, so that a short event stays visible."""
    starts = np.linspace(0, len(values), min(points, len(values)), endpoint=False).astype(int)
    return {
        "least": numbers(np.fmin.reduceat(values, starts), decimals),
        "greatest": numbers(np.fmax.reduceat(values, starts), decimals),
    }
