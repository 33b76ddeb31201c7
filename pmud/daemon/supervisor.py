"""The daemon's life: start, the work loop, and a clean or a failed end."""

import asyncio
import gc
import resource
import shutil
import signal
import sys
from collections.abc import Coroutine
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import uvloop

from pmud.archive.record import MANUAL, Trigger
from pmud.base.conditions import ConditionKind
from pmud.base.errors import RunError
from pmud.base.instants import MonotonicNs, monotonic_ns
from pmud.base.samples import NS
from pmud.config.plan import Plan
from pmud.config.remarks import remarks
from pmud.core.log import log
from pmud.core.runtime import TICK_S
from pmud.daemon import terminal
from pmud.daemon.compiling import compile_all
from pmud.daemon.control import serving
from pmud.daemon.logs import Writer, logging_to_stderr
from pmud.daemon.notify import Notifier
from pmud.daemon.reloads import Reloader, WatchedFile, load_with_tables
from pmud.daemon.service import Service

# The garbage collector runs after this many new objects. One frame makes fewer, and they are freed without it.
_YOUNG_OBJECTS = 5000
_STATUS_NS = NS // 2
_LOGGED_STATUS_NS = 60 * NS


class Supervisor:
    """Runs the daemon's tasks, and takes its signals.

    It ends the process only for an error that belongs to no one PMU, frame or connection.
    """

    def __init__(self, path: Path | None, writer: Writer) -> None:
        self._writer = writer
        self._notifier = Notifier()
        self._tasks: set[asyncio.Task[None]] = set()
        self._ended = asyncio.Event()
        self._failed = False
        self._service = Service()
        self._reloader = Reloader(path, self._service, self._notifier)
        self._on_terminal = sys.stdout.isatty()
        self._status_log_due_ns = 0

    async def run(self, plan: Plan, control: Path | None, watched: WatchedFile | None) -> None:
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(self._on_exception)
        loop.add_signal_handler(signal.SIGTERM, self._ended.set)
        loop.add_signal_handler(signal.SIGINT, self._ended.set)
        loop.add_signal_handler(signal.SIGHUP, self._reloader.asked.set)
        loop.add_signal_handler(signal.SIGUSR1, self._record)
        try:
            await self._service.prepare(plan)
            await self._service.apply(plan)
            self._spawn(self._work())
            self._spawn(self._service.saver.run())
            self._spawn(self._reloader.serve(plan))
            if watched:
                self._spawn(watched.follow(self._reloader.asked.set))
            # These objects stay until the process ends. Keep them from the garbage collector, whose pass over them
            # would delay a frame.
            gc.freeze()
            gc.set_threshold(_YOUNG_OBJECTS)
            for remark in remarks(plan):
                log.warning("%s", remark)
            for line in terminal.greeting(plan):
                log.info("%s", line)
            async with serving(control, self._reloader.reload) if control else nullcontext():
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

    def _record(self) -> None:
        time_ns = self._service.state.host.continuous_ns(monotonic_ns())
        if not self._service.state.trigger(Trigger(time_ns, MANUAL, "asked for by SIGUSR1")):
            log.warning("SIGUSR1 records nothing: no PMU has both [pmu.recorder] and samples")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_task_done)

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            self._fail("a task ended", task.exception())

    def _on_exception(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        # A broken connection is closed by its transport, and its owner deals with that.
        if error is not None and not isinstance(error, OSError):
            self._fail(context["message"], error)

    def _fail(self, what: str, error: BaseException | None) -> None:
        if not self._ended.is_set():
            log.critical("internal error: %s", what, exc_info=error)
            self._failed = True
            self._ended.set()

    async def _work(self) -> None:
        state = self._service.state
        status_due_ns = monotonic_ns() + NS
        dropped = 0
        while True:
            await asyncio.sleep(TICK_S)
            now_ns = monotonic_ns()
            self._service.tick(now_ns)
            self._notifier.feed_watchdog(now_ns)
            if self._writer.dropped > dropped or self._writer.is_blocked(now_ns):
                dropped = self._writer.dropped
                state.recent_conditions.note(
                    ConditionKind.LOG_BLOCKED, f"the log is not being read; {dropped} line(s) are lost", now_ns
                )
            if now_ns >= status_due_ns:
                status_due_ns = now_ns + _STATUS_NS
                self._show_status(now_ns)

    def _show_status(self, now_ns: MonotonicNs) -> None:
        is_log_due = not self._on_terminal and now_ns >= self._status_log_due_ns
        if not (self._on_terminal or is_log_due or self._notifier.is_wanted):
            return
        line = terminal.status_line(self._service.state, now_ns)
        self._notifier.send(f"STATUS={line}")
        if self._on_terminal:
            # A line that wraps could not be overwritten.
            self._writer.write(sys.stdout.fileno(), f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}")
        elif is_log_due:
            self._status_log_due_ns = now_ns + _LOGGED_STATUS_NS
            log.info("%s", line)


async def _supervise(
    path: Path | None, plan: Plan, writer: Writer, control: Path | None, watched: WatchedFile | None
) -> None:
    await Supervisor(path, writer).run(plan, control, watched)


def run_daemon(path: Path | None, log_as_json: bool, control: Path | None, reload_on_change: bool) -> None:
    """What `pmud run` does. It returns when the daemon has stopped."""

    def announce_compiling() -> None:
        # The log's thread must have ended before the compiling children are forked.
        with logging_to_stderr(log_as_json):
            log.info("compiling the estimator for this processor, which may take a minute or more")

    watched = WatchedFile(path) if path and reload_on_change else None
    plan, _ = load_with_tables(path)
    if plan.pmus:
        compile_all(announce_compiling)
    with suppress(ValueError, OSError):
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    # A thread, such as the one that writes the archive, hands the interpreter back this soon.
    sys.setswitchinterval(0.0002)
    with logging_to_stderr(log_as_json) as writer:
        uvloop.run(_supervise(path, plan, writer, control, watched))
