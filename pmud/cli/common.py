"""Options and helpers that several commands share."""

import codecs
import importlib.util
import math
import signal
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pmud.base.errors import InputError, printable

if TYPE_CHECKING:
    from rich.progress import Progress

    from pmud.estimation import Output


_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


class PerformanceClass(StrEnum):
    """The choices of --class."""

    P = "P"
    M = "M"


class TimeUnit(StrEnum):
    """The choices of --time-unit."""

    S = "s"
    MS = "ms"
    US = "us"
    NS = "ns"


class DateOrder(StrEnum):
    """The choices of --date-order."""

    DMY = "dmy"
    MDY = "mdy"


def positive(value: float | None) -> float | None:
    """Check that an option is above zero, if it is given."""
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a positive number")
    return value


def finite(value: float | None) -> float | None:
    """Check that an option is a finite number, if it is given."""
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("must be a finite number")
    return value


def _nominal(value: int | None) -> int | None:
    if value not in (None, 50, 60):
        raise typer.BadParameter("must be 50 or 60")
    return value


def _encoding(value: str | None) -> str | None:
    if value is None:
        return None
    try:
        b"pmud".decode(value, "replace")
    except (LookupError, ValueError):
        raise typer.BadParameter("must name an encoding of text, such as utf-8 or cp1250") from None
    return codecs.lookup(value).name


NominalHz = Annotated[int | None, typer.Option(help="The grid's nominal frequency: 50 or 60.", callback=_nominal)]
Rate = Annotated[int | None, typer.Option(help="Reports per second. Default: one for each nominal cycle.", min=1)]
Class = Annotated[
    PerformanceClass | None,
    typer.Option(
        "--class", help="P (fast, for protection) or M (filtered, for measurement). Default: P.", case_sensitive=False
    ),
]
BankName = Annotated[
    str | None,
    typer.Option(metavar="NAME|FILE", help="The filter bank: a name from filters/, or a file from `pmud design`."),
]
Plain = Annotated[
    bool,
    typer.Option("--plain", help="Run the SAC estimator alone, without step handling, smoothing or offset removal."),
]
Channels = Annotated[
    str | None,
    typer.Option(help="Use only these channels, as one circuit. Give names, or numbers from 1, with commas."),
]
TimeUnitOption = Annotated[TimeUnit | None, typer.Option(help="The unit of a CSV file's time column.")]
Delimiter = Annotated[str | None, typer.Option(help="What separates a CSV file's columns: one character, or `tab`.")]
Decimal = Annotated[str | None, typer.Option(help="A CSV file's decimal mark: a point or a comma.")]
Encoding = Annotated[
    str | None,
    typer.Option(help="The encoding of a CSV or COMTRADE file, such as cp1250. Default: detected.", callback=_encoding),
]
DateOrderOption = Annotated[
    DateOrder | None, typer.Option(help="Whether the day or the month comes first in a date like 03/04/2024.")
]
Scale = Annotated[float, typer.Option(help="Multiply the file's values by this.", callback=positive)]
SampleRate = Annotated[
    float | None,
    typer.Option(help="Samples per second, if a CSV, WAV or pcap file does not say it rightly.", callback=positive),
]
SvId = Annotated[str | None, typer.Option(help="The svID to read, if a capture has several.")]
AllSamples = Annotated[
    bool, typer.Option("--all-samples", help="Also read COMTRADE samples beyond the declared number.")
]
TestData = Annotated[
    bool, typer.Option("--test-data", help="Read a capture even if it is marked as test or simulated.")
]
FreeCounter = Annotated[
    bool, typer.Option("--free-counter", help="Read a capture whose smpCnt does not restart each second.")
]
StreamName = Annotated[str | None, typer.Option(metavar="NAME", help="The stream to read, if there are several.")]
From = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Start here: seconds, or a time like 2026-03-31T22:00Z.")
]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Stop just before this time.")]


def choose_output(
    performance_class: PerformanceClass | None,
    bank_name: str | None,
    nominal_hz: int | None,
    rate: int | None,
    plain: bool = False,
) -> "Output":
    """The bank and the rate that a command's options ask for.

    With no nominal frequency, the bank's is taken, or else 60 Hz.
    """
    from pmud.estimation import Output, default_bank, load_bank

    if bank_name is None:
        nominal_hz = nominal_hz or 60
        bank = default_bank(performance_class or "P", nominal_hz, rate or nominal_hz)
    else:
        bank = load_bank(bank_name)
    if nominal_hz not in (None, bank.nominal_hz):
        raise InputError(f"--bank: {bank.name} is for a {bank.nominal_hz} Hz grid, not {nominal_hz} Hz")
    if performance_class not in (None, bank.performance_class):
        raise InputError(f"--bank: {bank.name} is of class {bank.performance_class}; leave out --class")
    return Output(bank.plain() if plain else bank, rate or bank.nominal_hz)


def check_dialect(delimiter: str | None, decimal: str | None) -> str | None:
    """Check --delimiter and --decimal, and give the delimiter as a character."""
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    if decimal not in (None, ".", ",") or (delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n')):
        raise InputError("--decimal takes . or , and --delimiter takes one character")
    return delimiter


def check_plot(plot: Path | None, other: Path | None) -> None:
    """Check --plot before any work is done."""
    if plot:
        require("matplotlib", "plot", "--plot")
        if plot.suffix.lower() not in _PLOT_SUFFIXES or plot == other:
            raise InputError(f"--plot: name a file of its own that ends in {', '.join(_PLOT_SUFFIXES)}")


def require(module: str, extra: str, purpose: str) -> None:
    """Raise InputError, which names the extra to install, if a module is missing."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{purpose} needs {module}; in pmud's folder, run: pip install '.[{extra}]'")


def say(message: str) -> None:
    """Print a remark for the user, beside the output. Control characters in it are escaped."""
    print(printable(message), file=sys.stderr, flush=True)


def progress_bar() -> "Progress":
    """A progress bar that shows only on a terminal."""
    from rich.console import Console
    from rich.progress import Progress

    return Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty(), redirect_stdout=False
    )


def clean_up_on_sigterm(status: int) -> None:
    """Have SIGTERM end the command with this status, so that its temporary files are deleted."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(status))
