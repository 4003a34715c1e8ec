"""Which derivative a solve has: that of its solution, or that of its iterations."""

import contextlib
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..adjoint.implicit import attach
from ..admm.solution import Solution
from ..base import arrays
from ..base.control import any_lane, held, moving_like, select
from ..base.errors import InputError, InputWarning
from ..base.linalg import Scalar
from ..newton.budget import Budget, resolvent_budget
from ..problem.sdp import SDP
from .engine import ADMMEngine, Engine

ADJOINTS = ("implicit", "unrolled")
SHORT_RUN = 1000  # iterations
_DEAREST_FACTOR = 1000  # in ADMM iterations; beyond that, conjugate gradients are quicker


class Inputs(NamedTuple):
    engine: Engine
    first: Any
    smoothing: Scalar | None


class Choice(NamedTuple):
    """What was asked for. With `adjoint` None the outcome of the run decides."""

    adjoint: str | None
    max_iters: int


def choose(adjoint: str | None, smoothing: Any, tol: Any, max_iters: int) -> Choice:
    if adjoint is not None and (not isinstance(adjoint, str) or adjoint not in ADJOINTS):
        raise InputError(f"adjoint must be one of {', '.join(ADJOINTS)}, not {adjoint!r}")
    if not arrays.is_traced(tol) and tol == 0:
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
    return inputs.engine.solve(inputs.first, choice.max_iters)


@differentiable_solve.def_jvp
def _solve_jvp(
    primals: tuple[Inputs], tangents: tuple[Inputs], *, choice: Choice
) -> tuple[Solution, Solution]:
    if choice.adjoint == "unrolled":
        return eqx.filter_jvp(lambda inputs: _unrolled(inputs, choice.max_iters), primals, tangents)
    still, data_move = (
        held(primals[0]),
        bool(jax.tree.leaves((tangents[0].engine.sdp, tangents[0].smoothing))),
    )
    with contextlib.nullcontext() if arrays.is_traced(still) else jax.core.eval_context():
        solution = still.engine.solve(still.first, choice.max_iters)
    may_unroll = choice.adjoint is None and _can_unroll(still.engine)
    if not arrays.is_traced(solution) and may_unroll and solution.status != "converged":
        return eqx.filter_jvp(lambda inputs: _unrolled(inputs, choice.max_iters), primals, tangents)
    # Room for the iterates is set aside whether it is used or not, so a long run gets it only if it must.
    either = arrays.is_traced(solution) and may_unroll and (choice.max_iters <= SHORT_RUN or not data_move)

    def model(inputs: Inputs) -> Solution:
        exact = _implicit(inputs, solution, still, quiet=either) if data_move else solution
        return _or_unrolled(exact, solution, inputs, choice.max_iters) if either else exact

    result, change = eqx.filter_jvp(model, primals, tangents)
    _warn_if_missing(held(result), data_move)
    return result, _filled(change, result)


def _can_unroll(engine: Engine) -> bool:
    return isinstance(engine, ADMMEngine) and engine.method.accelerator is None


def _unrolled(inputs: Inputs, max_iters: int) -> Solution:
    if not isinstance(inputs.engine, ADMMEngine) or not _can_unroll(inputs.engine):
        raise InputError(
            "the iterations of accelerated ADMM and of Newton's method cannot be differentiated: their "
            'safeguards are not continuous. Their solution can, with tol > 0 and without adjoint="unrolled"'
        )
    return inputs.engine.unrolled(inputs.first, max_iters)


def _implicit(inputs: Inputs, solution: Solution, still: Inputs, quiet: bool) -> Solution:
    """With `quiet`, an unfinished run passes on no derivative at all, not even NaN."""
    sdp = inputs.engine.sdp
    if quiet:
        sdp = select(solution.status == "converged", sdp, still.engine.sdp)
    return attach(sdp, solution, still.engine.method.units, _budget(still.engine.sdp), inputs.smoothing)


def _budget(sdp: SDP) -> Budget | None:
    budget = resolvent_budget(sdp)
    return budget if isinstance(budget, Budget) and budget.price <= _DEAREST_FACTOR else None


def _or_unrolled(exact: Solution, solution: Solution, inputs: Inputs, max_iters: int) -> Solution:
    finished, (numbers, rest) = solution.status == "converged", eqx.partition(solution, eqx.is_inexact_array)
    moving, fixed = eqx.partition(inputs, eqx.is_inexact_array)

    @jax.checkpoint
    def iterated(moving: Inputs) -> Solution:
        def run() -> Solution:
            return eqx.filter(_unrolled(eqx.combine(moving, fixed), max_iters), eqx.is_inexact_array)

        return lax.cond(any_lane(~finished), run, lambda: numbers)

    unfinished = eqx.combine(jax.tree.map(moving_like, numbers, iterated(moving)), rest)
    return select(finished, exact, unfinished)


def _filled(change: Solution, result: Solution) -> Solution:
    """With zeros for the numbers that do not move."""

    def fill(tangent: Any, value: Any) -> Any:
        return jnp.zeros_like(value) if tangent is None and eqx.is_inexact_array(value) else tangent

    return jax.tree.map(fill, change, result, is_leaf=lambda leaf: leaf is None)


def _warn_if_missing(result: Solution, data_move: bool) -> None:
    if (
        data_move
        and not arrays.is_traced(result.status)
        and result.status.name not in ("converged", "no_progress")
    ):
        detail = (
            ""
            if result.status == "no_derivative"
            else " A run that has not converged has only NaN derivatives."
        )
        warnings.warn(result.status.message + detail, InputWarning, stacklevel=2)
