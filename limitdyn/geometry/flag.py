"""All rounds of facial reduction of a subspace L, as one certificate that is exact for nearby data.

In the basis Q each row has a level: the round that removes it. The matrix of round i is orthogonal to L,
definite on level i, and zero elsewhere on the levels from i up. A last matrix, in L and definite on the rest,
shows that the rest is the face. One round alone may fix its face only to the root of the data's rounding, and
that error would decide the next. So all are fitted to the data together.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int
from numpy.linalg import norm

from ..problem.dust import DUST
from .span import EPS, Blocks, Entries, Rows, Span, Square

FACE = 10**6  # the level of what no round has removed
_LEAST_EIGENVALUE = 1e-5  # far above the root of eps, so that a tilted face cannot feign it
_MOST_LEAK = 1e-2  # the largest share of a point that rounding may leave on a level


class _LevelSystem(NamedTuple):
    """The rows of Gauss–Newton's system for one level."""

    residual: Float[np.ndarray, " equations"]
    turning: Float[np.ndarray, "equations planes"]
    moving: Float[np.ndarray, "equations moves"]
    moves: Float[np.ndarray, "moves unknowns"]


@dataclasses.dataclass(frozen=True)
class Flag:
    """The rounds found so far for the subspace of `span`."""

    span: Span
    Q: Square
    levels: Int[np.ndarray, " n"]
    # By level: a matrix's multipliers if it is `in_span`, or else its entries.
    unknowns: dict[int, np.ndarray]

    @property
    def rounds(self) -> int:
        return len(self.unknowns.keys() - {FACE})

    @property
    def feasible(self) -> bool:
        """Whether L has a point in the cone with τ > 0."""
        return FACE in self.unknowns

    @property
    def definite(self) -> float:
        """The least eigenvalue that counts, of a matrix of norm one. Rounding can feign its own root."""
        return max(_LEAST_EIGENVALUE, 3 * self.span.rounding**0.5)

    @property
    def face(self) -> Blocks:
        return Blocks(self.span.blocks.labels[self.levels == FACE])

    @functools.cached_property
    def rows(self) -> Rows:
        return self.span.rows @ self.span.blocks.congruence(self.Q)

    def in_span(self, level: int) -> bool:
        """Whether the matrix of a level is a combination of the rows. If not, it is orthogonal to them."""
        return (level == FACE) == self.span.is_image

    def support(self, level: int) -> Bool[np.ndarray, " entries"]:
        """The entries at which the matrix of a level need not vanish."""
        first, second = self.levels[self.span.blocks.p], self.levels[self.span.blocks.q]
        return (first == level) & (second == level) | (np.minimum(first, second) < level) & (level != FACE)

    def matrix(self, level: int) -> Entries:
        return self.unknowns[level] @ self.rows if self.in_span(level) else self.unknowns[level]

    def with_unknowns(self, unknowns: dict[int, np.ndarray]) -> "Flag":
        """The flag with these unknowns, each cut to its support where it lists entries, and at unit norm."""
        cut = {level: v if self.in_span(level) else v * self.support(level) for level, v in unknowns.items()}
        return dataclasses.replace(self, unknowns={level: v / norm(v) for level, v in cut.items()})

    @functools.cached_property
    def residual(self) -> float:
        """The most by which a matrix misses its equations in this basis."""
        return float(np.max([norm(self._residual(level)) for level in self.unknowns], initial=EPS))

    @functools.cached_property
    def miss(self) -> float:
        """The relative change of the given rows that makes the worst matrix exact."""
        changes = [norm(self._weights(level, EPS) @ self._residual(level)) for level in self.unknowns]
        return EPS * float(np.max(changes, initial=1))

    def holds(self) -> bool:
        """Whether every matrix is definite on its level, and exact for data within rounding of these.

        A residual of ε leaves ε of a point on level 0, √ε on level 1, and so on. That leak must stay small.
        """
        sizes = np.zeros(len(self.levels))
        leak = 0.0
        for level in self.unknowns:
            V = self.span.blocks.square(self.matrix(level))
            own = self.levels == level
            least = np.linalg.eigvalsh(V[np.ix_(own, own)])[0]
            if least < max(self.definite, leak**0.5 * (level == FACE)):
                return False
            if level != FACE:
                bounds = np.where(self.levels < level, sizes, 1)
                spill = norm((V * np.outer(bounds, bounds))[self.levels < level])
                leak = max(leak, (self.residual + 2 * spill) / least)
                sizes[own] = leak**0.5
        return self.miss <= DUST * EPS and leak < _MOST_LEAK

    def closer(self) -> "Flag":
        """The flag after a damped Gauss–Newton step in the basis and all matrices."""
        p, q = self.span.blocks.p, self.span.blocks.q
        planes = self.levels[p] < self.levels[q]
        parts = [self._equations(level, p[planes], q[planes]) for level in self.unknowns]
        residual = np.concatenate([part.residual for part in parts])
        moving = scipy.linalg.block_diag(*(part.moving for part in parts))
        U, values, Vt = np.linalg.svd(np.c_[np.vstack([part.turning for part in parts]), moving], False)
        damping = max(float(norm(residual)), 0.01 / self.span.rounding**0.5)
        step = -(residual @ U * values / (values**2 + damping**2)) @ Vt
        angles, *steps = np.split(step, np.cumsum([planes.sum(), *(len(part.moves) for part in parts)])[:-1])
        skew = np.zeros_like(self.Q)
        skew[p[planes], q[planes]] = angles
        Q = self.Q @ scipy.linalg.expm(skew - skew.T)
        moved = zip(self.unknowns.items(), steps, parts, strict=True)
        unknowns = {level: v + own @ part.moves for (level, v), own, part in moved}
        return dataclasses.replace(self, Q=Q).with_unknowns(unknowns)

    def _residual(self, level: int) -> Float[np.ndarray, " equations"]:
        return (
            self.matrix(level)[~self.support(level)]
            if self.in_span(level)
            else self.rows @ self.matrix(level)
        )

    def _equations(
        self, level: int, r: Int[np.ndarray, " planes"], s: Int[np.ndarray, " planes"]
    ) -> _LevelSystem:
        """Gauss–Newton's rows for one level, with turns in the planes (r, s).

        They are weighted as the data are rounded, once the terms of second order are smaller than that.
        """
        blocks = self.span.blocks
        support = self.support(level)
        V = blocks.square(self.matrix(level))
        p = blocks.p[:, None]
        q = blocks.q[:, None]
        turning = (q == s) * V[p, r] - (q == r) * V[p, s] + (p == s) * V[r, q] - (p == r) * V[s, q]
        if self.in_span(level):
            moves = scipy.linalg.null_space(self.unknowns[level][None]).T
            turning, moving = turning[~support], (moves @ self.rows[:, ~support]).T
        else:
            moves = np.linalg.svd(self.rows * support, full_matrices=False)[2] * support
            turning, moving = -self.rows @ turning, self.rows @ moves.T
        weights = self._weights(level, EPS + self.residual**2)
        return _LevelSystem(weights @ self._residual(level), weights @ turning, weights @ moving, moves)

    def _weights(self, level: int, floor: float) -> Float[np.ndarray, "equations equations"]:
        """The matrix that gives a residual in roundings of the given rows, of at least `floor` each."""
        span = self.span
        v = self.unknowns[level]
        basis = span.P @ self.Q
        mix = span.mix * span.sizes
        if not self.in_span(level):
            return _inverse_root(EPS * norm(basis @ span.blocks.square(v) @ basis.T) * mix.T, floor).T
        # In this order the entries that must vanish are a leading part, which a triangular T maps to itself.
        order = np.argsort(self.levels if level == FACE else -self.levels)
        T = np.zeros_like(basis)
        T[np.ix_(order, order)] = _inverse_root((EPS * norm(v @ mix)) ** 0.5 * basis[:, order], floor**0.5)
        zero = ~self.support(level)
        return span.blocks.congruence(T)[np.ix_(zero, zero)].T


def _inverse_root(F: Float[np.ndarray, "rows n"], floor: float) -> Square:
    """The upper triangular T with Tᵀ(FᵀF + floor²·I)T = I."""
    return np.linalg.inv(np.linalg.qr(np.vstack([F, floor * np.eye(F.shape[1])]), mode="r"))
