"""Which columns of a file's measurements to analyse."""

import re
from collections.abc import Sequence

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.base.phasor_table import Column


def _without_phases(columns: list[Column]) -> list[Column]:
    """A positive sequence speaks for its phases."""
    # In an estimate, a channel is called by its phase alone.
    signals = [each for each in columns if each.phase and each.channel == each.phase]
    spoken_for = {(each.station, each.quantity) for each in signals if each.phase == "pos"}
    left_out = {each for each in signals if each.phase != "pos" and (each.station, each.quantity) in spoken_for}
    return [each for each in columns if each not in left_out]


def _by_default(columns: Sequence[Column]) -> list[Column]:
    """The frequencies, or else all that is measured."""
    measured = [each for each in columns if not each.is_validity and each.quantity not in ("bookkeeping", "digital")]
    frequencies = [each for each in measured if each.quantity == "frequency_hz"]
    # A current's frequency also follows its load.
    of_voltages = [each for each in frequencies if each.kind != "current"]
    return _without_phases(of_voltages or frequencies or measured)


def _named(columns: Sequence[Column], word: str) -> list[Column]:
    """The columns of that name, with or without their units, or else those that have it in their names."""
    whole = {each: rf"{re.escape(each.heading)}(\W*(in |_)?{re.escape(each.unit)}\W?)?" for each in columns}
    exact = [each for each in columns if re.fullmatch(whole[each], word, re.IGNORECASE)]
    part = re.compile(rf"(?i)(?<![^\W_]){re.escape(word)}(?![^\W_])")
    return exact or _without_phases([each for each in columns if part.search(each.heading)])


def choose(columns: Sequence[Column], wanted: str | None) -> list[Column]:
    """The columns to analyse, by the words of --columns."""
    if wanted is None:
        return _by_default(columns)
    headings = [each.heading for each in columns]
    chosen: list[Column] = []
    for word in [wanted] if wanted in headings else map(str.strip, wanted.split(",")):
        if not word or not (found := _named(columns, word)):
            raise InputError(f"--columns: there is no column {word!r}; {suggest(word, headings[:40])}")
        chosen += found
    return list(dict.fromkeys(chosen))
