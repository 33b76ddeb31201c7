"""A worker process as the work loop uses it."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import ParamSpec, TypeVar

from pmud.base.worker import Worker

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class AsyncWorker:
    """A worker process whose calls are awaited. It has a thread of its own, so a slow call holds up no other worker."""

    def __init__(self) -> None:
        self._worker = Worker()
        self._thread = ThreadPoolExecutor(1, "worker")

    async def call(
        self, function: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Run a function in the process, after the calls that came before. The rules are those of `Worker.call`."""
        work = partial(self._worker.call, function, *args, **kwargs)
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    def close(self) -> None:
        """End the process. A call that waits or is under way raises RunError."""
        self._worker.stop()
        # On a busy machine, a process of low priority takes long to die.
        self._thread.submit(self._worker.close)
        self._thread.shutdown(wait=False)
