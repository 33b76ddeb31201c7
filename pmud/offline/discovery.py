"""Finds a recording's circuits and nominal frequency, and says what was used and what was guessed."""

import re
from collections.abc import Iterator, Sequence
from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from pmud.base.errors import InputError
from pmud.base.files import suggest
from pmud.estimation import Channel, Circuit
from pmud.formats.model import ChannelInfo, Recording
from pmud.formats.units import read_unit
from pmud.offline.survey import Survey

_PHASE_LETTERS = ("abc", "rst", "uvw", "ryb", "123", "\u0430\u0432\u0441")
# Digits number phases only after one of these; elsewhere they number bays or machines.
_BEFORE_PHASE_DIGIT = re.compile(r"(?:^|[^a-z])(?:[uvil]|[uvi]l|ph|phase)[ _]?$")
_LINE_PAIRS = (("ab", "bc"), ("12", "23"), ("21", "32"), ("rs", "st"))
# An instrument's inputs are lettered whatever they measure.
_INPUT_NAME = re.compile(r"(?i)(ch|chan|channel|kanal|input|trace)[\W_]*\w")
_WIRINGS = {1: "one phase", 2: "line to line", 3: "three phases"}

Group = tuple[list[int], str]
"""Places in the list of channels, and why they go together."""


class Found(NamedTuple):
    """One circuit of a recording, and why its channels go together."""

    circuit: Circuit
    channels: list[ChannelInfo]
    description: str


def choose_circuits(recording: Recording, survey: Survey, wanted: str | None, scale: float = 1.0) -> list[Found]:
    """A recording's circuits. `wanted` lists names or numbers, and makes one circuit."""
    stated = _stated_groups(recording) if wanted is None else []
    groups = (
        [(_named_group(recording, wanted), "")] if wanted is not None else stated or _found_groups(recording, survey)
    )
    found: list[Found] = []
    for places, reason in groups:
        infos = [recording.channels[place] for place in places]
        name = recording.circuits[len(found)][0] if stated else _common_name([info.name for info in infos])
        if any(name == each.circuit.name for each in found):
            name = f"{name} ({infos[0].number})"
        inputs = tuple(
            Channel(place, gain=scale, angle_deg=info.angle_deg, delay_s=-info.skew_s, highpass_hz=info.highpass_hz)
            for place, info in zip(places, infos, strict=True)
        )
        circuit = Circuit(name, inputs, "current" if infos[0].measures == "current" else "voltage")
        description = f"{name}: {_WIRINGS[len(infos)]}" + (f", {reason} (--channels)" if reason else "")
        if len(places) == 3 and any(map(survey.is_mains, places)) and not survey.is_three_phase(places):
            description += "; at the start they are not of a size and 120 degrees apart"
        found.append(Found(circuit, infos, description))
    return found


def _stated_groups(recording: Recording) -> list[Group]:
    edges = accumulate((count for _, count in recording.circuits), initial=0)
    return [(list(range(*pair)), "as the record says") for pair in pairwise(edges)]


def _named_group(recording: Recording, wanted: str) -> list[int]:
    channels = recording.channels
    places = [_place(recording, word.strip()) for word in wanted.split(",")]
    if len(places) > 3 or len(set(places)) < len(places):
        raise InputError("--channels: name one phase, three phases, or the line-to-line pair AB and BC, each once")
    if len({channels[place].kind for place in places} - {None}) > 1:
        raise InputError("--channels: a circuit cannot mix voltages and currents; estimate them one after the other")
    return places


def _place(recording: Recording, word: str) -> int:
    channels = recording.channels
    for matches in (
        [k for k, each in enumerate(channels) if word.isdecimal() and each.number == int(word)],
        [k for k, each in enumerate(channels) if each.name == word],
        [k for k, each in enumerate(channels) if each.name.lower() == word.lower()],
    ):
        if len(matches) > 1:
            raise InputError(f"{recording.path}: several channels are called {word!r}; give --channels a number")
        if matches:
            return matches[0]
    advice = f"they are numbered from {channels[0].number} to {channels[-1].number}"
    advice = advice if word.isdecimal() else suggest(word, [each.name for each in channels])
    raise InputError(f"{recording.path}: --channels: there is no channel {word!r}; {advice}")


def _common_name(names: Sequence[str]) -> str:
    if len(names) == 1 or len({len(name) for name in names}) > 1:
        return names[0]
    shared = "".join(letters[0] for letters in zip(*names, strict=True) if len(set(letters)) == 1)
    shared = re.sub(r"([ _-])[ _-]+", r"\1", re.sub(r"\(\)|\[\]", "", shared)).strip(" _-")
    return ("-" if all(name.startswith("-") for name in names) else "") + shared if shared else "circuit"


def _found_groups(recording: Recording, survey: Survey) -> list[Group]:
    channels = recording.channels
    free = [k for k, info in enumerate(channels) if info.measures != "other" or (not info.unit and survey.is_mains(k))]
    if recording.has_derived_channels:
        free = [k for k in free if channels[k].kind or survey.is_mains(k)]
    free = free or list(range(len(channels)))
    found: list[Group] = []

    def take(places: list[int], reason: str) -> None:
        found.append((places, reason))
        free[:] = [k for k in free if k not in places]

    for place in free[:]:
        places = next((group for group in _groups_from(place, free, channels) if place in free), [])
        needs_proof = _INPUT_NAME.fullmatch(channels[place].name)
        is_of_a_kind = len({channels[k].measures for k in places} - {""}) <= 1
        if places and is_of_a_kind and (not needs_proof or (len(places) == 3 and survey.is_three_phase(places))):
            take(places, "by their names")
    if recording.has_derived_channels:
        found = [group for group in found if any(map(survey.alternates, group[0]))] or found

    def covered() -> set[str]:
        """Beside a circuit of their own kind, other channels are neutrals, sums and spares."""
        return {channels[places[0]].measures or "voltage" for places, _ in found}

    for _, alike in groupby([k for k in free if channels[k].measures not in covered()], lambda k: channels[k].measures):
        run = list(alike)
        for places in (run[k : k + 3] for k in range(0, len(run), 3) if len(run) % 3 == 0):
            if survey.is_three_phase(places):
                take(places, "by their order and waveforms")
    lone = [
        k for k in free if not found or ((channels[k].measures or "voltage") not in covered() and survey.is_mains(k))
    ]
    return found + [([k], "since no others go with it" if len(channels) > 1 else "") for k in lone]


def _groups_from(place: int, free: list[int], channels: list[ChannelInfo]) -> Iterator[list[int]]:
    """The ways in which this channel could be phase A, or line voltage AB."""
    name = channels[place].name.lower()
    # The nearest one wins, where a file repeats a name.
    by_name = {channels[k].name.lower(): k for k in sorted(free, key=lambda k: -abs(k - place - 1))}
    fields = [channels[k].phase.lower().removeprefix("l") for k in range(place, place + 3) if k in free]
    if len(fields) == 3 and "".join(fields) in _PHASE_LETTERS:
        yield [place, place + 1, place + 2]
    for parts in (*_LINE_PAIRS, *_PHASE_LETTERS):
        for match in re.finditer(parts[0], name):
            head = name[: match.start()]
            tail = name[match.end() :]
            names = [head + part + tail for part in parts[1:]]
            plausible = not parts[0].isdecimal() or _BEFORE_PHASE_DIGIT.search(head)
            if plausible and all(each in by_name for each in names):
                yield [place, *(by_name[each] for each in names)]


def find_nominal_hz(recording: Recording, survey: Survey, circuits: Sequence[Circuit]) -> int:
    """A recording's nominal frequency. It raises InputError if nothing shows it."""
    if recording.nominal_hz:
        return recording.nominal_hz
    if peak_hz := survey.mains_hz([channel.index for circuit in circuits for channel in circuit.channels]):
        if not 40 < peak_hz < 53 and not 57 < peak_hz < 70:
            raise InputError(f"{recording.path}: {peak_hz:.1f} Hz is near neither 50 nor 60; give --nominal-hz")
        return 50 if peak_hz < 55 else 60
    raise InputError(f"{recording.path}: no mains frequency stands out at its start; give --nominal-hz")


def describe_channels(recording: Recording, found: Sequence[Found], scale: float) -> Iterator[str]:
    """The lines that say which channels are used, and as what."""
    for each in found:
        yield f"  {each.description}"
        yield from (f"    {_label(info)}: {_conversion(info, scale)}" for info in each.channels)
    used = {channel.index for each in found for channel in each.circuit.channels}
    if idle := [_label(info) for place, info in enumerate(recording.channels) if place not in used]:
        yield f"  left out (--channels takes them): {', '.join(idle)}"


def _label(info: ChannelInfo) -> str:
    return f"{info.number} ({info.name})"


def _conversion(info: ChannelInfo, scale: float) -> str:
    factor = f"times {info.factor * scale:.7g} (--scale)"
    if info.ratio != 1:
        factor += f", with the transformer's ratio of {info.ratio:.7g}"
    if info.kind:
        return f"in {info.unit}, {factor}, gives {'volts' if info.kind == 'voltage' else 'amperes'}"
    if read_unit(info.unit).measures:
        return f"in {info.unit}, {factor}, and not in volts or amperes"
    return f"the unit {info.unit!r} is unknown; {factor}" if info.unit else f"no unit is known; {factor}"
