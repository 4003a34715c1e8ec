"""Congruences on the host that spare one of their two products where 𝒜 meets few entries of a large block."""

import numpy as np
import scipy.sparse as sp

from ...base.linalg import Vector, symmetrise
from ...problem.blocks import Layout, Stack
from ..metric import Metric, congruence
from .panels import Indices

_LEAST_ORDER = 64  # below it a full product is as quick as the calls that would replace it
_FULLEST = 1 / 32  # share of the entries up to which gathering their rows beats a full product
_CACHED = 2**15  # numbers gathered at once, so that they stay in the cache


class Support:
    """The entries of X that 𝒜 meets."""

    def __init__(self, A: sp.csr_array, layout: Layout):
        self._layout = layout
        used = np.zeros(layout.size, bool)
        used[A.indices] = True
        self._few = [
            _Few(np.flatnonzero(mask), mask.shape) if _is_thin(mask) else None for mask in layout.split(used)
        ]

    def to_scaled(self, metric: Metric, V: Vector) -> Vector:
        """`metric.to_scaled` of a V that is zero outside the support."""
        groups = zip(self._few, metric.R, self._layout.split(V), strict=True)
        scaled = self._layout.join(
            few.inward(R, part) if few else congruence(R.mT, part) for few, R, part in groups
        )
        return scaled if metric.root is None else metric.root * scaled

    def from_scaled(self, metric: Metric, x: Vector) -> Vector:
        """`metric.from_scaled`, right only on the support."""
        parts = self._layout.split(x if metric.root is None else metric.root * x)
        groups = zip(self._few, metric.R, parts, strict=True)
        return self._layout.join(
            few.outward(R, part) if few else congruence(R, part) for few, R, part in groups
        )


def _is_thin(mask: np.ndarray) -> bool:
    return mask.shape[-1] >= _LEAST_ORDER and int(np.count_nonzero(mask)) <= _FULLEST * mask.size


class _Few:
    """Ascending places in a stack, with their rows and columns in the stack's block-diagonal matrix."""

    def __init__(self, places: Indices, shape: tuple[int, ...]):
        count, n, _ = shape
        self._places = places
        rows = places // n
        self._columns = rows - rows % n + places % n
        self._bounds = np.searchsorted(rows, np.arange(count * n + 1))
        upper = np.flatnonzero(rows <= self._columns)
        chunks = np.array_split(upper, len(upper) * n // _CACHED + 1)
        self._chunks = [(rows[chunk], self._columns[chunk]) for chunk in chunks]

    def inward(self, R: Stack, V: Stack) -> Stack:
        """RᵀVR."""
        lines = R.reshape(-1, R.shape[-1])
        matrix = sp.csr_array((V.take(self._places), self._columns, self._bounds), (len(lines), len(lines)))
        return symmetrise(R.mT @ (matrix @ lines).reshape(R.shape))

    def outward(self, R: Stack, x: Stack) -> Stack:
        """RxRᵀ at the places, and zero elsewhere."""
        n = R.shape[-1]
        left = (R @ x).reshape(-1, n)
        right = R.reshape(-1, n)
        V = np.zeros(left.shape, left.dtype)
        for rows, columns in self._chunks:
            V[rows, columns % n] = V[columns, rows % n] = np.vecdot(left[rows], right[columns])
        return V.reshape(R.shape)
