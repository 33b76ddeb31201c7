"""What SAC works on. Compiled code has no objects, so settings and state are NumPy records.

A rate is -damping + j 2 pi frequency, in 1/s. A curvature is -ROCOD + j 2 pi ROCOF, in 1/s^2.
"""

from typing import NamedTuple

from pmud.base.samples import Floats, Struct

COMPLEX = "c16"
FLOAT = "f8"
INTEGER = "i8"
BOOLEAN = "?"


def fields(kind: str, *names: str) -> list[tuple[str, str]]:
    """Part of a record's layout."""
    return [(name, kind) for name in names]


PARAMETERS = [
    # The paper's thresholds. `lowest` and `highest` bound the frequency, and all frequencies are in rad/s.
    *fields(COMPLEX, "lower_rate", "lower_curvature", "upper_curvature"),
    *fields(FLOAT, "lowest", "highest", "upper_damping"),
    *fields(INTEGER, "max_iterations", "follow_prior"),
    # The window's length and the times between its samples and its updates; the filter table's rows for each rad/s.
    *fields(INTEGER, "taps"),
    *fields(FLOAT, "sample_s", "update_s", "rows_per_rad_s"),
]
"""SAC's part of a tuning."""

ESTIMATE = [
    # The last estimate, the curvature that its phasor was filtered with, and the filters' frequency.
    *fields(COMPLEX, "phasor", "rate", "curvature", "filtered_with"),
    *fields(FLOAT, "adapted_to"),
    # `rejected` has a bit for each quantity that kept its prior.
    *fields(INTEGER, "rejected", "iterations"),
]
"""SAC's part of a signal."""

# The rows of `Tools.work`: the factor that shifts a window, and room for results on the way.
SHIFT_REAL, SHIFT_IMAGINARY, SCRATCH_0, SCRATCH_1, SCRATCH_2 = range(5)
WORK_ROWS = 5


class Tools(NamedTuple):
    """What every stage works with."""

    tuning: Struct
    filters: Floats
    constants: Struct
    work: Floats
