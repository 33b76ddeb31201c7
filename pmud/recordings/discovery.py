"""Finds a recording's circuits and nominal frequency."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pmud.errors import InputError
from pmud.estimation import Channel, Circuit
from pmud.files import suggest
from pmud.recordings.model import ChannelInfo, Recording

_PHASE_LETTERS = ("abc", "rst", "uvw", "ryb", "123", "\u0430\u0432\u0441")
# Digits number phases only after one of these; elsewhere they number bays or machines.
_BEFORE_PHASE_DIGIT = re.compile(r"(?:^|[^a-z])(?:[uvil]|[uvi]l|ph|phase)[ _]?$")
_LINE_PAIRS = (("ab", "bc"), ("12", "23"), ("21", "32"), ("rs", "st"))
_SURVEYED_BLOCKS = 8

Group = tuple[str, list[int]]
"""A name, and places in the list of channels."""


def choose_circuits(recording: Recording, wanted: str | None, scale: float = 1.0) -> list[Circuit]:
    """`wanted` lists names or numbers, and makes one circuit."""
    channels = recording.channels
    groups = [_named_group(recording, wanted)] if wanted is not None else _found_groups(recording)
    circuits: list[Circuit] = []
    for name, places in groups:
        if any(name == circuit.name for circuit in circuits):
            name = f"{name} ({channels[places[0]].number})"
        inputs = tuple(Channel(place, gain=scale, delay_s=-channels[place].skew_s) for place in places)
        circuits.append(Circuit(name, inputs, channels[places[0]].kind or "voltage"))
    return circuits


def describe(recording: Recording, circuit: Circuit) -> str:
    infos = [recording.channels[channel.index] for channel in circuit.channels]
    wiring = {1: "one phase", 2: "line to line", 3: "three phases"}[len(infos)]
    return f"{circuit.name}: {wiring} from {', '.join(f'{info.number} ({info.name})' for info in infos)}"


def _named_group(recording: Recording, wanted: str) -> Group:
    channels = recording.channels
    places = [_place(recording, word.strip()) for word in wanted.split(",")]
    if len(places) > 3 or len(set(places)) < len(places):
        raise InputError("--channels: name one phase, three phases, or the line-to-line pair AB and BC, each once")
    if len({channels[place].kind for place in places} - {None}) > 1:
        raise InputError("--channels: a circuit cannot mix voltages and currents; estimate them one after the other")
    return _common_name([channels[place].name for place in places]), places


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
    if len({len(name) for name in names}) > 1:
        return names[0]
    shared = "".join(letters[0] for letters in zip(*names, strict=True) if len(set(letters)) == 1)
    return re.sub(r"([ _-])[ _-]+", r"\1", shared).strip(" _-") or "circuit"


def _found_groups(recording: Recording) -> list[Group]:
    channels = recording.channels
    free = list(range(len(channels)))
    if recording.has_derived_channels:
        free = [k for k in free if channels[k].kind] or free
    found: list[list[int]] = []
    for place in free[:]:
        places = next((group for group in _groups_from(place, free, channels) if place in free), None)
        if places and len({channels[k].kind for k in places}) == 1:
            found.append(places)
            free = [k for k in free if k not in places]
    if recording.has_derived_channels:
        alternating = _alternating(recording)
        found = [places for places in found if alternating[places].any()] or found
    if not found and len(free) in (3, 6) and len({channels[k].kind for k in free[:3]}) == 1:
        found = [free[k : k + 3] for k in range(0, len(free), 3)]
    found = found or [[k] for k in free]
    return [(_common_name([channels[k].name for k in places]), places) for places in found]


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
            head, tail = name[: match.start()], name[match.end() :]
            names = [head + part + tail for part in parts[1:]]
            plausible = not parts[0].isdecimal() or _BEFORE_PHASE_DIGIT.search(head)
            if plausible and all(each in by_name for each in names):
                yield [place, *(by_name[each] for each in names)]


def _alternating(recording: Recording) -> NDArray[np.bool_]:
    """A magnitude never goes below zero."""
    negative = np.zeros(len(recording.channels), bool)
    for block, _ in islice(recording.read(), _SURVEYED_BLOCKS):
        negative |= (block.samples < 0).any(axis=1)
    return negative


def find_nominal_hz(recording: Recording, circuits: Sequence[Circuit]) -> int:
    if recording.nominal_hz:
        return recording.nominal_hz
    rows = [channel.index for circuit in circuits for channel in circuit.channels]
    for block, _ in islice(recording.read(), _SURVEYED_BLOCKS):
        values = np.nan_to_num(block.samples[rows, : int(4 * block.rate_hz)], posinf=0, neginf=0)
        values = (values - values.mean(axis=1, keepdims=True)) * np.hanning(values.shape[1])
        length = max(values.shape[1], int(min(4 * block.rate_hz, 1e6)))
        power = (np.abs(np.fft.rfft(values, length)) ** 2).sum(axis=0)
        frequencies_hz = np.fft.rfftfreq(length, 1 / block.rate_hz)
        peak_hz = frequencies_hz[np.argmax(power * ((frequencies_hz > 30) & (frequencies_hz < 90)))]
        if peak_hz and power[np.abs(frequencies_hz - peak_hz) < 10].sum() > 0.2 * power.sum():
            if not 40 < peak_hz < 53 and not 57 < peak_hz < 70:
                raise InputError(f"{recording.path}: {peak_hz:.1f} Hz is near neither 50 nor 60; give --nominal-hz")
            return 50 if peak_hz < 55 else 60
    raise InputError(f"{recording.path}: no mains frequency stands out at its start; give --nominal-hz")
