"""The span of a side's data, in a basis that undoes ill conditioning and remembers what it undid."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from numpy.linalg import norm

from ..problem.dust import DUST, is_dust

Entries = Float[np.ndarray, " entries"]
Rows = Float[np.ndarray, "rows entries"]
Square = Float[np.ndarray, "n n"]

EPS = float(np.finfo(float).eps)
_PASSES = 20  # each halves the logarithm of what is left of the condition number
_LEAST_SIGNAL_RATIO = 1e3  # times its rounding, or a direction is taken for one that the data leave empty


class Blocks:
    """Block-diagonal matrices as vectors, whose entry k is (p[k], q[k]). `labels` has each row's block."""

    def __init__(self, labels: Int[np.ndarray, " n"]):
        self.labels = labels
        self.p, self.q = np.nonzero(np.equal.outer(labels, labels))
        self.identity = 1.0 * (self.p == self.q)

    def square(self, v: Entries) -> Square:
        V = np.zeros((len(self.labels),) * 2)
        V[self.p, self.q] = v
        return (V + V.T) / 2

    def eigh(self, V: Square) -> tuple[Float[np.ndarray, " n"], Square]:
        """The eigenvalues and vectors, block by block so that no vector mixes two."""
        members = (self.labels == label for label in np.unique(self.labels))
        values, vectors = zip(*(np.linalg.eigh(V[np.ix_(own, own)]) for own in members), strict=True)
        return np.concatenate(values), scipy.linalg.block_diag(*vectors)

    def congruence(self, T: Square) -> Rows:
        """The matrix that takes a row V to TᵀVT."""
        return T[np.ix_(self.p, self.p)] * T[np.ix_(self.q, self.q)]


class Span(NamedTuple):
    """Orthonormal `rows`, which are `mix` times the given ones after a congruence with P.

    They stand for a subspace L: their span if `is_image`, or else its complement. Row 0 of a matrix is τ.
    """

    blocks: Blocks
    rows: Rows
    mix: Float[np.ndarray, "rows given"]
    P: Square
    sizes: Float[np.ndarray, " given"]  # the norms of the given rows, to which their rounding is proportional
    is_image: bool

    @classmethod
    def of(cls, blocks: Blocks, given: Rows, is_image: bool) -> "Span":
        """The combinations of the `given` rows that vanish on the free variables, which come last."""
        sizes = norm(given, axis=1)
        mix = np.diag(np.divide(1, sizes, np.zeros_like(sizes), where=(sizes > 0) & ~is_dust(sizes)))
        U, values, _ = np.linalg.svd(mix @ given[:, len(blocks.p) :])
        mix = U[:, np.sum(values > DUST * EPS) :].T @ mix
        P = np.eye(len(blocks.labels))
        return cls(blocks, mix @ given[:, : len(blocks.p)], mix, P, sizes, is_image)._turned(P)

    def evened(self, evenness: float) -> "Span":
        """This span in a basis where each direction has about this part of a fair share of the rows."""
        span = self
        for _ in range(_PASSES):
            if (T := span._stretch(evenness)) is None:
                break
            span = span._turned(T)
        return span

    @property
    def rounding(self) -> float:
        """How far one rounding of the given rows can move these."""
        return EPS * max(self._gain * float(norm(self.P, 2)) ** 2, 1)

    @property
    def _gain(self) -> float:
        return float(norm(self.mix * self.sizes, 2)) if len(self.rows) else 0

    def _turned(self, T: Square) -> "Span":
        """This span after a congruence with T, with its rows made orthonormal again."""
        U, values, Vt = np.linalg.svd(self.rows @ self.blocks.congruence(T), full_matrices=False)
        kept = values > DUST * EPS
        return self._replace(rows=Vt[kept], mix=(U[:, kept] / values[kept]).T @ self.mix, P=self.P @ T)

    def _stretch(self, evenness: float) -> Square | None:
        """A step of operator scaling, which evens out the sum of the rows' squares. None if that is even."""
        n = len(self.P)
        shares, Q = self.blocks.eigh(sum((V @ V for V in map(self.blocks.square, self.rows)), 0 * self.P))
        noise = EPS * self._gain * norm(self.P, 2) * norm(self.P @ Q, axis=0)
        least = evenness * min(len(self.rows) / n, 1)
        faint = (shares < least / 2) & (shares > np.maximum(DUST * EPS, (_LEAST_SIGNAL_RATIO * noise) ** 2))
        return Q * np.divide(least, shares, np.ones(n), where=faint) ** 0.25 if faint.any() else None
