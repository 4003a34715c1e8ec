"""The cones 𝒞, 𝒯 and 𝒦°, and the projection onto them.

Each side of each cone is K ∩ L: K is a pattern of entries with one semidefinite block, and L is the
null space of 𝒜 (primal) or the range of 𝒜* (dual). The projection of Y is Π_K(Y + Λ) for the Λ ⊥ L
that minimises ½‖Π_K(Y + Λ)‖². A semismooth Newton method finds Λ without forming a matrix. A strictly
complementary pair is a Slater point of every such cone, so the minimum is attained.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..base.arrays import as_tolerance, epsilon, on_device
from ..base.backend import namespace, runs_on_host
from ..base.control import map_rows, select, while_loop
from ..base.derivatives import differentiated_as, held, moving_like, only_once
from ..base.krylov import damped_solve
from ..base.linalg import Flag, Scalar, Vector, inner, norm, ratio, submatrix
from ..base.text import summary
from ..problem.blocks import Matrix, Stack
from ..problem.sdp import SDP
from ..psd.projection import jacobian_weights, positive_part
from .coordinates import DUAL, PRIMAL, Coordinates
from .frame import MOVING, NULL, RANGE, STALL, TANGENT, Basis, Frame, Pattern
from .routes import routed

ONCE = "φ and the projections onto its cones can be differentiated only once"

_MOST_NEWTON_STEPS = 60
_MOST_CG_STEPS = 2000
_MOST_COUNTED = 10**6  # entries of 𝒜 as a dense matrix, up to which its ranks are quick enough to print


class Projection(NamedTuple):
    """A projection onto a cone, with its error and whether its solver converged."""

    value: Vector
    error: Scalar  # an estimate of the distance to the exact projection
    converged: Flag


class Cone(eqx.Module):
    """A closed convex cone of directions at a KKT point: the orthogonal sum of its `sides`."""

    sdp: SDP
    frame: Frame
    precision: Scalar  # of the frame; subspaces that meet within this angle are taken to meet
    pattern: Pattern
    sides: tuple[int, ...] = eqx.field(static=True, default=(PRIMAL, DUAL))
    signed: bool | Bool[np.ndarray, ""] = True  # as an array, a cone and its span share a program

    def __repr__(self) -> str:
        batch = np.shape(self.precision)
        sides = "" if len(self.sides) > 1 else "primal side" if self.sides == (PRIMAL,) else "dual side"
        if not is_countable(self):
            return summary("Cone", batch, sides, f"n = {self.sdp.n}")
        is_polar = jax.device_get(self.frame).count(MOVING, -MOVING) > 0
        name = "𝒦°" if is_polar else "𝒯" if self.pattern.tangent else "𝒞"
        own, stall, tangent = dimensions(self, self.pattern, STALL, TANGENT)
        parts = f" ({own[0]} primal and {own[1]} dual)" if len(own) > 1 else ""
        verdict = "" if is_polar else coincidence(stall, tangent) + " on this side" * bool(sides)
        title = name if self.signed else f"the span of {name}"
        return summary("Cone", batch, title, sides, f"dimension {sum(own)}{parts}", verdict)

    @property
    def primal(self) -> "Cone":
        return Cone(self.sdp, self.frame, self.precision, self.pattern, (PRIMAL,), self.signed)

    @property
    def dual(self) -> "Cone":
        return Cone(self.sdp, self.frame, self.precision, self.pattern, (DUAL,), self.signed)

    @property
    def span(self) -> "Cone":
        """The cone's linear span, which is also its affine hull."""
        return Cone(self.sdp, self.frame, self.precision, self.pattern, self.sides, False)

    def project(self, V: Matrix) -> Matrix:
        """The point of the cone that is nearest to V."""
        return _nearest(self, self.sdp.flatten(V, "the direction"))[0]

    def distance(self, V: Matrix) -> Scalar:
        return _nearest(self, self.sdp.flatten(V, "the direction"))[1]

    def contains(self, V: Matrix, rtol: float | None = None) -> Flag:
        """Whether V lies within `rtol`·‖V‖ of the cone; by default √eps, or more at an inexact point."""
        bound = None if rtol is None else as_tolerance(rtol, "rtol", self.sdp.dtype)
        return _contains(self, self.sdp.flatten(V, "the direction"), bound)

    def sample(self, key: PRNGKeyArray) -> Matrix:
        """The projection of a Gaussian matrix. It often lies on the cone's boundary."""
        return _nearest(self, gaussian(self.sdp, key))[0]


def is_countable(cone: Cone) -> bool:
    """Whether this is one concrete cone, small enough for `dimensions`."""
    single = eqx.is_inexact_array(cone.precision) and not np.ndim(cone.precision) and np.ndim(cone.sdp.b) == 1
    if not (single and runs_on_host(cone)):
        return False
    return (
        bool(np.isfinite(np.asarray(cone.precision))) and cone.sdp.m * cone.sdp.layout.size <= _MOST_COUNTED
    )


def dimensions(cone: Cone, *patterns: Pattern) -> list[tuple[int, ...]]:
    """For each pattern, the dimension of each side of the cone that has it in this frame."""
    coordinates = Coordinates.of(cone.sdp, cone.frame, membership_tolerance(np.asarray(cone.precision)))
    return [
        tuple(coordinates.dimension(side, coordinates.mask(pattern, side)) for side in cone.sides)
        for pattern in jax.device_get(patterns)
    ]


def coincidence(stall: tuple[int, ...], tangent: tuple[int, ...]) -> str:
    """Whether the cones of these dimensions coincide, in symbols."""
    return "𝒞 = 𝒯" if stall == tangent else "𝒞 ≠ 𝒯"


@routed
def _nearest(cone: Cone, V: Vector) -> tuple[Matrix, Scalar]:
    """The projection of V, and its distance from V."""
    value = project_flat(cone, V).value
    return cone.sdp.wrap(value), norm(V - value)


@routed
def _contains(cone: Cone, V: Vector, rtol: Scalar | None) -> Flag:
    bound = membership_tolerance(cone.precision) if rtol is None else rtol
    return _nearest(cone, V)[1] <= bound * norm(V)


def membership_tolerance(precision: Scalar) -> Scalar:
    """The relative distance within which a direction counts as in a cone, given its frame's precision."""
    xp = namespace(precision)
    return xp.maximum(epsilon(precision.dtype) ** 0.5, xp.minimum(100 * precision, 0.01))


def gaussian(sdp: SDP, key: PRNGKeyArray) -> Vector:
    return sdp.layout.symmetrise(jax.random.normal(key, (sdp.layout.size,), sdp.dtype))


def generic(sdp: SDP) -> Vector:
    """A fixed Gaussian matrix, which lies in no subspace that matters."""
    noise = np.random.default_rng(0).normal(size=sdp.layout.size)
    return on_device(sdp.layout.symmetrise(noise), sdp.dtype)


@routed
def project_flat(cone: Cone, Y: Vector) -> Projection:
    """The projection of a flat Y onto the cone, which is the sum of those onto its sides."""
    parts = project_sides(cone, namespace(Y).stack([Y] * len(cone.sides)))
    return Projection(parts.value.sum(axis=0), parts.error.sum(), parts.converged.all())


def project_pattern(cone: Cone, Y: Vector) -> Vector:
    """Π_K(Y): the pattern and the signs of the cone, without the constraints."""
    parts = (_jacobian(cone, namespace(Y).int32(side), Y) for side in cone.sides)
    return functools.reduce(operator.add, (frame.weigh(weights, Y) for frame, weights in parts))


def project_sides(cone: Cone, targets: Float[Array, "sides size"]) -> Projection:
    """Project one target onto each side of the cone. The results are stacked."""
    sides = namespace(targets).array(cone.sides, np.int32)
    cone, targets = only_once((cone, targets), ONCE)
    return map_rows(lambda pair: _project_side(cone, *pair), (sides, targets))


class _Point(NamedTuple):
    """An iterate of the semismooth Newton method in Λ."""

    multiplier: Vector
    value: Vector  # Π_K(Y + Λ)
    gradient: Vector
    frame: Frame
    weights: tuple  # the Jacobian of Π_K, entry by entry in `frame`


def _normal(cone: Cone, side: Array, V: Vector) -> Vector:
    """The part of V that is orthogonal to L."""
    in_range = cone.sdp.project_range(V)
    return select(side == PRIMAL, in_range, V - in_range)


def _solve_side(cone: Cone, side: Array, Y: Vector) -> tuple[Projection, Vector]:
    """The projection of Y onto one side of the cone, and its multiplier Λ."""
    xp = namespace(Y)
    size = norm(Y)
    Y = ratio(Y, size)
    tolerance = cone.precision

    normal = functools.partial(_normal, cone, side)

    def evaluate(multiplier: Vector) -> _Point:
        frame, weights = _jacobian(cone, side, Y + multiplier)
        value = frame.weigh(weights, Y + multiplier)  # Π_K is positively homogeneous
        return _Point(multiplier, value, normal(value), frame, weights)

    def newton(carry: tuple[_Point, Any]) -> tuple[_Point, Any]:
        point, steps = carry
        residual = norm(point.gradient)
        jacobian = functools.partial(point.frame.weigh, point.weights)
        target = xp.maximum(residual * xp.minimum(0.01, residual), tolerance / 4)
        # The damping bounds the step where K and L almost meet; its floor hides rounding outside L⊥.
        damping = 1e-2 * residual**2 + epsilon(Y.dtype)
        move = damped_solve(lambda V: normal(jacobian(V)), -point.gradient, damping, target, _MOST_CG_STEPS)
        return _line_search(evaluate, point, normal(move)), steps + 1

    point, _ = while_loop(
        lambda carry: (norm(carry[0].gradient) > tolerance) & (carry[1] < _MOST_NEWTON_STEPS),
        newton,
        (evaluate(xp.zeros_like(Y)), 0),
    )
    residual = norm(point.gradient)
    # The multiplier measures how much a violation of L moves the answer.
    error = size * xp.maximum(residual, tolerance) * (1 + norm(point.multiplier))
    return Projection(size * point.value, error, residual <= 10 * tolerance), size * point.multiplier


def _implicit_side(cone: Cone, side: Array, Y: Vector) -> Projection:
    """The projection onto one side, with the derivatives in Y and the frame that Π_K(Y + Λ) ∈ L implies."""
    still = held(cone)
    projection, multiplier = _solve_side(still, side, held(Y))

    def normal(V: Vector) -> Vector:
        return _normal(cone, side, cone.sdp.layout.symmetrise(V))

    def onto_pattern(basis: Basis, stack: Stack) -> Stack:
        inside = (basis.levels == side * NULL) & cone.signed
        sign = side.astype(Y.dtype)
        block = submatrix(stack, inside, inside)
        return (
            jnp.where(cone.pattern(side * basis.levels), stack, 0)
            - block
            + sign * positive_part(sign * block)
        )

    def value(multiplier: Vector) -> Vector:
        return cone.frame.apply(onto_pattern, Y + normal(multiplier))

    def solve(linear: Any, right: Vector) -> Vector:
        damping = jnp.full((), epsilon(Y.dtype), Y.dtype)
        return damped_solve(linear, right, damping, still.precision * norm(right), _MOST_CG_STEPS)

    multiplier = lax.custom_root(
        lambda multiplier: normal(value(multiplier)),
        multiplier,
        lambda _, known: known,
        lambda linear, right: lax.custom_linear_solve(linear, right, solve, symmetric=True),
    )
    return projection._replace(value=moving_like(projection.value, value(multiplier)))


_project_side = differentiated_as(_implicit_side, lambda *arguments: _solve_side(*arguments)[0])


def _line_search(evaluate: Any, point: _Point, move: Vector) -> _Point:
    """The point after Armijo's backtracking along `move`, on ½‖Π_K(Y + Λ)‖²."""
    objective = inner(point.value, point.value) / 2
    slope = inner(point.gradient, move)
    rounding = 100 * epsilon(move.dtype) * (1 + norm(point.multiplier))

    def too_long(carry: tuple[Scalar, _Point]) -> Flag:
        length, trial = carry
        increase = inner(trial.value, trial.value) / 2 - objective
        return (length > 1) | ((increase > 1e-4 * length * slope + rounding) & (length > 1e-8))

    def halve(carry: tuple[Scalar, _Point]) -> tuple[Scalar, _Point]:
        return carry[0] / 2, evaluate(point.multiplier + carry[0] / 2 * move)

    return while_loop(too_long, halve, (namespace(move).asarray(2, move.dtype), point))[1]


def _jacobian(cone: Cone, side: Array, V: Vector) -> tuple[Frame, tuple]:
    """The Jacobian of one side's Π_K at V: a frame, and the weight of each entry in it."""
    xp = namespace(V)
    masks = [cone.pattern(side * basis.levels).astype(V.dtype) for basis in cone.frame.bases]
    if cone.signed is False:
        return cone.frame, tuple(masks)
    level = xp.where(cone.signed, side * NULL, RANGE + 1)  # no vector has the second
    frame, diagonals = cone.frame.diagonalise(V, level)
    weights = []
    for basis, mask, diagonal in zip(frame.bases, masks, diagonals, strict=True):
        inside = basis.levels == level
        weights.append(
            mask + submatrix(jacobian_weights(side.astype(V.dtype) * diagonal) - 1, inside, inside)
        )
    return frame, tuple(weights)
