"""Loads a new configuration beside the running one, gives notice, and switches."""

import asyncio
import time
from collections.abc import Callable
from contextlib import closing, suppress
from hashlib import file_digest
from pathlib import Path

from pmud.base.errors import InputError, RunError
from pmud.base.instants import monotonic_ns
from pmud.base.worker import Worker
from pmud.config.plan import Plan, load_plan
from pmud.config.remarks import remarks, remarks_on_reload
from pmud.core.log import log
from pmud.daemon.compiling import compile_beside
from pmud.daemon.notify import Notifier
from pmud.daemon.reload_request import ReloadOutcome
from pmud.daemon.service import Service
from pmud.estimation import Bank
from pmud.estimation.estimator import banks_used_by
from pmud.estimation.paper.adaptation import FilterTable, filter_table, keep_filter_table

_CHECK_S = 0.05
_WATCH_S = 1.0


def load_with_tables(path: Path | None) -> tuple[Plan, dict[Bank, FilterTable]]:
    """The slow part of a start or a reload: the plan, and the filter tables that its estimators need."""
    plan = load_plan(path)
    banks = {bank for pmu in plan.pmus.values() for output in pmu.outputs for bank in banks_used_by(output.bank)}
    return plan, {bank: filter_table(bank) for bank in banks}


def _load_in_worker(path: Path | None, worker: Worker, has_compiled: bool) -> Plan:
    plan, tables = worker.call(load_with_tables, path)
    for bank, table in tables.items():
        keep_filter_table(bank, table)
    if plan.pmus and not has_compiled:
        compile_beside(worker)
    return plan


class WatchedFile:
    """A configuration file. Make this before the file is first loaded, so that no change is missed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._loaded = self._version()

    def _version(self) -> bytes | None:
        """Its content, because Kubernetes replaces a file whenever one beside it changes."""
        try:
            with self._path.open("rb") as file:
                return file_digest(file, "sha256").digest()
        except OSError:
            return None

    async def follow(self, on_change: Callable[[], None]) -> None:
        """Until it is cancelled. A change counts when two looks agree, so that no half-written file is loaded."""
        last = self._loaded
        while True:
            await asyncio.sleep(_WATCH_S)
            version = await asyncio.to_thread(self._version)
            if version and version == last != self._loaded:
                self._loaded = version
                on_change()
            last = version


class Reloader:
    """Takes the requests for a reload, and carries them out one at a time."""

    def __init__(self, path: Path | None, service: Service, notifier: Notifier) -> None:
        self._path = path
        self._service = service
        self._notifier = notifier
        self.asked = asyncio.Event()
        self._notice_begins_s: dict[str, float] = {}
        self._switch_s = 0.0
        self._listeners: list[asyncio.Future[ReloadOutcome]] = []

    async def reload(self) -> ReloadOutcome:
        """It returns when the file has been accepted or refused, without waiting for any change notice."""
        outcome = asyncio.Future[ReloadOutcome]()
        self._listeners.append(outcome)
        self.asked.set()
        return await outcome

    async def serve(self, running: Plan) -> None:
        service = self._service
        waiting: Plan | None = None
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.asked.wait(), _CHECK_S if waiting else None)
            outcome = None
            listeners = []
            if self.asked.is_set():
                # Whoever asks from now on may have changed the file again, and gets the next reload's outcome.
                self.asked.clear()
                listeners = self._listeners
                self._listeners = []
                plan, outcome = await self._load()
                waiting = plan or waiting
                await service.keep_only(running, waiting)
            if waiting and self._is_notice_over():
                await service.apply(waiting)
                running = waiting
                waiting = None
                self._notice_begins_s = {}
                service.state.reloads += 1
                log.info("the new configuration is in effect")
            for listener in listeners:
                if outcome and not listener.done():
                    listener.set_result(outcome)

    def _is_notice_over(self) -> bool:
        """It also turns on the notices that are due."""
        now_s = time.monotonic()
        for place, stream in self._service.runtime.streams.items():
            stream.state.change_pending = self._notice_begins_s.get(place, self._switch_s + 1) <= now_s
        return now_s >= self._switch_s

    async def _load(self) -> tuple[Plan | None, ReloadOutcome]:
        state = self._service.state
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={monotonic_ns() // 1000}")
        try:
            with closing(Worker()) as worker:
                plan = await asyncio.to_thread(_load_in_worker, self._path, worker, bool(self._service.runtime.pmus))
            await self._service.prepare(plan)
        except (InputError, RunError) as error:
            # The condition is logged only when it begins, so a second refusal is logged here.
            if state.reload_refusal:
                log.error("reload refused again: %s", error)
            state.reload_refusal = str(error)
            lines = ["the reload was refused, and nothing has changed:", *str(error).split("\n")]
            return None, ReloadOutcome(2 if isinstance(error, InputError) else 1, lines)
        finally:
            self._notifier.send("READY=1")
        state.reload_refusal = ""
        warnings = [*remarks(plan), *remarks_on_reload(plan)]
        for warning in warnings:
            log.warning("%s", warning)
        log.info("%s", summary := self._schedule(plan))
        return plan, ReloadOutcome(0, [*(f"warning: {each}" for each in warnings), summary])

    def _schedule(self, plan: Plan) -> str:
        """Plan the switch, which comes when every stream's change notice is over.

        A notice that is already running is not started again.
        """
        streams = self._service.runtime.members
        now_s = time.monotonic()
        notices_s = {
            place: new.settings.change_notice_s
            for place, new in plan.streams.items()
            if place in streams and not new.same_frames(streams[place].configured)
        }
        begun_s = {place: min(self._notice_begins_s.get(place, now_s), now_s) for place in notices_s}
        self._switch_s = max([now_s, *(begun_s[place] + notice_s for place, notice_s in notices_s.items())])
        self._notice_begins_s = {
            place: begun_s[place] if begun_s[place] < now_s else self._switch_s - notice_s
            for place, notice_s in notices_s.items()
            if notice_s
        }
        return f"reloaded; {len(notices_s)} stream(s) change, in {self._switch_s - now_s:.3g} s"
