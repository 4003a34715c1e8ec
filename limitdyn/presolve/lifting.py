"""Multipliers for what the sieve removed: moving a matrix along the certificates until it is in its cone.

A certificate is positive on the diagonal of the rows that it removed, and zero on the others that were still
there. So the rounds are undone from the last to the first, each as one more panel of a Cholesky factor. A
round needs about the square of the length that the one before it took, and multipliers may not exist at all.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..base.linalg import Vector
from ..problem.blocks import Diagonal, Layout

NEVER = np.iinfo(np.int32).max  # the round of a row that is not removed
_LENGTH_MARGIN = 2.0  # times the least length, so that the next panel is well conditioned


class Certificates(NamedTuple):
    """The certificates of a sieve, as flat matrices in the rows of `matrices`."""

    matrices: sp.csr_array
    rounds: Int[np.ndarray, " certificates"]  # ascending
    removed_in: Int[np.ndarray, " order"]  # the round of each row of the whole matrix


def lengths_into_cone(
    layout: Layout, certificates: Certificates, V: Vector, shift: Diagonal, units: Diagonal, farthest: float
) -> Float[np.ndarray, " certificates"] | None:
    """Lengths t ≥ 0 that put V + diag(`shift`) + Σ tₖ·certificateₖ in the cone, if V is in it on the face.

    None if a diagonal entry would have to grow by more than `farthest` times its entry of `units`.
    """
    matrices, rounds, removed_in = certificates
    V = V.astype(float)
    diagonal = layout.place(*[np.arange(layout.order)] * 2)
    V[diagonal] += shift
    lengths = np.zeros(len(rounds))
    factors: dict[int, _Factor] = {}
    for number in np.unique(rounds)[::-1]:
        rows = np.flatnonzero(removed_in == number)
        needs = np.zeros(layout.order)
        needs[rows] = -V[diagonal[rows]]
        heads = [head for head in np.unique(layout.heads[rows]) if _is_matrix(layout, head)]
        for head in heads:
            if head not in factors:
                factors[head] = _Factor(layout, V, head, removed_in, units)
            factors[head].propose(number, needs)
        if not np.all(needs <= farthest * units):
            return None
        span = slice(*np.searchsorted(rounds, [number, number + 1]))
        entries = matrices[span].tocoo()
        lengths[span] = _covering(layout, entries, needs)
        np.add.at(V, entries.col, lengths[span][entries.row] * entries.data)
        for head in heads:
            factors[head].extend()
    return lengths


def _is_matrix(layout: Layout, head: int) -> bool:
    """Whether the block that begins at row `head` has more than one row."""
    return head + 1 < layout.order and layout.heads[head + 1] == head


def _covering(layout: Layout, entries: sp.coo_array, needs: Diagonal) -> Float[np.ndarray, " certificates"]:
    """Lengths with which the certificates of one round together add at least `needs` to the diagonal."""
    row, column = layout.indices(entries.col)
    useful = (row == column) & (entries.data > 0) & (needs[row] > 0)
    totals = np.bincount(row[useful], entries.data[useful], layout.order)
    lengths = np.zeros(entries.shape[0])
    np.maximum.at(lengths, entries.row[useful], _LENGTH_MARGIN * needs[row[useful]] / totals[row[useful]])
    return lengths


class _Factor:
    """The Cholesky factor of the rows of one block that are in the cone so far. It reads V as V changes."""

    def __init__(self, layout: Layout, V: Vector, head: int, removed_in: np.ndarray, units: Diagonal):
        n = np.searchsorted(layout.heads, head, side="right") - head
        start = layout.place(np.array(head), np.array(head))
        self.head = head
        self.block = V[start : start + n * n].reshape(n, n)
        self.removed_in = removed_in[head : head + n]
        self.roots = np.sqrt(units[head : head + n])
        self.done = np.arange(0)
        self.L = np.zeros((n, n))
        self._take(NEVER)
        self.extend()

    def propose(self, number: int, needs: Diagonal) -> None:
        """Enter in `needs` what the rows of this round lack for their Schur complement to be semidefinite."""
        self._take(number)
        roots = self.roots[self.new]
        schur = self._schur() / np.outer(roots, roots)
        least = np.linalg.eigvalsh(schur)[0] if np.isfinite(schur).all() else np.nan
        dominance = np.abs(schur).sum(axis=1) - np.abs(np.diag(schur)) - np.diag(schur)
        needs[self.head + self.new] = 0 if least > 0 else dominance * roots**2

    def extend(self) -> None:
        """Add the proposed rows to the factor, once V has moved along their certificates."""
        old = len(self.done)
        self.done = np.r_[self.done, self.new]
        panel = self.L[old : len(self.done)]
        panel[:, :old] = self.below.T
        panel[:, old : len(self.done)] = _cholesky(self._schur())

    def _take(self, number: int) -> None:
        """Select the rows of round `number`, and solve for their part of L below the rows that are done."""
        self.new = np.flatnonzero(self.removed_in == number)
        L = self.L[: len(self.done), : len(self.done)]
        coupling = self.block[np.ix_(self.done, self.new)]
        self.below = scipy.linalg.solve_triangular(L, coupling, lower=True, check_finite=False)

    def _schur(self) -> Float[np.ndarray, "new new"]:
        return self.block[np.ix_(self.new, self.new)] - self.below.T @ self.below


def _cholesky(M: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """The Cholesky factor of a matrix that is definite up to rounding.

    Any other gives NaN, which ends the lifting.
    """
    rounding = 4 * len(M) * np.finfo(float).eps * np.abs(np.diag(M))
    try:
        return np.linalg.cholesky(M + np.diag(rounding))
    except np.linalg.LinAlgError:
        return np.full_like(M, np.nan)
