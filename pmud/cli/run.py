"""`pmud run`."""

import signal
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli.common import clean_up_on_sigterm


class LogFormat(StrEnum):
    """The choices of --log-format."""

    TEXT = "text"
    JSON = "json"


def run(
    config: Annotated[
        Path | None, typer.Argument(help="The configuration file. Without one, a simulated grid is served.")
    ] = None,
    log_format: Annotated[
        LogFormat, typer.Option(help="How log lines are written.", envvar="PMUD_LOG_FORMAT")
    ] = LogFormat.TEXT,
    control: Annotated[
        Path | None, typer.Option(envvar="PMUD_CONTROL", help="Make this socket, for `pmud reload`.")
    ] = None,
    reload_on_change: Annotated[
        bool, typer.Option("--reload-on-change", help="Reload whenever the configuration file has changed.")
    ] = False,
) -> None:
    """Run the PMU, and serve its frames."""
    if reload_on_change and not config:
        raise InputError("--reload-on-change needs a configuration file")
    # Until the daemon has its own handlers, a reload or a trigger must not kill it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    clean_up_on_sigterm(0)
    from pmud.daemon.supervisor import run_daemon

    run_daemon(config, log_as_json=log_format is LogFormat.JSON, control=control, reload_on_change=reload_on_change)
