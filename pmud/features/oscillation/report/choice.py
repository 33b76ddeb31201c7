"""Which columns of a file's measurements to analyse."""

import re
from collections.abc import Sequence

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.phasor_table import Column
from pmud.formats.table.validity import is_validity
from pmud.formats.units import measures_by_name

_FREQUENCY = re.compile(r"(?i)fr[e\u00e9][qck]|(?<![a-z])(?:f|fq|hz)(?![a-z])")
_RATE_OF_CHANGE = re.compile(r"(?i)rocof|(?<![a-z])df|hz[/_]s")
_BOOKKEEPING = re.compile(r"(?i)(?<![a-z])(?:quality|held|residual_db|digital_\d+|id|idcode)$")


def _without_phases(columns: Sequence[Column], places: list[int]) -> list[int]:
    """A positive sequence speaks for its phases."""
    # In an estimate, a channel is called by its phase alone.
    signals = {k: columns[k] for k in places if columns[k].phase and columns[k].channel == columns[k].phase}
    spoken_for = {(each.station, each.quantity) for each in signals.values() if each.phase == "pos"}
    left_out = {k for k, each in signals.items() if each.phase != "pos" and (each.station, each.quantity) in spoken_for}
    return [k for k in places if k not in left_out]


def choose(columns: Sequence[Column], wanted: str | None) -> list[int]:
    """The places of the columns to analyse.

    A wanted word is a column's name, or else a part of the names of several.
    """
    every = list(range(len(columns)))
    if wanted is None:
        every = [k for k in every if not (_BOOKKEEPING.search(columns[k].heading) or is_validity(columns[k].heading))]
        texts = [f"{each.heading} {each.unit}" for each in columns]
        found = [k for k in every if _FREQUENCY.search(texts[k]) and not _RATE_OF_CHANGE.search(texts[k])]
        # A current's frequency also follows its load.
        found = [k for k in found if measures_by_name(columns[k].heading.split()[0]) != "current"] or found
        return _without_phases(columns, found or every)
    chosen: list[int] = []
    for word in [wanted] if any(wanted == each.heading for each in columns) else map(str.strip, wanted.split(",")):
        part = re.compile(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])")
        whole = [rf"{re.escape(each.heading)}(\W*(in |_)?{re.escape(each.unit)}\W?)?" for each in columns]
        exact = [k for k in every if re.fullmatch(whole[k], word, re.IGNORECASE)]
        if not word or not (
            found := exact or _without_phases(columns, [k for k in every if part.search(columns[k].heading)])
        ):
            raise InputError(
                f"--columns: there is no column {word!r}; {suggest(word, [c.heading for c in columns[:40]])}"
            )
        chosen += found
    return list(dict.fromkeys(chosen))
