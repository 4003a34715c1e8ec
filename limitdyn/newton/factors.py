"""Factors and products of stacks of matrices on the host, by the routines that spare work on large ones.

Large matrices go to SciPy's BLAS alone, so that the threads of NumPy's copy never compete with it. A matrix
in row order is its own transpose in LAPACK's order, so nothing is copied on the way.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from ..base.linalg import Scalar
from .boundary import Rows, cholesky, is_estimated, lanczos, least_eigenvalue
from .forms.weights import Square, Stack
from .metric import product

_ONE_BY_ONE = 24  # the order from which a call to LAPACK for each matrix beats NumPy's batched `inv`
_SPARSE = 1 / 16  # share of nonzeros up to which SciPy's sparse product beats a full one
_TILE = 128  # rows and columns of a tile that is transposed within the cache


def lower_factor(V: Stack) -> Stack | None:
    """The L with V = LLᵀ, or None unless every matrix is positive definite."""
    if not is_estimated(V):
        L = cholesky(V)
        return L if np.isfinite(L[:, -1, -1].sum()) else None
    L = V.copy()
    failed = any(lapack.dpotrf(each.T, overwrite_a=True)[1] for each in L)
    return None if failed or not np.isfinite(L[:, -1, -1].sum()) else L


def inverses(L: Stack) -> tuple[Stack, Stack]:
    """L⁻ᵀ and (LLᵀ)⁻¹, for lower triangular matrices."""
    if L.shape[-1] < _ONE_BY_ONE:
        F = 1 / L if L.shape[-1] == 1 else np.linalg.inv(L).mT
        return F, product(F, F.mT)
    F = L.copy()
    for each in F:
        lapack.dtrtri(each.T, overwrite_c=True)
    Z = F.copy()
    for each in Z:
        lapack.dlauum(each.T, overwrite_c=True)
        np.fill_diagonal(each, each.diagonal() / 2)
    return F.mT, add_transpose(Z)


def add_transpose(V: Stack) -> Stack:
    """V + Vᵀ, written over V."""
    n = V.shape[-1]
    for first in range(0, n, _TILE):
        rows = slice(first, first + _TILE)
        for columns in (slice(start, start + _TILE) for start in range(first, n, _TILE)):
            tile = V[:, rows, columns] + V[:, columns, rows].mT
            V[:, rows, columns] = tile
            V[:, columns, rows] = tile.mT
    return V


def times(A: Stack, B: Stack) -> Stack:
    """AB."""
    if not is_estimated(A):
        return product(A, B)
    result = np.empty(A.shape)
    for left, right, target in zip(A, B, result, strict=True):
        blas.dgemm(1.0, right.T, left.T, c=target.T, overwrite_c=True)
    return result


def sparse_times(A: Stack, B: Stack) -> Stack:
    """AB, for an A that may be mostly zero."""
    if not is_estimated(A) or np.count_nonzero(used := A != 0) > _SPARSE * A.size:
        return times(A, B)
    count, n, _ = A.shape
    places = np.flatnonzero(used)
    rows, columns = np.divmod(places, n)
    bounds = np.searchsorted(rows, np.arange(count * n + 1))
    matrix = sp.csr_array((A.take(places), rows - rows % n + columns, bounds), (count * n, count * n))
    return (matrix @ B.reshape(-1, n)).reshape(A.shape)


class Boundary:
    """The boundary of the cone as seen from LLᵀ."""

    def __init__(self, L: Stack, inverse: Stack | None = None):
        """Take the factor L, and its `inverse` L⁻ᵀ if that is at hand."""
        self._L = L
        self._F = inverses(L)[0] if inverse is None and not is_estimated(L) else inverse

    def nearness(self, V: Stack, steps: int) -> Scalar:
        """One over the longest step along V that stays in the cone.

        On large matrices it is an estimate, from so many of Lanczos' `steps`.
        """
        if self._F is not None and not is_estimated(V):
            return -least_eigenvalue(product(product(self._F.mT, V), self._F))

        def relative(rows: Rows) -> Rows:
            return np.array([_relative(*each) for each in zip(self._L, V, rows[:, 0], strict=True)])[:, None]

        return -lanczos(relative, V, steps).min()


def _relative(L: Square, V: Square, v: np.ndarray) -> np.ndarray:
    """L⁻¹VL⁻ᵀv."""
    return blas.dtrsv(L.T, blas.dsymv(1.0, V.T, blas.dtrsv(L.T, v)), trans=True)
