"""Turning a sparse positive definite matrix into an `Inverse` that compiled code can apply."""

import functools
import math

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Int

from ..base.arrays import on_device
from ..base.graphs import eliminated, minimum_degree
from ..base.waiting import interruptibly
from .gram import ComponentInverse, FactoredInverse, Inverse

# A dense entry costs about an eighth of an indexed one.
DENSE_ADVANTAGE = 8
_SLICE_COST = 200  # of one more step in a scan, in indexed entries
_LARGEST_TOP = 3000
_QUICKLY_FACTORED = 1000  # rows; even a full factor then takes a fraction of a second
_LARGEST_DENSE = 12_000  # rows of a dense inverse, which then takes a gigabyte
_BLAS_ADVANTAGE = 20  # in flops a second, of LAPACK over a factor that goes entry by entry


def ldl(G: sp.sparray) -> qdldl.Solver:
    factor = functools.partial(qdldl.Solver, sp.csc_matrix(G))
    return interruptibly(factor) if G.shape[0] > _QUICKLY_FACTORED else factor()


def fills_in(G: sp.csr_array) -> bool:
    """Whether the sparse factor would be so full that a dense inverse is quicker to make and to apply."""
    m = G.shape[0]
    if not _QUICKLY_FACTORED < m <= _LARGEST_DENSE:
        return False
    entries = G.tocoo()
    turns = minimum_degree(sp.csc_array(G, copy=True))
    counts = np.array([later.bit_count() for later in eliminated(entries.row, entries.col, turns).separators])
    return bool(_BLAS_ADVANTAGE * (counts @ counts) > m**3)


def sparse_inverse(G: sp.csr_array, dtype: DTypeLike, factor: qdldl.Solver | None = None) -> Inverse:
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    labels = connected_components(G, directed=False)[1]
    if np.sum(np.bincount(labels) ** 2) <= DENSE_ADVANTAGE * G.nnz:
        return _by_components(G, labels, dtype)
    return _by_factor(factor or ldl(G), dtype)


def _by_components(G: sp.csr_array, labels: Int[np.ndarray, " m"], dtype: DTypeLike) -> ComponentInverse:
    """The inverse by components. Those within a factor of two in size share a padded stack."""
    sizes = np.bincount(labels)
    entries = G.tocoo()
    places = _ranks_within(labels)
    classes = np.ceil(np.log2(sizes))
    members = []
    inverses = []
    slots = np.zeros(len(labels), np.int64)
    filled = 0
    for chosen in (classes == value for value in np.unique(classes)):
        count = chosen.sum()
        size = sizes[chosen].max()
        stacked = (np.cumsum(chosen) - 1)[labels]
        inside = np.flatnonzero(chosen[labels])
        stack = np.tile(np.eye(size), (count, 1, 1))
        keep = chosen[labels[entries.row]]
        rows, columns = entries.row[keep], entries.col[keep]
        stack[stacked[rows], places[rows], places[columns]] = entries.data[keep]
        table = np.zeros((count, size), np.int32)
        table[stacked[inside], places[inside]] = inside
        slots[inside] = filled + stacked[inside] * size + places[inside]
        filled += count * size
        members.append(on_device(table, np.int32))
        inverses.append(on_device(np.linalg.inv(stack), dtype))
    return ComponentInverse(tuple(members), tuple(inverses), on_device(slots, np.int32))


def _by_factor(factor: qdldl.Solver, dtype: DTypeLike) -> FactoredInverse:
    L, pivots, order = factor.factors()
    L = sp.csc_array(L)
    heights = _heights(L)
    in_top = heights >= _top_height(heights, np.diff(L.indptr))
    entries = sp.coo_array(L @ sp.diags_array(1.0 - in_top))
    entries.eliminate_zeros()
    # Columns of equal height in the elimination tree are independent, so they may share a slice.
    slots, shape = _slices(heights[entries.col])

    def sliced(values: np.ndarray, dtype: DTypeLike) -> Array:
        padded = np.zeros(math.prod(shape), values.dtype)
        padded[slots] = values
        return on_device(padded.reshape(shape), dtype)

    top = np.flatnonzero(in_top)
    root = scipy.linalg.solve_triangular(
        L[:, top][top].toarray(), np.eye(len(top)), lower=True, unit_diagonal=True
    )
    return FactoredInverse(
        rows=sliced(order[entries.row], np.int32),
        columns=sliced(order[entries.col], np.int32),
        values=sliced(entries.data, dtype),
        pivots=on_device(pivots[np.argsort(order)], dtype),
        top=on_device(order[top], np.int32),
        top_inverse=on_device(root.T / pivots[top] @ root, dtype),
    )


def _top_height(heights: Int[np.ndarray, " m"], counts: Int[np.ndarray, " m"]) -> int:
    """The height from which a dense block is cheapest, for columns with these `counts` of entries."""
    columns = np.bincount(heights)
    entries = np.bincount(heights, counts)
    above = len(heights) - np.cumsum(columns)
    # Each entry serves in both substitutions.
    cost = 2 * np.cumsum(entries + _SLICE_COST) + above**2 / DENSE_ADVANTAGE
    return int(np.argmin(np.where(above <= _LARGEST_TOP, cost, np.inf))) + 1


def _slices(levels: Int[np.ndarray, " entries"]) -> tuple[Int[np.ndarray, " entries"], tuple[int, int]]:
    """A slot for each entry in a table whose rows hold one level each, in order; and that table's shape."""
    counts = np.bincount(levels)
    width = min(
        (2**power for power in range(4, 13)), key=lambda w: np.sum(-(-counts // w)) * (w + _SLICE_COST)
    )
    slices = -(-counts // width)
    return (np.cumsum(slices) - slices)[levels] * width + _ranks_within(levels), (int(slices.sum()), width)


def _heights(L: sp.csc_array) -> Int[np.ndarray, " m"]:
    L.sort_indices()
    heights = [0] * L.shape[0]
    columns = np.flatnonzero(np.diff(L.indptr))
    for column, parent in zip(columns.tolist(), L.indices[L.indptr[columns]].tolist(), strict=True):
        heights[parent] = max(heights[parent], heights[column] + 1)
    return np.array(heights)


def _ranks_within(labels: Int[np.ndarray, " items"]) -> Int[np.ndarray, " items"]:
    """For each item, how many earlier items share its label."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels)
    ranks = np.empty(len(labels), np.int64)
    ranks[order] = np.arange(len(labels)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks
