"""The loop that gives a worker process its jobs."""

import asyncio
import os
from functools import partial

from pmud.base.background import JobRunner
from pmud.base.errors import RunError
from pmud.base.jobs import Job
from tests.support.daemon import PATIENCE_S


class Noted(Job):
    def __init__(self, call):
        self.call = call
        self.outcomes = asyncio.Queue()

    def next_call(self, now_ns):
        return self.call

    def accept(self, result):
        self.outcomes.put_nowait(result)

    def fail(self, error, now_ns):
        self.outcomes.put_nowait(type(error))


class Rounds:
    """A second round comes only at the end."""

    def __init__(self, *jobs):
        self._jobs = jobs

    def jobs(self):
        return self._jobs

    def pause_s(self, busy_s):
        return 10 * PATIENCE_S


def test_a_job_that_fails_or_ends_the_process_stops_no_other_and_the_end_brings_a_last_round():
    async def run():
        jobs = [Noted(partial(int, "x")), Noted(partial(os._exit, 3)), Noted(None), Noted(partial(int, "7"))]
        runner = JobRunner(Rounds(*jobs))
        assert await asyncio.wait_for(jobs[-1].outcomes.get(), PATIENCE_S) == 7
        await runner.close(PATIENCE_S)
        return [[each.outcomes.get_nowait() for _ in range(each.outcomes.qsize())] for each in jobs]

    assert asyncio.run(run()) == [[ValueError] * 2, [RunError] * 2, [], [7]]
