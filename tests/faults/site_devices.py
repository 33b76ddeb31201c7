"""A device of another maker, the network to it, and the daemon's end of the connection."""

import random
from functools import partial

from pmud.base.errors import RunError
from pmud.c37118 import Command
from pmud.core.device.spontaneous import SpontaneousInput
from pmud.pdc.listener import Origin
from pmud.pdc.subscription import SilenceError, Subscription, SubscriptionSettings
from tests.faults.site_schedule import TRAITS
from tests.support.devices import CHANGE_BIT, Model, config_frame, wrap
from tests.support.waves import EPOCH_S, NS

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
    def __init__(self, world, place):
        schedule, self.world, self.idcode, self.name = world.schedule, world, 100 * (place + 1), f"D{place}"
        self.transport, self.rate = schedule.transports[place], schedule.rates[place]
        self.faults = [each for each in schedule.faults if each.device == place]
        self.has_trait = any(each.kind in TRAITS for each in self.faults)
        # The sound device must be the same with and without its neighbours.
        self.draw = draw = random.Random(f"{schedule.seed} {place}" if place else str(schedule.stream))
        self.models = tuple(
            Model("SAME" if place else "SOUND", self.idcode + k, ("VA", "IA", "V1"), draw.choice([15, 14, 1, 0]))
            for k in range(draw.choice([1, 1, 2]))
        )
        if stations := self.size("large and flapping"):
            self.models = tuple(Model(f"L{k}", self.idcode + k, ("VA",) * 5) for k in range(stations))
            self._bodies = [b"".join(each.block(0, stat) for each in self.models) for stat in (0, 0xA000)]
        self.delivered, self.claims, self.true_numbers = set(), {}, {}
        self.was_stopped = False
        """Whether it was told to stop a stream that others may be using."""
        self._changes_made, self._config_due_s = set(), 0
        self._is_on, self._connection, self._port, self._last_arrival_s, self._turn = False, None, 1000, 0, 0

    def start(self, device):
        self.device = device
        self.world.at(0, partial(self._report, 0))
        if self.transport == "spontaneous":
            self._input = SpontaneousInput(device)
            self.world.every(0.5, lambda: self._input.inspect(self.world.now_ns))
        else:
            self._subscription = Subscription(SubscriptionSettings(self.idcode, False, self.transport, 5), device)
            self._connect()

    def size(self, *kinds):
        now_s = self.world.now_s
        for fault in self.faults:
            if fault.kind in kinds and fault.from_s <= now_s < fault.to_s:
                return fault.size
        return None

    @property
    def is_down(self):
        return self.size("reboot", "reboot with a change") is not None

    def _stamp(self, count):
        return EPOCH_S * self.rate + count + round((self.size("wrong clock") or 0) * self.rate)

    def _report(self, count):
        self.world.at((count + 1) / self.rate + 0.02, partial(self._report, count + 1))
        wild_s = self._follow_faults(count)
        if self.is_down:
            return
        if self.transport == "spontaneous" and self.world.now_s >= self._config_due_s:
            self._config_due_s = self.world.now_s + CONFIG_INTERVAL_S
            self._send_config(count)
        if self._is_on or self.transport == "spontaneous":
            stamp = EPOCH_S * self.rate + count + round(wild_s * self.rate) if wild_s else self._stamp(count)
            frame = self._frame(EPOCH_S * self.rate + count, stamp)
            self._send(frame, self.transport != "tcp", is_data=True)
            if size := self.size("junk"):
                self._send(frame[:5] + self.draw.randbytes(size), self.transport != "tcp")

    def _frame(self, number, stamp):
        """Its values are those of the true instant, whatever its timestamp says."""
        if self.size("large and flapping"):
            return wrap(0, self.idcode, stamp, self.rate, self._bodies[number // (2 * self.rate) % 2])
        stat = CHANGE_BIT * (self.size("change after a notice", "change before a notice") is not None)
        quality = self.size("unlocked") or 0
        # One kind of device shows an unlocked clock only in the frame's time quality.
        stat |= 0x2000 * (quality == 15) | 0x0801 * (number % 37 == 0)
        # Of a PDC's PMUs, perhaps only one announces the change. That must not be in a block that moves.
        may_move = stat & CHANGE_BIT and len({len(model.block(0)) for model in self.models}) > 1
        stats = [stat if may_move else stat & ~CHANGE_BIT] * (len(self.models) - 1) + [stat]
        blocks = [model.block(number, own) for model, own in zip(self.models, stats, strict=True)]
        self.claims.setdefault(stamp, set()).add(stat & ~CHANGE_BIT | 0x2000 * bool(quality))
        self.true_numbers.setdefault(stamp, []).append(number)
        return wrap(0, self.idcode, stamp, self.rate, b"".join(blocks), quality)

    def _follow_faults(self, count):
        """Gives how far this one frame's time is off."""
        wild_s = 0
        for fault in self.faults:
            at_s = fault.to_s if fault.kind == "change after a notice" else fault.from_s
            if self.world.now_s < at_s or fault in self._changes_made:
                continue
            self._changes_made.add(fault)
            if "change" in fault.kind:
                self.models = changed(self.models, self.draw)
            if fault.kind.startswith("reboot"):
                self._is_on, self._port, self._config_due_s = False, self._port + 1, 0
            if fault.kind.startswith(("reboot", "hangs up")) and self.transport.startswith("tcp"):
                self._hang_up()
            elif fault.kind.startswith("change") and fault.size:
                self._send_config(count)
            elif fault.kind == "one wild time":
                wild_s = fault.size
        return wild_s

    def _send_config(self, count):
        frame = config_frame(self.idcode, self.models, self._stamp(count), self.rate)
        if stated_rate := self.size("wrong DATA_RATE"):
            frame = wrap(
                3, self.idcode, self._stamp(count), self.rate, frame[14:-4] + stated_rate.to_bytes(2, signed=True)
            )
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
        elif not is_beside and (connection is None or connection is not self._connection):
            return
        elif self._subscription.receive(data, now_ns, is_beside):
            self._speak(self._turn)
        if is_data:
            self.delivered.add(data)

    def _connect(self):
        if self.is_down and self.transport != "udp":
            self.device.on_disconnected("cannot connect", was_silent=False)
            self.world.at(self.world.now_s + 0.5, self._connect)
            return
        self._connection = object()
        self.device.on_connected()
        self._is_on &= self.transport == "tcp+udp"
        self._subscription.begin(self.world.now_ns)
        self._speak(self._turn)

    def _hang_up(self, error=None):
        if self._connection:
            self.device.on_disconnected(str(error or "it has hung up"), isinstance(error, SilenceError))
            self._connection, self._turn = None, self._turn + 1
            self.world.at(self.world.now_s + 0.3, self._connect)

    def _speak(self, turn):
        if turn != self._turn or not self._connection:
            return
        try:
            command, due_ns = self._subscription.speak(self.world.now_ns, EPOCH_S)
        except RunError as error:
            self.was_stopped |= self.transport == "tcp+udp" and bool(self._subscription.farewell(EPOCH_S))
            self._hang_up(error)
            return
        self._turn += 1
        self.world.at(due_ns / NS + 0.001, partial(self._speak, self._turn))
        if command and not (self.transport == "udp" and self.draw.random() < (self.size("loss") or 0)):
            slowness_s = (self.size("slow answers") or 0) * (command[15] == Command.SEND_CFG2)
            self.world.at(self.world.now_s + LINK_S + slowness_s, partial(self._obey, command[15], self._connection))

    def _obey(self, command, connection):
        self.was_stopped |= command == Command.DATA_OFF and self.transport == "tcp+udp"
        if connection is self._connection and not self.is_down:
            self._is_on = command == Command.DATA_ON or (self._is_on and command != Command.DATA_OFF)
            if command == Command.SEND_CFG2:
                self._send_config(round(self.world.now_s * self.rate))
