"""The daemon's meters. They stay in its worker process, and only samples and results pass between the two."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from pmud.base.samples import SampleBlock
from pmud.features.quality.model import Results, Setup, VoltageEvent

if TYPE_CHECKING:
    from pmud.features.quality.meter.meter import Meter

_meters: dict[int, "Meter"] = {}


class MeterBatch(NamedTuple):
    """The next samples for one meter."""

    meter: int
    setup: Setup
    blocks: Sequence[SampleBlock]
    is_first: bool
    is_last: bool


class MeterReply(NamedTuple):
    """What a batch has completed, and the events that go on after it."""

    results: Results
    ongoing: list[VoltageEvent]


def measure(batch: MeterBatch) -> MeterReply:
    """Run a batch through its meter. After an exception, or in a new process, the next batch gets a new meter."""
    # The daemon imports this module only to name this function, and so never loads the meter.
    from pmud.features.quality.meter.meter import Meter

    meter = _meters.pop(batch.meter, None) or Meter(batch.setup, is_restart=not batch.is_first)
    results = Results.none()
    for block in batch.blocks:
        meter.push(block, results)
    if batch.is_last:
        meter.finish(results)
    else:
        _meters[batch.meter] = meter
    return MeterReply(results, meter.ongoing())
