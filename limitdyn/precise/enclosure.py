"""Proofs in ball arithmetic that a strictly feasible point lies next to an iterate."""

import numpy as np
from flint import arb

from ..presolve.step import PRIMAL
from .data import PreciseSDP
from .numbers import BallMatrix, Balls, Disturbed, cholesky, from_flint, precision, to_flint, total, zeros
from .path import Iterate


def proved_objective(sdp: PreciseSDP, point: Iterate, side: int) -> float | None:
    """A float at or above ⟨C, X⟩ for a strictly feasible X, or at or below bᵀy for such a y. Or else None."""
    # Balls grow with each column of a factor, by a few bits beyond what its condition takes.
    try:
        with precision(2 * point.bits + 4 * sdp.layout.largest):
            value = _of_x(sdp, point.X) if side == PRIMAL else _of_y(sdp, point.y)
            return None if value is None else _outwards(value, 1 if side == PRIMAL else -1)
    except Disturbed:
        return None


def _of_x(sdp: PreciseSDP, X: Balls) -> arb | None:
    """A ball around ⟨C, X⟩ for a strictly feasible X next to this one, or None if none is proved."""
    X = X + sdp.adjoint(_enclosed_solution(_gram(sdp), sdp.b - sdp.apply(X)))
    return total(sdp.c * X) if _is_definite(sdp, X) else None


def _of_y(sdp: PreciseSDP, y: Balls) -> arb | None:
    """A ball around bᵀy for a strictly feasible y next to this one, or None if none is proved."""
    if sdp.layout.free:
        free = sdp.dense(sdp.conic)
        gram = from_flint(to_flint(free.T) * to_flint(free))
        y = y + free @ _enclosed_solution(gram, (sdp.c - sdp.adjoint(y))[sdp.conic :])
    return total(sdp.b * y) if _is_definite(sdp, sdp.c - sdp.adjoint(y)) else None


def _gram(sdp: PreciseSDP) -> BallMatrix:
    used, columns = np.unique(sdp.places, return_inverse=True)
    A = zeros(sdp.m, len(used))
    A[sdp.rows, columns] = sdp.values
    matrix = to_flint(A)
    return from_flint(matrix * matrix.transpose())


def _enclosed_solution(matrix: BallMatrix, right: Balls) -> Balls:
    """Balls around the exact solution. They are NaN unless the matrix is proved invertible."""
    if not len(right):
        return right
    return from_flint(to_flint(matrix).solve(to_flint(right[:, None]), nonstop=True))[:, 0]


def _is_definite(sdp: PreciseSDP, V: Balls) -> bool:
    """Whether every symmetric matrix within these balls is positive definite."""
    stacks = sdp.stacks(V)
    scalars = all(np.all(stack > 0) for stack in stacks if stack.shape[-1] == 1)
    blocks = (block for stack in stacks if stack.shape[-1] > 1 for block in stack)
    return scalars and all(cholesky((block + block.T) / 2) is not None for block in blocks)


def _outwards(value: arb, sign: int) -> float | None:
    """The nearest float on this side of a ball, as a comparison of balls confirms."""
    bound = float(value.mid() + sign * value.rad())
    for _ in range(4):
        if sign * (arb(bound) - value) >= 0:
            return bound
        bound = float(np.nextafter(bound, sign * np.inf))
    return None
