"""Work in a thread beside the work loop, without starving it."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

# The work loop gives up the interpreter at every read, and a busy thread is slow to hand it back.
_WORK_S, _REST_S = 0.0005, 0.002


def politely(work: Callable[[], Result]) -> Result:
    """Do it in short turns, so that four fifths of the interpreter stay with the work loop."""
    rest_at_s = time.thread_time() + _WORK_S
    calls = 0

    def on_call(*_: object) -> None:
        nonlocal rest_at_s, calls
        calls += 1
        if not calls % 64 and time.thread_time() >= rest_at_s:
            time.sleep(_REST_S)
            rest_at_s = time.thread_time() + _WORK_S

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        return work()
    finally:
        sys.settrace(before)
