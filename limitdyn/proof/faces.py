"""A face with small rational generators, and the problem restricted to it without rounding.

The face is a guess from a path. It needs no certificate: a feasible point of any face is a feasible point.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..presolve.restriction import Restriction
from ..presolve.step import PRIMAL
from ..problem.blocks import Layout
from ..problem.sdp import SDP, host_problem
from .candidates import for_path, path_of
from .prover import Prover
from .rational import cleared_rows
from .rounding import EPS, MOST_TERMS, Values, product
from .tally import Effort

Square = Float[np.ndarray, "n n"]

_LAST_MU = 1e-12  # of the path that shows the face
_MOST_MU_REBOUND = 10.0  # times its least μ: rounding has then turned that path towards a ray
_NOISES = 1e-8, 1e-5, 3e-4  # in a kernel's entries. One that takes several rounds to expose is less exact


def on_exact_face(prover: Prover, side: int) -> SDP | None:
    """The given problem with this side held to the face that its feasible set seems to span, if any."""
    sdp = for_path(prover)[1]
    pair = _most_interior(sdp, side, prover.effort)
    if pair is None:
        return None
    found = _basis(sdp.layout, *pair, side, prover.effort)
    if found is None or not found[1].any():
        return None
    layout = prover.sdp.layout
    conic = layout.order - layout.free
    scaled = sp.diags_array(np.asarray(prover.units.diagonal)[:conic]) @ found[0]
    changed = _congruent(prover.given, sp.block_diag([scaled, sp.eye_array(layout.free)], "csr"), side)
    return changed and _restricted(changed, np.pad(found[1], (0, layout.free)), side)


def without_objective(sdp: SDP, side: int) -> SDP:
    """The problem whose solutions on this side are all its feasible points."""
    c, b = (0 * sdp.c, sdp.b) if side == PRIMAL else (sdp.c, 0 * sdp.b)
    return SDP(sdp.wrap(c), sdp.A, b, sdp.gram, sdp.layout, sdp.convention)


def _most_interior(sdp: SDP, side: int, effort: Effort) -> tuple[Values, Values] | None:
    """A feasible matrix of this side with about the greatest rank, and one that exposes its face."""
    pair = None
    least = np.inf
    for point, _ in path_of(without_objective(sdp, side), effort):
        mu = np.mean(point.scaled**2) / point.tau**2
        if point.tau > point.kappa and mu < least:
            least = mu
            X = np.asarray(point.X / point.tau)
            S = np.asarray(point.S / point.tau)
            pair = (X, S) if side == PRIMAL else (S, X)
        if least < _LAST_MU or mu > _MOST_MU_REBOUND * least:
            break
    return pair


def _basis(
    layout: Layout, own: Values, other: Values, side: int, effort: Effort
) -> tuple[sp.csr_array, Bool[np.ndarray, " conic"]] | None:
    """A block-diagonal T, and the rows that vanish from X′ in X = TX′Tᵀ, or from S′ = TᵀST."""
    blocks = []
    removed = []
    for group, first, second in zip(layout.groups, layout.split(own), layout.split(other), strict=True):
        if group.free:
            continue
        values, vectors = np.linalg.eigh(first)
        for basis, small in zip(vectors, values < np.sum(vectors * (second @ vectors), axis=1), strict=True):
            effort.check()
            partial = small.any() and not small.all()
            block, rows = _rational_basis(basis[:, small].T, side) if partial else (np.eye(group.n), small)
            if block is None:
                return None
            blocks.append(block)
            removed.append(rows)
    return (sp.block_diag(blocks, "csr"), np.concatenate(removed)) if blocks else None


def _rational_basis(
    kernel: Float[np.ndarray, "k n"], side: int
) -> tuple[Square | None, Bool[np.ndarray, " n"]]:
    """T and the rows that vanish, for one block. T is None if the kernel has no small rational basis."""
    count, n = kernel.shape
    pivots = scipy.linalg.qr(kernel, mode="r", pivoting=True)[1][:count]
    removed = np.isin(np.arange(n), pivots)
    columns = np.eye(n)
    columns[pivots] += np.linalg.solve(kernel[:, pivots], kernel) * ~removed  # so it stays invertible
    if side == PRIMAL:  # the columns that stay span the complement of the kernel
        columns = (2 * np.eye(n) - columns).T * ~removed[:, None]
    guesses = (cleared_rows(columns, noise) for noise in _NOISES)
    return next((rows.toarray().T for rows in guesses if rows is not None), None), removed


def _congruent(sdp: SDP, T: sp.csr_array, side: int) -> SDP | None:
    """The problem with TᵀAᵢT and TᵀCT, unless they are rounded. For X, a rounded C is raised instead."""
    layout = sdp.layout
    T.eliminate_zeros()
    if T.nnz * layout.largest > MOST_TERMS:
        return None
    data = sp.vstack([sp.csr_array(sdp.c[None]), sdp.A.to_scipy()], format="csr")
    first, second = _halves(layout, T)
    parts = []
    for rows in (data[:1], data[1:]):
        half = product(rows, first)
        whole = half and product(half[0], second)
        if not (half and whole):
            return None
        parts.append((whole[0], half[1] @ abs(second) + whole[1], bool(half[1].nnz or whole[1].nnz)))
    (cost, error, rounded), (A, _, inexact) = parts
    if inexact or (rounded and side != PRIMAL):
        return None
    c = cost.toarray()[0]
    c = _raised(layout, c, error.toarray()[0]) if rounded else c
    return host_problem(c, A, sdp.b, layout, sdp) if np.isfinite(c).all() else None


def _halves(layout: Layout, T: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The maps from a flat M to TᵀM and to MT. In turn they have far fewer terms than their product."""
    row, column = layout.indices(np.arange(layout.size))
    left = T[row].tocoo()
    right = T[column].tocoo()
    shape = layout.size, layout.size
    return (
        sp.csr_array((left.data, (left.row, layout.place(left.col, column[left.row]))), shape),
        sp.csr_array((right.data, (right.row, layout.place(row[right.row], right.col))), shape),
    )


def _raised(layout: Layout, c: Values, error: Values) -> Values:
    """A symmetric matrix that exceeds every symmetric one within `error` of `c` by a semidefinite one."""
    row, column = layout.indices(np.arange(layout.size))
    upper = layout.place(np.minimum(row, column), np.maximum(row, column))
    conic = layout.order - layout.free
    diagonal = layout.place(*[np.arange(conic)] * 2)
    raised = c[upper]
    raised[diagonal] += 2 * np.bincount(row, error[upper])[:conic] + 2 * EPS * np.abs(c[diagonal])
    return raised


def _restricted(sdp: SDP, removed: Bool[np.ndarray, " order"], side: int) -> SDP:
    """The problem with the `removed` rows of one side held at zero.

    Rows of X vanish by being deleted, and rows of S by making those of X free.
    """
    layout = sdp.layout
    conic = layout.order - layout.free
    used = np.union1d(sdp.A.to_scipy().indices, np.flatnonzero(sdp.c))
    row, column = layout.indices(used)
    freed = (row <= column) & (removed[row] | removed[column]) & (side != PRIMAL)
    labels = np.where(removed, -1, layout.heads)[:conic]
    return Restriction(sdp, labels, used[freed | (row >= conic)], np.arange(sdp.m)).problem()
