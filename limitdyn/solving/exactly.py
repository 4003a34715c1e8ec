"""A run's result, moving as the exact solution does, to any order.

The residuals of an exact solution stay zero. What tells of the way there has no derivative.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..adjoint.conditions import Data, Optimum
from ..adjoint.existence import Linearisation, checked_change, checked_gradient, in_units
from ..adjoint.hosted import Hosted
from ..adjoint.implicit import Exact, root_of
from ..admm.sigma import Fixed
from ..admm.solution import Solution
from ..base.arrays import is_traced
from ..base.backend import to_numpy
from ..base.derivatives import any_nonzero, filled, nan_if, nan_where, with_derivative
from ..base.linalg import Scalar, inner
from ..problem.sdp import as_stated
from .task import Task

Numbers = tuple[Solution, Optimum]  # the floating-point parts of a result, and the exact solution

_RESIDUALS = "r_p", "r_d", "r_g", "r_max", "r_local", "certificate"


class Inputs(NamedTuple):
    task: Task
    first: Any
    smoothing: Scalar | None


def exactly(inputs: Inputs, solution: Solution, exact: Exact) -> Solution:
    """`solution`, with the derivatives and the status of the `exact` one."""
    status = exact.status if exact.at.reader.shows_status else solution.status
    numbers, rest = eqx.partition(dataclasses.replace(solution, status=status), eqx.is_inexact_array)
    return eqx.combine(_moving(inputs, (numbers, exact.optimum), exact.at)[0], rest)


def data_of(moves: Inputs) -> Data:
    """The changes of 𝒜, b, C and μ among those of all inputs."""
    sdp = moves.task.sdp
    C = jax.tree.leaves(moves.task.sdp.C)
    return Data(sdp.A.stored, sdp.b, C[0] if C else None, moves.smoothing)


def marks_of(moves: Inputs) -> Data:
    """For each of 𝒜, b, C and μ, whether it moves."""
    return Data._make(part is not None for part in data_of(moves))


def _forward(at: Linearisation, inputs: Inputs, numbers: Numbers, moves: Inputs) -> Numbers:
    solution, optimum = numbers
    sdp = inputs.task.sdp
    data = data_of(moves)
    data = data._replace(c=None if data.c is None else sdp.layout.symmetrise(data.c.reshape(-1)))
    change = checked_change(at, root_of(sdp, at.units, optimum), in_units(at.units, sdp.A, data))
    X, y, S = at.units.restore(*change[:3])
    rule = moves.task.settings.rule
    if isinstance(rule, Fixed):
        sigma = filled(rule.sigma, solution.sigma)
    else:
        sigma = nan_if(any_nonzero(rule), solution.sigma)
    moved = any_nonzero(moves)
    return dataclasses.replace(
        solution,
        X=sdp.wrap(X),
        y=y,
        S=sdp.wrap(S),
        Z=sdp.wrap(X - solution.sigma * S - sigma * sdp.layout.unwrap(solution.S)),
        objective=as_stated(sdp, at.units.primal * at.units.dual * change.value),
        sigma=sigma,
        history=nan_if(moved, solution.history),
        **nan_if(moved & ~at.sound, _residuals(solution)),
    ), change


def _backward(at: Linearisation, parts: tuple[Inputs, Inputs], numbers: Numbers, weights: Numbers) -> Inputs:
    solution, optimum = numbers
    given = weights[0]
    sdp = eqx.combine(*parts).task.sdp
    lost = any_nonzero(given.history) | ~at.sound & any_nonzero(_residuals(given))
    gradient = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), parts[0])
    if jax.tree.leaves((given.X, given.y, given.S, given.Z, given.objective, weights[1])):
        own = _own_weights(at, sdp, numbers, weights)
        data, fails = checked_gradient(at, root_of(sdp, at.units, optimum), own, marks_of(parts[0]))
        gradient = _with_data(gradient, in_units(at.units, sdp.A, data))
        lost = lost | fails
    if jax.tree.leaves((given.sigma, given.Z)):
        Z, S = map(sdp.layout.unwrap, (filled(given.Z, solution.Z), solution.S))
        gradient = _with_sigma(gradient, filled(given.sigma, solution.sigma) - inner(Z, S))
    return jax.tree.map(functools.partial(nan_where, lost), gradient)


def _own_weights(at: Linearisation, sdp: Any, numbers: Numbers, weights: Numbers) -> Optimum:
    """The weights of a result, as those of the exact solution."""
    solution, given = numbers[0], weights[0]
    X, S, Z = (sdp.layout.unwrap(filled(part, solution.X)) for part in (given.X, given.S, given.Z))
    point = at.units.restore(X + Z, filled(given.y, solution.y), S - solution.sigma * Z)
    value = as_stated(sdp, at.units.primal * at.units.dual * filled(given.objective, solution.objective))
    return Optimum._make(a if b is None else a + b for a, b in zip((*point, value), weights[1], strict=True))


def _with_data(gradient: Inputs, data: Data) -> Inputs:
    sdp = gradient.task.sdp
    C = sdp.C if data.c is None else sdp.wrap(data.c)
    sdp = dataclasses.replace(sdp, A=sdp.A.with_stored(data.A), b=data.b, C=C)
    return Inputs(dataclasses.replace(gradient.task, sdp=sdp), gradient.first, data.mu)


def _with_sigma(gradient: Inputs, weight: Scalar) -> Inputs:
    """The gradient with the part that is due to the last σ. Only a fixed one has a derivative."""
    rule = gradient.task.settings.rule
    if not jax.tree.leaves(rule):
        return gradient
    rule = Fixed(weight) if isinstance(rule, Fixed) else nan_if(weight != 0, rule)
    return eqx.tree_at(lambda inputs: inputs.task.settings.rule, gradient, rule)


def _residuals(solution: Solution) -> dict[str, Any]:
    return {name: getattr(solution, name) for name in _RESIDUALS}


def _placed(rule: Callable) -> Callable:
    """`rule` in NumPy if the linearisation is the host's and nothing is traced, and else in JAX."""
    compiled = eqx.filter_jit(rule)

    def call(at: Linearisation, *arguments: Any) -> Any:
        if not isinstance(at.conditions.jacobian, Hosted):
            return compiled(at, *arguments)
        if is_traced(at, arguments):  # the cache of a `jit` would keep the host's factor for ever
            return rule(*_as_jax((at, *arguments)))
        with np.errstate(all="ignore"):  # as in JAX, failure shows in the numbers
            return jax.device_put(rule(*to_numpy((at, *arguments))))

    return call


def _as_jax(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


_moving = with_derivative(_placed(_forward), _placed(_backward))
