"""Minimum-norm filters under the constraints, by the exchange method."""

import cvxpy
import numpy as np
from scipy.linalg import null_space, orth

from pmud.base.errors import InputError
from pmud.base.samples import Floats
from pmud.design.constraints import Constraint, constraints, harmonic_rows, scaled_times
from pmud.design.spec import Spec
from pmud.estimation.bank import Bank, BankSettings

FILTER_NAMES = ("phasor", "first_derivative", "second_derivative")
_DESIGN_DENSITY = 24
CHECK_DENSITY = 100
# The design keeps this far inside each tolerance, for the peaks that lie between its grid's points.
_MARGIN = {"stop_band": 1e-2, "contraction": 1e-4, "pass_band": 1e-3}
_ROUNDING = 1e-7


def design(spec: Spec) -> Bank:
    """Solve for the three filters, and check them on a finer grid."""
    taps: list[Floats] = []
    for order, name in enumerate(FILTER_NAMES):
        phasor_taps = taps[0] if taps else np.empty(0)
        basis = _basis(spec, order)
        wanted = list(constraints(spec, order, phasor_taps, _DESIGN_DENSITY))
        solution = _solve(basis, wanted)
        if solution is None:
            raise InputError(f"the {name} filter is infeasible: {_conflict(basis, wanted)}")
        for constraint in constraints(spec, order, phasor_taps, CHECK_DENSITY):
            if constraint.excess(solution).max(initial=0) > _ROUNDING:
                raise InputError(
                    f"the {name} filter breaks {constraint.name} between the points of the design grid; "
                    "narrow that constraint's range or relax it"
                )
        taps.append(solution)
    halves = {
        name: taps[order][spec.half_window_samples :] / (spec.window_s / 2) ** order
        for order, name in enumerate(FILTER_NAMES)
    }
    settings = spec.model_dump(by_alias=True, include=set(BankSettings.model_fields))
    coefficients = {name: [float(f"{tap:.12g}") for tap in half] for name, half in halves.items()}
    return Bank.model_validate({**settings, "version": spec.tracking.bank_version, **coefficients})


def _basis(spec: Spec, order: int) -> Floats:
    """Orthonormal columns that span the filters of the right symmetry."""
    times = scaled_times(spec)
    if spec.smooth_terms:
        # A long filter is sought among tapered polynomials, whose far side lobes vanish by themselves.
        degrees = 2 * np.arange(spec.smooth_terms) + order % 2
        shapes = np.vstack([np.cos(np.outer(degrees, np.arccos(times))), harmonic_rows(spec, order)])
        shapes *= np.cos(np.pi / 2 * times * len(times) / (len(times) + 2)) ** 2
    else:
        shapes = np.eye(len(times))
    return np.asarray(orth((shapes + (-1) ** order * shapes[:, ::-1]).T, rcond=1e-9))


def _solve(basis: Floats, wanted: list[Constraint]) -> Floats | None:
    equations = [each for each in wanted if not each.tolerance]
    rows = np.vstack([each.rows for each in equations]) @ basis
    targets = np.concatenate([np.full(len(each.rows), each.target) for each in equations])
    taps: Floats = basis @ np.linalg.lstsq(rows, targets, rcond=1e-10)[0]
    if any(each.excess(taps).max() > _ROUNDING for each in equations):
        return None
    bounds = [each for each in wanted if each.tolerance and len(each.rows)]
    if not bounds:
        return taps
    # Moves in the equations' null space are orthogonal to `taps`, so the least move has the least norm.
    free = basis @ null_space(rows, rcond=1e-10)
    tolerances = [each.tolerance * (1 - _MARGIN.get(each.name.split(".")[0].split("[")[0], 0)) for each in bounds]
    slopes = np.vstack([each.rows @ free / limit for each, limit in zip(bounds, tolerances, strict=True)])
    errors = np.concatenate(
        [(each.rows @ taps - each.target) / limit for each, limit in zip(bounds, tolerances, strict=True)]
    )
    move = _least_move(slopes, errors, float(np.linalg.norm(taps)) or 1 / np.sqrt(len(taps)))
    return None if move is None else taps + free @ move


def _least_move(slopes: Floats, errors: Floats, scale: float) -> Floats | None:
    """The shortest x with |errors + slopes x| <= 1, taking in the worst points until none is left."""
    move = np.zeros(slopes.shape[1])
    active = np.zeros(len(errors), dtype=bool)
    while True:
        excess = np.pad(np.abs(errors + slopes @ move) - 1, 1, constant_values=-1)
        peaks = (excess[1:-1] >= excess[:-2]) & (excess[1:-1] >= excess[2:]) & (excess[1:-1] > _ROUNDING)
        if not (peaks & ~active).any():
            return None if peaks.any() and excess.max() > 100 * _ROUNDING else move
        if not len(move):
            return None
        active |= peaks
        unknown = cvxpy.Variable(len(move))
        residual = errors[active] + scale * slopes[active] @ unknown
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(unknown)), [residual <= 1, residual >= -1])
        try:
            problem.solve(solver=cvxpy.CLARABEL)
        except cvxpy.SolverError:
            return None
        if unknown.value is None:
            return None
        move = scale * unknown.value


def _conflict(basis: Floats, wanted: list[Constraint]) -> str:
    """The first constraint that cannot be added to those before it."""
    count = next(n for n in range(1, len(wanted) + 1) if _solve(basis, wanted[:n]) is None)
    others = ", ".join(each.name for each in wanted[: count - 1]) or "the window"
    return f"{wanted[count - 1].name} cannot be met together with {others}. Relax it, or lengthen the window."
