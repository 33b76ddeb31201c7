"""How the kernels are compiled."""

import atexit
import ctypes
import multiprocessing
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from pmud.base import code_cache

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Sums may be reordered into SIMD lanes, but NaN keeps its meaning: it marks missing samples.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to their views costs as much as the arithmetic.
    **code_cache.no_reference_counting(),
}
_CACHED: list[Callable[[], bool]] = []


def _seed_cache(seed: str) -> None:
    """An image brings compiled code, but numba reads it only from a folder that it can write."""
    with suppress(OSError):
        if not os.access(numba.config.CACHE_DIR, os.W_OK):
            os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="pmud-", dir="/dev/shm")
            atexit.register(shutil.rmtree, folder, ignore_errors=True)
            numba.config.reload_config()
        for path in Path(seed).glob("*/*"):
            if not (copy := Path(numba.config.CACHE_DIR, path.relative_to(seed))).exists():
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(path, copy)


if seed := os.environ.get("PMUD_COMPILED"):
    _seed_cache(seed)


def kernel(function: Function) -> Function:
    """Compile a function that other kernels call."""
    return cast(
        Function, numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    )


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep the code on disk where that is possible."""
    # numba checks only this function's own file for changes, not those of the kernels it calls.
    neighbours = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(path.read_bytes() for path in neighbours)):08x}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder: compile at each start
        return cast(Function, numba.njit(**_OPTIONS)(function))
    _CACHED.append(code_cache.harden(compiled))
    return cast(Function, compiled)


def prepare(warm_up: Callable[[], None], before_compiling: Callable[[], None]) -> None:
    """Have the entry points ready, given a function that calls each. Use it before any thread starts."""
    if not _CACHED:  # no folder is writable
        before_compiling()
    elif not all(is_cached() for is_cached in _CACHED):
        before_compiling()
        # Compiling takes memory that is never given back, so a child does it and leaves the code on disk.
        child = multiprocessing.get_context("fork").Process(target=warm_up, daemon=True)
        child.start()
        child.join()
    warm_up()
    with suppress(AttributeError):  # only glibc holds on to freed memory, and has this
        ctypes.CDLL(None).malloc_trim(0)
