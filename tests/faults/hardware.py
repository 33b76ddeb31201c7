"""An ADC of any model, and its link. Times are true seconds since the start."""

import math
import random

import numpy as np

from pmud.adc import native, openpmu, sv, sv_wire
from pmud.base.samples import ClockQuality, SampleBlock
from pmud.screening.senders import Sender
from tests.faults.schedule import PULSED, STAMPED
from tests.support.waves import NS, SHIFTS

VOLTS, VOLTS_PER_COUNT = 7200.0, 7.5
_NOISE = np.random.default_rng(0).normal(0, 2, (4, 1 << 18))
_PINS = ["A0", "A1", "A2", "A3"]
# Samples a second and samples a packet: few, so that many schedules run in little time.
_SAMPLING = {"native": (1600, 64), "openpmu": (1600, 32), "sv": (400, 16), "free-running": (1600, 64)}
_SAMPLING |= {"native+pulse": (4000, 160), "daqopen+pulse": (10000, 250)}


def pmu_table(place, model):
    source = {"type": "udp", "listen": f"127.0.0.1:{48001 + place}", "format": "native"}
    if model == "daqopen+pulse":
        source = {"type": "serial", "device": f"tty{place}", "format": "daqopen", "pins": _PINS, "sample_rate": 10000}
    source |= {"openpmu": {"format": "openpmu", "time_error_us": 1}, "sv": {"format": "sv", "sample_rate": 400}}.get(
        model, {"pps_channel": 3} if model in PULSED else {}
    )
    circuit = {"name": "V", "channels": [0, 1, 2], "scale": VOLTS_PER_COUNT, "rated": VOLTS}
    return {"station": f"S{place}", "idcode": place + 1, "nominal_hz": 50, "source": source, "circuit": [circuit]}


class Adc:
    def __init__(self, place, schedule, world, board):
        self.model, self._world, self._board = schedule.models[place], world, board
        self._draw = draw = random.Random(f"{schedule.seed} {place}")
        self._faults = [each for each in schedule.faults if each.adc == place]
        self._rate_hz, self._count = _SAMPLING[self.model]
        self._runs_free = self.model in PULSED or self.model == "free-running"
        self._sample_s = (1 + draw.uniform(-1e-4, 1e-4) * self._runs_free) / self._rate_hz
        self._pulse = draw.choice([1, -1]), draw.choice([0.005, 0.1, 0.1, 0.3]), draw.uniform(3e-4, 7e-4)
        self._transit_s = draw.uniform(0.0005, 0.01)
        self._sender = None if board else Sender(f"192.0.2.{place}", 5000)
        self._skews = np.array([[board.skew_s(k) if board else 0] for k in range(4)])
        self._taken = self._counted = 0  # packets: of true time, and of the ADC's own count
        self._ratio, self._origin_s = 1, 0.0  # of its true rate to its usual one; and when packet 0 began at that rate
        self._noise_at, self._delivered_s = draw.randrange(1 << 16), 0.0
        self._history, self._frozen, self._stalled, self._was_off = [], {}, 0, False

    def run_until(self, now_s):
        """The packets that it sends by now, each as (arrival, bytes, sender)."""
        while (end_s := self._origin_s + (self._taken + 1) * self._count * self._sample_s) <= now_s:
            start_s, self._taken = end_s - self._count * self._sample_s, self._taken + 1
            active = {each.name: each for each in self._faults if each.start_s <= start_s < each.end_s}
            if (rival := active.get("second adc")) and self._taken * self._count > self._rate_hz:
                packet = self._encode(self._counts(start_s, {}) / 2, self._taken - 1, {})
                yield end_s + 0.015, packet, Sender(self._sender.machine if rival.size else "192.0.2.99", 4000)
            if self._is_sampling(start_s, active):
                counts = self._spoil(self._counts(start_s, active), active)
                number = self._counted if self._runs_free else self._taken - 1 - self._stalled
                self._counted += 1
                yield from self._carry(self._encode(counts, number, active), end_s, active)
            self._set_rate(active["wrong rate"].size if "wrong rate" in active else 1, end_s)

    def _set_rate(self, ratio, now_s):
        """It starts again with another rate, and goes on stating the usual one."""
        if ratio != self._ratio:
            self._sample_s *= self._ratio / ratio
            self._ratio, self._counted = ratio, 0
            self._origin_s = now_s - self._taken * self._count * self._sample_s

    def _is_sampling(self, start_s, active):
        reboot, stall = active.get("reboot"), active.get("stall")
        if reboot and start_s < reboot.end_s - reboot.size:
            self._was_off = True
            return False
        if self._was_off:
            self._counted, self._was_off = 0, False
            self._sender = self._sender and self._sender._replace(port=self._sender.port + 1)
        is_stalled = bool(stall) and start_s < stall.start_s + stall.size
        self._stalled = (self._stalled + is_stalled) * bool(stall)
        return not is_stalled

    def _counts(self, start_s, active):
        times_s = start_s + np.arange(self._count) * self._sample_s + self._skews
        self._noise_at = (self._noise_at + self._count) % (_NOISE.shape[1] - self._count)
        counts = _NOISE[:, self._noise_at : self._noise_at + self._count].copy()
        phases = 2 * np.pi * self._world.frequency_hz * times_s[:3] + SHIFTS[:, None]
        counts[:3] += VOLTS / VOLTS_PER_COUNT * math.sqrt(2) * np.cos(phases)
        if self.model not in PULSED:
            return counts[:3].round()
        if "no pulse" not in active:
            counts[3] += self._edge(times_s[3] % 1, self._pulse[1])
        if stray := active.get("stray edges"):
            counts[3] += self._edge((times_s[3] - stray.start_s) % stray.size, 0.03)
        if noisy := active.get("noisy pulse"):
            counts[3] += 900 * noisy.size * _NOISE[0, -self._noise_at - self._count - 1 : -self._noise_at - 1]
        return counts.round()

    def _edge(self, age_s, width_s):
        sign, _, rc_s = self._pulse
        if age_s[0] > width_s + 20 * rc_s and age_s[-1] > age_s[0]:
            return 0
        return (
            sign * -1800 * np.expm1(-np.minimum(age_s, width_s) / rc_s) * np.exp(-np.maximum(age_s - width_s, 0) / rc_s)
        )

    def _spoil(self, counts, active):
        if (frozen := active.get("frozen buffer")) and self._history:
            buffer = np.hstack(self._history)[:, -round(frozen.size * self._rate_hz) :]
            counts = buffer[:, np.arange(self._count) % buffer.shape[1]]
        if (frozen := active.get("frozen channel")) and self._history:
            counts[frozen.size] = self._history[-1][frozen.size, -1]
        self._history = [*self._history[-24:], counts]
        if (wild := active.get("wild sample")) and self._draw.random() < 0.3:
            counts = counts.copy()
            counts[1, self._draw.randrange(self._count)] = np.clip(wild.size, -2e9, 2e9 if self.model == "sv" else None)
        return counts

    def _encode(self, counts, number, active):
        if self._board:
            return self._board.encode(number, counts)
        start_ns = number * self._count * NS // self._rate_hz
        is_locked = "unlocked" not in active and "reboot" not in active
        if self.model in STAMPED:
            start_ns = self._stamp_ns(start_ns, active)
        block = SampleBlock(
            start_ns, float(self._rate_hz), counts, ClockQuality(not is_locked, 1e-6 if is_locked else 1)
        )
        block.free_running = self._runs_free
        if self.model == "sv":
            return sv_wire.write_routed(sv.to_asdus(block, "MU"), number)
        return openpmu.encode(block) if self.model == "openpmu" else native.encode(block, 3)

    def _stamp_ns(self, start_ns, active):
        if "reboot" in active and self.model == "native":
            return self._counted * self._count * NS // self._rate_hz
        if stuck := active.get("stuck second"):
            start_ns = int(stuck.start_s) * NS + start_ns % NS
        wrong_ns = round(active["wrong clock"].size * 25) * NS // 25 if "wrong clock" in active else 0
        return (self._world.utc_ns(start_ns) + wrong_ns) % (2**32 * NS)

    def _carry(self, packet, sent_s, active):
        draw = self._draw
        if "outage" in active or ("loss" in active and draw.random() < active["loss"].size):
            return
        arrival_s = sent_s + self._transit_s + draw.expovariate(1000)
        arrival_s += active["delay"].size if "delay" in active else 0
        arrival_s = max(arrival_s, active["burst"].end_s if "burst" in active else 0, self._delivered_s + 5e-5)
        self._delivered_s = arrival_s
        yield arrival_s + (draw.uniform(0, active["jitter"].size) if "jitter" in active else 0), packet, self._sender
        if "copies" in active and draw.random() < 0.3:
            yield arrival_s + active["copies"].size + 1e-4, packet, self._sender
