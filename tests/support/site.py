"""Devices and a stream as the daemon joins them, with no sockets and with a clock that the test turns."""

import tempfile
from functools import lru_cache
from pathlib import Path

from pmud.c37118 import Command, decode
from pmud.config.plan import load_plan
from pmud.core import health
from pmud.core.runtime import Runtime
from pmud.pdc.subscription import Subscription, SubscriptionSettings
from pmud.timing.host import HostClock
from pmud.web import metrics
from tests.support.archived import TurnedArchive
from tests.support.daemon import toml
from tests.support.devices import config_frame, data_frame
from tests.support.substation import SYNCHRONISED
from tests.support.waves import EPOCH_S, NS

FIRST = EPOCH_S * 50


@lru_cache
def _plan(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "pmud.toml").write_text(text)
        return load_plan(Path(folder, "pmud.toml"))


class Site:
    """Its clocks read the epoch at `now_s` = 0. A PDC is connected from the stream's opening on."""

    def __init__(self, devices, /, kernel=SYNCHRONISED, pmus=(), host_ahead_s=0, **stream_keys):
        self._pmus, self._stream_keys = pmus, stream_keys
        self.now_s, self.sent, self.number, self._ticked_s = 0.0, [], FIRST, 0.0
        host = HostClock()
        host.update(EPOCH_S * NS + round(host_ahead_s * NS), 0, kernel)
        self.runtime = Runtime(host, lambda: self.now_ns, self._open)
        self.apply(devices)

    def apply(self, devices):
        """Start or reload with these tables. Every device is then newly connected."""
        stream = [{"idcode": 1, "rate": 50, "change_notice_s": 0, **self._stream_keys}]
        self.runtime.apply(_plan(f"pmu = {toml(list(self._pmus))}\ndevice = {toml(devices)}\nstream = {toml(stream)}"))
        self.devices = list(self.runtime.state.devices.values())
        self.subscriptions = [
            Subscription(SubscriptionSettings(each.settings.idcode, each.settings.cfg3, "tcp", 5), each)
            for each in self.devices
        ]
        return self

    @staticmethod
    def table(name="RIVER", idcode=21, **keys):
        return {"name": name, "address": "127.0.0.1:4800", "idcode": idcode, **keys}

    @property
    def now_ns(self):
        return round(self.now_s * NS)

    def receive(self, data, device=0):
        self.subscriptions[device].receive(data, self.now_ns)

    def wait(self, seconds):
        end_s = self.now_s + seconds
        while self._ticked_s + 0.02 <= end_s + 1e-9:
            self.now_s = self._ticked_s = self._ticked_s + 0.02
            self.runtime.tick(self.now_ns)
        self.now_s = end_s

    def introduce(self, *layouts, rate=50):
        """Each device sends its configuration."""
        for place, (device, models) in enumerate(zip(self.devices, layouts, strict=False)):
            self.receive(config_frame(device.settings.idcode, models, self.number, rate), place)
        self.layouts = layouts
        return self

    def archiving(self, folder):
        """The archive is written at the end of each play."""
        self.archive = TurnedArchive(folder)
        self.runtime.use_archive(self.archive)
        return self

    def frame(self, device, number, **keys):
        return data_frame(self.devices[device].settings.idcode, self.layouts[device], number, **keys)

    def play(self, seconds, script=None):
        """Every 20 ms, `script(device, number)` gives what each device sends."""
        for _ in range(round(50 * seconds)):
            self.wait(0.02)
            for device in range(len(self.layouts)):
                self.receive((script or self.frame)(device, self.number), device)
            self.number += 1
        if self.runtime.state.archive:
            self.archive.work()
        return self

    @property
    def conditions(self):
        return {each.kind.label: each.sentence for each in health.conditions(self.runtime.state, self.now_ns)}

    def metric(self, name, **labels):
        samples = metrics.samples(self.runtime.state, lambda: self.now_ns)
        (value,) = (value for each, own, value in samples if each == name and labels.items() <= own.items())
        return value

    def last(self, count=1):
        return [decode(raw, config) for _, config, raw in self.sent[-count:]]

    def _open(self, stream):
        self.stream, stream.state.clients[self] = stream, None
        self.follow(frames_changed=True)
        return self

    def follow(self, frames_changed):
        self.config = decode(self.stream.reply(Command.SEND_CFG2))

    def send_data(self, frame):
        self.sent.append((self.now_s, self.config, frame))

    def close(self):
        """There is no socket."""

    def inspect(self, now_ns):
        """The PDC never falls behind."""
