"""A recording's synchrophasors, as one unbroken series of reports and as CSV."""

import math
from collections.abc import Callable, Iterator
from typing import TextIO

import numpy as np
from pydantic import TypeAdapter

from pmud.base.errors import InputError
from pmud.base.files import as_text_cell
from pmud.base.samples import NS, UNSYNCHRONISED
from pmud.estimation import Output, Pipeline, Reports, report
from pmud.formats.model import Recording
from pmud.offline.account import SampleAccount

HEADER = "time,circuit,signal,magnitude,angle_deg,frequency_hz,rocof_hz_s,damping_per_s,rocod_per_s2,valid"
# A longer gap is left out, or one wrong timestamp could fill the disk with empty rows.
LONGEST_FILLED_GAP_S = 60
_BATCH_REPORTS = 4096
_ROWS = TypeAdapter(list[list[float]])


def estimate_recording(
    recording: Recording, pipeline: Pipeline, output: Output, on_progress: Callable[[float], object]
) -> Iterator[Reports]:
    """Reports from the first full window to the last. Those in a gap are invalid."""
    expected = None
    account = SampleAccount(recording, pipeline.circuits, output.bank.nominal_hz)
    for block in account.usable_blocks(on_progress):
        batches = pipeline.push(block)
        account.add(block, bool(batches))
        for start in range(0, len(batches), 16):
            # One block has no gap in it, so its batches join.
            reports = batches[start]
            reports.values = np.concatenate([batch.values for batch in batches[start : start + 16]])
            if expected is not None and reports.first - expected <= LONGEST_FILLED_GAP_S * output.rate:
                yield from _missing(expected, reports)
            expected = reports.first + len(reports)
            yield reports
    if expected is None:
        too_short = f"too short: a report needs {output.window_s() + 1 / output.rate:.3f} s without a gap"
        raise InputError(f"{recording.path}: {account.rate_trouble or too_short}")
    account.note("estimated")


def _missing(first: int, following: Reports) -> Iterator[Reports]:
    for start in range(first, following.first, _BATCH_REPORTS):
        values = np.full((min(_BATCH_REPORTS, following.first - start), *following.values.shape[1:]), np.nan)
        values[..., report.FLAGS] = report.MISSING
        yield Reports(0, following.rate, start, values, UNSYNCHRONISED)


class CsvWriter:
    """Writes reports as the rows of `pmud estimate`."""

    def __init__(self, file: TextIO, pipeline: Pipeline, diagnostics: bool) -> None:
        self._file = file
        self._diagnostics = diagnostics
        self._labels = [f"{as_text_cell(circuit)},{signal}" for circuit, signal in pipeline.signals]
        file.write(f"{HEADER},held,residual_db\n" if diagnostics else f"{HEADER}\n")

    def write(self, reports: Reports) -> None:
        measured = reports.values[..., : report.FLAGS].copy()
        measured[..., report.ANGLE] *= 180 / math.pi
        # JSON has every float at full precision, and is far quicker than formatting each.
        numbers = _ROWS.dump_json(measured.reshape(-1, report.FLAGS).tolist()).decode()
        rows = numbers[2:-2].replace("null", "").split("],[")
        times = [f"{'-' if ns < 0 else ''}{abs(ns) // NS}.{abs(ns) % NS:09d}" for ns in reports.times_ns.tolist()]
        heads = [f"{time},{label}" for time in times for label in self._labels]
        tails = ["1" if each else "0" for each in reports.valid.ravel().tolist()]
        if self._diagnostics:
            extras = zip(tails, reports.held.ravel().tolist(), reports.residual_db.ravel().tolist(), strict=True)
            tails = [f"{valid},{held:d},{decibels:.1f}".removesuffix("nan") for valid, held, decibels in extras]
        self._file.write(
            "".join([f"{head},{row},{tail}\n" for head, row, tail in zip(heads, rows, tails, strict=True)])
        )
