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


def is_hexadecimal(cells: Sequence[str]) -> bool:
    """Decimal numbers have no leading zeros and no letters."""
    return any(_HEX.fullmatch(cell) and re.search(r"(?i)^0\w|[a-f$#]", cell) for cell in cells)


def read_cell(quantity: str, cell: str, dialect: Dialect, is_hex: bool) -> float:
    """A word becomes the number that means the same in a column of this quantity. An unknown word marks nothing."""
    if is_hex and (digits := _HEX.fullmatch(cell)) and cell.lower() != "bad":
        return int(digits[1], 16)
    if (is_good := bool(_GOOD_WORDS.match(cell))) or _BAD_WORDS.search(cell):
        if quantity == "valid":
            return float(is_good)
        return 0 if is_good else DO_NOT_USE
    value = dialect.number(cell)
    return math.nan if value is None else value


def marked_bad(column: Column, marks: Floats) -> tuple[NDArray[np.bool_], str]:
    """Which rows the column marks as bad, and the rule that was used."""
    known = marks[np.isfinite(marks)]
    if column.quantity == "valid":
        return marks == 0, "0 is bad"
    if column.quantity == "stat" or not len(known) or known.max() > _LARGEST_CODE:
        words = np.nan_to_num(marks, posinf=0, neginf=0).astype(np.int64)
        return (words & DO_NOT_USE != 0) | np.isin(words, _HEXADECIMAL_LOOKALIKES), "by its words, or its STAT bits"
    if (known == _OPC_GOOD).any():
        return marks < _OPC_GOOD, "as an OPC quality"
    codes, counts = np.unique(known, return_counts=True)
    good = codes[counts.argmax()]
    return np.isfinite(marks) & (marks != good), f"its commonest value, {good:g}, is taken as good"
