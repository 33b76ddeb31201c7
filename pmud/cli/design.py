"""`pmud design`."""

from pathlib import Path
from typing import Annotated

import typer

from pmud.base.errors import InputError
from pmud.cli.common import require, say


def design(
    spec: Annotated[Path, typer.Argument(help="A specification like those in filters/.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The bank file to write. Default: SPEC, ending in .json.")
    ] = None,
) -> None:
    """Design a filter bank from a specification."""
    require("cvxpy", "design", "filter design")
    import numpy as np

    from pmud.base.files import read_toml, refuse_to_overwrite, replacing
    from pmud.design import solver
    from pmud.design.spec import Spec

    wanted = read_toml(spec, Spec)
    output = output or spec.with_suffix(".json")
    refuse_to_overwrite(output, spec)
    with replacing(output) as draft:
        try:
            bank = solver.design(wanted)
        except InputError as error:
            raise InputError(f"{spec}: {error}") from None
        draft.write_text(bank.to_json())
    filters = bank.filters()
    norms = ", ".join(f"{norm:.4g}" for norm in np.linalg.norm(filters, axis=1))
    say(f"wrote {output}: {filters.shape[1]} taps, norms {norms}. Every constraint holds on a finer grid.")
