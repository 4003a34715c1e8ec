"""Newton's method from a run's result to an exact solution or to the central path, in NumPy or JAX."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import any_lane, select, while_loop
from ..base.linalg import Count, Flag, Scalar, Vector
from ..newton.system import Constraints, Form
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .jacobian import Jacobian, Split, Triple, kept, length

_MOST_STEPS = 10  # from the run's result straight to a solution
_MOST_STEPS_ON_PATH = 200  # down the central path to a given μ
_MOST_STEPS_TO_CENTRE = 80  # down the central path to a strictly complementary solution
_FIRST_MU = 1e-2  # where the path is joined, with X and S of unit size
_MU_FACTOR = 0.2  # by which μ falls once the point is near the path
_LEAST_SIGNAL_RATIO = 100.0  # an eigenvalue of Z counts as non-zero at this multiple of Z's error


class Settled(NamedTuple):
    """The point that `settle` reached, with its Jacobian."""

    point: Triple
    jacobian: Jacobian  # from before the last step, which was negligible if `sound`
    sound: Flag  # whether the point is exact, and for μ = 0 strictly complementary


class _Search(NamedTuple):
    """The state of Newton's method between two steps."""

    Z: Vector
    y: Multipliers
    mu: Scalar
    steps: Count  # that are left
    centred: Flag  # whether it has joined the central path
    going: Flag


def settle(
    sdp: SDP, form: Form | None, Z: Vector, y: Multipliers, mu: Scalar | None, wanted: Flag
) -> Settled:
    """The exact solution near (Z, y), or the point of the central path at `mu`, by Newton's method.

    The central path is joined where it is smooth, and followed down to μ. Without a μ the path is taken only
    if the solution at hand is not strictly complementary. ADMM can end on the edge of the set of solutions,
    and the path ends inside it.
    """
    xp = namespace(Z)
    eps = epsilon(Z.dtype)
    target = xp.zeros((), Z.dtype) if mu is None else mu
    may_centre = mu is None and form is not None

    def on_path(steps: int) -> _Search:
        return _Search(Z, y, xp.maximum(target, _FIRST_MU), xp.int32(steps), xp.array(True), wanted)

    def step(old: _Search) -> tuple[_Search, Settled]:
        split = Split.of(sdp.layout, old.Z, old.mu)
        r, R = _errors(sdp, split, old.y)
        error = length(r, R)
        jacobian = Jacobian.at(sdp, split, form, _shift(old.mu, error))
        move = jacobian.solve(r, jacobian.to_basis(R), passes=3)
        dZ = jacobian.from_basis(move.dZ)
        size = length(move.dZ)
        share = _damping(sdp, old, error, dZ, move.dy) if may_centre or mu is not None else 1.0
        # Where solutions are many, rounding alone makes steps along them.
        short = size < eps**0.6
        done = (old.mu == target) & (short & (move.error < eps**0.75) | (error < eps**0.8) & (mu is None))
        sound = (
            done & (split.means.min() > xp.maximum(_LEAST_SIGNAL_RATIO * size, eps**0.5))
            if mu is None
            else done
        )
        level = _next_level(old.mu, target, (share == 1) & (size < xp.sqrt(old.mu) + 0.01))
        going = old.going & ~done & (old.steps > 1) & xp.isfinite(size)
        moved = _Search(old.Z + share * dZ, old.y + share * move.dy, level, old.steps - 1, old.centred, going)
        # A lane of a `vmap` that has ended stays where it is, and so finds the same result again.
        new = select(going, moved, old._replace(going=going))
        if may_centre:
            new = select(old.going & ~going & ~sound & ~old.centred, on_path(_MOST_STEPS_TO_CENTRE), new)
        point = split.X + short * move.dX, old.y + short * move.dy, split.S + short * (move.dX - dZ)
        return new, Settled(point, jacobian, wanted & sound)

    at_hand = _Search(Z, y, target, xp.int32(_MOST_STEPS), xp.array(False), wanted)
    return _last_result(step, at_hand if mu is None else on_path(_MOST_STEPS_ON_PATH), sdp)


def _last_result(step: Any, search: _Search, sdp: SDP) -> Settled:
    """The result of the step that ends the search. At least one is taken."""
    if namespace(search.Z) is not jnp:
        return while_loop(lambda pair: pair[0].going, lambda pair: step(pair[0]), step(search))[1]

    @jax.jit  # so that it is traced once for its shapes and for the loop
    def bare(search: _Search) -> tuple[_Search, Settled, Flag]:
        search, settled = step(search)
        return search, _with_problem(settled, None), any_lane(search.going)

    blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), bare.eval_shape(search)[1])
    _, settled, _ = while_loop(lambda old: old[2], lambda old: bare(old[0]), (search, blank, jnp.array(True)))
    return _with_problem(settled, sdp)


def _with_problem(settled: Settled, sdp: Any) -> Settled:
    """The result with `sdp` for the problem in its Jacobian. A loop that is given None does not copy 𝒜."""
    resolvent = settled.jacobian.resolvent
    if resolvent:
        system = dataclasses.replace(resolvent.system, constraints=sdp and Constraints.of(sdp, weighted=True))
        resolvent = dataclasses.replace(resolvent, system=system)
    return settled._replace(jacobian=Jacobian(sdp, settled.jacobian.split, resolvent))


def _shift(mu: Scalar, error: Scalar) -> Scalar:
    """The regularisation of a step. One below the error would send the point far along the solutions."""
    xp = namespace(mu, error)
    eps = epsilon(error.dtype)
    return xp.where(mu > 0, xp.clip(1e-3 * mu, eps**0.75, eps**0.5), eps**0.5 + 0.1 * error)


def _next_level(mu: Scalar, target: Scalar, near: Flag) -> Scalar:
    """The μ of the next step, which falls once the point is `near` the path."""
    xp = namespace(mu, near)
    level = xp.where(near, xp.maximum(_MU_FACTOR * mu, target), mu)
    return xp.where(level < epsilon(mu.dtype) ** 0.7, target, level)


def _errors(sdp: SDP, split: Split, y: Multipliers) -> tuple[Multipliers, Vector]:
    return kept(sdp, sdp.b - sdp.A(split.X)), sdp.c - split.S - sdp.A.adjoint(y)


def _damping(sdp: SDP, old: _Search, error: Scalar, dZ: Vector, dy: Multipliers) -> Scalar:
    """The share of a step to take.

    On the path it is halved until the residual hardly grows; else it is one.
    """
    xp = namespace(error)
    # A step along the curved set of near-solutions must be allowed a little.
    allowed = error + 0.1 * xp.sqrt(old.mu)

    def tried(carry: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
        share, doubtful = carry
        trial = Split.of(sdp.layout, old.Z + share * dZ, old.mu)
        doubtful = doubtful & ~(length(*_errors(sdp, trial, old.y + share * dy)) <= allowed) & (share > 1e-6)
        return xp.where(doubtful, share / 2, share), doubtful

    start = xp.ones_like(error), old.going & (old.mu > 0)
    return while_loop(lambda carry: any_lane(carry[1]), tried, start)[0]
