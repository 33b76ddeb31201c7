"""A schedule: a site, and the faults that happen to it."""

import json
import random
from dataclasses import asdict, dataclass
from typing import NamedTuple

STAMPED, PULSED = ("native", "openpmu"), ("native+pulse", "daqopen+pulse")
MODELS = (*STAMPED, *PULSED, "sv", "free-running")
WRONG_BY_S = (1, -1, 2, 18, 37, -18, 3600, -3600, 0.3, -0.7, -1024 * 7 * 86400, 2**32 - 1_800_000_150)
SILENCING = ("loss", "outage", "jitter", "delay", "burst", "reboot", "stall")
FAULTS_BEGIN_S, FAULTS_SPREAD_S = 5.0, 3.0

# Each fault of one ADC or its link: the models that can have it, and how its size is drawn.
ADC_FAULTS = {
    "loss": (MODELS, lambda draw: draw.uniform(0.02, 0.5)),
    "outage": (MODELS, lambda draw: 0),
    "jitter": (MODELS, lambda draw: draw.uniform(0.01, 0.15)),
    "copies": (MODELS, lambda draw: draw.choice([0, 0.05, 0.4, 1.0])),
    "delay": (MODELS, lambda draw: draw.uniform(0.02, 1.9)),
    "burst": (MODELS, lambda draw: 0),
    "reboot": (MODELS, lambda draw: draw.uniform(0, 1)),
    "stall": (MODELS, lambda draw: draw.choice([0.12, 0.32, 0.8, 1.0, 2.0])),
    "wrong clock": (STAMPED, lambda draw: draw.choice(WRONG_BY_S)),
    "stuck second": (STAMPED, lambda draw: 0),
    "unlocked": (("native", "sv"), lambda draw: 0),
    "frozen buffer": (MODELS, lambda draw: draw.choice([0.013, 0.04, 0.08, 0.111, 0.4])),
    "frozen channel": (MODELS, lambda draw: draw.randrange(3)),
    "wild sample": (("native", "native+pulse", "free-running", "sv"), lambda draw: draw.choice([1e5, -3e6, 1e14])),
    "second adc": ((*STAMPED, "sv", "free-running"), lambda draw: draw.randrange(2)),
    "wrong rate": ((*PULSED, "free-running"), lambda draw: draw.choice([44100 / 48000, 48000 / 44100, 2, 1.02, 1.001])),
    "no pulse": (PULSED, lambda draw: 0),
    "stray edges": (PULSED, lambda draw: draw.choice([0.13, 0.37, 1.0])),
    "noisy pulse": (PULSED, lambda draw: draw.choice([0.01, 0.04, 0.3])),
}
SITE_FAULTS = {
    "host unsynchronised": lambda draw: draw.choice([0, 0, 0.3, -2.4, 7.7, -3600.6, 86400.3]),
    "host wrong": lambda draw: draw.choice([0.3, -0.4, 7.7, -3600.6]),
    "leap second": lambda draw: draw.choice([1, -1]),
    "reload": lambda draw: draw.choice(["same", "stream", "pmu"]),
}


class Fault(NamedTuple):
    name: str
    adc: int | None
    start_s: float
    end_s: float
    size: float | str


@dataclass
class Schedule:
    seed: int
    """It draws only the noise, the crystals and the links' delays."""
    models: list[str]
    host: str
    """chrony, timesyncd, or none."""
    host_error_s: float
    rate: int
    wait_ms: int
    faults: list[Fault]

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, line):
        fields = json.loads(line)
        return cls(**fields | {"faults": [Fault(*each) for each in fields["faults"]]})

    def of(self, *names, adc=None):
        """The faults of these names: the site's, and one ADC's or every ADC's."""
        return [each for each in self.faults if each.name in names and (adc is None or each.adc in (adc, None))]

    @property
    def last_fault_s(self):
        return max((each.end_s for each in self.faults), default=FAULTS_BEGIN_S)


def _could_pass_for_the_adc(fault, faults):
    """A second ADC that is first heard while the right one is silent, on its machine or after a reload, replaces it."""
    silences = [each for each in faults if each.adc == fault.adc and each.name in SILENCING]
    return (
        fault.name == "second adc"
        and silences
        and (fault.size or any(each.name == "reload" for each in faults) or silences[0].start_s < 1)
    )


def draw_schedule(seed):
    draw = random.Random(seed)
    models = draw.choices(MODELS, k=draw.choice([1, 2, 2, 3]))
    host = draw.choice(["chrony", "chrony", "timesyncd", "none"])
    # Pulses, counters and free-running ADCs lean on the host, so only stamps can do with one that is far out.
    is_far_out = host == "none" and set(models) <= set(STAMPED) and draw.random() < 0.5
    host_error_s = draw.choice([2.4, -9.3, 3600.6]) if is_far_out else draw.uniform(-0.02, 0.02) * (host != "chrony")
    faults = []
    for _ in range(draw.choice([0, 1, 1, 2, 2, 3, 3, 4, 6])):
        start_s = draw.uniform(0, FAULTS_BEGIN_S) if draw.random() < 0.1 else FAULTS_BEGIN_S
        start_s += draw.uniform(0, FAULTS_SPREAD_S)
        end_s = start_s + draw.choice([0.1, 0.8, 1.0, 2.0, draw.uniform(0.05, 4)])
        if draw.random() < 0.25:
            name = draw.choice(list(SITE_FAULTS))
            faults.append(Fault(name, None, start_s, end_s, SITE_FAULTS[name](draw)))
        else:
            adc = draw.randrange(len(models))
            name = draw.choice([name for name, (able, _) in ADC_FAULTS.items() if models[adc] in able])
            size = ADC_FAULTS[name][1](draw)
            end_s += size if name in ("stall", "reboot") else 14 * ((name, size) == ("wrong rate", 1.001))
            faults.append(Fault(name, adc, start_s, end_s, size))
    faults = [each for each in faults if not _could_pass_for_the_adc(each, faults)]
    return Schedule(seed, models, host, host_error_s, draw.choice([25, 25, 50]), draw.choice([100, 100, 1000]), faults)
