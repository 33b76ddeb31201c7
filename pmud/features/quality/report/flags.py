"""Takes a flag off the intervals that got it only from events which do not count."""

from collections.abc import Iterable, Sequence

import numpy as np

from pmud.features.quality.model import FLAGGING_KINDS, FREQUENCY_S, Aggregate, VoltageEvent


class Spans:
    """The times of some events."""

    def __init__(self, events: Iterable[VoltageEvent]) -> None:
        self._starts, self._ends = np.reshape([(each.start, each.end) for each in events], (-1, 2)).T

    def overlap_s(self, first_s: float, end_s: float) -> float:
        return float(np.maximum(np.minimum(self._ends, end_s) - np.maximum(self._starts, first_s), 0).sum())

    def touch(self, first_s: float, end_s: float) -> bool:
        return bool(((self._starts < end_s) & (self._ends >= first_s)).any())


def reflagged(
    values: Sequence[Aggregate], counted: Sequence[VoltageEvent], excused: Sequence[VoltageEvent]
) -> list[Aggregate]:
    """The intervals without the flags that only excused events gave them.

    A flag that no excused event explains stays, since its own event may not have been stored yet.
    """
    flagging = Spans(each for each in counted if each.kind in FLAGGING_KINDS)
    excusing = Spans(excused)

    def anew(value: Aggregate) -> Aggregate:
        starts = {place: value.start + place * FREQUENCY_S for place in value.flagged_frequencies}
        places = [place for place, start in starts.items() if flagging.touch(start, start + FREQUENCY_S)]
        is_flagged = flagging.touch(value.start, value.end)
        return value.model_copy(update={"flagged": is_flagged, "flagged_frequencies": places})

    return [
        anew(each) if each.flagged and not each.interrupted and excusing.touch(each.start, each.end) else each
        for each in values
    ]
