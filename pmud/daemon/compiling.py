"""Has every kernel ready before a sample waits on it. Run as a module, it fills the cache for an image."""

from collections.abc import Callable
from functools import partial

from pmud.adc import openpmu_scanner, sv_pattern
from pmud.base import compiler
from pmud.estimation import Bank, default_bank, pipeline
from pmud.linux import receiver
from pmud.screening import watch


def _call_each(bank: Bank) -> None:
    pipeline.warm_up(bank)
    for module in (watch, openpmu_scanner, sv_pattern, receiver):
        module.warm_up()


def compile_all(bank: Bank, before_compiling: Callable[[], None] = lambda: None) -> None:
    """Any bank will do."""
    compiler.prepare(partial(_call_each, bank), before_compiling)


if __name__ == "__main__":
    compile_all(default_bank("P", 60, 60))
