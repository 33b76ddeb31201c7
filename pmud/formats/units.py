"""What a unit, or failing that a name, says about a channel."""

import re
from typing import Literal, NamedTuple
from unicodedata import normalize

ChannelKind = Literal["voltage", "current"]

_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "\u03bc": 1e-6, "n": 1e-9}
_PREFIXES |= {"kilo": 1e3, "mega": 1e6, "milli": 1e-3, "micro": 1e-6}
# These letters are those of Russian and Chinese recorders.
_PREFIXES |= {"\u043a": 1e3, "\u041a": 1e3, "\u043c": 1e-3, "\u5343": 1e3, "\u6beb": 1e-3}
_BASES = {
    "voltage": ("volts", "volt", "v", "\u0432", "\u4f0f"),
    "current": ("amperes", "ampere", "amps", "amp", "a", "\u0430", "\u5b89"),
    "time": ("seconds", "second", "secs", "sec", "s", "\u79d2"),
    "rate": ("hz", "samples/s", "sa/s", "s/s", "sps"),
}
_QUALIFIER = re.compile(r"(?i)_?(rms|eff|peak|pk|ac|prim(ary)?|sec(ondary)?)\.?$")
_RELATIVE = re.compile(r"(?i)p\.?u\.?|counts?|%")
_OTHER = re.compile(r"(?i)[km]?(w|wh|va|var)|deg\w*|\u00b0[cf]?|rad|ohms?|\u03a9|rpm|hz/s")
_NAMES = {
    "voltage": r"volt|spannung|(?<![a-z])tensi|\u7535\u538b|\u043d\u0430\u043f\u0440\u044f\u0436",
    "current": r"curr|strom|courant|corri?ent|intensi|\u7535\u6d41|\u0442\u043e\u043a",
    "other": r"power|leistung|freq|angle|temp|speed|torque",
}
_SYMBOL = re.compile(r"(?<![a-z])([uvi])(?:[abcrstuvwn]{1,2}|l|bus|grid|line|load|sync?|in|out)?(?![a-z])")
# Such as IDL1 or IAW. It is tried last, because other words begin with an I too.
_LONG_CURRENT_SYMBOL = re.compile(r"(?<![a-z])i[a-z]?(?:l[ _]?[123]|[abc][a-z]?|ph[abc]?)(?![a-z])")


class Unit(NamedTuple):
    """What a unit measures, and its size."""

    measures: str = ""
    """A kind, "time", "rate", "relative" or "other"; empty if the unit is not known."""
    factor: float = 1.0
    """Its size in volts, amperes, seconds or hertz."""

    @property
    def kind(self) -> ChannelKind | None:
        return "voltage" if self.measures == "voltage" else "current" if self.measures == "current" else None


def read_unit(text: str) -> Unit:
    """The unit that a text names. If it names none, the unit measures nothing."""
    text = "".join(normalize("NFKC", text).split())
    if (unit := _plain(text)).measures:
        return unit
    if _RELATIVE.fullmatch(text) or _OTHER.fullmatch(text):
        return Unit("relative" if _RELATIVE.fullmatch(text) else "other")
    if multiple := re.fullmatch(r"[x*\u00d7]?(10{1,6})(\D+)", text):
        unit = _plain(multiple[2])
        return Unit(unit.measures, unit.factor * int(multiple[1])) if unit.measures else unit
    # A relay's V/kV is secondary volts for primary kilovolts, and its ratio turns the one into the other.
    parts = [_plain(_QUALIFIER.sub("", part)) for part in text.split("/")]
    return max(parts) if len({part.kind for part in parts}) == 1 and parts[0].kind else Unit()


def _plain(text: str) -> Unit:
    for measures, names in _BASES.items():
        for name in names:
            prefix = text[: -len(name)]
            prefix = prefix.lower() if len(prefix) > 1 or measures == "time" else prefix
            if text.lower().endswith(name) and prefix in _PREFIXES:
                return Unit(measures, _PREFIXES[prefix])
    return Unit()


def names_a_quantity(word: str) -> bool:
    """Whether it is a word for voltage or for current, in small letters."""
    return bool(re.match(f"{_NAMES['voltage']}|{_NAMES['current']}", word))


def measures_by_name(name: str) -> str:
    """A kind or "other", if the name suggests one."""
    name = name.lower()
    if found := next((measures for measures, words in _NAMES.items() if re.search(words, name)), None):
        return found
    if symbol := _SYMBOL.search(name):
        return "current" if symbol[1] == "i" else "voltage"
    return "current" if _LONG_CURRENT_SYMBOL.search(name) else ""
