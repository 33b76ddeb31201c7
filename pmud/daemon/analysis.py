"""Runs the oscillation monitors in a worker process, one after another."""

import asyncio
import logging
import time
from contextlib import closing

from pmud.base.conditions import ConditionKind
from pmud.base.samples import NS
from pmud.base.worker import Worker
from pmud.core.log import ThrottledLog
from pmud.core.state import State
from pmud.features.oscillation.monitor import INTERVAL_NS, Findings


async def analyse(state: State) -> None:
    """Until it is cancelled."""
    log = ThrottledLog("oscillation monitor")
    with closing(Worker()) as worker:
        while True:
            began_ns = time.monotonic_ns()
            for station in list(state.stations.values()):
                if not (monitor := station.oscillations):
                    continue
                try:
                    reports = monitor.collect(station.recent)
                    station.oscillations = await asyncio.to_thread(worker.call, monitor.analyse, reports, began_ns)
                except Exception as error:
                    monitor.findings = Findings()
                    log.say("analyse", "internal error", logging.ERROR, error)
                    detail = f"the oscillation monitor failed: {error!r:.200}"
                    station.events.note(ConditionKind.INTERNAL_ERROR, detail, began_ns)
            await asyncio.sleep(max(0.1, (began_ns + INTERVAL_NS - time.monotonic_ns()) / NS))
