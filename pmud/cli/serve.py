"""`pmud serve`."""

from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli import common


def serve(
    archive: Annotated[Path, typer.Argument(help="The archive's folder.")],
    listen: Annotated[str, typer.Option(metavar="HOST:PORT", help="Where to serve the console.")] = "127.0.0.1:9712",
    host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A further name to answer to. It may be repeated.")
    ] = None,
) -> None:
    """Show an archive's history and events in a browser."""
    from pmud.config.fields import parse_address, parse_host_name
    from pmud.daemon.archive_server import serve_archive

    try:
        address = parse_address(listen)
    except ValueError as error:
        raise InputError(f"--listen: {error}") from None
    try:
        hosts = [parse_host_name(each) for each in host or ()]
    except ValueError as error:
        raise InputError(f"--host: {error}") from None
    serve_archive(archive, address, hosts, common.say)
