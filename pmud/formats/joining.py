"""Several files of one recorder, read as one recording."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pmud.base.errors import InputError
from pmud.base.instants import LEAST_DATE_S
from pmud.base.samples import NS, SampleBlock
from pmud.formats.model import Blocks, Notes, Recording

# A waveform goes on across a joint if it differs by less than this share from the cycle before.
_CONTINUED_SHARE = 0.2
# Where it does not, this gap keeps the jump from reading as an event.
_JOINT_GAP_NS = NS // 50


def joined(recordings: Sequence[Recording]) -> Recording:
    """Several recordings as one.

    In the order of their times. Files without a date that overlap follow one another, in the order given.
    """
    first, *others = recordings
    if not others:
        return first
    for other in others:
        if [(each.name, each.kind) for each in other.channels] != [(each.name, each.kind) for each in first.channels]:
            raise InputError(f"{other.path}: has other channels than {first.path}; give the files of one recorder")
    starts_ns = [_start_ns(each) for each in recordings]
    ordered = [recordings[k] for k in sorted(range(len(recordings)), key=starts_ns.__getitem__)]
    is_dated = max(starts_ns) > LEAST_DATE_S * NS
    if is_dated and min(starts_ns) <= LEAST_DATE_S * NS:
        raise InputError(f"{ordered[0].path}: has no date, so it cannot be placed among the others")
    notes: Notes = {}
    return replace(ordered[0], read=lambda: _blocks(ordered, is_dated, notes), notes=notes)


def _start_ns(recording: Recording) -> int:
    with suppress(StopIteration):
        return next(recording.read())[0].start_ns
    raise InputError(f"{recording.path}: has no samples")


def _blocks(recordings: Sequence[Recording], is_dated: bool, notes: Notes) -> Blocks:
    last: SampleBlock | None = None
    for number, recording in enumerate(recordings):
        before = last
        shift_ns = 0
        for block, share in recording.read():
            if before and (overlap := round((before.end_ns - block.start_ns - shift_ns) * block.rate_hz / NS)) > 0:
                if is_dated:
                    notes["overlap"] = "where files overlap in time, the samples of the earlier one are used"
                    block = replace(
                        block,
                        start_ns=block.start_ns + round(overlap * NS / block.rate_hz),
                        samples=block.samples[:, overlap:],
                    )
                else:
                    notes["order"] = "the files have no dates, so each is taken to follow the one before it"
                    shift_ns = (
                        before.end_ns - block.start_ns + (0 if _is_one_waveform(before, block) else _JOINT_GAP_NS)
                    )
            if block.samples.size:
                last = replace(block, start_ns=block.start_ns + shift_ns)
                yield last, (number + share) / len(recordings)
        notes.update({text: text for text in recording.notes.values()})


def _is_one_waveform(before: SampleBlock, after: SampleBlock) -> bool:
    for nominal_hz in (50, 60):
        length = round(before.rate_hz / nominal_hz)
        expected = before.samples[:, -length:]
        found = after.samples[:, :length]
        if expected.shape == found.shape and np.std(found - expected) <= _CONTINUED_SHARE * expected.std(axis=1).mean():
            return True
    return False
