"""Random sites of devices, and what goes wrong with them and with the disk."""

import json
import random
from dataclasses import asdict, dataclass, replace

FIRST_FAULT_S, LAST_START_S, RECOVERY_S = 4, 16, 14
TRANSPORTS = ("tcp", "udp", "tcp+udp", "spontaneous")
# Each kind, and the values that its size may take.
KINDS = {
    "loss": (0.05, 0.5, 1.0),
    "delay": (0.05, 0.3, 0.8, 3.0),
    "reordering": (0.03, 0.08, 0.4),
    "slow answers": (0.2, 1.0, 3.5),
    "junk": (1, 300),
    "wrong clock": (-8.5e8, -3600, -5, -1, -0.4, 0.2, 0.4, 1, 2.6, 37, 86400),
    "one wild time": (-8.5e8, -3, 3, 2.2e9),
    "unlocked": (5, 15),
    "hangs up": (0,),
    "reboot": (0,),
    "reboot with a change": (0,),
    "change after a notice": (0, 1),  # 1 if it sends the new configuration unasked
    "change before a notice": (0, 1),
    "change in silence": (0,),
    "folder closed": (0,),
    "files deleted": (0,),
    "disk full": (0,),
}
# These last for the whole run, and such a device is in no stream.
TRAITS = {"wrong DATA_RATE": (-32768, -1, 1), "large and flapping": (70,)}
# So many sites take turns, so that few need to be run without their bad neighbours.
_SITES = 400


@dataclass(frozen=True)
class Fault:
    kind: str
    device: int
    from_s: float
    to_s: float
    size: float


@dataclass(frozen=True)
class SiteSchedule:
    """The first device never has a fault."""

    seed: int
    transports: list
    rates: list
    is_host_synchronised: bool
    stream: dict
    faults: list
    host_error_s: float = 0

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, line):
        fields = json.loads(line)
        return cls(**fields | {"faults": [Fault(**each) for each in fields["faults"]]})

    @property
    def end_s(self):
        return max((each.to_s for each in self.faults if each.kind not in TRAITS), default=FIRST_FAULT_S) + RECOVERY_S

    def without_neighbours(self):
        return replace(self, seed=0, transports=self.transports[:1], rates=self.rates[:1], faults=[])


def _duration_s(kind, transport, draw):
    """A real notice lasts a minute. Here it only outlasts the longest pause that the transport may hide."""
    if kind.endswith("a notice"):
        return {"tcp": draw.uniform(0.3, 3), "spontaneous": 12}.get(transport, draw.uniform(2.5, 4))
    return draw.uniform(1.5, 8) if kind.startswith("reboot") else draw.uniform(0.2, 8)


def _draw_faults(transports, draw):
    faults, busy_until_s = [], dict.fromkeys(range(len(transports)), 0)
    for from_s in sorted(draw.uniform(FIRST_FAULT_S, LAST_START_S) for _ in range(draw.choice([1, 1, 2, 3, 4, 6]))):
        kind, device = draw.choice([*KINDS, "wrong clock"]), draw.randrange(1, len(transports))
        to_s = from_s + _duration_s(kind, transports[device], draw)
        # A device makes one change or restart at a time.
        if kind.startswith(("change", "reboot")):
            if from_s < busy_until_s[device]:
                continue
            busy_until_s[device] = to_s + 2
        if kind == "wrong clock" and not faults and draw.random() < 0.3:
            from_s = 0
        faults.append(Fault(kind, device, round(from_s, 2), round(to_s, 2), draw.choice(KINDS[kind])))
    return faults


def draw_site_schedule(seed):
    site, draw = random.Random(f"site {seed % _SITES}"), random.Random(seed)
    # Most sites are slow, so that many schedules run in little time.
    rate = site.choice([10] * 7 + [25])
    stream = {
        "rate": rate,
        "format": site.choice(["float", "integer"]),
        "coordinates": site.choice(["polar", "rectangular"]),
        "wait_ms": site.choice([60, 100, 500]),
        "change_notice_s": site.choice([0, 2]),
    }
    is_synchronised, host_error_s = site.choice([(True, 0)] * 3 + [(False, 0)] * 2 + [(False, -9.3), (False, 5000)])
    transports, rates = [site.choice(TRANSPORTS)], [rate * site.choice([1, 1, 2])]
    for _ in range(draw.choice([1, 1, 2, 3])):
        transports.append(draw.choice(TRANSPORTS))
        rates.append(rate * draw.choice([1, 1, 2]))
    faults = _draw_faults(transports, draw)
    if host_error_s:  # then nothing could say whose clock was wrong from the start
        faults = [replace(each, from_s=max(FIRST_FAULT_S, each.from_s)) for each in faults]
    if rate == 10 and draw.random() < 0.15:
        kind = draw.choice(list(TRAITS))
        faults.append(Fault(kind, len(transports), 0, 1000, draw.choice(TRAITS[kind])))
        transports.append("tcp")
        rates.append(20)
    return SiteSchedule(seed, transports, rates, is_synchronised, stream, faults, host_error_s)
