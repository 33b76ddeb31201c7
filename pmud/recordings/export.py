"""A recording's synchrophasors, as one unbroken series of reports and as CSV."""

import math
from collections.abc import Callable, Iterator
from typing import TextIO

import numpy as np

from pmud.errors import InputError
from pmud.estimation import Output, Pipeline, Reports, report
from pmud.recordings.model import Recording
from pmud.samples import NS, UNSYNCHRONISED, check_rate

HEADER = "time,circuit,signal,magnitude,angle_deg,frequency_hz,rocof_hz_s,damping_per_s,rocod_per_s2,valid"
# A longer gap is left out, or one wrong timestamp could fill the disk with empty rows.
LONGEST_FILLED_GAP_S = 60
_BATCH_REPORTS = 4096


def estimate_recording(
    recording: Recording, pipeline: Pipeline, output: Output, on_progress: Callable[[float], object]
) -> Iterator[Reports]:
    """Reports from the first full window to the last. Those in a gap are invalid."""
    expected, unusable = None, None
    for block, share in recording.read():
        if reason := check_rate(block.rate_hz, output.bank.nominal_hz):
            unusable = reason
            continue
        batches = pipeline.push(block)
        for start in range(0, len(batches), 16):
            # One block has no gap in it, so its batches join.
            reports = batches[start]
            reports.values = np.concatenate([batch.values for batch in batches[start : start + 16]])
            if expected is not None and reports.first - expected <= LONGEST_FILLED_GAP_S * output.rate:
                yield from _missing(expected, reports)
            expected = reports.first + len(reports)
            yield reports
        on_progress(share)
    if expected is None:
        window_s = output.window_s() + 1 / output.rate
        raise InputError(f"{recording.path}: {unusable or f'too short: a report needs {window_s:.3f} s without a gap'}")
    if unusable:
        recording.notes.append(f"a part was left out: {unusable}")


def _missing(first: int, following: Reports) -> Iterator[Reports]:
    for start in range(first, following.first, _BATCH_REPORTS):
        values = np.full((min(_BATCH_REPORTS, following.first - start), *following.values.shape[1:]), np.nan)
        values[..., report.FLAGS] = report.MISSING
        yield Reports(0, following.rate, start, values, UNSYNCHRONISED)


def as_text_cell(name: str) -> str:
    """A CSV cell that no spreadsheet takes for a formula."""
    name = "".join(each if each.isprintable() else " " for each in name)
    if name.lstrip().startswith(("=", "+", "-", "@")):
        name = f"'{name}"
    return '"' + name.replace('"', '""') + '"' if any(mark in name for mark in ',;"') else name


class CsvWriter:
    def __init__(self, file: TextIO, pipeline: Pipeline, diagnostics: bool) -> None:
        self._file, self._diagnostics = file, diagnostics
        self._labels = [f"{as_text_cell(circuit)},{signal}" for circuit, signal in pipeline.signals]
        file.write(HEADER + ",held,residual_db" * diagnostics + "\n")

    def write(self, reports: Reports) -> None:
        measured = reports.values[..., : report.FLAGS].copy()
        measured[..., report.ANGLE] *= 180 / math.pi
        # A list's repr has every float at full precision, and is far quicker than formatting each.
        rows = repr(measured.reshape(-1, report.FLAGS).tolist())[2:-2].replace("nan", "").replace(" ", "").split("],[")
        times = [f"{'-' * (ns < 0)}{abs(ns) // NS}.{abs(ns) % NS:09d}" for ns in reports.times_ns.tolist()]
        heads = [f"{time},{label}" for time in times for label in self._labels]
        tails = ["1" if each else "0" for each in reports.valid.ravel().tolist()]
        if self._diagnostics:
            extras = zip(tails, reports.held.ravel().tolist(), reports.residual_db.ravel().tolist(), strict=True)
            tails = [f"{valid},{held:d},{decibels:.1f}".removesuffix("nan") for valid, held, decibels in extras]
        self._file.write(
            "".join([f"{head},{row},{tail}\n" for head, row, tail in zip(heads, rows, tails, strict=True)])
        )
