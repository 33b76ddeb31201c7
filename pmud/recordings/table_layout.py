"""Works out how a CSV file was written, from its first lines."""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from unicodedata import normalize

from pmud.errors import InputError
from pmud.recordings.model import Hints

_DELIMITERS = ("\t", ";", "|", ",", " ")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_SPACES = re.compile(r"[\s']")
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_EXAMPLE_ROWS = 50


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
        try:
            return [
                cell.strip() for cell in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
            ]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """NaN for a missing value, None for text. A date and time gives Unix seconds."""
        if cell.lower() in _MISSING:
            return math.nan
        try:
            if _DATE.match(cell):
                moment = datetime.fromisoformat(cell)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
            text, group = (
                _SPACES.sub("", normalize("NFKC", cell)).replace("\u2212", "-"),
                "." if self.decimal == "," else ",",
            )
            if group in text and not _GROUPED[group].fullmatch(text.partition(self.decimal)[0]):
                return None
            return None if "_" in text else float(text.replace(group, "").replace(",", "."))
        except ValueError:
            return None

    def is_number(self, cell: str) -> bool:
        value = self.number(cell)
        return value is not None and not math.isnan(value)


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    columns: list[int]
    """Those that hold numbers."""
    first_data_line: int
    above: list[list[str]]
    """The rows above the data."""


def find_layout(path: Path, lines: list[str], hints: Hints) -> Layout:
    filled = [line for line in lines if line.strip(' \t,;|"')]
    examples = filled[-min(_EXAMPLE_ROWS, len(filled) // 2) :]
    delimiter = hints.delimiter or _delimiter(path, filled, examples, hints)
    rows = [Dialect(delimiter, ".").split(line) for line in examples]
    dialect = Dialect(delimiter, hints.decimal or _decimal(path, [cell for row in rows for cell in row]))
    numeric = Counter(column for row in rows for column, cell in enumerate(row) if dialect.is_number(cell))
    columns = sorted(column for column, count in numeric.items() if 2 * count > len(rows))
    above: list[list[str]] = []
    last_above = 0
    for index, line in enumerate(lines if columns else ()):
        cells = dialect.split(line)
        values = [dialect.number(cells[column]) if column < len(cells) else None for column in columns]
        if None not in values and any(dialect.is_number(cells[column]) for column in columns):
            # A first row with one bad cell must not pass for a heading, which would shift the time.
            if above and 2 * sum(dialect.decimal in cell and dialect.is_number(cell) for cell in above[-1]) > max(
                len(columns), len(above[-1])
            ):
                return Layout(dialect, columns, last_above + 1, above[:-1])
            return Layout(dialect, columns, index + 1, above)
        if any(cells):
            above.append(cells)
            last_above = index
    raise InputError(
        f"{path}: no table of numbers in its first {len(lines)} lines. The readable kinds are COMTRADE, WAV, FLAC, "
        "pcap and CSV; for CSV, --delimiter and --decimal say how it is written."
    )


def _delimiter(path: Path, lines: list[str], examples: list[str], hints: Hints) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in examples]
    delimiter = next((each for each in _DELIMITERS if 2 * sum(each in line for line in bare) > len(bare)), ";")
    if delimiter != ",":
        return delimiter
    if hints.decimal == "," or all(re.fullmatch(r"([+-]?\d+,\d+([eE][+-]?\d+)? +)+\S+", line) for line in bare):
        return " "
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", line) for line in bare):
        headings = [line for line in lines if re.match(r'\s*"?[^\W\d]', line)]
        if not headings:
            raise InputError(
                f"{path}: {examples[0].strip()!r} may be two columns or one with a decimal comma; "
                "give --delimiter , or --decimal ,"
            )
        return "," if "," in headings[-1] else ";"
    return ","


def _decimal(path: Path, cells: list[str]) -> str:
    numbers = [_SPACES.sub("", cell) for cell in cells if re.fullmatch(r"[-+\u2212\d\s'.,eE]+", cell)]
    for mark, other in (",.", ".,"):
        # A mark that cannot be one of thousands settles it.
        if any(
            mark in each and each.rfind(mark) > each.rfind(other) and not _GROUPED[mark].fullmatch(each)
            for each in numbers
        ):
            return mark
    if doubtful := next((each for each in numbers if "," in each), None):
        raise InputError(
            f"{path}: the comma in {doubtful!r} may mark decimals or thousands; give --decimal , or --decimal ."
        )
    return "."
