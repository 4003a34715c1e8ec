"""Proofs of definiteness by a shifted Cholesky factor in float64, after Rump.

If the factor of M runs to its end, it is the exact factor of M + E with |Eᵢⱼ| ≤ γ·√(MᵢᵢMⱼⱼ), where γ is about
n + 1 unit roundoffs, in any order of summation. So ‖E‖ ≤ γ·tr M, and a larger shift proves definiteness.
"""

import numpy as np
import qdldl
import scipy.sparse as sp
from jaxtyping import Float

from ..problem.blocks import Layout
from .rounding import EPS, Ball

Stack = Float[np.ndarray, "count n n"]

_SPARE_ROUNDINGS = 4  # beside the factor's own: scaling, symmetrising, the shift, and a reciprocal pivot
_DENSE_SHARE = 0.05  # of non-zeros, from which dense algebra is faster
_MOST_ROWS_IN_COLUMN = 64  # with more, a column would fill the Gram matrix
_DENSE_ORDER = 2000  # up to which a full Gram matrix costs little


def is_interior(layout: Layout, ball: Ball) -> bool:
    """Whether the symmetric part of every flat matrix in a ball is proved definite on all conic blocks."""
    stacks = zip(layout.groups, layout.split(ball.middle), layout.split(ball.radius), strict=True)
    return all(
        _is_definite(np.asarray(middle), np.asarray(radius))
        for group, middle, radius in stacks
        if not group.free
    )


def is_dense(matrix: sp.csr_array) -> bool:
    return matrix.nnz > _DENSE_SHARE * matrix.shape[0] * matrix.shape[1]


def singular_value_floor(rows: sp.csr_array) -> float:
    """A small number that is proved to lie below every singular value of these rows, or else zero."""
    counts = np.bincount(rows.indices, minlength=rows.shape[1])
    # Leaving columns out can only lower the singular values.
    fills = rows.shape[0] > _DENSE_ORDER and counts.max() > _MOST_ROWS_IN_COLUMN
    if fills and (floor := _floor(rows[:, np.flatnonzero(counts <= _MOST_ROWS_IN_COLUMN)])):
        return floor
    return _floor(rows[:, np.flatnonzero(counts)])


def _floor(rows: sp.csr_array) -> float:
    """A proved lower bound on the singular values, from a factor of the shifted Gram matrix; or zero.

    Half the shift covers the rounding of that matrix and of its factor, and half is left.
    """
    m = rows.shape[0]
    if is_dense(rows):
        dense = rows.toarray()
        gram = sp.csr_array(dense @ dense.T)
    else:
        gram = rows @ rows.T
    error = (m + np.diff(rows.indptr).max() + _SPARE_ROUNDINGS) * EPS * max(gram.trace(), 1)
    shifted = sp.csr_array(gram - 2 * error * sp.eye_array(m))
    proved = _has_factor(shifted.toarray()) if is_dense(shifted) else _has_sparse_factor(shifted)
    return float(np.sqrt(error)) if proved else 0.0


def _is_definite(middle: Stack, radius: Stack) -> bool:
    """Whether the symmetric part of every stack within `radius` of `middle` is proved definite."""
    n = middle.shape[-1]
    diagonal = middle.diagonal(0, 1, 2)
    if not np.all(diagonal > radius.diagonal(0, 1, 2)):
        return False
    if n == 1:
        return bool(np.isfinite(diagonal).all())
    # With a diagonal near one, the shift is relative to each row, and far above any underflow.
    scales = np.ldexp(1.0, -(np.frexp(diagonal)[1] // 2))
    scaled = middle * scales[:, :, None] * scales[:, None, :]
    scaled = (scaled + scaled.mT) / 2
    gershgorin = scales * ((radius + radius.mT) @ scales[:, :, None])[..., 0]
    shift = gershgorin + (n + _SPARE_ROUNDINGS) * EPS * np.trace(scaled, axis1=1, axis2=2)[:, None]
    scaled[:, np.arange(n), np.arange(n)] -= shift
    return _has_factor(scaled)


def _has_factor(matrices: Float[np.ndarray, "*count n n"]) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices)).all())
    except np.linalg.LinAlgError:
        return False


def _has_sparse_factor(matrix: sp.csr_array) -> bool:
    try:
        pivots = qdldl.Solver(sp.csc_matrix(matrix)).factors()[1]
    except (RuntimeError, ValueError):
        return False
    return bool(np.all((pivots > 0) & (pivots < np.inf)))
