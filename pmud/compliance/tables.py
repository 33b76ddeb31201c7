"""Results as tables for a terminal."""

import statistics
from collections.abc import Iterable, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from pmud.compliance import paper
from pmud.compliance.outcome import COLUMNS, DISCLAIMER, Outcome, finite


def print_table(title: str, columns: Sequence[str], text_columns: int, rows: Iterable[Sequence[str]]) -> None:
    """A table whose first columns are text, and the rest figures. A row that failed stands out."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(columns):
        table.add_column(name, justify="left" if index < text_columns else "right", no_wrap=True)
    last = None
    for test, *cells in rows:
        table.add_row(test if test != last else "", *cells, style="bold red" if "FAIL" in cells else None)
        last = test
    # A figure must never be cut to fit the terminal.
    console = Console(width=200, markup=False, highlight=False)
    console.print(title, table, sep="\n")


def print_outcome(outcome: Outcome) -> None:
    """Each table of results, and then the verdicts."""
    for each in filter(None, (outcome, outcome.as_class_m)):
        print_table(f"{each.suite}. {each.title}\n{each.conditions}", COLUMNS, 3, each.rows())
    if outcome.as_class_m:
        print(outcome.verdict_as_class_m)
    print(f"{outcome.verdict}. {DISCLAIMER}")


def _summary(tables: paper.PaperTables) -> dict[str, dict[str, float]]:
    ratios = {row: tables.ratios(row) for row in (paper.PAPER_BANK, paper.DEFAULT_BANK)}
    return {
        row: {"geometric_mean": statistics.geometric_mean(each), "worst": max(each)} for row, each in ratios.items()
    }


def print_paper(tables: paper.PaperTables) -> None:
    """The paper's tables, and how the two banks compare with them."""
    for title, columns, tests in (
        ("Worst errors, with noise 75 dB below each phase", paper.ERROR_COLUMNS, tables.errors),
        ("Overshoot and response times", paper.STEP_COLUMNS, tables.steps),
    ):
        rows = [
            (test, row, *(f"{figure:.3g}" for figure in figures.values()))
            for test, by_row in tests.items()
            for row, figures in by_row.items()
        ]
        print_table(title, ["Test", "Algorithm", *(f"{name} {unit}" for name, unit in columns.items())], 2, rows)
    print("TVE, FE, DE, RFE and RDE over the published figures, 45 cells:")
    for row, summary in _summary(tables).items():
        print(f"  {row}: geometric mean {summary['geometric_mean']:.2f}, worst {summary['worst']:.2f}")


def paper_json(tables: paper.PaperTables) -> dict[str, Any]:
    """The paper's tables, fit for JSON."""

    def plain(rows: paper.Rows) -> dict[str, Any]:
        return {row: {name: finite(value) for name, value in figures.items()} for row, figures in rows.items()}

    return {
        "errors": {test: plain(rows) for test, rows in tables.errors.items()},
        "steps": {test: plain(rows) for test, rows in tables.steps.items()},
        "over_published": plain(_summary(tables)),
    }
