"""Options that hold for every circuit or for a named one, such as `--rated 230` and `--rated LV=230`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.formats.units import ChannelKind

Choice = TypeVar("Choice")

# Circuits whose voltages differ by more than this ratio are of two levels, such as both sides of a transformer.
_SAME_LEVEL = 1.2
# No supply stays further than this from its rating, but a line-to-line value that was given by mistake does.
_PLAUSIBLE = 1.5


@dataclass(frozen=True)
class PerCircuit(Generic[Choice]):
    """One option's usual value, and its values for named circuits."""

    option: str
    usual: Choice | None = None
    named: dict[str, Choice] = field(default_factory=dict)

    @classmethod
    def read(cls, option: str, texts: Sequence[str] | None, convert: Callable[[str], Choice]) -> "PerCircuit[Choice]":
        """`convert` raises ValueError with what the value must be."""
        values: dict[str | None, Choice] = {}
        for text in texts or ():
            name, sign, value = text.rpartition("=")
            circuit = name.strip() if sign else None
            if circuit in values:
                raise InputError(f"{option}: {text!r:.60} is a second value; give each circuit's once, after NAME=")
            try:
                values[circuit] = convert(value.strip())
            except ValueError as error:
                raise InputError(f"{option}: {text!r:.60} must be {error}, alone or after NAME=") from None
        return cls(option, values.get(None), {name: each for name, each in values.items() if name is not None})

    def check_names(self, names: Sequence[str]) -> None:
        for name in self.named.keys() - set(names):
            advice = suggest(name, names) if names else "it fits no circuit here"
            raise InputError(f"{self.option}: there is no such circuit as {name!r}; {advice}")

    def by_name(self, *names: str) -> Choice | None:
        return next((self.named[name] for name in names if name in self.named), None)


def positive_number(text: str) -> float:
    """An option's value as a number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError("a positive number")
    return value


def channel_kind(text: str) -> ChannelKind:
    """An option's value as a kind of channel."""
    if text.lower() not in ("voltage", "current"):
        raise ValueError("voltage or current")
    return "voltage" if text.lower() == "voltage" else "current"


def _ratio(one: float, other: float) -> float:
    return max(one / other, other / one)


def fitting_ratings(
    rated_v: float, levels_v: Mapping[str, float | None], say: Callable[[str], None]
) -> dict[str, float]:
    """Gives one rating to the circuits of the level that is nearest to it. Levels are from phase to neutral."""
    nearest_v = min(filter(None, levels_v.values()), key=lambda each: _ratio(each, rated_v), default=rated_v)
    ratings = {}
    for name, level_v in levels_v.items():
        if level_v and _ratio(level_v, nearest_v) > _SAME_LEVEL:
            say(f"{name} is at {level_v:.5g}, so --rated {rated_v:g} is not applied to it; give --rated '{name}=VOLTS'")
            continue
        if level_v and _ratio(level_v, rated_v) > _PLAUSIBLE:
            say(f"{name} is at {level_v:.5g}, far from --rated {rated_v:g}, which must be from phase to neutral")
        ratings[name] = rated_v
    return ratings
