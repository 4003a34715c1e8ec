"""Mehrotra's predictor and its correctors, for either direction of Newton's method."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.backend import namespace
from ..base.control import select, while_loop
from ..base.linalg import Count, Flag, Scalar, Vector
from ..problem.operator import Multipliers
from .embedding import Point

WANTED, TOLERATED = 1e-2, 0.2  # errors of a direction, as shares of the primal residual
RETREAT, MOST_RETREATS = 0.8, 20  # of a step whose estimated length fails the test by Cholesky


class Direction(NamedTuple):
    """A solution of Newton's equations. The product of dx and ds is the term that they leave out."""

    dx: Vector
    dy: Multipliers
    ds: Vector
    dS: Vector
    dtau: Scalar
    dkappa: Scalar
    error: Scalar  # in the first equation
    reach: Scalar  # the step length at which it leaves the cones


class Step(NamedTuple):
    point: Point
    accurate: Flag  # whether the system was solved well enough for the step to be trusted
    free_ray: Vector  # huge, and a certificate, if the equations of the free variables contradict each other


# The direction towards a multiple of μ, with a share of the second-order term of an earlier one.
Solve = Callable[[Scalar | float, Direction | None, Scalar | float], Direction]


class _Rounds(NamedTuple):
    best: Direction
    predicted: Scalar  # the predictor's reach, at most one
    done: Count


def best_direction(solve: Solve, point: Point, far_enough: float = 1.0) -> tuple[Direction, Scalar]:
    """The predictor's corrector, and the share of its reach to take.

    It is corrected again unless that reach is `far_enough`.
    """
    xp = namespace(point.X)

    def improve(carry: _Rounds) -> _Rounds:
        last, predicted, done = carry
        trust = xp.where(done == 0, 0, xp.where(done == 1, 1, xp.minimum(1.5 * last.reach, 1)))
        new = solve((1 - predicted) ** 3, last, trust)
        predicted = select(done == 0, xp.minimum(new.reach, 1), predicted)
        return _Rounds(select((done < 2) | (new.reach > last.reach), new, last), predicted, done + 1)

    def worth_more(carry: _Rounds) -> Flag:
        return (carry.done < 2) | ((carry.done == 2) & (carry.best.reach < far_enough))

    chosen, predicted, _ = while_loop(worth_more, improve, _first_rounds(solve, point))
    # Stay further from the boundary while the steps are short.
    return chosen, 0.9 + 0.09 * xp.minimum(predicted, chosen.reach)


def _first_rounds(solve: Solve, point: Point) -> _Rounds:
    """The rounds before the loop: on the host the predictor, and in JAX none, to compile one direction."""
    xp = namespace(point.X)
    if xp is np:
        predictor = solve(0.0, None, 0.0)
        return _Rounds(predictor, np.minimum(predictor.reach, 1), np.int32(1))
    flat = xp.zeros_like(point.X)
    number = xp.zeros_like(point.tau)
    still = Direction(flat, xp.zeros_like(point.y), flat, flat, number, number, number, number)
    return _Rounds(still, number + 1, xp.int32(0))
