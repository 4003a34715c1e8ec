"""Sparse Gaussian elimination, in passes that each take many pivots at once.

It finds dependent rows, with far less fill than a factor of their Gram matrix, and a basis of the null space.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Int

Indices = Int[np.ndarray, " count"]
Costs = Float[np.ndarray, " entries"]  # of each stored entry as a pivot; infinite where it may not be one

_DUST = 1e-12  # what cancellation leaves in rows of unit norm
_CANCELLED = 1e-13  # the same, as a share of the terms of an entry
_LEAST_IN_COLUMN = 0.5  # of a pivot that combines rows, against the largest entry of its column
_LEAST_IN_ROW = 0.1  # of a pivot that combines columns, against the largest entry of its row
_MOST_FILL = 4  # times the first number of entries, beyond which a factor finds dependent rows sooner
_MOST_ROW_PASSES, _MOST_COLUMN_PASSES = 300, 60  # a chain takes a number that is logarithmic in its length


class NullSpace(NamedTuple):
    """The solutions of Ax = b as x₀ + 𝒩u. Rows that got no pivot are `left`, as `equations` in u."""

    rows: Indices
    columns: Indices  # the pivot of each of `rows`
    left: Indices
    basis: sp.csr_array  # 𝒩
    equations: sp.csr_array  # the rows that are left, times 𝒩


def dependent_rows(unit: sp.sparray) -> Bool[np.ndarray, " m"]:
    """The rows of unit norm that others cancel to rounding. It stops where fill sets in, so may miss some."""
    A = sp.csr_array(unit)
    rows = np.arange(unit.shape[0])
    rng = np.random.default_rng(0)
    dependent = np.zeros(len(rows), bool)
    for _ in range(_MOST_ROW_PASSES):
        A.data[np.abs(A.data) < _DUST] = 0
        A.eliminate_zeros()
        empty = np.diff(A.indptr) == 0
        dependent[rows[empty]] = True
        A, rows = A[~empty], rows[~empty]
        if not 0 < A.nnz <= _MOST_FILL * unit.nnz:
            break
        best = _best_in_rows(A, costs := _fill_costs(A, rng))
        chosen, columns = _independent(A, best[costs[best] <= max(4, np.quantile(costs[best], 0.25))])
        others = np.delete(np.arange(len(rows)), chosen)
        pivots, A, rows = A[chosen], A[others], rows[others]
        A = sp.csr_array(A - A[:, columns] @ (sp.diags_array(1 / pivots[:, columns].diagonal()) @ pivots))
    return dependent


def null_space(A: sp.csr_array) -> NullSpace:
    """As much of the null space of independent rows as elimination finds without any fill."""
    rng = np.random.default_rng(0)
    left, unknowns = map(np.arange, A.shape)
    rows, columns = [left[:0]], [left[:0]]
    basis = sp.eye_array(A.shape[1], format="csr")
    for _ in range(_MOST_COLUMN_PASSES):
        best = _best_in_rows(A, _costs_without_fill(A, rng))
        if not len(best):
            break
        i, j = _independent(A, best)
        rows.append(left[i])
        columns.append(unknowns[j])
        others = np.delete(np.arange(len(left)), i)
        rest = np.delete(np.arange(len(unknowns)), j)
        solved = sp.csr_array((-1 / A[i, j], (j, np.arange(len(j)))), (len(unknowns), len(j))) @ A[i][:, rest]
        step = solved + sp.eye_array(len(unknowns), format="csr")[:, rest]
        A = _product(A[others], step)
        basis = _product(basis, step)
        left, unknowns = left[others], unknowns[rest]
    return NullSpace(np.concatenate(rows), np.concatenate(columns), left, basis, A)


def _fill_costs(A: sp.csr_array, rng: np.random.Generator) -> Costs:
    """Markowitz's count of the fill, for entries that are large in their column. Ties are random."""
    fill = (np.diff(A.indptr)[_rows_of(A)] - 1.0) * (np.bincount(A.indices)[A.indices] - 1)
    return np.where(_is_large(A, A.indices, _LEAST_IN_COLUMN), fill + rng.random(A.nnz), np.inf)


def _costs_without_fill(A: sp.csr_array, rng: np.random.Generator) -> Costs:
    """The length of the column, for large entries in a row of at most two or a column of one."""
    row = _rows_of(A)
    uses = np.bincount(A.indices)[A.indices]
    allowed = ((np.diff(A.indptr)[row] <= 2) | (uses == 1)) & _is_large(A, row, _LEAST_IN_ROW)
    return np.where(allowed, uses + rng.random(A.nnz), np.inf)


def _is_large(A: sp.csr_array, line: Indices, share: float) -> Bool[np.ndarray, " entries"]:
    """Whether each entry has this `share` of the largest modulus in its `line`, a row or a column."""
    moduli = np.abs(A.data)
    largest = np.zeros(max(A.shape))
    np.maximum.at(largest, line, moduli)
    return (moduli >= share * largest[line]) & (moduli > 0)


def _best_in_rows(A: sp.csr_array, costs: Costs) -> Indices:
    """The cheapest stored entry of each row that has a possible pivot, the cheapest of them first."""
    row = _rows_of(A)
    least = np.full(A.shape[0], np.inf)
    np.minimum.at(least, row, costs)
    best = np.flatnonzero((costs == least[row]) & np.isfinite(costs))
    return best[np.argsort(costs[best])]


def _independent(A: sp.csr_array, candidates: Indices) -> tuple[Indices, Indices]:
    """The rows and columns of the pivots for one pass. Of two candidates that meet, the later one waits."""
    row = _rows_of(A)
    i = row[candidates]
    j = A.indices[candidates]
    turn = np.arange(len(candidates))
    of_row, holding, pivoting, met = (np.full(size, len(turn)) for size in A.shape + A.shape[::-1])
    of_row[i] = turn
    np.minimum.at(holding, A.indices, of_row[row])  # the first candidate with an entry in each column
    np.minimum.at(pivoting, j, turn)
    np.minimum.at(met, row, pivoting[A.indices])  # the first in whose column each row has an entry
    taken = (holding[j] == turn) & (met[i] == turn)
    return i[taken], j[taken]


def _rows_of(A: sp.csr_array) -> Indices:
    return np.arange(A.shape[0]).repeat(np.diff(A.indptr))


def _product(A: sp.csr_array, B: sp.csr_array) -> sp.csr_array:
    """AB, without what rounding leaves of entries that cancel."""
    product = A @ B
    terms = abs(A) @ abs(B)
    product.sort_indices()  # SciPy compares unsorted matrices far more slowly
    terms.sort_indices()
    return sp.csr_array(product.multiply(abs(product) > _CANCELLED * terms))
