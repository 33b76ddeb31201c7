"""The oscillation monitor on series of reports, with a clock that the test turns."""

import numpy as np

from pmud.base.samples import NS, UNSYNCHRONISED
from pmud.config.layout import pmu_layout
from pmud.config.schema import PmuSettings
from pmud.core.recent import RecentReports
from pmud.estimation import Channel, Circuit, Reports, report
from pmud.features.oscillation.monitor import INTERVAL_NS, OscillationMonitor
from tests.support import swings
from tests.support.daemon import pmu_table

CIRCUITS = [
    {"name": "BUS1", "channels": [0], "rated": 7200},
    {"name": "LINE1", "kind": "current", "channels": [1], "voltage": "BUS1"},
]


def monitored(frequency_hz, volts=7200.0, amperes=400.0, rate=swings.RATE, **limits):
    """Yields the time and the findings at each look. A NaN frequency is a missing report."""
    pmu = PmuSettings(**pmu_table(circuit=CIRCUITS, oscillation=limits))
    layout = pmu_layout(pmu, (Circuit("BUS1", (Channel(0),)), Circuit("LINE1", (Channel(1),), "current")))
    monitor = OscillationMonitor(pmu.station, layout, pmu.oscillation)
    recent, step = RecentReports(rate, 2), INTERVAL_NS * rate // NS
    columns = np.broadcast_arrays(frequency_hz, volts, amperes)
    for first in range(0, len(columns[0]) - step + 1, step):
        values, now_ns = np.zeros((step, 2, report.COLUMNS)), (first + step) * NS // rate
        own = [each[first : first + step] for each in columns]
        values[:, 0, report.FREQUENCY], values[:, 0, report.MAGNITUDE], values[:, 1, report.MAGNITUDE] = own
        values[np.isnan(own[0]), :, report.FLAGS] = report.MISSING
        recent.add(Reports(0, rate, first, values, UNSYNCHRONISED), now_ns)
        monitor.analyse(monitor.collect(recent), now_ns)
        yield now_ns / NS, monitor.findings


def ordinary_grid(random, seconds, rate=swings.RATE):
    """Two ambient modes, and about every three minutes a trip, a step, a sag, a well damped swing or a gap."""
    count = seconds * rate
    frequency_hz = swings.walk(random, count, 5e-5, 5e-4)
    frequency_hz += swings.driven(random, count, 0.3, 0.06, 0.002, rate) + swings.driven(
        random, count, 0.8, 0.06, 0.002, rate
    )
    volts, amperes = 7200 + random.normal(0, 1, count), 400 + 20 * (frequency_hz - 60) + random.normal(0, 0.3, count)
    after_s = swings.times(120, rate)
    for number, start in enumerate(random.integers(count - len(after_s), size=seconds // 180)):
        span, size = slice(start, start + len(after_s)), random.uniform(0.2, 1)
        if number % 5 == 0:
            frequency_hz[span] -= 0.3 * size * (np.exp(-after_s / 15) - np.exp(-after_s / 3))
        elif number % 5 == 1:
            volts[start:] *= 1 + 0.02 * size * (-1) ** number
            amperes[start:] *= 1.3 ** (-1) ** number
        elif number % 5 == 2:
            volts[start : start + round(size * rate)] *= 0.6
            amperes[start : start + round(size * rate)] *= 4
            frequency_hz[start] += size
        elif number % 5 == 3:
            frequency_hz[span] += swings.swing(
                after_s, random.uniform(0.3, 1.5), random.uniform(0.09, 0.15), 0.05 * size
            )
        else:
            frequency_hz[start : start + round(10 * size**3 * rate) + 1] = np.nan
    return frequency_hz, volts, amperes
