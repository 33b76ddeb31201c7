"""How the kernels are compiled."""

import atexit
import ctypes
import multiprocessing
import os
import pickle
import shutil
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target
from numba.core.serialize import dumps

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    # Sums may be reordered into SIMD lanes, but NaN keeps its meaning: it marks missing samples.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    # Kernels allocate nothing, and counting references to their views costs as much as the arithmetic.
    "_nrt": False,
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


class _CheckedFiles:
    """Stands before numba's cache files. Code that is damaged is compiled anew, and what cannot be saved is not."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def load(self, key: object) -> object:
        try:
            if (entry := self._files.load(key)) is None:
                return None
            checksum, code = entry
            if checksum == zlib.crc32(code):
                return pickle.loads(code)
        except Exception:  # unpickling damaged bytes can raise anything
            pass
        self.flush()
        return None

    def save(self, key: object, compiled: object) -> None:
        code = dumps(compiled)
        self._files.save(key, (zlib.crc32(code), code))

    def has_code_for(self, machine: object) -> bool:
        """numba files code under the processor and its features, and never loads another's."""
        with suppress(Exception):
            return any(key[1] == machine for key in self._files._load_index())
        return False

    def flush(self) -> None:
        with suppress(OSError):
            self._files.flush()


def _load_without_the_compiler(cache: Any, signature: object, context: object) -> object:
    """numba would first import all that it can compile, SciPy too. That is 60 MB, and cached code needs none."""
    loaded = None
    with suppress(Exception):
        loaded = cache._load_overload(signature, context)
        # It comes with 5 MB of intermediate code, for linking into other kernels. No kernel calls an entry point.
        loaded.library._shared_module.close()
    return loaded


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
    cache = compiled._cache
    cache._cache_file = _CheckedFiles(cache._cache_file)
    cache._guard_against_spurious_io_errors = lambda: suppress(Exception)
    cache.load_overload = partial(_load_without_the_compiler, cache)
    _CACHED.append(lambda: cache._cache_file.has_code_for(compiled.targetctx.codegen().magic_tuple()))
    return cast(Function, compiled)


def _spare_the_code_generator() -> None:
    """numba starts LLVM with an empty module. Compiling that would bring in the whole back end, for nothing."""
    with suppress(Exception):
        codegen = cpu_target.target_context.codegen()
        codegen._engine._ee.remove_module(codegen._llvm_module)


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
    _spare_the_code_generator()
    warm_up()
    with suppress(AttributeError):  # only glibc holds on to freed memory, and has this
        ctypes.CDLL(None).malloc_trim(0)
