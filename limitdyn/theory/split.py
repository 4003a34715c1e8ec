"""Splitting the null space of Z̄ into 0ᴾ and 0ᴰ, and proving that a strictly complementary pair exists.

The signs of H₀₀ give the split for any H ∈ 𝒞 whose H₀₀ is nonsingular. To find one, run the first-order
dynamics with Π₊(H₀₀) smoothed as by a log barrier: the barrier inflates every direction that 𝒞 allows.
Gauss–Newton then removes the smoothing. Last, the same search within 𝒯 looks for a direction along
which X̄ and S̄ both gain full rank while they stay optimal.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import fori_loop, while_loop
from ..base.krylov import Linear, levenberg_marquardt
from ..base.linalg import Flag, Scalar, Vector, compose, norm, ratio, submatrix
from ..problem.blocks import Stack
from ..problem.sdp import SDP
from ..psd.derivatives import null_block, weighted
from ..psd.projection import jacobian_weights
from .cones import Cone, project_flat
from .frame import NULL, TANGENT, Basis, Frame, block_eigh
from .local import linearised_step
from .routes import expect_work

_FIRST_ROUND, _LAST_ROUND = 64, 16_384  # smoothed iterations; each round has four times the last one's


class Split(NamedTuple):
    """A split of Z̄'s null space into 0ᴾ and 0ᴰ, as the levels of `frame`, and the direction that shows it."""

    frame: Frame
    interior: Vector  # a unit direction in 𝒯 whose H₀₀ is nonsingular
    margin: Scalar  # the least modulus of an eigenvalue of that H₀₀
    precision: Scalar
    found: Flag


def split_along(frame: Frame, direction: Vector, precision: Scalar) -> Split:
    """The split that the signs of `direction` on the null space give."""
    xp = namespace(direction)
    unit = ratio(direction, norm(direction))
    frame, diagonals = frame.diagonalise(unit, 0)
    frame = frame.relabel(
        lambda levels, eta: xp.where(levels == 0, xp.where(eta < 0, -NULL, NULL), levels), diagonals
    )
    margin = frame.smallest([xp.abs(diagonal) for diagonal in diagonals], NULL, -NULL)
    return Split(frame, unit, margin, precision, margin > 100 * precision)


def find_split(sdp: SDP, frame: Frame, precision: Scalar, worth_trying: Flag) -> Split:
    """The split that a strictly complementary pair gives, searched for if it is `worth_trying`."""
    xp = namespace(precision)
    rounding = 30 * epsilon(sdp.dtype)

    def first_order_round(H: Vector, iterations: int) -> tuple[Vector, Split]:
        H = _inflate(sdp, frame, _smoothed_derivative, H, iterations)
        root = levenberg_marquardt(
            lambda G: _first_order_model(sdp, frame, G), H / norm(H), 1.0, precision / 100 + rounding
        )
        split = split_along(frame, root.x, precision)
        # Without a strict pair the residual can still fall, but only as the square of the margin.
        found = split.margin * norm(root.x) > 10 * xp.sqrt(root.residual + rounding)
        error = 10 * root.residual / (split.margin * norm(root.x))
        return H, split._replace(precision=xp.maximum(precision, xp.where(found, error, 0)), found=found)

    nothing = split_along(frame, xp.zeros_like(sdp.c), precision)
    H, split = _search(first_order_round, xp.zeros_like(sdp.c), nothing, worth_trying)

    def tangent_round(H: Vector, iterations: int) -> tuple[Vector, Split]:
        H = _inflate(sdp, split.frame, _smoothed_tangent, H, iterations)
        tangent = project_flat(Cone(sdp, split.frame, split.precision, TANGENT).span, H / norm(H))
        frame, primal = split.frame.diagonalise(tangent.value, NULL)
        _, dual = frame.diagonalise(tangent.value, -NULL)
        margin = frame.smallest([p - d for p, d in zip(primal, dual, strict=True)], NULL, -NULL)
        size = norm(tangent.value)
        found = tangent.converged & (margin > 10 * tangent.error)
        return H, Split(split.frame, ratio(tangent.value, size), ratio(margin, size), split.precision, found)

    return _search(tangent_round, H, split._replace(found=nothing.found), split.found)[1]


def _search(attempt: Callable, H: Vector, split: Split, worth_trying: Flag) -> tuple[Vector, Split]:
    """H and the split after ever longer rounds of `attempt`, until one finds it or the last has run."""

    def unfinished(carry: tuple) -> Flag:
        return worth_trying & ~carry[1].found & (carry[2] <= _LAST_ROUND)

    def next_round(carry: tuple) -> tuple:
        return *attempt(carry[0], carry[2]), 4 * carry[2]

    return while_loop(unfinished, next_round, (H, split, _FIRST_ROUND))[:2]


def _inflate(
    sdp: SDP, frame: Frame, primal_part: Callable[[Basis, Stack], Stack], H: Vector, count: int
) -> Vector:
    """H after `count` steps of the first-order dynamics, with the smoothed `primal_part` for Π₊′."""
    expect_work(sdp, count)
    return fori_loop(count, lambda _, G: G + linearised_step(sdp, G, frame.apply(primal_part, G)), H)


def _barrier_part(basis: Basis, H: Stack) -> Stack:
    """The U ≻ 0 with U(U − H₀₀) = I."""
    xp = namespace(H)
    null = basis.values == 0
    values, Q = block_eigh(H, xp.where(null, 0, basis.levels), 0)
    return compose(Q, xp.where(null, (values + xp.sqrt(values**2 + 4)) / 2, 0))


def _smoothed_derivative(basis: Basis, H: Stack) -> Stack:
    return weighted(basis.values, H) + _barrier_part(basis, H)


def _smoothed_tangent(basis: Basis, H: Stack) -> Stack:
    """The smoothed primal part of H, for the search within 𝒯.

    A weight of ½ between the primal and the dual sets makes a fixed point vanish there.
    """
    primal = basis.levels > 0
    outside = H - null_block(basis.values, H)
    return (
        outside + submatrix(outside, primal, primal) - submatrix(outside, ~primal, ~primal)
    ) / 2 + _barrier_part(basis, H)


def _first_order_model(sdp: SDP, frame: Frame, H: Vector) -> tuple[Vector, Linear, Linear]:
    """δ′(Z̄; H), its Jacobian in H and the transpose of that, for Gauss–Newton."""
    xp = namespace(H)
    turned, diagonals = frame.diagonalise(H, 0)
    weights = [
        weighted(basis.values, xp.ones_like(basis.Q)) + null_block(basis.values, jacobian_weights(diagonal))
        for basis, diagonal in zip(turned.bases, diagonals, strict=True)
    ]

    def jacobian(V: Vector) -> Vector:
        V = sdp.layout.symmetrise(V)
        return linearised_step(sdp, V, turned.weigh(weights, V))

    def transposed(R: Vector) -> Vector:
        R = sdp.layout.symmetrise(R)
        in_range = sdp.project_range(R)
        return in_range - R + turned.weigh(weights, R - 2 * in_range)

    return jacobian(H), jacobian, transposed
