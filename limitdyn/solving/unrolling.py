"""The derivative of plain ADMM's iterations."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..admm import loop
from ..admm.history import History, Measures
from ..admm.solution import Solution
from ..admm.state import Iterate
from ..base.control import any_lane, checkpointed_while
from ..base.derivatives import any_nonzero, differentiated_as, filled, with_derivative
from ..base.errors import InputError
from ..base.linalg import Flag, Scalar, inner
from ..base.reversal import gradient_of_loop
from ..base.status import CODES
from .phases import Phases, RunState
from .task import Task

Run = tuple[Task, Any]  # with its start


class _Demand(NamedTuple):
    wanted: Flag
    counts: Solution  # the integers of the result
    max_iters: int


def can_unroll(task: Task) -> bool:
    return task.method == "admm" and task.settings.accelerator is None


def unrolled(task: Task, first: Any, max_iters: int) -> Solution:
    """The solution, with the derivatives of its iterations. Reverse mode keeps O(√max_iters) iterates."""
    if not can_unroll(task):
        raise InputError(
            "the iterations of accelerated ADMM and of Newton's method cannot be differentiated: their "
            'safeguards are not continuous. Their solution can, with tol > 0 and without adjoint="unrolled"'
        )
    return _iterated((task, first), max_iters)


def unrolled_if(wanted: Flag, task: Task, first: Any, solution: Solution, max_iters: int) -> Solution:
    """`solution`, moving as the iterations do if `wanted`, and otherwise not at all.

    Compiled code sets room aside whether it is used or not. So here reverse mode keeps a few iterates,
    however many there may be, and computes the others again.
    """
    numbers, rest = eqx.partition(solution, eqx.is_inexact_array)
    return eqx.combine(_on_demand((task, first), numbers, _Demand(wanted, rest, max_iters)), rest)


@eqx.filter_jit
def _iterated(run: Run, max_iters: int) -> Solution:
    phases = _phases(run)
    state = phases.start(run[1])
    assert state.admm
    admm = loop.advance(run[0].sdp, phases.settings, state.admm, max_iters, checkpointed_while, max_iters)
    return phases.solution(state._replace(admm=admm))


def _phases(run: Run) -> Phases:
    """The phases of a run in which projectors with state give way to `eigh`, their equal."""
    task = run[0]
    projection = "polynomial" if task.settings.projection == "polynomial" else "eigh"
    settings = dataclasses.replace(task.settings, projection=projection)
    return Phases(dataclasses.replace(task, settings=settings), host=False)


def _numbers(run: Run, max_iters: int) -> Solution:
    return eqx.filter(_iterated(run, max_iters), eqx.is_inexact_array)


def _forward(demand: _Demand, run: Run, numbers: Solution, moves: Run) -> Solution:
    def pushed() -> Solution:
        change = eqx.filter_jvp(lambda run: _numbers(run, demand.max_iters), (run,), (moves,))[1]
        return filled(change, numbers)

    return _zero_unless(demand.wanted, jax.checkpoint(pushed), numbers)


def _backward(demand: _Demand, parts: tuple[Run, Run], numbers: Solution, weights: Solution) -> Run:
    return differentiated_as(_pulled_to_any_order, _pulled_once)(demand, parts, numbers, weights)


def _pulled_to_any_order(demand: _Demand, parts: tuple[Run, Run], _: Solution, weights: Solution) -> Run:
    def gradient() -> Run:
        values, pull = jax.vjp(
            lambda moving: _numbers(eqx.combine(moving, parts[1]), demand.max_iters), parts[0]
        )
        return pull(filled(weights, values))[0]

    return _zero_unless(demand.wanted, jax.checkpoint(gradient), parts[0])


@eqx.filter_jit
def _pulled_once(demand: _Demand, parts: tuple[Run, Run], _: Solution, weights: Solution) -> Run:
    """The gradient of the weighted result. The length of the run is known, so its steps test nothing."""
    counts = demand.counts
    wanted = demand.wanted & any_nonzero(weights)

    def start(moving: Run) -> tuple[RunState, Scalar]:
        run = eqx.combine(moving, parts[1])
        return _phases(run).start(run[1]), jnp.zeros((), run[0].sdp.dtype)

    def step(moving: Run, carry: tuple[RunState, Scalar]) -> tuple[RunState, Scalar]:
        state, recorded = carry
        phases = _phases(eqx.combine(moving, parts[1]))
        assert state.admm
        iterate = phases.settings.iteration(phases.task.sdp).step(state.admm.iterate)
        recorded += _weighted_record(iterate, counts.history, weights.history)
        return state._replace(admm=dataclasses.replace(state.admm, iterate=iterate)), recorded

    def finish(moving: Run, carry: tuple[RunState, Scalar]) -> Scalar:
        state, recorded = carry
        assert state.admm
        code = jnp.where(counts.status == "max_iters", CODES["running"], counts.status.code)
        result = _phases(eqx.combine(moving, parts[1])).solution(
            state._replace(admm=state.admm.with_code(code))
        )
        return recorded + _weighted(result, weights)

    count = jnp.where(wanted, counts.iterations, 0)
    return _zero_unless(wanted, lambda: gradient_of_loop(start, step, finish, parts[0], count), parts[0])


def _weighted_record(iterate: Iterate, counts: History, weights: History) -> Scalar | float:
    """The weighted measures of an iterate if the history has a record of it, and otherwise zero."""
    series = {name: getattr(weights, name) for name in Measures._fields}
    slot = (iterate.k - 1) // counts.iteration[0]  # the first record is one stride from the start
    recorded = counts.iteration[slot] == iterate.k
    at_slot = jax.tree.map(lambda column: jnp.where(recorded, column[slot], 0), Measures(**series))
    return _weighted(iterate.measures, at_slot)


def _weighted(values: Any, weights: Any) -> Scalar | float:
    """The inner product of two trees. A weight of None stands for zero."""
    terms = jax.tree.map(
        lambda w, v: None if w is None else inner(w, v), weights, values, is_leaf=lambda w: w is None
    )
    return sum(jax.tree.leaves(terms), 0.0)


_on_demand = with_derivative(_forward, _backward)


def _zero_unless(wanted: Flag, compute: Callable[[], Any], like: Any) -> Any:
    """The result of `compute` where it is `wanted`, and zero elsewhere. It runs only if a lane wants it."""
    result = lax.cond(any_lane(wanted), compute, lambda: jax.tree.map(jnp.zeros_like, like))
    return jax.tree.map(lambda part: jnp.where(wanted, part, 0), result)
