"""How the kernels are compiled."""

import atexit
import ctypes
import gc
import multiprocessing
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Sequence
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
_INNER_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
# For each module that has an entry point, a function that says whether its code is on disk.
_IS_CACHED: dict[str, Callable[[], bool]] = {}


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
    """Compile a function that other kernels call. Its code is copied into each of them."""
    return cast(Function, numba.njit(forceinline=True, **_INNER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A kernel whose Python code is copied into its one caller.

    numba compiles every kernel together with all that it calls. Near the top, each level of calls costs seconds.
    """
    return cast(Function, numba.njit(inline="always", **_INNER_OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """A kernel that is called rather than copied. Copies of the large ones take long to compile, and gain little."""
    return cast(Function, numba.njit(**_INNER_OPTIONS)(function))


def entry_point(function: Function) -> Function:
    """Compile a function that Python calls, and keep the code on disk where that is possible."""
    # numba checks only this function's own file for changes, not those of the kernels it calls.
    neighbours = sorted(Path(function.__code__.co_filename).parent.rglob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(path.read_bytes() for path in neighbours)):08x}"
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no writable folder: compile at each start
        return cast(Function, numba.njit(**_OPTIONS)(function))
    _IS_CACHED[function.__module__] = code_cache.harden(compiled)
    return cast(Function, compiled)


def _compile_in_child(warm_ups: Sequence[Callable[[], None]]) -> None:
    gc.disable()  # the child ends soon, and collecting would take a tenth of its time
    for warm_up in warm_ups:
        warm_up()


def prepare(warm_ups: Sequence[Callable[[], None]], before_compiling: Callable[[], None]) -> None:
    """Have some entry points ready. Use this before any thread starts.

    Each function calls the entry point of its own module. The first should be the one that takes longest to compile.
    """
    checks = [_IS_CACHED.get(each.__module__) for each in warm_ups]
    missing = [each for each, is_cached in zip(warm_ups, checks, strict=True) if is_cached and not is_cached()]
    if missing or not all(checks):  # the second is so where no folder is writable
        before_compiling()
    # Compiling takes memory that is never given back. So children do it, side by side, and leave the code on disk.
    fork = multiprocessing.get_context("fork")
    shares = [share for share in (missing[:1], missing[1:]) if share]
    children = [fork.Process(target=_compile_in_child, args=(share,), daemon=True) for share in shares]
    for child in children:
        child.start()
    for child in children:
        child.join()
    for warm_up in warm_ups:
        warm_up()
    with suppress(AttributeError):  # only glibc holds on to freed memory, and has this
        ctypes.CDLL(None).malloc_trim(0)
