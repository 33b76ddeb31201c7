import json
import time
from contextlib import ExitStack, closing, suppress
from itertools import islice
from pathlib import Path
from socket import socket
from typing import Annotated

import typer

from pmud.base.errors import InputError, RunError
from pmud.cli import common

_SPONTANEOUS_TIMEOUT_S = 65.0


def watch(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="The address of the PMU or PDC.")],
    idcode: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The stream's IDCODE. Default: 1, or any with --listen.")
    ] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many data frames.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each data frame as a line of JSON.")] = False,
    cfg3: Annotated[bool, typer.Option("--cfg3", help="Ask for CFG-3 instead of CFG-2.")] = False,
    udp: Annotated[bool, typer.Option("--udp", help="Use UDP for commands and data.")] = False,
    listen: Annotated[
        bool, typer.Option("--listen", help="Send no commands, and receive what is sent to HOST:PORT.")
    ] = False,
    data_on: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Send commands by TCP, and receive the data by UDP here.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(help="The network interface on which to join a multicast group.")
    ] = None,
    timeout: Annotated[
        float | None,
        typer.Option(
            help="Give up after this many silent seconds. Default: 5, or 65 with --listen.",
            max=86400,
            callback=common.positive,
        ),
    ] = None,
    tls_ca: Annotated[Path | None, typer.Option(help="Use TLS, and trust this certificate authority.")] = None,
    tls_certificate: Annotated[Path | None, typer.Option(help="This client's certificate.")] = None,
    tls_key: Annotated[
        Path | None, typer.Option(help="This client's key, if it is not in the certificate's file.")
    ] = None,
    archive: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Store the frames in this folder, and reconnect after any failure."),
    ] = None,
    keep_days: Annotated[
        float | None, typer.Option(help="Days of frames that the archive keeps. Default: 20.", callback=common.positive)
    ] = None,
    max_gb: Annotated[
        float | None,
        typer.Option(help="The greatest size of the archive, in GB. Default: 10.", callback=common.positive),
    ] = None,
) -> None:
    """Show or store the frames of any C37.118 PMU."""
    from rich.console import Console
    from rich.live import Live

    from pmud.c37118 import Command
    from pmud.config.fields import split_address
    from pmud.linux import network
    from pmud.pdc import client, listener
    from pmud.watch import display

    try:
        place, data_place = split_address(address), split_address(data_on) if data_on else None
    except ValueError as error:
        raise InputError(str(error)) from None
    tls = client.tls_context(tls_ca, tls_certificate, tls_key) if tls_ca or tls_certificate else None
    if udp + listen + bool(tls) > 1 or (listen and data_on):
        raise InputError("--udp, --listen and TLS exclude one another, and --listen excludes --data-on")
    if (keep_days or max_gb) and not archive:
        raise InputError("--keep-days and --max-gb need --archive")
    timeout_s = timeout or (_SPONTANEOUS_TIMEOUT_S if listen else 5.0)
    stack, commanded = ExitStack(), 1 if idcode is None else idcode

    def on_fault(fault: str) -> None:
        common.say(f"skipped: {fault}")

    def listen_on(address: network.Endpoint) -> socket:
        return stack.enter_context(network.udp_listener(network.look_up(address), interface))

    data_link = listen_on(data_place or place) if listen or data_place else None

    def subscribe() -> client.Frames:
        if listen and data_link:
            yield from listener.listen(data_link, idcode, timeout_s, on_fault)
        with client.connect(place, udp, tls, timeout_s) as link:
            request = Command.SEND_CFG3 if cfg3 else Command.SEND_CFG2
            yield from client.Subscription(link, data_link, commanded, request, timeout_s).frames(on_fault)

    frames = subscribe()
    if archive:
        from pmud.config.storage import KEEP_DAYS, MAX_GB, RetentionLimits
        from pmud.watch.archiving import archiving, reconnecting
        from pmud.storage.archive.writer import ArchiveWriter

        common.clean_up_on_sigterm(0)
        archive_writer = ArchiveWriter(
            archive, RetentionLimits.of(keep_days or KEEP_DAYS, max_gb or MAX_GB, has_recorder=False)
        )
        stack.callback(archive_writer.close)
        frames = archiving(reconnecting(subscribe, common.say), archive_writer, f"{place} {commanded}", common.say)
    console, shown_s = Console(), 0.0
    live = Live(console=console, auto_refresh=False)
    with stack, closing(frames), suppress(KeyboardInterrupt):
        try:
            for number, (config, frame, *_) in enumerate(islice(frames, count), 1):
                if as_json:
                    print(json.dumps(display.as_json(config, frame)), flush=True)
                elif time.monotonic() - shown_s >= (0.2 if console.is_terminal else 1) or number == count:
                    table, shown_s = display.as_table(config, frame, number), time.monotonic()
                    if console.is_terminal:
                        live.start()
                        live.update(table, refresh=True)
                    else:
                        console.print(table, "")
        except RunError as error:
            raise RunError(f"{place}: {str(error).removeprefix(f'{place}: ')}") from None
        finally:
            live.stop()
    if archive and (unwritten := archive_writer.frames_unwritten):
        raise RunError(f"{archive}: {unwritten} frame(s) could not be written")
