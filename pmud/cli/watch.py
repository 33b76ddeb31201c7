"""`pmud watch`."""

from contextlib import ExitStack, closing, suppress
from pathlib import Path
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
        str | None, typer.Option(metavar="HOST:PORT", help="Receive the data by UDP here, and not on the connection.")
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
        float | None,
        typer.Option(
            help="Days of frames that the archive keeps. Default: 20 for a new one.", callback=common.positive
        ),
    ] = None,
    max_gb: Annotated[
        float | None,
        typer.Option(
            help="The greatest size of the archive, in GB. Default: 10 for a new one.", callback=common.positive
        ),
    ] = None,
) -> None:
    """Show or store the frames of any C37.118 PMU."""
    import asyncio

    from pmud.config.fields import split_address
    from pmud.config.tls import DeviceTlsSettings, TlsContext
    from pmud.daemon.devices.connection import Route
    from pmud.linux import network
    from pmud.pdc.subscription import SubscriptionSettings
    from pmud.watch import receiving
    from pmud.watch.storing import Storing, open_archive
    from pmud.watch.viewer import Viewer

    try:
        place = split_address(address)
        data_place = split_address(data_on) if data_on else None
    except ValueError as error:
        raise InputError(str(error)) from None
    tls_files = DeviceTlsSettings(ca=tls_ca, certificate=tls_certificate, key=tls_key)
    tls = TlsContext(tls_files).context if tls_ca or tls_certificate else None
    if udp + listen + bool(tls) > 1 or (listen and data_on):
        raise InputError("--udp, --listen and TLS exclude one another, and --listen excludes --data-on")
    if (keep_days or max_gb) and not archive:
        raise InputError("--keep-days and --max-gb need --archive")
    timeout_s = timeout or (_SPONTANEOUS_TIMEOUT_S if listen else 5.0)
    archive_writer = None
    with ExitStack() as stack, suppress(KeyboardInterrupt):
        data_link = None
        if listen or data_place:
            data_link = stack.enter_context(network.udp_listener(network.look_up(data_place or place), interface))
        if archive:
            common.clean_up_on_sigterm(0)
            archive_writer = stack.enter_context(closing(open_archive(archive, keep_days, max_gb, common.say)))
        storing = Storing(archive_writer, common.say) if archive_writer else None
        viewer = stack.enter_context(closing(Viewer(count, as_json, storing, common.say)))
        if listen and data_link:
            attempt = receiving.listening(data_link, idcode, timeout_s, viewer)
        else:
            transport = "udp" if udp else "tcp+udp" if data_link else "tcp"
            terms = SubscriptionSettings(1 if idcode is None else idcode, cfg3, transport, timeout_s, is_by_hand=True)
            attempt = receiving.commanding(Route(place, udp, tls), terms, data_link, viewer)
        try:
            asyncio.run(receiving.receive(attempt, viewer, common.say if archive else None))
        except RunError as error:
            raise RunError(f"{place}: {error}") from None
    if archive_writer and (unwritten := archive_writer.frames_unwritten):
        raise RunError(f"{archive}: {unwritten} frame(s) could not be written")
