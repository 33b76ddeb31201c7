"""Devices, the daemon's core, its archive on a disk that fails, and a database, in simulated time."""

import errno
import heapq
import os
import sqlite3
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count
from pathlib import Path
from unittest.mock import patch

from pmud.archive import layout
from pmud.archive.archive import Archive
from pmud.archive.influx import client, forwarder
from pmud.archive.influx.lines import lines
from pmud.c37118 import Command, decode
from pmud.config.plan import load_plan
from pmud.config.storage import InfluxSettings, RetentionLimits
from pmud.core import health
from pmud.core.device.device import Device
from pmud.core.runtime import TICK_S, Runtime
from pmud.timing.host import HostClock, KernelClock
from tests.faults.site_devices import SimulatedDevice
from tests.support.daemon import write_config
from tests.support.recording import Recording, recording_pmu, sags
from tests.support.waves import EPOCH_S, NS

# A large device fills this within a run, and its flapping fills the journal's part.
LIMITS = RetentionLimits.of(20, 0.0016, has_recorder=True)
RECORDS_AT_S = (2, 9, 15)
_DATABASE_KEEPS_S = 30 * 86_400


@cache
def _record():
    """That of a real sag."""
    with tempfile.TemporaryDirectory() as folder:
        station = Recording(Path(folder), recording_pmu(before_s=0.05, after_s=0.05))
        return station.play(300, sags((2, 2.05))).records[0]


class Database:
    """It answers as InfluxDB 1 does. A point's fields replace those of an earlier one with the same tags and time."""

    def __init__(self):
        self.lines = []

    def post(self, batch):
        kept = [line for line in batch if int(line.rpartition(" ")[2]) > (EPOCH_S - _DATABASE_KEEPS_S) * NS]
        self.lines += kept
        dropped = len(batch) - len(kept)
        return client._Refusal(400, "partial write: points beyond retention policy", dropped) if dropped else None


class SiteWorld:
    """It is also the stream's one client. Its archive lies in `folder`."""

    def __init__(self, schedule, folder, device_kind=SimulatedDevice, device_keys=(), **more_tables):
        self.schedule, self.now_s, self.now_ns, self._events, self._order = schedule, 0.0, 0, [], count()
        self.sent, self.found_wrong, self.largest_bytes = [], set(), 0
        self.devices = [device_kind(self, place) for place in range(len(schedule.transports))]
        tables = [{"name": d.name, "address": f"127.0.0.1:{d.idcode}", "idcode": d.idcode} for d in self.devices]
        tables = [each | dict(device_keys) for each in tables]
        merged = [each.name for each in self.devices if not each.has_trait]
        stream = {"name": "main", "idcode": 1, "devices": merged, **schedule.stream}
        plan = load_plan(write_config(folder / "pmud.toml", device=tables, stream=[stream], **more_tables))
        host, state = HostClock(), "synchronised" if schedule.is_host_synchronised else "unsynchronised"
        kernel = KernelClock(state, 1e-3 if schedule.is_host_synchronised else 16)
        host.update(EPOCH_S * NS + round(schedule.host_error_s * NS), 0, kernel)
        self.runtime = Runtime(host, lambda: self.now_ns, self._open)
        self.runtime.apply(plan)
        self.archive = Archive(folder / "archive", LIMITS, lambda: self.now_ns)
        self.runtime.use_archive(self.archive)
        self.database = Database()
        self._forwarder = forwarder.Forwarder(
            self.archive.folder, InfluxSettings(url="http://127.0.0.1:1/write?db=pmu")
        )
        for simulated, device in zip(self.devices, self.runtime.state.devices.values(), strict=True):
            simulated.start(device)
        self.every(TICK_S, lambda: self.runtime.tick(self.now_ns))
        self.every(1, self._write)
        self.every(7, self._forward)
        for time_s in RECORDS_AT_S:
            self.at(time_s, lambda: self.archive.add_record(_record(), lambda: None))
        for fault in (each for each in schedule.faults if each.kind == "files deleted"):
            self.at(fault.from_s, lambda fault=fault: self._delete_files(self.devices[fault.device]))

    def at(self, time_s, action):
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def every(self, interval_s, action):
        self.at(self.now_s + interval_s, lambda: (action(), self.every(interval_s, action)))

    def run(self, end_s=None):
        end_s, on_frame = end_s or self.schedule.end_s, Device.on_frame

        def note_what_is_found_wrong(device, config, frame, arrival_ns):
            on_frame(device, config, frame, arrival_ns)
            if device.clock.is_wrong and config is device.config:
                self.found_wrong.add(frame)

        def all_but_the_large(table, stream):
            """Its lines would take most of the time."""
            return lines(table, stream) if len({each.station for each in table.columns}) < 10 else ()

        with ExitStack() as stack:
            stack.enter_context(patch.object(forwarder, "lines", all_but_the_large))
            stack.enter_context(patch.object(Device, "on_frame", note_what_is_found_wrong))
            stack.enter_context(patch.object(client.InfluxClient, "_post", self.database.post))
            stack.enter_context(patch.object(layout, "sync", lambda path: None))
            stack.callback(self.archive.release)
            while self._events[0][0] < end_s:
                self.now_s, _, action = heapq.heappop(self._events)
                self.now_ns = round(self.now_s * NS)
                action()
            self._write()
            self._forward()
        return self

    def _write(self):
        with self._failing_disk():
            self.archive.write()
            self.archive.write_events()
            self.archive.keep_house(lambda function, *arguments: function(*arguments))
        if self.devices[-1].has_trait:
            size = sum(each.stat().st_size for each in self.archive.folder.rglob("*") if each.is_file())
            self.largest_bytes = max(self.largest_bytes, size)

    @contextmanager
    def _failing_disk(self):
        """Root obeys no permissions, so the calls themselves are made to fail."""
        closed = tuple(f"streams/{each.name}/" for each in self.devices if each.size("folder closed") is not None)
        is_full = any(each.size("disk full") is not None for each in self.devices)

        def refusing(call):
            def refuse(path, *arguments, **keys):
                if any(folder in str(path) for folder in closed):
                    raise OSError(errno.EACCES, os.strerror(errno.EACCES))
                return call(path, *arguments, **keys)

            return refuse

        def run_out_of_room(*_, **__):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        with ExitStack() as stack:
            for name in ("open", "unlink", "stat") if closed else ():
                stack.enter_context(patch.object(os, name, refusing(getattr(os, name))))
            for owner, name in ((os, "write"), (Path, "write_bytes"), (sqlite3, "connect")) if is_full else ():
                stack.enter_context(patch.object(owner, name, run_out_of_room))
            yield

    def _delete_files(self, simulated):
        for path in layout.stream_folder(self.archive.folder, simulated.name).glob("*"):
            path.unlink()
        simulated.delivered.clear()

    def _forward(self):
        try:
            while self._forwarder.step():
                pass
        except client.OutageError:
            """The next step tries again."""

    @property
    def conditions(self):
        return health.conditions(self.runtime.state, self.now_ns)

    def _open(self, stream):
        self._stream, stream.state.clients[self] = stream, None
        self.follow(frames_changed=True)
        return self

    def follow(self, frames_changed):
        if frames_changed:
            self._config = decode(self._stream.reply(Command.SEND_CFG2))

    def send_data(self, frame):
        self.sent.append((self.now_s, self._config, frame))

    def inspect(self, now_ns):
        """It never falls behind."""
