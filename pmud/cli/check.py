"""`pmud check`."""

from pathlib import Path
from typing import Annotated

import typer


def check(config: Annotated[Path, typer.Argument(help="The configuration file.")]) -> None:
    """Check a configuration, and show its channels and latency."""
    from pmud.config.plan import load_plan
    from pmud.config.summary import summarise

    print("\n".join([f"{config} is valid.", *summarise(load_plan(config))]))
