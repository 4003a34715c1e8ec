"""Which derivative a solve has: that of its solution, or that of its iterations."""

import contextlib
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..adjoint.implicit import linearise
from ..admm.solution import Solution
from ..base import arrays
from ..base.control import select
from ..base.derivatives import (
    held,
    lane_by_lane,
    only_if,
)
from ..base.errors import InputError, InputWarning
from ..base.status import MESSAGES, Status
from .door import solve_task
from .exactly import Inputs, exactly, marks_of
from .unrolling import can_unroll, unrolled, unrolled_if

ADJOINTS = ("implicit", "unrolled")

_ONE_SIDED = (
    "The gradient is NaN: it is that of a side on which the solution is degenerate, or of the run's history. "
    "If both sides have an interior, smoothing=μ differentiates the central path instead."
)


class Choice(NamedTuple):
    """The derivative that was asked for. With `adjoint` None the outcome of the run decides."""

    adjoint: str | None
    max_iters: int


def choose(adjoint: str | None, smoothing: Any, tol: Any, max_iters: int) -> Choice:
    if adjoint is not None and (not isinstance(adjoint, str) or adjoint not in ADJOINTS):
        raise InputError(f"adjoint must be one of {', '.join(ADJOINTS)}, not {adjoint!r}")
    if not arrays.is_traced(tol) and np.asarray(tol) == 0:
        adjoint = "unrolled"
    if smoothing is not None:
        arrays.check_positive(smoothing, "smoothing")
        if adjoint == "unrolled":
            raise InputError(
                'smoothing is for the derivative of a solution, which tol=0 and "unrolled" do not take'
            )
    return Choice("implicit" if smoothing is not None else adjoint, max_iters)


@eqx.filter_custom_jvp
def differentiable_solve(inputs: Inputs, *, choice: Choice) -> Solution:
    return solve_task(inputs.task, inputs.first, choice.max_iters)


@differentiable_solve.def_jvp
def _solve_jvp(
    primals: tuple[Inputs], tangents: tuple[Inputs], *, choice: Choice
) -> tuple[Solution, Solution]:
    (inputs,) = primals
    (moves,) = tangents
    if choice.adjoint == "unrolled":
        return _iterations_jvp(inputs, moves, choice.max_iters)
    still = held(inputs)
    with contextlib.nullcontext() if arrays.is_traced(still) else jax.core.eval_context():
        solution = solve_task(still.task, still.first, choice.max_iters)
    traced = arrays.is_traced(solution)
    may_unroll = choice.adjoint is None and can_unroll(still.task)
    if may_unroll and not traced and solution.status != "converged":
        return _iterations_jvp(inputs, moves, choice.max_iters)
    moving = marks_of(moves)
    exact = linearise(still.task.sdp, solution, still.task.settings.units, still.smoothing, moving)
    # A solution that is not unique depends on σ and on the start, in a way that only the iterations know.
    data_move = any(moving)
    implicit = (solution.status == "converged") & (data_move or exact.is_unique)
    if may_unroll and not traced and not implicit:
        return _iterations_jvp(inputs, moves, choice.max_iters)

    def model(inputs: Inputs) -> Solution:
        if not (may_unroll and traced):
            return exactly(inputs, solution, exact)
        iterated = unrolled_if(~implicit, inputs.task, inputs.first, solution, choice.max_iters)
        return select(implicit, exactly(only_if(implicit, inputs), solution, exact), iterated)

    if not (may_unroll and traced):  # only the iterations read the factor of 𝒜𝒜*
        moves = eqx.tree_at(lambda tree: tree.task.sdp.gram, moves, eqx.filter(moves.task.sdp.gram, False))
    result, change = lane_by_lane(model, inputs, moves, solution.status.code, _warning(exact.status))
    _warn_if_missing(exact.status, change, data_move)
    return result, change


def _iterations_jvp(inputs: Inputs, moves: Inputs, max_iters: int) -> tuple[Solution, Solution]:
    return lane_by_lane(lambda given: unrolled(given.task, given.first, max_iters), inputs, moves, inputs)


def _warning(status: Status) -> str | None:
    """The warning for a gradient that turns out NaN, or None if the status has been warned of."""
    sound = not arrays.is_traced(status) and status.name in ("converged", "no_progress")
    return _ONE_SIDED if sound else None


def _warn_if_missing(status: Status, change: Solution, data_move: bool) -> None:
    """Warn of a missing derivative. In forward mode only the given direction counts."""
    if arrays.is_traced(status):
        return
    missing = status.name not in ("converged", "no_progress")
    if data_move and not arrays.is_traced(change):
        X, y, value = (np.isnan(jax.tree.leaves(p)[0]).any() for p in (change.X, change.y, change.objective))
        missing = value or (X and y)
    if missing:
        unfinished = status.name not in ("converged", "no_progress", "no_derivative")
        text = f"{status.message} A run that has not converged has only NaN derivatives."
        warnings.warn(text if unfinished else MESSAGES["no_derivative"], InputWarning, stacklevel=2)
