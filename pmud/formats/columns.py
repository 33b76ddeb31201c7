"""What the columns of a file of measurements hold. No other code reads a meaning out of a heading."""

import re
from collections import Counter
from collections.abc import Sequence

from pmud.base.phase_names import CircuitKind, read_name
from pmud.base.phasor_table import QUANTITY_UNITS, Column
from pmud.formats.table.headings import Heading
from pmud.formats.units import measures_by_name

# `pmud estimate` names a circuit, one of its signals and a quantity.
_ESTIMATE_HEADING = re.compile(r"(.*) ([ABC]|pos|neg|zero) (\w+)")
_STATION_HEADING = re.compile(r"(.*) (stat|frequency_hz|rocof_hz_s)")
_PHASOR_HEADING = re.compile(r"(.*) (magnitude|angle_deg)")
_OWN_QUANTITIES = ("stat", "frequency_hz", "rocof_hz_s", "magnitude", "angle_deg")
_UNIT_KINDS: dict[str, CircuitKind] = {"V": "voltage", "A": "current"}

_VALIDITY = re.compile(
    r"(?i)^(?!.*(?:time|clock))(.*?)(?<![a-z])(stat|status|flags?|quality|(?:is_?)?valid)(?:[ _]?(?:word|flags?))?$"
)
_BOOKKEEPING = re.compile(r"(?i)(?<![a-z])(?:quality|held|residual_db|digital_\d+|id|idcode)$")
_RATE_OF_CHANGE = re.compile(r"(?i)rocof|(?<![a-z])df|hz[/_]s")
_FREQUENCY_WORD = re.compile(r"(?i)fr[e\u00e9][qck]|(?<![a-z])(?:fq|hz)(?![a-z])")
_FREQUENCY_SYMBOL = re.compile(r"(?i)(?<![a-z])f(?![a-z])")
_ANGLE_WORD = re.compile(r"(?i)(?<![a-z])(?:angle|ang|deg)(?![a-z])|\u00b0")
_ANGLE_HINT = re.compile(r"(?i)ang|deg|\u00b0|rad|phase|pha\b|\b[vi]a$")
_DEGREES = re.compile(r"(?i)deg|\u00b0")


def typed_columns(headings: Sequence[Heading]) -> list[Column]:
    """A file's columns, no two of them equal. pmud's own headings are read, and those of other programs guessed at."""
    matches = (_STATION_HEADING.fullmatch(name) for name, _ in headings if not _ESTIMATE_HEADING.fullmatch(name))
    stations = {match[1] for match in matches if match}
    read = [_by_own_heading(each, stations) for each in headings]
    exported = {each.station for each in read if each.quantity == "stat"}
    seen = Counter[Column]()
    columns = []
    for column in read:
        if column.quantity not in _OWN_QUANTITIES:
            column = with_guessed_quantity(column)
        elif column.quantity == "frequency_hz" and column.station not in exported:
            column = _with_guessed_kind(column)
        columns.append(column._replace(twin=seen[column]))
        seen[column] += 1
    return columns


def _by_own_heading(heading: Heading, stations: set[str]) -> Column:
    """As much as the forms of pmud's exports and estimates say."""
    name = heading.name
    column = Column(name, QUANTITY_UNITS.get(name.rpartition(" ")[2], heading.unit))
    owners = [each for each in stations if name.startswith(f"{each} ")]
    if not owners and (match := _ESTIMATE_HEADING.fullmatch(name)):
        return column._replace(station=match[1], channel=match[2], quantity=match[3], phase=match[2])
    if match := _STATION_HEADING.fullmatch(name):
        return column._replace(station=match[1], quantity=match[2])
    if match := _PHASOR_HEADING.fullmatch(name):
        station = max((each for each in owners if each != match[1]), key=len, default=match[1].partition(" ")[0])
        channel = match[1].removeprefix(station).strip()
        kind, phase = read_name(channel)
        kind = _UNIT_KINDS.get(heading.unit, kind)
        return column._replace(station=station, channel=channel, quantity=match[2], phase=phase, kind=kind)
    return column


def with_guessed_quantity(column: Column) -> Column:
    """The column with the quantity that its heading and its unit suggest, if they suggest one."""
    column = column._replace(quantity=_guess_quantity(column.heading, column.unit) or column.quantity)
    return _with_guessed_kind(column) if column.quantity == "frequency_hz" else column


def _guess_quantity(name: str, unit: str) -> str:
    if quantity := validity_quantity(name):
        return quantity
    if _BOOKKEEPING.search(name):
        return "bookkeeping"
    text = f"{unit} {name}"
    is_frequency = bool(_FREQUENCY_WORD.search(text))
    # Beside a word for an angle, F1 or DF is the name of a feeder.
    if is_frequency or not _ANGLE_WORD.search(text):
        if _RATE_OF_CHANGE.search(text):
            return "rocof_hz_s"
        if is_frequency or _FREQUENCY_SYMBOL.search(text):
            return "frequency_hz"
    if _ANGLE_HINT.search(text):
        return "angle_deg" if _DEGREES.search(text) else "angle"
    return ""


def _with_guessed_kind(frequency: Column) -> Column:
    first_word = "".join(frequency.heading.split()[:1])
    return frequency._replace(kind="current") if measures_by_name(first_word) == "current" else frequency


def validity_quantity(name: str) -> str:
    """Which of stat, valid and status a heading names. It is empty for a column of any other kind."""
    if not _VALIDITY.match(name):
        return ""
    return next((each for each in ("stat", "valid") if name.lower().endswith(each)), "status")


def validity_columns(columns: Sequence[Column]) -> dict[Column, Column]:
    """For each of a file's columns, the one that marks it: the one whose name begins like its own, or a plain one."""
    prefixes = {k: _marked_prefix(each) for k, each in enumerate(columns) if each.is_validity}
    found = {}
    for place, column in enumerate(columns):
        fitting = [k for k, prefix in prefixes.items() if _begins_with(column.heading, prefix)]
        if column.is_validity or not fitting:
            continue
        longest = max(len(prefixes[k]) for k in fitting)
        alike = [k for k in fitting if len(prefixes[k]) == longest]
        # Where a heading repeats, each stands after its values, unless the table begins with one.
        before = [k for k in alike if k < place]
        after = [k for k in alike if k > place]
        ordered = [*before[::-1], *after] if 0 in alike else [*after, *before[::-1]]
        found[column] = columns[ordered[0]]
    return found


def _marked_prefix(validity: Column) -> str:
    match = _VALIDITY.match(validity.heading)
    return match[1] if match else validity.heading.removesuffix(validity.quantity)


def _begins_with(name: str, prefix: str) -> bool:
    """PMU10 does not begin with PMU1."""
    return name.startswith(prefix) and not (prefix[-1:].isdigit() and name[len(prefix) :][:1].isdigit())
