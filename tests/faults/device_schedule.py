"""Random sites of devices, and what goes wrong with them."""

import json
import random
from dataclasses import asdict, dataclass

FIRST_FAULT_S, LAST_FAULT_S = 4, 40
TRANSPORTS = ("tcp", "udp", "tcp+udp", "spontaneous")
# Each kind, and the values that its size may take.
KINDS = {
    "loss": (0.05, 0.5, 1.0),
    "delay": (0.05, 0.3, 0.8, 3.0),
    "reordering": (0.03, 0.08, 0.4),
    "slow answers": (0.2, 1.0, 3.5),
    "junk": (1, 300),
    "wrong clock": (-3600, -5, -1, -0.4, 0.2, 0.4, 1, 2.6, 37, 86400),
    "unlocked": (5, 15),
    "reboot": (0,),
    "reboot with a change": (0,),
    "change after a notice": (0, 1),  # 1 if it sends the new configuration unasked
    "change before a notice": (0, 1),
}


@dataclass(frozen=True)
class DeviceFault:
    kind: str
    device: int
    from_s: float
    to_s: float
    size: float


@dataclass(frozen=True)
class DeviceSchedule:
    """The first device never has a fault."""

    seed: int
    transports: list
    rates: list
    is_host_synchronised: bool
    stream: dict
    faults: list

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, line):
        fields = json.loads(line)
        return cls(**fields | {"faults": [DeviceFault(**each) for each in fields["faults"]]})


def _duration_s(kind, transport, draw):
    """A real notice lasts a minute. Here it only outlasts the longest pause that the transport may hide."""
    if kind.startswith("change"):
        return {"tcp": draw.uniform(0.3, 3), "spontaneous": 12}.get(transport, draw.uniform(2.5, 4))
    return draw.uniform(1.5, 8) if kind.startswith("reboot") else draw.uniform(0.2, 8)


def draw_device_schedule(seed):
    draw = random.Random(seed)
    transports = [draw.choice(TRANSPORTS) for _ in range(draw.randint(2, 4))]
    faults, busy_until_s = [], dict.fromkeys(range(len(transports)), 0)
    for from_s in sorted(draw.uniform(FIRST_FAULT_S, LAST_FAULT_S - 12) for _ in range(draw.randint(1, 7))):
        kind, device = draw.choice(list(KINDS)), draw.randrange(1, len(transports))
        to_s = from_s + _duration_s(kind, transports[device], draw)
        # A device makes one change or restart at a time.
        if kind.startswith(("change", "reboot")):
            if from_s < busy_until_s[device]:
                continue
            busy_until_s[device] = to_s + 2
        faults.append(DeviceFault(kind, device, round(from_s, 2), round(to_s, 2), draw.choice(KINDS[kind])))
    stream = {
        "rate": 25,
        "format": draw.choice(["float", "integer"]),
        "coordinates": draw.choice(["polar", "rectangular"]),
        "wait_ms": draw.choice([60, 100, 500]),
        "change_notice_s": draw.choice([0, 2]),
    }
    return DeviceSchedule(
        seed, transports, [draw.choice([25, 25, 50]) for _ in transports], draw.random() < 0.5, stream, faults
    )
