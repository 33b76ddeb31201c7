"""What `pmud watch` does with each frame: it shows it, and may store it."""

import asyncio
import json
import time
from collections.abc import Callable

from rich.console import Console
from rich.live import Live

from pmud.base.errors import printable
from pmud.c37118 import DataFrame, decode
from pmud.pdc.consumer import FrameConsumer
from pmud.pdc.device_config import DeviceConfig
from pmud.storage.archive.writer import ArchiveWriter
from pmud.watch import display

# Each has a file open.
_MAX_STREAMS = 256
_MAX_FAULTS_TOLD = 1024


class Viewer:
    def __init__(
        self, count: int | None, as_json: bool, archive: ArchiveWriter | None, say: Callable[[str], None]
    ) -> None:
        self.is_done = asyncio.Event()
        self.frames, self.interval_s = 0, 0.0
        self.trouble = ""
        """The last reason that was given for a new connection."""
        self._count, self._as_json, self._archive, self._say = count, as_json, archive, say
        self._console, self._shown_s = Console(), 0.0
        self._live = Live(console=self._console, auto_refresh=False)
        self._sinks: dict[str, tuple[DeviceConfig, Callable[[bytes], None]]] = {}
        self._faults: set[str] = set()
        self._troubles: set[object] = set()

    def take(self, stream: str, config: DeviceConfig, raw: bytes) -> None:
        if self.is_done.is_set():
            return
        if self.trouble:
            self._say("frames come again")
        self.frames, self.interval_s, self.trouble = self.frames + 1, max(0, -config.config.rate), ""
        if self._archive:
            self._store(self._archive, printable(stream), config, raw)
        self._show(config, raw)
        if self.frames == self._count:
            self.is_done.set()

    def _show(self, config: DeviceConfig, raw: bytes) -> None:
        console = self._console
        is_due = time.monotonic() - self._shown_s >= (0.2 if console.is_terminal else 1) or self.frames == self._count
        if not (self._as_json or is_due) or not isinstance(frame := decode(raw, config.config), DataFrame):
            return
        if self._as_json:
            print(json.dumps(display.as_json(config.config, frame)), flush=True)
            return
        table, self._shown_s = display.as_table(config.config, frame, self.frames), time.monotonic()
        if console.is_terminal:
            self._live.start()
            self._live.update(table, refresh=True)
        else:
            console.print(table, "")

    def _store(self, archive: ArchiveWriter, stream: str, config: DeviceConfig, raw: bytes) -> None:
        sinks = self._sinks
        if sinks[stream][0] is not config if stream in sinks else len(sinks) < _MAX_STREAMS:
            sinks[stream] = config, archive.stream(stream, config.raw)
        if stream in sinks:
            sinks[stream][1](raw)
        troubles: dict[object, str] = {each.kind: each.sentence for each in archive.conditions(time.monotonic_ns())}
        if len(sinks) == _MAX_STREAMS:
            troubles["full"] = f"no more than {_MAX_STREAMS} streams are kept; give --idcode"
        for topic in troubles.keys() - self._troubles:
            self._say(troubles[topic])
        self._troubles = set(troubles)

    def tell_fault(self, fault: str) -> None:
        if fault not in self._faults and len(self._faults) < _MAX_FAULTS_TOLD:
            self._faults.add(fault)
            self._say(f"skipped: {fault}")

    def close(self) -> None:
        self._live.stop()


class ViewedStream(FrameConsumer):
    """`name` is the stream's in the archive. `label` goes before each of its faults."""

    def __init__(self, viewer: Viewer, name: Callable[[DeviceConfig], str], label: str = "") -> None:
        self._viewer, self._name, self._label = viewer, name, label

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: int) -> None:
        self._viewer.take(self._name(config), config, frame)

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self._viewer.tell_fault(self._label + detail)
