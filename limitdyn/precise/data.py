"""A problem in balls: 𝒜 as a list of entries, with independent rows and independent free columns."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Int

from ..problem.blocks import Layout
from ..problem.sdp import SDP
from .numbers import BallMatrix, Balls, BallStack, balls, sums, zeros

Indices = Int[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True, eq=False)
class PreciseSDP:
    """The problem min ⟨C, X⟩ with 𝒜X = b, in balls and over flat vectors.

    Row `rows[k]` of 𝒜 has `values[k]` at `places[k]`.
    """

    layout: Layout
    rows: Indices
    places: Indices
    values: Balls
    b: Balls
    c: Balls

    @classmethod
    def of(cls, sdp: SDP) -> "PreciseSDP":
        """The very numbers of a problem on the host."""
        A = sdp.A.to_scipy().tocoo()
        return cls(sdp.layout, A.row, A.col, balls(A.data), balls(sdp.b), balls(sdp.c))

    @classmethod
    def from_rows(cls, layout: Layout, A: BallMatrix, b: Balls, c: Balls) -> "PreciseSDP":
        rows, places = np.nonzero(A.astype(float))
        return cls(layout, rows, places, A[rows, places], b, c)

    @property
    def m(self) -> int:
        return len(self.b)

    @property
    def conic(self) -> int:
        """The length of a flat vector without its free variables."""
        return self.layout.size - self.layout.free

    def apply(self, X: Balls) -> Balls:
        return sums(self.rows, self.values * X[self.places], self.m)

    def adjoint(self, y: Balls) -> Balls:
        return sums(self.places, self.values * y[self.rows], self.layout.size)

    def stacks(self, V: Balls) -> list[BallStack]:
        """Views of the conic blocks of a flat vector, a stack for each order."""
        groups = (group for group in self.layout.groups if not group.free)
        return [V[g.start : g.stop].reshape(g.number, g.n, g.n) for g in groups]

    def flat(self, stacks: list[BallStack]) -> Balls:
        """The inverse of `stacks`, with zeros for the free variables."""
        return np.concatenate([*(stack.ravel() for stack in stacks), zeros(self.layout.free)])

    def columns(self, start: int, stop: int) -> tuple[Int[np.ndarray, " touching"], BallMatrix]:
        """The rows of 𝒜 that have entries in a range of places, and those entries as a dense matrix."""
        chosen = self._by_place[slice(*np.searchsorted(self.places, [start, stop], sorter=self._by_place))]
        touching, local = np.unique(self.rows[chosen], return_inverse=True)
        matrix = zeros(len(touching), stop - start)
        matrix[local, self.places[chosen] - start] = self.values[chosen]
        return touching, matrix

    def dense(self, start: int = 0) -> BallMatrix:
        """All rows of 𝒜, from this place on."""
        touching, part = self.columns(start, self.layout.size)
        matrix = zeros(self.m, part.shape[1])
        matrix[touching] = part
        return matrix

    @functools.cached_property
    def identity(self) -> Balls:
        """The flat identity matrix, with zeros for the free variables."""
        ones = np.arange(self.layout.order) < self.layout.order - self.layout.free
        flat = np.zeros(self.layout.size)
        flat[self.layout.place(*[np.arange(self.layout.order)] * 2)] = ones
        return balls(flat)

    @functools.cached_property
    def _by_place(self) -> Indices:
        return np.argsort(self.places, kind="stable")
