"""The daemon's life: start, the work loop, reloads, and a clean or a failed end."""

import asyncio
import gc
import resource
import signal
import sys
import time
from collections.abc import Coroutine
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import uvloop

from pmud import compiler
from pmud.adc import openpmu_scanner
from pmud.config.plan import Plan, load_plan
from pmud.daemon import console
from pmud.daemon.logs import log
from pmud.daemon.notify import Notifier
from pmud.daemon.service import Service
from pmud.errors import InputError, RunError
from pmud.estimation import Bank
from pmud.estimation.adaptation import filter_table
from pmud.estimation.pipeline import warm_up
from pmud.samples import NS

_TICK_S = 0.02
_TICKS_PER_ROUND = 25
# More than the reports of one frame, which die young and need no collecting.
_YOUNG_OBJECTS = 5000
_STALL_NS = 50_000_000
_LOGGED_STATUS_NS = 60 * NS


class Supervisor:
    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._notifier = Notifier()
        self._tasks: set[asyncio.Task[None]] = set()
        self._ended = asyncio.Event()
        self._reload_asked = asyncio.Event()
        self._failed = False
        self._switch_s = 0.0
        self._service = Service(self._spawn)
        self._on_terminal = sys.stdout.isatty()

    async def run(self, plan: Plan) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_exception)
        loop.add_signal_handler(signal.SIGTERM, self._ended.set)
        loop.add_signal_handler(signal.SIGINT, self._ended.set)
        loop.add_signal_handler(signal.SIGHUP, self._reload_asked.set)
        try:
            self._service.sockets.prepare(plan)
            self._service.state.last_tick_ns = time.monotonic_ns()
            await self._service.apply(plan)
            self._spawn(self._work())
            self._spawn(self._serve_reloads(plan))
            # What exists now lives for ever, and a collection that walked it would delay a frame.
            gc.freeze()
            gc.set_threshold(_YOUNG_OBJECTS)
            for line in console.greeting(plan):
                log.info("%s", line)
            self._notifier.send("READY=1")
            await self._ended.wait()
        finally:
            self._notifier.send("STOPPING=1")
            for task in self._tasks:
                task.cancel()
            await self._service.close()
            await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._failed:
            raise RunError("stopped after an internal error, which the log shows")
        log.info("stopped")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)
        return task

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            self._fail("a task ended", task.exception())

    def _on_exception(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        # A broken connection or port is closed by its transport, and its owner deals with that.
        if error is not None and not isinstance(error, OSError):
            self._fail(context["message"], error)

    def _fail(self, what: str, error: BaseException | None) -> None:
        if not self._ended.is_set():
            log.critical("internal error: %s", what, exc_info=error)
            self._failed = True
            self._ended.set()

    async def _work(self) -> None:
        """Sends the frames that samples do not, and feeds the watchdog. Slow checks are spread over a round."""
        service, state = self._service, self._service.state
        status_due_ns, skipped = time.monotonic_ns() + NS, False
        while True:
            for turn in range(_TICKS_PER_ROUND):
                await asyncio.sleep(_TICK_S)
                now_ns = time.monotonic_ns()
                # After a stall, samples wait in the sockets. They get one tick before any frame is given up.
                skipped = now_ns - state.last_tick_ns > _STALL_NS and not skipped
                state.last_tick_ns = now_ns
                for stream in () if skipped else service.streams.values():
                    stream.tick(now_ns)
                for station in list(service.pmus)[turn::_TICKS_PER_ROUND]:
                    service.inspect_pmu(station, now_ns)
                self._notifier.feed_watchdog(now_ns)
            service.read_clock()
            for stream in service.streams.values():
                stream.transport.inspect(now_ns)
            if now_ns >= status_due_ns:
                status_due_ns = now_ns + self._show_status(console.status_line(state, now_ns))

    def _show_status(self, line: str) -> int:
        """Gives the time until the next one is due."""
        self._notifier.send(f"STATUS={line}")
        if not self._on_terminal:
            log.info("%s", line)
            return _LOGGED_STATUS_NS
        with suppress(OSError):  # the terminal may be gone
            print(f"\r\x1b[K{line}", end="", flush=True)
        return 0

    async def _serve_reloads(self, running: Plan) -> None:
        waiting: Plan | None = None
        notices: list[tuple[float, str]] = []
        while True:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._reload_asked.wait(), 0.05 if waiting else None)
            if self._reload_asked.is_set():
                self._reload_asked.clear()
                if plan := await self._load():
                    waiting, notices = plan, self._schedule(plan)
                self._service.sockets.keep_only(running, waiting or running)
            if waiting:
                for place, stream in self._service.streams.items():
                    stream.state.change_pending = any(
                        at_s <= time.monotonic() for at_s, each in notices if each == place
                    )
                if time.monotonic() >= self._switch_s:
                    await self._service.apply(waiting)
                    running, waiting = waiting, None
                    self._service.state.reloads += 1
                    log.info("the new configuration is in effect")

    async def _load(self) -> Plan | None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            plan = await asyncio.to_thread(_load_with_tables, self._path)
            self._service.sockets.prepare(plan)
        except (InputError, RunError) as error:
            log.error("reload refused, and the service runs on as it was: %s", error)
            self._service.state.reload_failed = True
            return None
        finally:
            self._notifier.send("READY=1")
        self._service.state.reload_failed = False
        return plan

    def _schedule(self, plan: Plan) -> list[tuple[float, str]]:
        """Everything changes at once, after the longest notice. Gives when each stream's notice begins."""
        notices = {new.settings.place: new.settings.change_notice_s for _, new in self._service.changing_streams(plan)}
        longest_s = max(notices.values(), default=0.0)
        self._switch_s = time.monotonic() + longest_s
        log.info("reloaded; %d stream(s) change, in %g s", len(notices), longest_s)
        return [(self._switch_s - notice_s, place) for place, notice_s in notices.items() if notice_s]


def _load_with_tables(path: Path | None) -> Plan:
    plan = load_plan(path)
    for pmu in plan.pmus.values():
        for output in pmu.outputs:
            filter_table(output.bank)
    return plan


def _warm_up(bank: Bank) -> None:
    warm_up(bank)
    openpmu_scanner.warm_up()


def run_daemon(path: Path | None) -> None:
    plan = _load_with_tables(path)
    compiler.prepare(partial(_warm_up, next(iter(plan.pmus.values())).outputs[0].bank))
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    # A thread that serves a scrape or a reload hands the interpreter back this soon.
    sys.setswitchinterval(0.0002)
    uvloop.run(Supervisor(path).run(plan))
