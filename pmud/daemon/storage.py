"""The archive, its index and its forwarders, from one plan to the next."""

import asyncio
import logging
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from pmud.archive import layout
from pmud.archive.history.index import LEAST_INDEXED_BYTES
from pmud.archive.history.indexing import Indexing
from pmud.archive.history.library import Folders
from pmud.archive.influx.client import read_token
from pmud.archive.writer import ArchiveWriter
from pmud.base.background import JobRunner
from pmud.config.plan import Plan
from pmud.config.storage import InfluxSettings, RetentionLimits
from pmud.core.log import ThrottledLog, log
from pmud.core.state import State
from pmud.daemon.forwarders import Forwarding


def _folder(plan: Plan) -> Path | None:
    return Path(os.path.abspath(plan.settings.archive.path)) if plan.settings.archive else None


def _take_over(folder: Path, limits: RetentionLimits) -> ArchiveWriter:
    """If `pmud watch` made the archive, its limits no longer hold."""
    archive_writer = ArchiveWriter(folder, limits)
    with suppress(OSError):
        (folder / layout.WATCH_LIMITS).unlink()
    return archive_writer


class Storage:
    """The writers of the running and the waiting plan, and the forwarders of the running one."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._writers: dict[Path, ArchiveWriter] = {}
        self._forwarders: dict[tuple[Path, InfluxSettings], JobRunner] = {}

    async def prepare(self, plan: Plan) -> None:
        """Claim the plan's folder, or raise InputError or RunError."""
        for token_file in filter(None, (each.token_file for each in plan.settings.influx)):
            await asyncio.to_thread(read_token, token_file)
        if (folder := _folder(plan)) and folder not in self._writers:
            self._writers[folder] = await asyncio.to_thread(_take_over, folder, plan.settings.archive_limits)

    def writer_for(self, plan: Plan) -> ArchiveWriter | None:
        """The plan must be prepared, and about to take effect."""
        if not (folder := _folder(plan)):
            return None
        self._writers[folder].limits = plan.settings.archive_limits
        return self._writers[folder]

    def indexing(self) -> Indexing:
        """The job that keeps the index of the running plan's archive up to date."""

        def folders() -> Folders | None:
            archive = self._state.archive
            return Folders.of(archive.folder) if archive and archive.size >= LEAST_INDEXED_BYTES else None

        complaints = ThrottledLog("history")
        return Indexing(folders, partial(complaints.say, "index", "the index cannot be built", logging.ERROR))

    async def keep_only(self, running: Plan | None, waiting: Plan | None = None) -> None:
        """Run the forwarders of the running plan, and let go of every folder that neither plan has."""
        folder = running and _folder(running)
        wanted = [(folder, each) for each in running.settings.influx] if running and folder else []
        for key in self._forwarders.keys() - set(wanted):
            await self._forwarders.pop(key).close()
            del self._state.influx[key[1].label]
        for key in wanted:
            if key not in self._forwarders:
                self._forwarders[key] = JobRunner(Forwarding(*key, self._state))
        for unused in self._writers.keys() - {folder, waiting and _folder(waiting)}:
            await asyncio.to_thread((archive_writer := self._writers.pop(unused)).close)
            if archive_writer.frames_unwritten:
                log.warning("%s: %d frame(s) could not be written", unused, archive_writer.frames_unwritten)
