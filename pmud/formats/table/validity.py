"""Columns that say whether the values beside them may be used: STAT, a status or a `valid` flag."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pmud.base.phasor_table import Column
from pmud.base.samples import Floats
from pmud.c37118.status import DO_NOT_USE
from pmud.formats.table.cells import Dialect

_NAME = re.compile(
    r"(?i)^(?!.*(?:time|clock))(.*?)(?<![a-z])(stat|status|flags?|quality|(?:is_?)?valid)(?:[ _]?(?:word|flags?))?$"
)
_HEX = re.compile(r"(?i)(?:0x|\$|#)?([\da-f]{1,8})h?")
_GOOD_WORDS = re.compile(r"(?i)good|ok|valid|true|yes|normal|gut|bon|buen|buon|no[ _-]?(err|fault|fail)")
_BAD_WORDS = re.compile(
    r"(?i)(?<![a-z])(bad|inv[a\u00e1]lid|not |false|no?$|err|fail|fault|question|suspect|uncertain|missing|timeout"
    r"|stale|test|schlecht|ung.ltig|fehler|mauvais|mal[oa])"
)
# From here up, an OPC quality is good.
_OPC_GOOD = 192
# The usual bad STAT words in hexadecimal, which look like decimal numbers. As those, no device would send them.
_HEXADECIMAL_LOOKALIKES = (4000, 6000, 8000)
# A status whose values all fit in a byte is not a STAT word.
_LARGEST_CODE = 255


def is_validity(name: str) -> bool:
    """Whether a heading is that of such a column."""
    return bool(_NAME.match(name))


def is_hexadecimal(cells: Sequence[str]) -> bool:
    """Decimal numbers have no leading zeros and no letters."""
    return any(_HEX.fullmatch(cell) and re.search(r"(?i)^0\w|[a-f$#]", cell) for cell in cells)


def read_cell(name: str, cell: str, dialect: Dialect, is_hex: bool) -> float:
    """A word becomes the number that means the same under this heading. An unknown word marks nothing."""
    if is_hex and (digits := _HEX.fullmatch(cell)) and cell.lower() != "bad":
        return int(digits[1], 16)
    if (is_good := bool(_GOOD_WORDS.match(cell))) or _BAD_WORDS.search(cell):
        return float(is_good) if name.lower().endswith("valid") else DO_NOT_USE * (not is_good)
    value = dialect.number(cell)
    return math.nan if value is None else value


def _begins_with(name: str, prefix: str) -> bool:
    """PMU10 does not begin with PMU1."""
    return name.startswith(prefix) and not (prefix[-1:].isdigit() and name[len(prefix) :][:1].isdigit())


def owners(columns: Sequence[Column]) -> list[int | None]:
    """For each column, the one that marks it: the one whose name begins like its own, or else a plain one."""
    prefixes = {k: match[1] for k, each in enumerate(columns) if (match := _NAME.match(each.heading))}
    found: list[int | None] = []
    for place, column in enumerate(columns):
        fitting = [
            k for k, prefix in prefixes.items() if _begins_with(column.heading, prefix) and place not in prefixes
        ]
        longest = max((len(prefixes[k]) for k in fitting), default=0)
        alike = [k for k in fitting if len(prefixes[k]) == longest]
        # Where a heading repeats, each stands after its values, unless the table begins with one.
        before = [k for k in alike if k < place]
        after = [k for k in alike if k > place]
        ordered = [*before[::-1], *after] if 0 in alike else [*after, *before[::-1]]
        found.append(ordered[0] if ordered else None)
    return found


def marked_bad(name: str, marks: Floats) -> tuple[NDArray[np.bool_], str]:
    """Which rows the column marks as bad, and the rule that was used."""
    known = marks[np.isfinite(marks)]
    if name.lower().endswith("valid"):
        return marks == 0, "0 is bad"
    if name.lower().endswith("stat") or not len(known) or known.max() > _LARGEST_CODE:
        words = np.nan_to_num(marks, posinf=0, neginf=0).astype(np.int64)
        return (words & DO_NOT_USE != 0) | np.isin(words, _HEXADECIMAL_LOOKALIKES), "by its words, or its STAT bits"
    if (known == _OPC_GOOD).any():
        return marks < _OPC_GOOD, "as an OPC quality"
    codes, counts = np.unique(known, return_counts=True)
    good = codes[counts.argmax()]
    return np.isfinite(marks) & (marks != good), f"its commonest value, {good:g}, is taken as good"
