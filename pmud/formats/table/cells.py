"""One line of a table as cells, and one cell as a number."""

import csv
import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from unicodedata import normalize

from pmud.formats.units import read_unit

GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
SPACES = re.compile(r"[\s']")
DATE = re.compile(r"(\d{4}|\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d?)(?![\d.,])")
CLOCK = re.compile(r"(?i)(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?) ?([ap]m)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_NAMED_MONTH = re.compile(
    r"(?P<day>\d\d?)\.?[ /-](?:de )?(?P<month>[^\W\d]{3,})\.?[ /-](?:de )?(?P<year>\d{4}|\d\d),? +(?P<clock>\d\d?:.+)"
)
_MONTH_FIRST = re.compile(r"(?P<month>[^\W\d]{3,})\.? (?P<day>\d\d?),? (?P<year>\d{4}),? +(?P<clock>\d\d?:.+)")
# How the months begin in English, German, French, Spanish, Italian, Portuguese, Dutch and the Nordic languages.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|mrz|mrt|maa|maer", "apr|avr|abr", "may|mai|mag|mei|maj", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic|des",
)  # fmt: skip
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "nil", "-", "--", "missing", "no data"}
_MISSING |= {"i/o timeout", "pt created", "comm fail", "intf shut", "shutdown"}
# The same in other languages, as their spreadsheets and historians write it.
_MISSING |= {"#nv", "n.v.", "k.a.", "fehlt", "#n/d", "n/d", "n.d.", "manquant", "sin datos", "#n/b", "#saknas"}
_MISSING |= {"#\u043d/\u0434", "\u043d/\u0434", "\u7f3a\u5931", "\u6b20\u6e2c"}
_SPACED_CELL = re.compile(r""""[^"]*"|'[^']*'(?!\S)|\S+""")
_OVER_RANGE = re.compile(r"(?i)([+-]?) ?(\u221e|ol|ovr|ovld|over(load|flow| ?range)?|1\.#inf0*)")
_WITH_UNIT = re.compile(r"(.*\d\.?) ?([^\W\d]+)")


def unit_of(cell: str) -> str:
    """The unit that stands after the cell's number, if one does."""
    parts = _WITH_UNIT.fullmatch(cell)
    return parts[2] if parts and read_unit(parts[2]).measures else ""


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def _month(name: str) -> int:
    letters = normalize("NFKD", name.lower()).encode("ascii", "ignore").decode()
    for number, beginnings in enumerate(_MONTHS, 1):
        if re.match(beginnings, letters):
            return number
    raise ValueError(name)


@dataclass(frozen=True)
class Dialect:
    """How a table writes its cells, numbers and dates."""

    delimiter: str
    decimal: str
    day_first: bool = True

    def split(self, line: str) -> list[str]:
        if self.delimiter == " ":
            cells: list[str] = []
            for word in _SPACED_CELL.findall(line):
                if cells and (word[0] in "([" or (word.isalpha() and self.is_number(f"{cells[-1]} {word}"))):
                    cells[-1] += f" {word}"
                else:
                    cells.append(_unquoted(word.strip('"')))
            return cells
        try:
            return [
                _unquoted(cell.strip())
                for cell in next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
            ]
        except csv.Error:
            return [line]

    def number(self, cell: str) -> float | None:
        """NaN if missing, infinite if over range, None for text. A time gives seconds, and a unit is applied."""
        if cell.lower() in _MISSING:
            return math.nan
        try:
            return self._seconds(cell) if ":" in cell else self._plain(cell)
        except ValueError:
            pass
        if over := _OVER_RANGE.fullmatch(cell.replace("\u2212", "-")):
            return -math.inf if over[1] == "-" else math.inf
        try:
            return self._plain(cell.removesuffix(unit)) * read_unit(unit).factor if (unit := unit_of(cell)) else None
        except ValueError:
            return None

    def is_number(self, cell: str) -> bool:
        value = self.number(cell)
        return value is not None and not math.isnan(value)

    def midnight_s(self, date: re.Match[str]) -> float:
        first = int(date[1])
        month = int(date[3])
        last = int(date[4])
        year, day = (first, last) if len(date[1]) == 4 else (last + 2000 * (last < 100), first)
        day, month = (day, month) if self.day_first or len(date[1]) == 4 else (month, day)
        return datetime(year, month, day, tzinfo=UTC).timestamp()

    def _plain(self, cell: str) -> float:
        text = SPACES.sub("", normalize("NFKC", cell)).replace("\u2212", "-")
        group = ",."[self.decimal == ","]
        if "_" in text or (group in text and not GROUPED[group].fullmatch(text.partition(self.decimal)[0])):
            raise ValueError(cell)
        return float(text.replace(group, "").replace(",", "."))

    def _seconds(self, cell: str) -> float:
        if _ISO.match(cell) and not cell.upper().endswith("M"):
            moment = datetime.fromisoformat(cell)
            return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        if named := _NAMED_MONTH.fullmatch(cell) or _MONTH_FIRST.fullmatch(cell):
            cell = f"{('20' + named['year'])[-4:]}/{_month(named['month'])}/{named['day']} {named['clock']}"
        date = DATE.match(cell)
        if not (clock := CLOCK.fullmatch(cell[date.end() :].lstrip("T -") if date else cell)):
            raise ValueError(cell)
        hour = int(clock[1] or 0)
        hour = hour % 12 + 12 * (clock[4].lower() == "pm") if clock[4] else hour
        whole_s = (self.midnight_s(date) if date else 0) + 3600 * hour + 60 * int(clock[2])
        return whole_s + float(clock[3].replace(",", "."))
