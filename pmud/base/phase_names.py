"""Which phase or sequence a phasor's name stands for. Every maker has names of its own."""

import re
from typing import Literal, NamedTuple

CircuitKind = Literal["voltage", "current"]

SIGNALS = {"A": "A", "B": "B", "C": "C", "1": "pos", "+": "pos", "2": "neg", "-": "neg", "0": "zero"}
"""The phase or sequence, by the code that a name has for it."""
SEQUENCES = ("pos", "neg", "zero")

# Such as "BUS1 VA", "Ia", "V+" and SEL's "V1LPM".
_NAME = re.compile(r"(.*?)(?<![A-Z])([VUI])_?([ABC+\-0-9])([A-Z]?PM|[ _.:].*)?", re.IGNORECASE | re.ASCII)
# Such as "UL1", "I_L2" and "BUS1 UL3-N". "UL12" is between two lines, and is no phase.
_LINE_NAME = re.compile(
    r"(.*?)(?<![A-Z])([VUI])[_ ]?L([123])(?:[_-]?[NE])?([ _.:](?!L?[123]\b).*)?", re.IGNORECASE | re.ASCII
)
# A microPMU calls its voltages "L1MagAng" to "L3MagAng", and its currents "C1MagAng" to "C3MagAng".
_MICRO_PMU_NAME = re.compile(r"([LC])([123])MagAng", re.IGNORECASE | re.ASCII)
_PHASES = {"1": "A", "2": "B", "3": "C"}
# A code anywhere, as in "U1 IA" or "Uan Valley". A small letter must not begin a word.
_CODE = re.compile(r"(?<![^\W_])([VUIvui])_?([ABC012+]|[abc](?=n?(?![a-z])))(?!\d)")
_KINDS: dict[str, CircuitKind] = {"V": "voltage", "U": "voltage", "I": "current"}


class PhasorName(NamedTuple):
    """A name in one of the usual forms, taken apart."""

    before: str
    after: str
    """The text around the letters that name the signal. A circuit's phasors have the same."""
    code: str
    """A key of SIGNALS, or another digit."""
    kind: CircuitKind
    states_kind: bool = False
    """Its device calls every phasor a voltage, so only the name can tell."""


def split_name(name: str) -> PhasorName | None:
    """Take a phasor's name apart. None if it is of no usual form."""
    name = name.strip()
    if match := _MICRO_PMU_NAME.fullmatch(name):
        return PhasorName("", "", _PHASES[match[2]], "current" if match[1].upper() == "C" else "voltage", True)
    if match := _LINE_NAME.fullmatch(name):
        return PhasorName(match[1], match[4] or "", _PHASES[match[3]], _KINDS[match[2].upper()])
    if match := _NAME.fullmatch(name):
        return PhasorName(match[1], match[4] or "", match[3].upper(), _KINDS[match[2].upper()])
    return None


def read_name(name: str) -> tuple[CircuitKind | None, str]:
    """What one name suggests by itself: its kind, and its phase or sequence. That is empty if it has none."""
    if codes := _CODE.findall(name):
        letter, code = codes[-1]
        return _KINDS[letter.upper()], SIGNALS[code.upper()]
    if (parts := split_name(name)) and parts.code in SIGNALS:
        return parts.kind, SIGNALS[parts.code]
    return _KINDS.get(name[:1].upper()), ""
