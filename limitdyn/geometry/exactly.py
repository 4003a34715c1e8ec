"""Proofs that a gap or weak infeasibility holds for the very numbers, where their signs show the faces."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.errors import OutOfTime
from ..precise.price import step_seconds
from ..presolve.sieve import SieveOfS, SieveOfX
from ..presolve.step import DUAL, PRIMAL
from ..problem.blocks import Block, Layout
from ..problem.sdp import SDP, host_problem
from .duality import Duality
from .rounds import MOST_SECONDS

_SIEVES = SieveOfX, SieveOfS


def with_proof(sdp: SDP, duality: Duality, stop: Callable[[], bool]) -> Duality:
    """The finding, marked as `proved` if it is so for `sdp`, the problem as loaded and on the host."""
    if duality.by_signs:
        return duality._replace(proved=_has_no_ray(sdp, duality.weak[0]))
    if duality.values:
        middle = sum(duality.values) / 2
        with contextlib.suppress(OutOfTime):
            return duality._replace(proved=all(_stays(sdp, side, middle, stop) for side in (PRIMAL, DUAL)))
    return duality


def _has_no_ray(sdp: SDP, side: int) -> bool:
    """Whether the sieve refutes the problem of finding a ray that proves this side infeasible."""
    A = sdp.A.to_scipy()
    layout = sdp.layout
    zeros = np.zeros(sdp.layout.size)
    if side == PRIMAL:  # −𝒜*y ∈ K* and bᵀy = 1
        layout = Layout((*layout.blocks, Block("free", 1)))
        rays = host_problem(np.r_[zeros, 1], sp.hstack([A, sdp.b[:, None]]), 0 * sdp.b, layout, sdp)
    else:  # X ∈ K, 𝒜X = 0 and ⟨C, X⟩ = −1
        rays = host_problem(zeros, sp.vstack([A, sdp.c[None]]), np.r_[0 * sdp.b, -1], layout, sdp)
    sieve = _SIEVES[1 - side].find(rays)
    return bool(sieve and sieve.contradiction)


def _stays(sdp: SDP, side: int, value: float, stop: Callable[[], bool]) -> bool:
    """Whether a side is feasible and falls short of this value. The multipliers on its face bound it."""
    if not (face := _sieved(sdp, side)) or step_seconds(face) > MOST_SECONDS:
        return False
    from ..precise.small import is_proved_to_pass

    other = _sieved(face, 1 - side) or face
    anything = math.inf if side == PRIMAL else -math.inf
    return is_proved_to_pass(face, side, anything, stop) and is_proved_to_pass(other, 1 - side, value, stop)


def _sieved(sdp: SDP, side: int) -> SDP | None:
    """The problem in which this side has the same feasible points, on a smaller cone."""
    sieve = _SIEVES[side].find(sdp)
    return sieve.reduced if sieve and not sieve.contradiction else None
