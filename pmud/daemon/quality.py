"""Runs the PMUs' power quality meters in a worker process, which starts only if there is one."""

import asyncio
import logging
import time
from collections.abc import Iterable
from contextlib import suppress

from pmud.base.conditions import ConditionKind
from pmud.base.worker import Worker
from pmud.core.log import ThrottledLog
from pmud.features.quality.live import PowerQuality
from pmud.features.quality.meter.batches import measure

# Small batches are pickled quickly, so that no frame waits for the interpreter.
_BATCH_S = 0.2
_CLOSING_S = 5


class QualityMeters:
    def __init__(self) -> None:
        self._consumers: list[PowerQuality] = []
        self._worker, self._log = Worker(), ThrottledLog("power quality")
        self._task: asyncio.Task[None] | None = None

    def follow(self, consumers: Iterable[PowerQuality]) -> None:
        """Those of a new plan. Any that it has replaced stay until their last results are in."""
        self._consumers += [each for each in consumers if each not in self._consumers]
        if self._consumers and (self._task is None or self._task.done()):
            self._task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        while self._consumers:
            await asyncio.sleep(_BATCH_S)
            for consumer in list(self._consumers):
                if consumer.is_closed:
                    self._consumers.remove(consumer)
                try:
                    if batch := consumer.next_batch():
                        consumer.accept(await asyncio.to_thread(self._worker.call, measure, batch))
                except Exception as error:
                    self._log.say("measure", "internal error", logging.ERROR, error)
                    detail = f"the power quality meter failed: {error!r:.200}"
                    consumer.pmu.events.note(ConditionKind.INTERNAL_ERROR, detail, time.monotonic_ns())

    async def close(self) -> None:
        """Call this after the PMUs have closed, and before the archive does."""
        if self._task:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._task, _CLOSING_S)
        self._worker.close()
