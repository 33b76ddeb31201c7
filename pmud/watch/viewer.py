"""What `pmud watch` does with each frame: it shows it, and may store it."""

import asyncio
import json
import time
from collections.abc import Callable

from rich.console import Console
from rich.live import Live

from pmud.base.errors import printable
from pmud.base.instants import MonotonicNs
from pmud.c37118 import DataFrame, decode
from pmud.pdc.consumer import FrameConsumer, UnannouncedChange
from pmud.pdc.device_config import DeviceConfig
from pmud.watch import display
from pmud.watch.storing import StoredStream, Storing

_MAX_REMARKS = 1024


class Viewer:
    """Shows and stores frames, and counts them."""

    def __init__(self, count: int | None, as_json: bool, storing: Storing | None, say: Callable[[str], None]) -> None:
        self.is_done = asyncio.Event()
        self.frames = 0
        self.interval_s = 0.0
        self.trouble = ""
        """The last reason that was given for a new connection."""
        self.storing = storing
        self._count = count
        self._as_json = as_json
        self._say = say
        self._console = Console()
        self._shown_s = 0.0
        self._live = Live(console=self._console, auto_refresh=False)
        self._remarks: set[str] = set()

    def take(self, config: DeviceConfig, raw: bytes) -> None:
        if self.trouble:
            self._say("frames come again")
        self.frames = self.frames + 1
        self.interval_s = max(0, -config.config.rate)
        self.trouble = ""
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
        table = display.as_table(config.config, frame, self.frames)
        self._shown_s = time.monotonic()
        if console.is_terminal:
            self._live.start()
            self._live.update(table, refresh=True)
        else:
            console.print(table, "")

    def tell_once(self, remark: str) -> None:
        if remark not in self._remarks and len(self._remarks) < _MAX_REMARKS:
            self._remarks.add(remark)
            self._say(remark)

    def close(self) -> None:
        self._live.stop()


class ViewedStream(FrameConsumer):
    """Gives one stream's frames to the viewer.

    `name` is the stream's in the archive. `label` goes before each of its faults.
    """

    def __init__(self, viewer: Viewer, name: Callable[[DeviceConfig], str], label: str = "") -> None:
        self._viewer = viewer
        self._name = name
        self._label = label
        self._config: DeviceConfig | None = None

    def _stored(self, config: DeviceConfig | None) -> StoredStream | None:
        storing = self._viewer.storing
        return storing.stream(printable(self._name(config))) if storing and config else None

    def on_config(self, config: DeviceConfig) -> None:
        self._config = config
        if config.remark:
            self._viewer.tell_once(self._label + config.remark)

    def on_frame(self, config: DeviceConfig, frame: bytes, arrival_ns: MonotonicNs) -> None:
        if self._viewer.is_done.is_set():
            return
        if stored := self._stored(config):
            stored.keep(config, frame, arrival_ns)
        self._viewer.take(config, frame)

    def on_fault(self, cause: str, detail: str, frames: int = 1) -> None:
        self._viewer.tell_once(f"skipped: {self._label}{detail}")

    def on_unannounced_change(self, change: UnannouncedChange) -> None:
        self._viewer.tell_once(self._label + change.sentence)
        if stored := self._stored(change.config):
            stored.archiving.withdraw(change)

    def on_held(self, frame: bytes, arrival_ns: MonotonicNs) -> None:
        if (config := self._config) and (stored := self._stored(config)):
            stored.archiving.hold(config, frame, stored.clock.refutes(config.config, frame, arrival_ns), arrival_ns)

    def on_held_settled(self) -> None:
        if stored := self._stored(self._config):
            stored.archiving.release_held()
