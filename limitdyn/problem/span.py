"""Telling rows that depend on others up to rounding from those that only nearly do. Host side.

A factor of 𝒜𝒜* squares the distance of a row from the others, so it drops all that are closer than about
10⁻⁶. Residuals taken on 𝒜 itself, with that same factor, resolve the distance down to rounding.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..base.arrays import epsilon
from ..base.backend import to_numpy
from .dust import is_dust
from .gram import Gram

Values = Float[np.ndarray, " m"]
Columns = Float[np.ndarray, " size"]
Indices = Int[np.ndarray, " rows"]

ROUNDING = 16  # times eps: the most that is left of a dependent row, against the terms that cancel in it
_PROBES = 2  # both fall a hundredfold short of a distance once in ten thousand times
_MOST_REFINEMENTS = 8  # each gains two digits, even with a factor that only just keeps its rows


class Fit(NamedTuple):
    """A row as a combination of the kept rows, with the norms of what is left and of the terms."""

    coefficients: Values
    remainder: float
    terms: float


class Span:
    """The span of those rows of `A` that `gram` keeps.

    Norms are taken with each column times its entry of `units`. A row that is itself a combination has the
    rounding of its terms, which are `growth` times its norm.
    """

    def __init__(self, A: sp.csr_array, gram: Gram, units: Columns, growth: Values | float = 1.0):
        self.A = A
        self.transposed = A.T
        self.gram = to_numpy(gram)
        self.units = units
        self.norms = row_norms(A, units)
        self.terms = self.norms * growth
        self.eps = epsilon(self.gram.weights.dtype)
        self.kept = self.gram.weights > 0
        self.dropped = np.flatnonzero(~self.kept & (self.norms > 0) & ~is_dust(self.gram.row_norms))

    @functools.cached_property
    def distances(self) -> Values:
        """Estimates of how far each dropped row is from the span, against its terms. Zero if by rounding."""
        distances = np.zeros(len(self.kept))
        if not len(self.dropped):
            return distances
        rng = np.random.default_rng(0)
        least = ROUNDING / 4 * self.eps  # with room for an estimate that falls short
        remainders = self._estimated(self._remainders, rng)
        terms = self.terms[self.dropped]
        if np.any(remainders > least * terms):
            terms = np.maximum(terms, self._estimated(self._terms, rng))
        distances[self.dropped] = np.where(remainders > least * terms, remainders / terms, 0)
        return distances

    def independent(self) -> Indices:
        """The dropped rows that may well be independent, the farthest from the span first."""
        rows = np.flatnonzero(self.distances)
        return rows[np.argsort(-self.distances[rows])]

    def drops_independent_row(self) -> bool:
        """Whether a row is dropped that does not depend on the others."""
        return not all(self.is_rounding(self.fit(row)) for row in self.independent())

    def fit(self, row: int) -> Fit:
        """The least-squares fit of a row by the kept ones."""
        target = self.A[[row]].toarray()[0]
        coefficients = np.zeros(len(self.kept))
        remainder = target
        for _ in range(_MOST_REFINEMENTS):
            coefficients += self.gram.solve(self.A @ remainder)
            earlier = np.linalg.norm(remainder * self.units)
            remainder = target - self.transposed @ coefficients
            left = float(np.linalg.norm(remainder * self.units))
            if not self.eps * self.norms[row] < left < earlier / 2:
                break
        return Fit(coefficients, left, self.terms[row] + np.linalg.norm(coefficients * self.terms))

    def is_rounding(self, fit: Fit) -> bool:
        """Whether what a fit leaves is no more than the rounding of its terms."""
        return bool(fit.remainder <= ROUNDING * self.eps * fit.terms)

    def _estimated(self, probe: Callable[[np.random.Generator], Values], rng: np.random.Generator) -> Values:
        """The root mean square of a few probes, for each dropped row."""
        return np.sqrt(np.mean([probe(rng)[self.dropped] ** 2 for _ in range(_PROBES)], axis=0))

    def _remainders(self, rng: np.random.Generator) -> Values:
        """𝒜v, for a random v that is orthogonal to the kept rows."""
        v = self.units * rng.normal(size=len(self.units))
        images = self._images(v)
        for _ in range(_MOST_REFINEMENTS):
            v -= self.transposed @ self.gram.solve(images)
            images = self._images(v)
            if np.all(abs(images[self.kept]) <= ROUNDING / 4 * self.eps * self.norms[self.kept]):
                break
        return images

    def _terms(self, rng: np.random.Generator) -> Values:
        """The sum of the terms of each row's fit, with random weights."""
        return self.A @ (self.transposed @ self.gram.solve(self.terms * rng.normal(size=len(self.terms))))

    def _images(self, v: Columns) -> Values:
        """𝒜v by pairwise sums, whose rounding does not grow with the length of a row."""
        sums = np.add.reduceat(np.append(self.A.data * v[self.A.indices], 0), self.A.indptr[:-1])
        return np.where(self.norms > 0, sums, 0)


def row_norms(A: sp.csr_array, units: Columns) -> Values:
    """The norm of each row, with each column times its entry of `units`."""
    return np.sqrt(sp.csr_array((A.data**2, A.indices, A.indptr), A.shape) @ units**2)


def dependent_among_dropped(A: sp.csr_array, gram: Gram) -> list[int]:
    """The rows that `gram` drops and that depend on the others up to rounding."""
    if gram.weights.dtype != np.float64:  # then the factor, made in float64, itself resolves rounding
        return list(gram.redundant)
    largest = abs(A).max(axis=0).toarray()
    span = Span(A, gram, 1 / np.where((largest > 0) & ~is_dust(largest), largest, max(largest.max(), 1)))
    return [row for row in gram.redundant if span.distances[row] <= ROUNDING * span.eps]
