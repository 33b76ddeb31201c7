"""A configuration to start from, under comments that list this machine's devices."""

import json
import socket
from collections.abc import Iterator, Sequence

from serial.tools.list_ports import comports

from pmud.base.errors import RunError, printable
from pmud.commissioning.levels import Level
from pmud.linux import alsa

# ALSA has many more names for each card, which only convert, mix or route.
_SERVERS = ("pulse", "pipewire")


def sound_cards() -> list[tuple[str, str]]:
    """The name and the description of each sound card and sound server that ALSA offers."""
    hinted = dict(alsa.hinted_devices())
    cards = dict(alsa.cards()) | {name: text for name, text in hinted.items() if name.startswith("hw:")}
    return [*cards.items(), *((name, hinted[name]) for name in _SERVERS if name in hinted)]


def _section(title: str, rows: Sequence[tuple[str, str]]) -> Iterator[str]:
    yield title
    yield from [f"  {name:32} {description}".rstrip() for name, description in rows] or ["  none"]


def inventory() -> Iterator[str]:
    """Lines that list this machine's sound cards, serial ports and network interfaces."""
    try:
        yield from _section("Sound cards", sound_cards())
    except RunError as error:
        yield f"Sound cards: {error}"
    yield from _section(
        "Serial ports", sorted((port.device, port.description.replace("n/a", "")) for port in comports())
    )
    yield from _section("Network interfaces", [(name, "") for _, name in socket.if_nameindex()])


def comments(lines: Iterator[str] | Sequence[str]) -> str:
    """Lines as comments of TOML."""
    return "".join(f"# {printable(line)}\n" for line in lines)


def _configuration(nominal_hz: int, source: dict[str, object], circuit: list[str]) -> str:
    return "\n".join(
        [
            '\n[http]\nlisten = "127.0.0.1:9712"\n',
            f'[[pmu]]\nstation = "HOME"\nidcode = 1\nnominal_hz = {nominal_hz}\n',
            "[pmu.source]",
            *(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in source.items() if value is not None),
            '\n[[pmu.circuit]]\nname = "MAINS"',
            *circuit,
            '\n[[stream]]\nlisten = "127.0.0.1:4712"\nidcode = 1',
        ]
    )


def for_sound_card(source: dict[str, object], levels: Sequence[Level], volts: float | None) -> str:
    """A configuration for a sound card. With no levels, the mains is taken to be on channel 0."""
    mains = max((k for k, each in enumerate(levels) if each.mains_hz), key=lambda k: levels[k].rms, default=None)
    pulse = next((k for k, each in enumerate(levels) if each.has_pulse), None)
    circuit = [f"channels = [{int(pulse == 0) if mains is None else mains}]"]
    if mains is None:
        circuit.append("# No mains was heard. Once it is connected, run `pmud devices --volts READING` again.")
    elif volts:
        circuit += [
            f"scale = {volts / levels[mains].rms:.6g}  # {volts:g} V over {levels[mains].rms:.1f} counts",
            f"rated = {volts:g}",
        ]
    else:
        circuit.append(f"# For volts, read the mains with a multimeter: scale = READING / {levels[mains].rms:.1f}")
        circuit.append("# `pmud devices --volts READING` works that out.")
    nominal_hz = 60 if mains is not None and (levels[mains].mains_hz or 0) > 55 else 50
    return _configuration(nominal_hz, {"type": "audio", **source, "pps_channel": pulse}, circuit)


def without_sound_card() -> str:
    """A configuration for an ADC that sends native packets."""
    ports = sorted(port.device for port in comports() if port.vid)
    place = {"type": "serial", "device": ports[0]} if ports else {"type": "udp", "listen": "127.0.0.1:48001"}
    return _configuration(60, {**place, "format": "native"}, ["channels = [0, 1, 2]"])
