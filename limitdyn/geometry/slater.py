"""Slater's condition on each side: an interior point, or a certificate that there is none.

With C = 0 the central path ends at a feasible X of the largest rank, and −y proves that no X has more. With
b = 0 it does the same for S. Neither changes the problem's shape, so all paths share a plan.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..presolve.equilibration import Equilibration
from ..presolve.sieve import Sieve
from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from ..problem.spectra import Flat, eigenvalues, free_part, onto_cone
from .shape import Shape

_LEAST_MARGIN = 1e-10  # float64 cannot tell a thinner interior from none
CERTIFIED = 1e-8  # the most by which a certificate may miss, relative to its size


class Thickness(NamedTuple):
    """Bounds on Slater's margin from a path in more digits. A negative margin leaves no feasible point."""

    lower: float
    upper: float
    blur: float  # how far the rounding of the data may have moved the margin
    proved: bool  # whether the bounds hold in ball arithmetic, for the data as loaded


class Side(NamedTuple):
    """What is known of one side's interior, in equilibrated units.

    With neither a margin nor a certificate, `doubt` says why.
    """

    margin: float | None = None
    certificate: np.ndarray | None = None  # y for the primal side, a flat X for the dual
    rank: int = 0  # of the certificate
    degree: int = 0
    doubt: str | None = None
    feasible: bool = False  # whether the path led to a feasible point
    exact: bool = False  # whether it is proved that there is no interior at all
    thickness: Thickness | None = None
    note: str | None = None  # what more digits showed of a missing interior, or why they were not used


def judge_side(side: int, sdp: SDP, shape: Shape) -> Side:
    """A side's margin or its certificate of no interior, read off a path.

    `shape` is the path of the equilibrated `sdp` with C = 0 for the primal side, or b = 0 for the dual.
    """
    if shape.flaw:
        return Side(doubt=shape.flaw)
    if (margin := _margin(side, sdp, shape)) > _LEAST_MARGIN:
        return Side(margin, feasible=True)
    certificate = -shape.end.y if side == PRIMAL else shape.end.X
    rank = shape.lasting(1 - side)
    feasible = shape.has_limit(side)
    if rank and (miss := certificate_miss(side, sdp, certificate)) < CERTIFIED:
        return Side(0.0, certificate, rank, shape.degree, feasible=feasible)
    detail = f", and the best certificate misses by {miss:.0e}" if rank else ""
    return Side(doubt=f"no interior point was found{detail}", feasible=feasible)


def with_sieve(found: Side, sieve: Sieve | None) -> Side:
    """What a path `found` for a side, with the sieve's first round as its certificate if it has none."""
    if sieve is None or not sieve.removed.any():
        return found
    feasible = found.feasible and not sieve.contradiction
    if found.certificate is not None:
        return found._replace(feasible=feasible)
    first = (sieve.rounds == 0) @ sieve.certificates
    rank = int(np.sum(sieve.removed_in == 0))
    degree = int(sieve.removed_in[sieve.removed].max()) + 1
    return Side(0.0, -first if sieve.side == PRIMAL else first, rank, degree, feasible=feasible)


def certificate_matrix(side: int, sdp: SDP, certificate: np.ndarray) -> Flat:
    return sdp.A.to_scipy().T @ certificate if side == PRIMAL else certificate


def certificate_miss(side: int, sdp: SDP, certificate: np.ndarray) -> float:
    """How far a certificate is from 𝒜*y ∈ K* and bᵀy = 0, or from X ∈ K, 𝒜X = 0 and ⟨C, X⟩ = 0."""
    V = certificate_matrix(side, sdp, certificate)
    size = norm(eigenvalues(sdp.layout, V))
    rows = np.asarray(sdp.gram.row_norms)
    rows = np.where(rows > 0, rows, 1)
    misses = [norm(V - onto_cone(sdp.layout, V, dual=side == PRIMAL))]
    if side == PRIMAL:
        misses.append(abs(certificate @ np.asarray(sdp.b)) / (norm(np.asarray(sdp.b) / rows) or 1))
    else:
        misses += [norm(sdp.A.to_scipy() @ V / rows), abs(V @ np.asarray(sdp.c)) / (norm(sdp.c) or 1)]
    return float(max(misses) / size) if size else np.inf


def restored_certificate(
    side: int, sdp: SDP, units: Equilibration, certificate: np.ndarray
) -> np.ndarray | None:
    """A certificate on the original `sdp`, with a matrix of unit norm. None if it fails the check there."""
    original = certificate * np.asarray(units.rows if side == PRIMAL else units.entries)
    original /= norm(certificate_matrix(side, sdp, original))
    return original if certificate_miss(side, sdp, original) < CERTIFIED else None


def _margin(side: int, sdp: SDP, shape: Shape) -> float:
    """min(λ_min, 1)/(1 + trace) at the path's end, less all that making it exactly feasible could cost."""
    A = sdp.A.to_scipy()
    end = shape.end
    if side == PRIMAL:
        V = end.X
        error = norm(A.T @ np.asarray(sdp.gram.solve(np.asarray(sdp.b) - A @ end.X)))
    else:
        V = np.asarray(sdp.c) - A.T @ end.y
        error = 100 * norm(free_part(sdp.layout, V))
    values = eigenvalues(sdp.layout, V)
    return float(np.min(values - 2 * error, initial=1) / (1 + np.abs(values).sum()))
