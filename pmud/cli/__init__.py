"""The command line. Each command imports what it needs when it runs, so that the others start quickly."""

import io
import os
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from pmud import __version__
from pmud.base.errors import InputError, RunError, os_reason
from pmud.base.features import provided
from pmud.cli import check, comply, design, devices, estimate, export, reload, run, serve, simulate, watch
from pmud.cli.common import say

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: tuple[Callable[..., None], ...] = (
    run.run,
    check.check,
    reload.reload,
    devices.devices,
    watch.watch,
    export.export,
    serve.serve,
    simulate.simulate,
    estimate.estimate,
    *provided("command", "COMMAND").values(),
    comply.comply,
    design.design,
)
for command in _COMMANDS:
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"pmud {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """A phasor measurement unit (PMU). It turns sampled waveforms into IEEE C37.118.2 synchrophasor frames."""


def main() -> None:
    """Run a command. An error becomes one message and an exit status."""
    # The matrices are small, and BLAS threads would only spin beside the work loop.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="pmud")
    except (InputError, RunError) as error:
        for line in str(error).split("\n"):
            say(f"pmud: {line}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        say(f"pmud: {error.filename or 'failed'}: {os_reason(error)}")
        sys.exit(1)
