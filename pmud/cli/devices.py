"""`pmud devices`."""

from contextlib import suppress
from typing import Annotated

import typer

from pmud.base.errors import InputError, RunError
from pmud.cli import common


def devices(
    device: Annotated[
        str | None, typer.Option(help="The sound card to listen to. Default: the first with mains.")
    ] = None,
    volts: Annotated[
        float | None,
        typer.Option(
            help="The mains voltage that a multimeter shows now. It sets the scale.", callback=common.positive
        ),
    ] = None,
    sample_rate: Annotated[
        int | None,
        typer.Option(min=8000, max=200_000, help="Samples per second. Default: the card's nearest to 48000."),
    ] = None,
    bits: Annotated[int, typer.Option(help="Bits per sample: 16, 24 or 32.")] = 16,
    channels: Annotated[
        int | None,
        typer.Option(min=1, max=256, help="Channels to capture. Default: two, or the fewest that the card offers."),
    ] = None,
) -> None:
    """List sound cards and ports, and suggest a configuration."""
    from pmud.commissioning import levels, suggestion

    if bits not in (16, 24, 32):
        raise InputError("--bits takes 16, 24 or 32")
    print(suggestion.comments(suggestion.inventory()), end="", flush=True)
    names = [device] if device else []
    with suppress(RunError):
        names = names or [name for name, _ in suggestion.sound_cards()]
    heard: dict[str, list[levels.Level]] = {}
    rates_hz: dict[str, int] = {}
    for name in names:
        try:
            rates_hz[name], heard[name] = levels.listen(name, sample_rate, bits, channels)
            lines = [f"Levels of {name}", *(f"  channel {k}: {each}" for k, each in enumerate(heard[name]))]
        except RunError as error:
            if device:
                raise
            lines = [str(error)]
        print(suggestion.comments(lines), end="", flush=True)
        if any(each.mains_hz for each in heard.get(name, ())):
            heard = {name: heard[name]}
            break
    if name := next((each for each in [*heard, *names] if each in heard or each.startswith("hw:")), ""):
        rate_hz = rates_hz.get(name, sample_rate)
        source: dict[str, object] = {"device": name, "sample_rate": rate_hz, "bits": bits, "channels": channels}
        print(suggestion.for_sound_card(source, heard.get(name, []), volts))
    else:
        print(suggestion.without_sound_card())
