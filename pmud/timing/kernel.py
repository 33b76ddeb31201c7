"""The state of the host's clock, as the kernel knows it."""

import math
from typing import NamedTuple


class KernelClock(NamedTuple):
    state: str
    """synchronised, unsynchronised or unknown."""
    error_s: float = math.inf
    """A bound. It can exceed 1 s between the polls of systemd-timesyncd."""
    leap_direction: int = 0
    likely_error_s: float = 0.0


UNKNOWN = KernelClock("unknown")
