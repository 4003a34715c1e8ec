"""Proofs that a side has a feasible point, or has none."""

import math

import numpy as np
import scipy.sparse as sp

from ..presolve.step import DUAL, PRIMAL, Point
from ..problem.blocks import Block, Layout
from ..problem.sdp import SDP, host_problem
from .faces import without_objective
from .prover import Prover
from .search import Reduced, in_float64
from .tally import Effort, Tally


def feasibility(sdp: SDP, side: int, hint: Point, effort: Effort) -> tuple[bool, bool]:
    """Whether this side is proved to have a feasible point, and whether a strictly feasible one."""
    prover = Prover(without_objective(sdp, side), Tally(math.inf), effort, (side,))
    in_float64(prover, hint)
    return prover.tally.has(side), side in prover.interior


def has_ray_against(prover: Prover, side: int, hint: Point) -> bool:
    """Whether a ray is proved that rules out every point of this side. `hint` may hold one."""
    if prover.equations[side].is_contradictory:
        return True
    rays, point = _rays_of_y(prover.given, hint) if side == PRIMAL else _rays_of_x(prover.given, hint)
    other = DUAL if side == PRIMAL else PRIMAL
    reduced = Reduced.of(without_objective(rays, other), point, other)
    return not reduced.infeasible and feasibility(reduced.sdp, other, reduced.point, prover.effort)[0]


def _rays_of_x(sdp: SDP, hint: Point) -> tuple[SDP, Point]:
    """The problem whose feasible X have 𝒜X = 0 and ⟨C, X⟩ = −1."""
    A = sp.vstack([sdp.A.to_scipy(), sp.csr_array(sdp.c[None])])
    b = np.r_[np.zeros(sdp.m), -1.0]
    return host_problem(0 * sdp.c, A, b, sdp.layout, sdp), hint._replace(y=0 * b)


def _rays_of_y(sdp: SDP, hint: Point) -> tuple[SDP, Point]:
    """The problem whose feasible y have −𝒜*y ∈ K*, and bᵀy = 1 by one more free variable."""
    A = sp.hstack([sdp.A.to_scipy(), sp.csr_array(np.asarray(sdp.b)[:, None])])
    c = np.r_[np.zeros(sdp.layout.size), 1.0]
    layout = Layout((*sdp.blocks, Block("free", 1)))
    return host_problem(c, A, 0 * sdp.b, layout, sdp), Point(0 * c, hint.y, 0 * c)
