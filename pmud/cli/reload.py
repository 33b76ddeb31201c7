"""`pmud reload`."""

from pathlib import Path
from typing import Annotated

import typer

from pmud.cli import common


def reload(
    control: Annotated[Path, typer.Option(envvar="PMUD_CONTROL", help="The socket that `pmud run` was given.")],
) -> None:
    """Have a running pmud read its configuration again.

    The exit status is not 0 if it refuses the configuration.
    """
    from pmud.daemon.reload_request import request_reload

    outcome = request_reload(control)
    for line in outcome.lines:
        common.say(line)
    raise typer.Exit(outcome.exit_status)
