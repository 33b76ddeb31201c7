import signal
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pmud.cli.common import clean_up_on_sigterm


class LogFormat(StrEnum):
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
) -> None:
    """Run the PMU, and serve its frames."""
    # Until the daemon has its own handlers, a reload or a trigger must not kill it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    clean_up_on_sigterm(0)
    from pmud.daemon.supervisor import run_daemon

    run_daemon(config, log_as_json=log_format is LogFormat.JSON, control=control)
