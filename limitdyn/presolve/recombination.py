"""A sparse change of basis T that makes the rows of TM independent and well conditioned. Host side.

Each round takes a well-conditioned base of the rows, and fits the others by it. A row of which the fit leaves
only rounding is dropped. Any other is replaced by what the fit leaves, and is judged again in the next round.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..base.cancellation import accurate_sums
from ..problem.dust import DUST, is_dust
from ..problem.factorise import sparse_gram, weak_rows
from ..problem.span import Columns, Fit, Span, Values, row_norms

WEAK = 1e-3  # a row's distance from the others; its square costs the system of order m six digits
_MOST_ROUNDS = 12  # each resolves three of float64's sixteen digits, and some only tidy up
_SLIGHT_RATIO = 8  # times the remainder: a smaller term is left out of a fit, which keeps it sparse
_MOST_SLIGHT = 1 / 64  # of the row, so that a large remainder does not leave the whole fit out
_MOST_WEAK_RATIO = 1.125  # times the weak rows in a problem's own units; more show that the user's are bad
_CHANCE_WEAK_ROWS = 4  # further weak rows that may be chance
# A row already mixed is granted this many times less rounding: the next of a chain of powers lies just above.
_CHAINED_DISCOUNT = 8
# Against its terms, this is the least gain for which the methods take a ray.
_LEAST_CONFLICT = np.finfo(float).eps ** 0.5


class Basis(NamedTuple):
    """T and TM, with a mask of the rows that are still taken for independent."""

    T: sp.csr_array
    rows: sp.csr_array
    alive: Bool[np.ndarray, " m"]


@dataclasses.dataclass(frozen=True)
class Recombination:
    """The search for T, for a `matrix` whose columns are of one size when they are multiplied by `units`."""

    matrix: sp.csr_array
    units: Columns

    def basis(self) -> Basis:
        """The basis that is well conditioned in `units`."""
        return self.improved(self._first, may_drop=True)

    @functools.cached_property
    def strong(self) -> int:
        """How many rows of the matrix are well conditioned as they stand."""
        return int(np.sum(self._first.alive & ~weak_rows(self._unit_rows(self._first), WEAK)))

    def improved(self, basis: Basis, may_drop: bool) -> Basis:
        """`basis` after rounds that end when none of its rows is weak."""
        for _ in range(_MOST_ROUNDS):
            unit = self._unit_rows(basis)
            weak = weak_rows(unit, WEAK) & basis.alive
            if not weak.any():
                break
            basis = self._round(basis, self._span(basis, unit, weak), may_drop)
        return basis

    def contradiction(self, basis: Basis, values: Values) -> sp.csr_array:
        """A row t with tM = 0 and tᵀ`values` ≠ 0 if the dropped rows' values disagree, and otherwise none."""
        nothing = sp.csr_array((0, len(values)))
        if basis.alive.all():
            return nothing
        unit = self._unit_rows(basis._replace(alive=np.ones_like(basis.alive)))
        span = self._span(basis, unit, ~basis.alive)
        weights = self._weights(basis)
        targets = weights * accurate_product(basis.T, sp.csr_array(values[:, None])).toarray()[:, 0]
        nearest = span.gram.solve(targets) @ unit
        nearest += span.gram.solve(targets - unit @ nearest) @ unit
        noise = DUST * span.eps * np.linalg.norm(nearest)
        allowed = _LEAST_CONFLICT * (abs(targets) + abs(unit) @ abs(nearest)) + noise + np.finfo(float).tiny
        row = int(np.argmax(~basis.alive * abs(targets - unit @ nearest) / allowed))
        coefficients = -span.fit(row).coefficients
        coefficients[row] += 1
        t = (coefficients * weights) @ basis.T
        real = abs(t @ values) > _LEAST_CONFLICT * (abs(t) @ abs(values)) + noise
        return sp.csr_array(t[None] / np.abs(t).max()) if real and not basis.alive[row] else nothing

    @functools.cached_property
    def _first(self) -> Basis:
        """The basis T = I, in which all rows are alive but those that are zero or dust."""
        norms = row_norms(self.matrix, np.ones_like(self.units))
        return Basis(sp.eye_array(len(norms), format="csr"), self.matrix, (norms > 0) & ~is_dust(norms))

    def _round(self, basis: Basis, span: Span, may_drop: bool) -> Basis:
        """`basis` after one round, in which weak rows are dropped or replaced by their remainders.

        The farthest rows go first, as in pivoting: they carry the least rounding into the base.
        """
        suspects = span.independent()
        alive = basis.alive & (span.kept | (span.distances > 0) | (not may_drop))
        changes = {}
        for row in suspects[span.distances[suspects] >= WEAK * span.distances.max()]:
            fit = span.fit(row)
            if span.is_rounding(fit):
                alive[row] = not may_drop
            else:
                changes[row] = _remainder(row, fit)
        return self._changed(basis._replace(alive=alive), changes) if changes else basis._replace(alive=alive)

    def _changed(self, basis: Basis, changes: dict[int, sp.csr_array]) -> Basis:
        """`basis` with these rows replaced by combinations of the unit rows, each at its earlier norm."""
        rows = np.array(list(changes))
        weights = self._weights(basis)
        combinations = sp.diags_array(1 / weights[rows]) @ sp.vstack(list(changes.values()))
        T = sp.csr_array(combinations @ sp.diags_array(weights) @ basis.T)
        return Basis(
            _with_rows(basis.T, rows, T),
            _with_rows(basis.rows, rows, accurate_product(T, self.matrix)),
            basis.alive,
        )

    def _weights(self, basis: Basis) -> Values:
        norms = row_norms(basis.rows, self.units)
        return 1 / np.where(norms > 0, norms, 1)

    def _unit_rows(self, basis: Basis) -> sp.csr_array:
        """The rows of `basis` in `units` and at unit norm. Those that are not alive are zero."""
        weights = self._weights(basis) * basis.alive
        return sp.csr_array(sp.diags_array(weights) @ basis.rows @ sp.diags_array(self.units))

    def _span(self, basis: Basis, unit: sp.csr_array, weak: Bool[np.ndarray, " m"]) -> Span:
        """The span of the `unit` rows that are not `weak`, with the rounding that T has brought into each."""
        gram = sparse_gram(sp.csr_array(sp.diags_array(1.0 - weak) @ unit), np.float64)
        growth = row_norms(basis.T, row_norms(self.matrix, self.units)) * self._weights(basis)
        return Span(unit, gram, np.ones_like(self.units), np.maximum(growth / _CHAINED_DISCOUNT, 1))


def best_basis(matrix: sp.csr_array, units: Columns, as_given: bool = False) -> tuple[Recombination, Basis]:
    """The search and its basis, in the problem's own `units` or the user's. `as_given` demands the user's.

    The small entries in which rows differ can mislead equilibration. So the user's units are preferred,
    unless they make far more rows look weak, which shows bad scaling, or lose a row.
    """
    own, given = Recombination(matrix, units), Recombination(matrix, np.ones_like(units))
    basis = own.basis()
    if np.ptp(units) == 0:
        return own, basis
    rank = int(basis.alive.sum())
    if basis.rows is matrix and rank >= given.strong and not as_given:
        return own, basis
    if rank - given.strong <= _MOST_WEAK_RATIO * (rank - own.strong) + _CHANCE_WEAK_ROWS:
        other = given.basis()
        if other.alive.sum() >= rank:
            return given, other
    return (given, given.improved(basis, may_drop=False)) if as_given else (own, basis)


def _remainder(row: int, fit: Fit) -> sp.csr_array:
    """The combination of unit rows that is what `fit` leaves of `row`, at about unit norm."""
    slight = abs(fit.coefficients) <= min(_SLIGHT_RATIO * fit.remainder, _MOST_SLIGHT)
    combination = np.where(slight, 0, -fit.coefficients)
    combination[row] = 1
    return sp.csr_array(combination[None] / fit.remainder)


def _with_rows(matrix: sp.csr_array, rows: np.ndarray, replacements: sp.csr_array) -> sp.csr_array:
    order = np.arange(matrix.shape[0])
    order[rows] = len(order) + np.arange(len(rows))
    return sp.csr_array(sp.vstack([matrix, replacements], format="csr")[order])


def accurate_product(T: sp.csr_array, M: sp.csr_array) -> sp.csr_array:
    """TM, whose rows keep their digits although their terms cancel."""
    product = sp.csr_array(T @ M)
    mixed = np.flatnonzero(np.diff(T.indptr) > 1)
    if not len(mixed):
        return product
    spans = zip(T.indptr[mixed], T.indptr[mixed + 1], strict=True)
    rows = [_combined(T.data[start:stop], M[T.indices[start:stop]]) for start, stop in spans]
    return _with_rows(product, mixed, sp.vstack(rows, format="csr"))


def _combined(coefficients: Float[np.ndarray, " rows"], rows: sp.csr_array) -> sp.csr_array:
    left = np.repeat(coefficients, np.diff(rows.indptr))
    return sp.csr_array(accurate_sums(left, rows.data, rows.indices, rows.shape[1])[None])
