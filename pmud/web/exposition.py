"""Writes the metrics in Prometheus's text format, in short turns on the work loop.

The values live in the daemon's state, so a worker process could not read them. A scrape of many stations takes
longer than a frame's interval, so it pauses often, and no frame waits for more than one turn.
"""

import asyncio
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import accumulate
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from pmud.base.instants import monotonic_ns
from pmud.core.state import LATENCY_BOUNDS_S, State
from pmud.web.metrics import METRICS, samples

Item = TypeVar("Item")

_TURN_S = 0.0005
_PAUSE_S = 0.001
# Formatting this many samples takes less than a turn.
_PIECE_SAMPLES = 50


class _Fixed(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> Iterable[Metric]:
        return [self._family]


async def in_turns(items: Iterable[Item]) -> AsyncIterator[Item]:
    """The items, with a pause for the work loop after each short turn."""
    turn_ends_s = time.monotonic() + _TURN_S
    for item in items:
        yield item
        if time.monotonic() >= turn_ends_s:
            await asyncio.sleep(_PAUSE_S)
            turn_ends_s = time.monotonic() + _TURN_S


def _pieces(families: dict[str, list[tuple[dict[str, str], float]]]) -> Iterator[bytes]:
    for name, values in families.items():
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        for first in range(0, len(values), _PIECE_SAMPLES):
            family = kind(f"pmud_{name}", METRICS[name], labels=list(values[0][0]))
            for labels, value in values[first : first + _PIECE_SAMPLES]:
                family.add_metric(list(labels.values()), value)
            text = generate_latest(_Fixed(family))
            # A metric has its HELP and TYPE lines only once.
            yield text.split(b"\n", 2)[2] if first else text


def _latency(state: State) -> Metric:
    family = HistogramMetricFamily(
        "pmud_frame_latency_seconds", "From a frame's instant until it was sent.", labels=["stream"]
    )
    bounds = [*(f"{bound:.4g}" for bound in LATENCY_BOUNDS_S), "+Inf"]
    for stream in state.streams.values():
        buckets = list(zip(bounds, accumulate(stream.latency_counts), strict=True))
        family.add_metric([stream.plan.settings.label], buckets, stream.latency_sum_s)
    return family


class Exposition:
    """Answers the scrapes, one at a time."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._one_at_a_time = asyncio.Lock()
        self._process = CollectorRegistry()
        ProcessCollector(registry=self._process)

    async def text(self) -> bytes:
        async with self._one_at_a_time:
            families = defaultdict(list)
            async for name, labels, value in in_turns(samples(self._state, monotonic_ns)):
                families[name].append((labels, float(value)))
            pieces = [piece async for piece in in_turns(_pieces(families))]
            return b"".join([generate_latest(self._process), *pieces, generate_latest(_Fixed(_latency(self._state)))])
