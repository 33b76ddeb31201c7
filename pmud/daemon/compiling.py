"""Has every kernel ready before a sample waits on it. Run as a module, it fills the cache for an image."""

from collections.abc import Callable

from pmud.adc import openpmu_scanner, sv_pattern
from pmud.base import compiler
from pmud.base.worker import Worker
from pmud.estimation import resampler, tracker
from pmud.linux import receiver
from pmud.screening import watch

# The tracker takes longer than all the others together, which are compiled beside it. So nothing would be gained by
# leaving out the formats that a configuration does not use, and a reload can change to any of them at once.
COMPILED_MODULES = (tracker, resampler, watch, openpmu_scanner, sv_pattern, receiver)


def compile_all(before_compiling: Callable[[], None] = lambda: None) -> None:
    """Load every kernel, and first compile those that the cache lacks."""
    compiler.prepare([module.warm_up for module in COMPILED_MODULES], before_compiling)


def compile_beside(worker: Worker) -> None:
    """Compile the kernels in a worker process.

    For a running daemon that gets its first PMU. Call it from a thread, which then only loads the code.
    """
    worker.call(_warm_up_all)
    _warm_up_all()


def _warm_up_all() -> None:
    for module in COMPILED_MODULES:
        module.warm_up()


if __name__ == "__main__":
    compile_all()
