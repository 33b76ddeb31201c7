"""Works out how a CSV file was written, from its first lines."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

from pmud.base.errors import InputError
from pmud.formats.model import Hints, Notes
from pmud.formats.table.cells import DATE, GROUPED, SPACES, Dialect, unit_of
from pmud.formats.text_rows import encoding_of, text_chunks

_DELIMITERS = ("\t", ";", "|", ",", " ")
_PROBED_LINES = 500
_EXAMPLE_ROWS = 50
# Fewer rows of numbers than this, with a heading below them, are part of the header.
_LEAST_DATA_ROWS = 20
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t|]))"[^"]{0,200}"(?=[,;\t|]|$)', re.MULTILINE)
_BREAK_IN_CELL = "\u2028"


@dataclass(frozen=True)
class Layout:
    """Where a table's numbers are, and what stands above them."""

    dialect: Dialect
    columns: list[int]
    """Those that hold numbers."""
    first_data_line: int
    above: list[list[str]]
    """The rows above the data."""
    examples: list[list[str]]
    """Its first rows."""
    is_double_spaced: bool
    encoding: str

    def cell_unit(self, column: int) -> str:
        return next((unit for row in self.examples if column < len(row) and (unit := unit_of(row[column]))), "")


def find_layout(path: Path, hints: Hints) -> Layout:
    """Work out a file's layout. It raises InputError."""
    encoding = hints.encoding or encoding_of(path)
    _, text, _ = next(text_chunks(path, encoding), (1, "", 0))
    head = "\n".join(text.split("\n", _PROBED_LINES)[:_PROBED_LINES])
    lines = _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", _BREAK_IN_CELL), head).split("\n")
    numbers = accumulate((1 + line.count(_BREAK_IN_CELL) for line in lines), initial=1)
    filled = {number: line for number, line in zip(numbers, lines, strict=False) if line.strip(' \t,;|"')}
    examples = list(filled.values())[-min(_EXAMPLE_ROWS, len(filled) // 2) :]
    delimiter = hints.delimiter or _delimiter(path, list(filled.values()), examples, hints)
    cells = [cell for line in examples for cell in Dialect(delimiter, ".").split(line)]
    decimal = hints.decimal or _decimal(path, [cell.removesuffix(unit_of(cell)) for cell in cells])
    dialect = Dialect(delimiter, decimal, _is_day_first(path, cells, hints))
    rows = [dialect.split(line) for line in filled.values()]
    typical = rows[-len(examples) :]
    numeric = Counter(column for row in typical for column, cell in enumerate(row) if dialect.is_number(cell))
    columns = sorted(column for column, count in numeric.items() if 2 * count > len(typical))
    if not columns or (first := _first_data_row(dialect, columns, rows, typical)) is None:
        raise InputError(
            f"{path}: no table of numbers in its first {len(lines)} lines. The readable kinds are COMTRADE, WAV, FLAC, "
            "pcap and CSV; for CSV, --delimiter and --decimal say how it is written."
        )
    data = rows[first : first + _EXAMPLE_ROWS]
    return Layout(dialect, columns, list(filled)[first], rows[:first], data, 3 * len(filled) < 2 * len(lines), encoding)


def layout_notes(layout: Layout, read_as_text: Collection[int] = ()) -> Notes:
    """What the user should be told about how the file was read."""
    dialect = layout.dialect
    marks = f"cells parted by {dialect.delimiter!r} (--delimiter), decimal mark {dialect.decimal!r} (--decimal)"
    notes = {"layout": f"the data begins on line {layout.first_data_line}; {marks}"}
    if not layout.encoding.startswith("utf"):
        notes["encoding"] = f"the text is read as {layout.encoding} (--encoding)"
    width = max(map(len, layout.examples))
    filled = [k for k in range(width) if any(k < len(row) and row[k] for row in layout.examples)]
    headed = [k for k, cell in enumerate(layout.above[-1] if layout.above else ()) if cell and k < width]
    if others := sorted({*filled, *headed} - {*layout.columns, *read_as_text}):
        notes["text"] = f"left out, as mostly text or empty: column(s) {', '.join(str(k + 1) for k in others)}"
    return notes


def _first_data_row(
    dialect: Dialect, columns: list[int], rows: list[list[str]], typical: list[list[str]]
) -> int | None:
    def shape(cell: str) -> tuple[bool, bool]:
        return bool(cell), any(map(str.isdigit, cell))

    def count_numbers(row: list[str]) -> int:
        return sum(dialect.is_number(row[column]) for column in columns if column < len(row))

    def is_heading(row: list[str]) -> bool:
        return not count_numbers(row) and any(dialect.number(cell) is None for cell in row)

    def is_data(row: list[str]) -> bool:
        values = [dialect.number(row[column]) if column < len(row) else None for column in columns]
        # Where the data leaves the first column empty or to a stamp, a word in it labels a row of the header.
        has_label = columns[0] == 1 and shape(row[0]) == (True, False) and shape(typical[-1][0]) != (True, False)
        return None not in values and count_numbers(row) > 0 and not has_label

    for first, row in enumerate(rows):
        if (
            not is_data(row)
            or _numbers_the_columns(row, typical[-1])
            or _is_a_setting(dialect, rows[first : first + 3])
        ):
            continue
        is_above_text = any(is_heading(each) for each in rows[first : first + _LEAST_DATA_ROWS])
        if is_above_text and len(rows) > first + 2 * _LEAST_DATA_ROWS:
            continue
        # A first row with one bad cell must not pass for a heading, which would shift the time.
        before = rows[first - 1] if first else [""]
        fractions = sum(dialect.decimal in cell and dialect.is_number(cell) for cell in before)
        return first - (2 * fractions > max(len(columns), len(before)) and not before[0][:1].isalpha())
    return None


def _numbers_the_columns(row: list[str], typical: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    is_count = all(map(str.isdecimal, cells)) and all(int(b) - int(a) == 1 for a, b in pairwise(cells))
    return is_count and len(cells) > 1 and cells[0] in "01" and not typical[-1].lstrip("-").isdecimal()


def _is_a_setting(dialect: Dialect, rows: list[list[str]]) -> bool:
    """Whether the first row holds one value for every channel, and stands outside the rising time below it."""
    if len(rows) < 3 or len(rows[0]) < 3 or len(set(rows[0][1:])) > 1 or len(set(rows[1][1:])) == 1:
        return False
    own, second, third = (dialect.number(row[0]) or 0 for row in rows)
    return own >= second < third


def _is_day_first(path: Path, cells: list[str], hints: Hints) -> bool:
    date = next((date for cell in cells if (date := DATE.match(cell)) and len(date[1]) < 4), None)
    if hints.date_order or not date:
        return hints.date_order != "mdy"
    first = int(date[1])
    second = int(date[3])
    if first <= 12 and second <= 12 and first != second and date[2] != ".":
        raise InputError(f"{path}: {date[0]} may have the day or the month first; give --date-order dmy or mdy")
    return second <= 12


def _delimiter(path: Path, lines: list[str], examples: list[str], hints: Hints) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).lstrip(" ").rstrip() for line in examples]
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
    numbers = [SPACES.sub("", cell) for cell in cells if re.fullmatch(r"[-+\u2212\d\s'.,eE]+", cell)]
    for mark, other in (",.", ".,"):
        # If one number's mark cannot be a thousands separator, it is the decimal mark.
        if any(
            mark in each and each.rfind(mark) > each.rfind(other) and not GROUPED[mark].fullmatch(each)
            for each in numbers
        ):
            return mark
    if ambiguous := next((each for each in numbers if "," in each), None):
        raise InputError(
            f"{path}: the comma in {ambiguous!r} may mark decimals or thousands; give --decimal , or --decimal ."
        )
    return "."
