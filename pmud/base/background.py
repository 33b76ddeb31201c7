"""A worker process as the work loop uses it, and the loop that gives one its jobs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import ParamSpec, TypeVar

from pmud.base.instants import monotonic_ns
from pmud.base.jobs import Schedule
from pmud.base.samples import NS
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


class JobRunner:
    """Does a schedule's jobs in a worker process, round after round. The process starts only at the first call."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._worker = AsyncWorker()
        self._ending = asyncio.Event()
        self._task = asyncio.create_task(self._run())
        self._task.add_done_callback(_report_failure)

    async def _run(self) -> None:
        while not self._ending.is_set():
            busy_s = await self._do_round()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._ending.wait(), self._schedule.pause_s(busy_s))
        await self._do_round()

    async def _do_round(self) -> float:
        began_ns = monotonic_ns()
        for job in list(self._schedule.jobs()):
            try:
                if call := job.next_call(began_ns):
                    job.accept(await self._worker.call(call))
            except Exception as error:
                job.fail(error, monotonic_ns())
        return (monotonic_ns() - began_ns) / NS

    async def close(self, patience_s: float = 0) -> None:
        """End the process. Given some patience, the jobs first get a last round."""
        if patience_s:
            self._ending.set()
            await asyncio.wait([self._task], timeout=patience_s)
        self._task.cancel()
        self._worker.close()


def _report_failure(task: asyncio.Task[None]) -> None:
    """A schedule that raises an exception would otherwise stop in silence."""
    if not task.cancelled() and (error := task.exception()):
        task.get_loop().call_exception_handler({"message": "a schedule of jobs ended", "exception": error})
