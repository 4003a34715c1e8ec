"""Whether strong duality fails: by a gap between two finite values, or by weak infeasibility.

Without free variables the two sides look alike: X lies in x + L and S in s + L⊥. Each is made homogeneous by
a scalar τ, and reduced on its own. On its face a side has an interior, so a central path finds its value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.linalg import norm

from ..presolve.step import DUAL, PRIMAL
from ..problem.sdp import SDP
from .packing import Packed, Packing, Rows
from .small_path import path_end
from .staircase import Staircase, Subspace, staircase_of

MOST_ENTRIES = 1000  # on and above the diagonals; the bases are dense
_ROUNDING, _COARSEST = 1e-14, 1e-11  # of a subspace, for each unit of its rows' condition number; and at most
_LOST, _KEPT = 1e-10, 1e-5  # singular values of the constraints on a face
_CLEAR = 100  # times its error, for a gap to count


class Duality(NamedTuple):
    """At most one of `weak`, `values` and `doubt` is set. With none, the sides share a finite value."""

    weak: tuple[int, ...] = ()  # the sides that are weakly infeasible
    values: tuple[float, float] | None = None  # min ⟨C, X⟩ and max bᵀy, where they differ
    doubt: str | None = None
    feasible: tuple[bool | None, bool | None] = (None, None)
    rounds: tuple[int, int] = (0, 0)
    miss: float = 0.0  # of the certificates
    error: float = 0.0  # of the values
    by_signs: bool = False  # whether the sieve found the weak side

    @property
    def fails(self) -> bool:
        return bool(self.weak or self.values)

    @property
    def holds(self) -> bool:
        return not (self.fails or self.doubt)


class _NoSides(Exception):
    """The message says why they cannot be formed."""


class _Sides(NamedTuple):
    """With X's problem as the first and S's as the second, each minimises ⟨cost, ·⟩ at τ = 1."""

    spaces: tuple[Subspace, Subspace]
    costs: tuple[Packed, Packed]
    offset: float  # ⟨C, X⟩ = offset + unit·(the first value), and bᵀy = offset − unit·(the second)
    unit: float


def duality_of(sdp: SDP, scale: float, stop: Callable[[], bool]) -> Duality:
    """`sdp` is equilibrated, and `scale` restores its objective."""
    try:
        sides = _sides(sdp)
    except _NoSides as reason:
        return Duality(doubt=str(reason))
    stairs = [staircase_of(space, stop) for space in sides.spaces]
    # A side's rays of infeasibility are the points of the complement with τ > 0.
    rays = {
        side: staircase_of(sides.spaces[side].complement, stop)
        for side, own in enumerate(stairs)
        if own and not own.feasible and own.rounds > 1
    }
    first, second = stairs
    found = Duality(
        weak=tuple(side for side, ray in rays.items() if ray and not ray.feasible),
        feasible=(first.feasible if first else None, second.feasible if second else None),
        rounds=(first.rounds if first else 0, second.rounds if second else 0),
        miss=max((own.miss for own in (*stairs, *rays.values()) if own), default=0.0),
    )
    if found.weak:
        return found
    if False in found.feasible:
        return found._replace(doubt="the problem is infeasible or unbounded")
    if not (first and second):
        return found._replace(doubt="the certificates of facial reduction could not be made exact")
    if not (first.rounds and second.rounds):
        return found  # an interior on either side closes the gap
    (upper, lower), errors = np.transpose(
        [_value(first, sides.costs[PRIMAL], stop), _value(second, sides.costs[DUAL], stop)]
    )
    unit, error = scale * sides.unit, errors.sum()
    if upper + lower > _CLEAR * error:
        values = scale * sides.offset + unit * upper, scale * sides.offset - unit * lower
        return found._replace(values=(float(values[0]), float(values[1])), error=float(unit * error))
    closed = abs(upper + lower) <= 2 * error < 1e-6
    return found if closed else found._replace(doubt="the values on the two faces are too inexact to compare")


def _sides(sdp: SDP) -> _Sides:
    layout = sdp.layout
    orders = [group.n for group in layout.groups if not group.free for _ in range(group.number)] + [1]
    if layout.free + sum(n * (n + 1) // 2 for n in orders[:-1]) > MOST_ENTRIES:
        raise _NoSides(f"the two sides are reduced apart only up to {MOST_ENTRIES} variables")
    packing, conic = Packing(np.repeat(np.arange(len(orders)), orders)), layout.size - layout.free
    kept = np.asarray(sdp.gram.weights) != 0
    sizes, c = np.asarray(sdp.gram.row_norms)[kept], np.asarray(sdp.c)
    A, b = sdp.A.to_scipy()[kept].toarray() / sizes[:, None], np.asarray(sdp.b)[kept] / sizes
    # The free variables fix a part of y, and the other combinations of rows are left.
    y = np.linalg.lstsq(A[:, conic:].T, c[conic:], rcond=_ROUNDING)[0]
    left = scipy.linalg.null_space(A[:, conic:].T, _ROUNDING).T
    nearest = np.linalg.lstsq(A, b)[0]
    if norm(c[conic:] - y @ A[:, conic:]) > _COARSEST * norm(c) or norm(
        sdp.A.to_scipy() @ nearest - np.asarray(sdp.b)
    ) > 1e-8 * norm(sdp.b):
        raise _NoSides("the linear equations of one side have no solution")
    data = packing.from_listed(np.pad(np.vstack([c - y @ A, left @ A])[:, :conic], ((0, 0), (0, 1))))
    U, values, Vt = np.linalg.svd(data[1:, :-1])
    if (rounding := _ROUNDING * values.max(initial=1) / values.min(initial=1)) > _COARSEST:
        raise _NoSides("the constraints are too nearly dependent for exact certificates")
    rows, kernel = np.split(Vt, [len(values)])
    x, s = (left @ b) @ U / values @ rows, kernel @ data[0, :-1] @ kernel
    # Against the data and not themselves, so that what is only rounding stays small.
    units = max(norm(x), norm(b)) or 1, max(norm(data[0]), norm(c)) or 1
    x, s, offset = x / units[0], s / units[1], b @ y + data[0, :-1] @ x
    spaces = _homogeneous(packing, x, kernel, rounding), _homogeneous(packing, s, rows, rounding)
    return _Sides(spaces, (np.r_[s, 0], np.r_[x, 0]), float(offset), float(units[0] * units[1]))


def _homogeneous(packing: Packing, point: Packed, directions: Rows, rounding: float) -> Subspace:
    """The pairs (τ·point + a direction, τ)."""
    spanning = np.vstack([np.pad(directions, ((0, 0), (0, 1))), np.r_[point, 1]])
    inside, outside = np.split(np.linalg.qr(spanning.T, mode="complete")[0].T, [len(spanning)])
    return Subspace(packing, inside, outside, rounding)


def _value(stairs: Staircase, cost: Packed, stop: Callable[[], bool]) -> tuple[float, float]:
    """The least cost on the face at τ = 1, and an estimate of its error."""
    turn = stairs.turn[:, stairs.on_face]
    _, values, Vt = np.linalg.svd(stairs.space.outside @ turn, full_matrices=False)
    if np.any((values > _LOST) & (values < _KEPT)):
        return 0.0, np.inf
    A = np.vstack([Vt[values > _LOST], np.eye(turn.shape[1])[-1]])
    c, b = cost @ turn, np.eye(len(A))[-1]
    x = np.linalg.lstsq(A, b)[0]
    if norm(c - np.linalg.lstsq(A.T, c)[0] @ A) < _LOST:  # all feasible points cost the same
        return float(c @ x), _LOST * float(norm(x))
    (x, y, _), error = path_end(stairs.face, c, A, b, stop)
    return float(y[-1]), error + _LOST + stairs.miss * float(norm(x))
