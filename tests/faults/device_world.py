"""Devices, their links and the daemon's core, in simulated time."""

import heapq
import random
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

from pmud.base.errors import RunError
from pmud.c37118 import Command, decode
from pmud.config.plan import load_plan
from pmud.core import health
from pmud.core.device.spontaneous import SpontaneousInput
from pmud.core.runtime import TICK_S, Runtime
from pmud.pdc.listener import Origin
from pmud.pdc.subscription import Subscription, Terms
from pmud.timing.host import HostClock
from pmud.timing.kernel import KernelClock
from tests.faults.device_schedule import LAST_FAULT_S
from tests.support.daemon import write_config
from tests.support.devices import CHANGE_BIT, Model, config_frame, wrap
from tests.support.waves import EPOCH_S, NS

END_S = LAST_FAULT_S + 16
LINK_S, CONFIG_INTERVAL_S = 0.005, 3


def changed(models, draw):
    """Most of these keep the frame's size, so only the configuration tells."""
    first, *others = models
    return draw.choice(
        [
            (first._replace(channels=first.channels[1:] + first.channels[:1]), *others),
            (first._replace(channels=(*first.channels[:-1], f"V{draw.random():.4f}")), *others),
            (first._replace(form=first.form ^ 1), *others),
            (first._replace(phunit=first.phunit + 20_000), *others),
            (first._replace(channels=(*first.channels, f"I{draw.random():.4f}")), *others),
            (*others, first._replace(idcode=first.idcode + 1000)),
        ]
    )


class SimulatedDevice:
    """A device, the network to it, and the daemon's end of the connection."""

    def __init__(self, world, place):
        schedule, self.world, self.idcode = world.schedule, world, 10 * (place + 1)
        self.transport, self.rate = schedule.transports[place], schedule.rates[place]
        self.faults = [each for each in schedule.faults if each.device == place]
        self.draw = draw = random.Random(f"{schedule.seed} {place}")
        self.models = tuple(
            Model("SAME" if place else "SOUND", self.idcode + k, ("VA", "IA", "V1"), draw.choice([15, 14, 1, 0]))
            for k in range(draw.choice([1, 1, 2]))
        )
        self.delivered, self._changes_made, self._config_due_s = set(), set(), 0
        self._is_on, self._connection, self._port, self._last_arrival_s, self._turn = False, None, 1000, 0, 0

    def start(self, device):
        self.device = device
        self.world.at(0, partial(self._report, 0))
        if self.transport == "spontaneous":
            self._input = SpontaneousInput(device)
            self.world.every(0.5, lambda: self._input.inspect(self.world.now_ns))
        else:
            self._subscription = Subscription(Terms(self.idcode, False, self.transport, 5), device)
            self._connect()

    def size(self, *kinds):
        now_s = self.world.now_s
        return next((f.size for f in self.faults if f.kind in kinds and f.from_s <= now_s < f.to_s), None)

    @property
    def is_down(self):
        return self.size("reboot", "reboot with a change") is not None

    def _number(self, count):
        return EPOCH_S * self.rate + count + round((self.size("wrong clock") or 0) * self.rate)

    def _report(self, count):
        self.world.at((count + 1) / self.rate + 0.02, partial(self._report, count + 1))
        self._follow_faults(count)
        if self.transport == "spontaneous" and self.world.now_s >= self._config_due_s and not self.is_down:
            self._config_due_s = self.world.now_s + CONFIG_INTERVAL_S
            self._send_config(count)
        if (self._is_on or self.transport == "spontaneous") and not self.is_down:
            stat = CHANGE_BIT * (self.size("change after a notice", "change before a notice") is not None)
            quality = self.size("unlocked") or 0
            # One kind of device shows an unlocked clock only in the frame's time quality.
            stat |= 0x2000 * (quality == 15) | 0x0801 * (count % 7 == 0)
            # Of a PDC's PMUs, perhaps only one announces the change. That must not be in a block that moves.
            may_move = len({len(model.block(0)) for model in self.models}) > 1
            stats = [stat if may_move else stat & ~CHANGE_BIT] * (len(self.models) - 1) + [stat]
            blocks = [model.block(self._number(count), own) for model, own in zip(self.models, stats, strict=True)]
            frame = wrap(0, self.idcode, self._number(count), self.rate, b"".join(blocks), quality)
            for model in self.models:
                self.world.claims.setdefault((model.idcode, self._number(count)), set()).add((stat, quality))
            self._send(frame, self.transport != "tcp", is_data=True)
            if size := self.size("junk"):
                self._send(frame[:5] + self.draw.randbytes(size), self.transport != "tcp")

    def _follow_faults(self, count):
        for fault in self.faults:
            at_s = fault.to_s if fault.kind == "change after a notice" else fault.from_s
            if fault in self._changes_made or self.world.now_s < at_s:
                continue
            self._changes_made.add(fault)
            if "change" in fault.kind:
                self.models = changed(self.models, self.draw)
            if fault.kind.startswith("reboot"):
                self._is_on, self._port, self._config_due_s = False, self._port + 1, 0
                if self.transport.startswith("tcp"):
                    self._hang_up()
            elif fault.kind.startswith("change") and fault.size:
                self._send_config(count)

    def _send_config(self, count):
        frame = config_frame(self.idcode, self.models, self._number(count), self.rate)
        self._send(frame, self.transport in ("udp", "spontaneous"))

    def _send(self, data, is_by_udp, is_data=False):
        if (is_by_udp or is_data) and self.draw.random() < (self.size("loss") or 0):
            return
        arrival_s = self.world.now_s + LINK_S + (self.size("delay") or 0)
        # A path keeps its order, but for the jitter on UDP.
        arrival_s = self._last_arrival_s = max(arrival_s, self._last_arrival_s)
        if is_by_udp:
            arrival_s += self.draw.uniform(0, self.size("reordering") or 0)
        self.world.at(arrival_s, partial(self._arrive, data, self._connection, self._port, is_by_udp, is_data))

    def _arrive(self, data, connection, port, is_by_udp, is_data):
        now_ns, is_beside = self.world.now_ns, is_by_udp and self.transport == "tcp+udp"
        if self.transport == "spontaneous":
            self._input.receive(data, Origin("192.0.2.1", port), now_ns)
        elif self._connection is None or (connection is not self._connection and not is_beside):
            return
        elif self._subscription.receive(data, now_ns, is_beside):
            self._speak(self._turn)
        if is_data:
            self.delivered.add(data)

    def _connect(self):
        if self.is_down and self.transport != "udp":
            self.world.at(self.world.now_s + 0.5, self._connect)
            return
        self._connection, self._is_on = object(), False
        self._subscription.begin(self.world.now_ns)
        self._speak(self._turn)

    def _hang_up(self):
        if self._connection:
            self._connection, self._turn = None, self._turn + 1
            self.world.at(self.world.now_s + 0.1, self._connect)

    def _speak(self, turn):
        if turn != self._turn or not self._connection:
            return
        try:
            command, due_ns = self._subscription.speak(self.world.now_ns, EPOCH_S)
        except RunError:
            self._hang_up()
            return
        self._turn += 1
        self.world.at(due_ns / NS + 0.001, partial(self._speak, self._turn))
        if command and not (self.transport == "udp" and self.draw.random() < (self.size("loss") or 0)):
            slowness_s = (self.size("slow answers") or 0) * (command[15] == Command.SEND_CFG2)
            self.world.at(self.world.now_s + LINK_S + slowness_s, partial(self._obey, command[15], self._connection))

    def _obey(self, command, connection):
        if connection is self._connection and not self.is_down:
            self._is_on = command == Command.DATA_ON or (self._is_on and command != Command.DATA_OFF)
            if command == Command.SEND_CFG2:
                self._send_config(round(self.world.now_s * self.rate))


class DeviceWorld:
    """It is also the stream's one client, and the archive."""

    def __init__(self, schedule):
        self.schedule, self.now_s, self._events, self._order = schedule, 0.0, [], count()
        self.sent, self.archived, self.claims = [], [], {}
        self.devices = [SimulatedDevice(self, place) for place in range(len(schedule.transports))]
        tables = [
            {"name": f"D{k}", "address": f"127.0.0.1:{k + 1}", "idcode": d.idcode} for k, d in enumerate(self.devices)
        ]
        with tempfile.TemporaryDirectory() as folder:
            path = write_config(Path(folder, "pmud.toml"), device=tables, stream=[{"idcode": 1, **schedule.stream}])
            plan = load_plan(path)
        host, state = HostClock(), "synchronised" if schedule.is_host_synchronised else "unsynchronised"
        host.update(EPOCH_S * NS, 0, KernelClock(state, 1e-3 if schedule.is_host_synchronised else 16))
        self.runtime = Runtime(host, lambda: self.now_ns, self._open)
        self.runtime.apply(plan)
        for simulated, device in zip(self.devices, self.runtime.state.devices.values(), strict=True):
            device.archive = self
            simulated.start(device)
        self.every(TICK_S, lambda: self.runtime.tick(self.now_ns))

    @property
    def now_ns(self):
        return round(self.now_s * NS)

    def at(self, time_s, action):
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def every(self, interval_s, action):
        self.at(self.now_s + interval_s, lambda: (action(), self.every(interval_s, action)))

    def run(self, end_s=END_S):
        while self._events[0][0] < end_s:
            self.now_s, _, action = heapq.heappop(self._events)
            action()
        return self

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

    def stream(self, name, raw_config):
        config = decode(raw_config)
        return lambda frame: self.archived.append((name, config, frame))
