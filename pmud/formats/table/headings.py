"""The names, units and sample rate that stand above a table."""

import re
from typing import NamedTuple
from unicodedata import normalize

from pmud.formats.table.layout import Layout
from pmud.formats.units import measures_by_name, read_unit

TIME_NAME = re.compile(r"(?i)^(t|x|x-axis|x_value|seconds?|zeit|temps|tiempo|tempo|\u65f6\u95f4)$|time")
_LINE_NUMBER = re.compile(r"(?i)\bL[123]\b")
_BRACKETED = re.compile(r"\s*[(\[{<\u3010]\s*(?:in )?([^()\[\]]+?)\s*[)\]}>\u3011]")
_TRAILING = re.compile(r"(\s+in\s+|\s*[,/_]\s*|\s+)([^\s,/_]+)$")
_NAME_LABEL = re.compile(r"(?i)name|^(channel|signal|label|title|source)s?\W*$")
_UNIT_LABEL = re.compile(r"(?i)^(?![hx]).*(unit|einheit)")
_RATE_LABEL = r"sampl\w*[ _]?(?:rate|freq\w*)|abtastrate|\bfs\b"
_STEP_LABEL = r"delta[_ ]?[xt]\b|hresolution|(?:sampl\w*|time|\bx)[ _]?(?:interval|period|step|increment)|\bdt\b"


class Heading(NamedTuple):
    """The name and the unit above one column."""

    name: str
    unit: str


def headings(layout: Layout) -> list[Heading]:
    """One for each column of numbers. A unit in the cells overrules a row of units, and that one in the name."""
    names, units = _rows(layout)
    candidates = [_split(name) for name in names]
    found = []
    for name, unit, split, column in zip(names, units, candidates, layout.columns, strict=True):
        heading = split if split and _is_unit(split, candidates) else Heading(name, "")
        found.append(Heading(heading.name or name, layout.cell_unit(column) or unit or heading.unit))
    return [each if each.unit else Heading(each.name, _unit_of_sisters(each.name, found)) for each in found]


def _unit_of_sisters(name: str, others: list[Heading]) -> str:
    """Beside Ua and Ub in kV, so is a bare Uc."""
    sisters = [each for each in others if each.unit and _differ_in_one(each.name, name) and each.name[0] == name[0]]
    return sisters[0].unit if len({each.unit for each in sisters}) == 1 and measures_by_name(name) else ""


def _differ_in_one(one: str, other: str) -> bool:
    return len(one) == len(other) and sum(map(str.__ne__, one, other)) == 1


def _rows(layout: Layout) -> tuple[list[str], list[str]]:
    """The cells of the row of names, and of the row of units."""
    rows = [(row[0], _over_the_numbers(row, layout)) for row in layout.above]
    rows = [(label, cells) for label, cells in rows if 2 * sum(map(bool, cells)) >= len(cells)]
    units = [""] * len(layout.columns)
    for place in reversed(range(len(rows))):
        label, cells = rows[place]
        bare = [cell.strip("()[] ") for cell in cells]
        known = [read_unit(cell).measures not in ("", "other") for cell in bare]
        is_bracketed = all(cell[:1] in "([" for cell in cells)
        is_last = place == len(rows) - 1 and sum(known) >= max(1, len(known) - 1) and (place > 0 or all(known))
        if any(read_unit(cell).measures not in ("", "time") for cell in bare) and (
            is_last or is_bracketed or _UNIT_LABEL.match(label)
        ):
            units = ["" if cell == label and not is_known else cell for cell, is_known in zip(bare, known, strict=True)]
            del rows[place]
            break
    worded = [(label, cells) for label, cells in rows if _are_names(cells, layout)]
    labelled = [row for row in worded if _NAME_LABEL.search(row[0]) and 2 * sum(map(bool, row[1])) > len(row[1])]
    is_plain = bool(worded) and worded[-1] is rows[-1] and len(set(worded[-1][1])) > min(2, len(units) - 1)
    return ((worded if is_plain else labelled or worded) or [("", [""] * len(units))])[-1][1], units


def _over_the_numbers(row: list[str], layout: Layout) -> list[str]:
    # Between spaces, a comment's mark is a cell too many, and a date with its time has one heading too few.
    spare = len(row) - len(layout.examples[0]) if layout.dialect.delimiter == " " else 0
    row = row[1:] if spare == 1 and not row[0].isalnum() else ["", *row] if spare == -1 and layout.columns[0] else row
    if spare > 0 and len(row) > len(layout.examples[0]):  # names with spaces in them, which cannot be told apart
        row = []
    return [" ".join(normalize("NFKC", row[k] if k < len(row) else "").lstrip("#").split()) for k in layout.columns]


def _are_names(cells: list[str], layout: Layout) -> bool:
    words = [cell for cell in cells if any(map(str.isalpha, cell)) and not layout.dialect.is_number(cell)]
    return 2 * len(words) > len(cells) and not all(read_unit(word).measures == "time" for word in words)


def _split(name: str) -> Heading | None:
    """The name without what might be its unit, and that."""
    bracketed = [
        Heading((name[: match.start()] + name[match.end() :]).strip(), match[1]) for match in _BRACKETED.finditer(name)
    ]
    trailing = _TRAILING.search(name)
    # After a mere space, a single letter is a phase.
    is_suffix = trailing and (trailing[1].strip() or len(trailing[2]) > 1) and not _BRACKETED.search(trailing[0])
    splits = [*bracketed, *([Heading(name[: trailing.start()], trailing[2])] if trailing and is_suffix else [])]
    return next((each for each in splits[::-1] if read_unit(each.unit).measures), splits[-1] if splits else None)


def _is_unit(split: Heading, sisters: list[Heading | None]) -> bool:
    unit = read_unit(split.unit)
    by_name = measures_by_name(split.name)
    # Beside V(ub), the ua of V(ua) is a phase.
    labels = [each.unit for each in sisters if each and each.name == split.name and not read_unit(each.unit).measures]
    if any(_differ_in_one(label, split.unit) for label in labels):
        return False
    if unit.measures == "time":
        return bool(TIME_NAME.search(split.name)) or not by_name
    if split.name.upper() in ("U", "V", "I") and len(split.unit) <= 2 and split.unit.islower():
        return split.unit in ("kv", "pu")  # the rest are a circuit simulator's nodes
    has_phase_b = any(each and each.unit.upper() == "B" for each in sisters)
    may_be_phase = len(split.unit) == 1 and (has_phase_b or not _LINE_NUMBER.search(split.name))
    is_at_odds = unit.kind and may_be_phase and by_name not in ("", "other", unit.kind)
    return bool(unit.measures) and not is_at_odds


def stated_rate_hz(layout: Layout) -> float | None:
    """The sample rate that a table states.

    From a line such as `Sample rate: 1.6 kHz` or `Delta_X 0.000625`, or from a column headed Increment.
    """
    names, values = [[], [], *layout.above][-2:]
    lines = ["\t".join(row) for row in layout.above]
    lines += [f"dt {value}" for name, value in zip(names, values, strict=False) if name.lower() == "increment"]
    for line in lines:
        for label, measures in ((_RATE_LABEL, "rate"), (_STEP_LABEL, "time")):
            pattern = rf"(?i)(?:{label})\s*(?:[(\[](.+?)[)\]])?[\s:=]*(\d[\d.,]*(?:e[+-]?\d+)?)\s*([^\W\d][^\s,;]*)?"
            if stated := re.search(pattern, line):
                unit_text = stated[1] or stated[3]
                value = layout.dialect.number(stated[2].rstrip(","))
                unit = read_unit(unit_text or "")
                if value and (not unit_text or unit.measures == measures):
                    return value * unit.factor if measures == "rate" else 1 / (value * unit.factor)
    return None
