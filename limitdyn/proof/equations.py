"""Linear equations, and the proof that an exact solution lies next to a computed one."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..base.backend import to_numpy
from ..problem.factorise import dense_gram, sparse_gram
from ..problem.gram import Gram
from .definite import is_dense, singular_value_floor
from .rational import cleared_rows
from .rounding import EPS, TINY, Ball, Values, product, residual, scaled_exactly

_NOISE = 1e-10  # in the coefficients by which a row depends on others
_BATCH = 64  # dependent rows whose coefficients are held at once


class Equations:
    """The system `matrix @ v = right`. Its rows are stored times `2**exponents`, at about unit length.

    Long work calls `check`, which may end it by raising.
    """

    def __init__(self, matrix: sp.csr_array, right: Values, check: Callable[[], None] = lambda: None):
        matrix = sp.csr_array(matrix, copy=True)
        matrix.eliminate_zeros()
        self.exponents = _unit_exponents(matrix)
        values = scaled_exactly(matrix.data, np.repeat(self.exponents, np.diff(matrix.indptr)))
        scaled = scaled_exactly(right, self.exponents)
        if values is None or scaled is None:
            self.exponents = 0 * self.exponents
        else:
            matrix.data = values
            right = scaled
        self.matrix = matrix
        self.right = right
        self._check = check
        self._entries = matrix.tocoo()
        self._transposed = matrix.T
        self._moduli = abs(matrix)

    @functools.cached_property
    def gram(self) -> Gram:
        """An approximate solve with the scaled rows. No proof rests on it."""
        if is_dense(self.matrix):
            return to_numpy(dense_gram(self.matrix.toarray(), np.float64))
        return to_numpy(sparse_gram(self.matrix, np.float64))

    def projected(self, vector: Values) -> Values:
        """The solution nearest to `vector`, approximately."""
        return vector + self._step(self.right - self.matrix @ vector) if len(self.right) else vector

    def enclosed(self, vector: Values) -> Ball | None:
        """A ball near `vector` that holds an exact solution, or None if the rows allow no such proof."""
        if not self.matrix.nnz:
            return None if self.right.any() else Ball(vector, np.zeros(len(vector)))
        if not self.is_provable:
            return None
        missed = residual(self.right, self._entries, vector)
        step = self._step(missed.middle)
        sizes = np.abs(missed.middle) + self._moduli @ np.abs(step)
        rounding = (np.diff(self.matrix.indptr) + 2) * EPS * sizes
        left = np.abs(missed.middle - self.matrix @ step) + rounding + missed.radius
        middle = vector + step
        return Ball(middle, EPS * np.abs(middle) + (2 * left[self.kept].sum() / self._floor + TINY))

    @property
    def is_provable(self) -> bool:
        """Whether some rows are proved independent, and the others proved to follow from them."""
        if not self.matrix.nnz:
            return not self.right.any()
        return self._consistency is True and self._floor > 0

    @property
    def is_contradictory(self) -> bool:
        """Whether it is proved that there is no solution."""
        return self._consistency is False if self.matrix.nnz else bool(self.right.any())

    def _step(self, missed: Values) -> Values:
        return self._transposed @ self.gram.solve(missed)

    @functools.cached_property
    def kept(self) -> Int[np.ndarray, " kept"]:
        """The rows that seem independent, and to span the others."""
        return np.flatnonzero(self.gram.weights) if self.matrix.nnz else np.arange(0)

    @functools.cached_property
    def _floor(self) -> float:
        return singular_value_floor(self.matrix[self.kept]) if len(self.kept) else 0.0

    @functools.cached_property
    def _consistency(self) -> bool | None:
        """Whether the other rows follow exactly from the kept ones, or contradict them. None if unproved."""
        others = np.flatnonzero(self.gram.weights == 0)
        empty = np.diff(self.matrix.indptr)[others] == 0
        if self.right[others[empty]].any():
            return False
        others = others[~empty]
        for rows in np.split(others, range(1, len(others), _BATCH)):  # one comes first, to fail early
            if len(rows) and (verdict := self._follow(rows)) is not True:
                return verdict
        return True

    def _follow(self, rows: Int[np.ndarray, " rows"]) -> bool | None:
        """Whether these rows follow exactly from the kept ones, or contradict them. None if unproved."""
        relations = cleared_rows(np.array([self._relation(row) for row in rows]), _NOISE)
        if relations is None:
            return None
        left = product(relations, self.matrix)
        right = product(relations, sp.csr_array(self.right[:, None]))
        if left is None or right is None or left[0].nnz or left[1].nnz:
            return None
        if np.any(np.abs(right[0].toarray()) > right[1].toarray()):
            return False
        return None if right[0].nnz or right[1].nnz else True

    def _relation(self, row: int) -> Float[np.ndarray, " rows"]:
        """Weights that about cancel the rows: one for this row, and others only for kept ones."""
        self._check()
        weights = np.zeros(len(self.right))
        weights[row] = 1
        for _ in range(2):
            weights -= self.gram.solve(self.matrix @ (self._transposed @ weights))
        return weights


def _unit_exponents(matrix: sp.csr_array) -> Int[np.ndarray, " rows"]:
    """The powers of two that bring each row to about unit length. No square overflows on the way."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    rough = -np.frexp(np.bincount(rows, np.abs(matrix.data), matrix.shape[0]))[1]
    squares = np.bincount(rows, np.ldexp(matrix.data, rough[rows]) ** 2, matrix.shape[0])
    return rough - np.frexp(squares)[1] // 2
