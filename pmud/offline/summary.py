"""The account of a file that `pmud estimate` gives: what was used, what was not, and what was guessed."""

from collections.abc import Iterator, Sequence

from pmud.formats.model import ChannelInfo, Recording
from pmud.formats.units import read_unit
from pmud.offline.discovery import Found


def of_channels(recording: Recording, found: Sequence[Found], scale: float) -> Iterator[str]:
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
