"""Makes numba's cache of compiled code safe for a daemon. That needs some of numba's private members.

Every function here leaves numba as it comes if those members have changed.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any


class _CheckedFiles:
    """Stands in front of numba's cache files. Damaged code is compiled again, and a failure to save is ignored."""

    def __init__(self, files: Any, dumps: Callable[[object], bytes]) -> None:
        self._load = files.load
        self._save = files.save
        self._flush = files.flush
        self._dumps = dumps
        self._load_index = files._load_index

    def load(self, key: object) -> object:
        try:
            if (entry := self._load(key)) is None:
                return None
            checksum, code = entry
            if checksum == zlib.crc32(code):
                return pickle.loads(code)
        except Exception:  # unpickling damaged bytes can raise anything
            pass
        self.flush()
        return None

    def save(self, key: object, compiled: object) -> None:
        code = self._dumps(compiled)
        self._save(key, (zlib.crc32(code), code))

    def has_code_for(self, machine: Callable[[], object]) -> bool:
        """numba files code under the processor and its features, and never loads another processor's."""
        with suppress(Exception):
            return any(key[1] == machine() for key in self._load_index())
        return False

    def flush(self) -> None:
        with suppress(OSError):
            self._flush()


def _load(quickly: Callable[..., object], as_usual: Callable[..., object], *arguments: object) -> object:
    """Load cached code, by the quick way if that works.

    numba's usual way first imports everything that it can compile, SciPy too. That takes 60 MB, and cached code needs
    none of it.
    """
    for load in (quickly, as_usual):
        with suppress(Exception):
            return load(*arguments)
    return None


def harden(compiled: Any) -> Callable[[], bool]:
    """Protect a compiled function's cache. Gives a function that says whether the code is surely in that cache."""
    try:
        from numba.core.serialize import dumps

        cache = compiled._cache
        files = _CheckedFiles(cache._cache_file, dumps)
        # Code that counts references needs numba's runtime, which only the usual way sets up.
        quickly = cache._load_overload if no_reference_counting() else cache.load_overload
        load = partial(_load, quickly, cache.load_overload)
        machine = compiled.targetctx.codegen().magic_tuple
    except (AttributeError, ImportError):
        return lambda: False
    cache._cache_file = files
    cache.load_overload = load
    cache._guard_against_spurious_io_errors = lambda: suppress(Exception)
    return partial(files.has_code_for, machine)


def no_reference_counting() -> dict[str, bool]:
    """The option that turns off numba's counting of references to arrays, if numba has it."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}
