"""Runs the oscillation monitors in a thread, one after another and in short turns."""

import asyncio
import logging
import time
from functools import partial

from pmud.analysis.oscillation_monitor import INTERVAL_NS, Findings
from pmud.base.background import politely
from pmud.base.conditions import ConditionKind
from pmud.base.samples import NS
from pmud.core.log import ThrottledLog
from pmud.core.state import State


async def analyse(state: State) -> None:
    log = ThrottledLog("oscillation monitor")
    while True:
        began_ns = time.monotonic_ns()
        for pmu in list(state.pmus.values()):
            if monitor := pmu.oscillations:
                try:
                    await asyncio.to_thread(politely, partial(monitor.update, pmu.recent, began_ns))
                except Exception as error:
                    monitor.findings = Findings()
                    log.say("update", "internal error", logging.ERROR, error)
                    pmu.events.note(
                        ConditionKind.INTERNAL_ERROR, f"the oscillation monitor failed: {error!r:.200}", began_ns
                    )
        await asyncio.sleep(max(0.1, (began_ns + INTERVAL_NS - time.monotonic_ns()) / NS))
