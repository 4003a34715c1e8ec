"""Steps for constraints, and for free variables, that depend on each other or nearly do.

Both change the basis by a sparse T from `recombination`. Its products are summed accurately, so the changed
problem is the user's own, and not one within rounding of it, whose solution could be far away.
"""

import dataclasses
from typing import ClassVar, Self

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from ..base.backend import namespace, to_numpy
from ..base.cancellation import accurate_sums
from ..base.linalg import Vector, gather, ratio, scatter_add
from ..problem.blocks import Layout
from ..problem.factorise import sparse_gram
from ..problem.gram import Gram
from ..problem.sdp import SDP, host_problem, with_factor
from ..problem.span import Span, row_norms
from .equilibration import Equilibration, equilibrate
from .recombination import WEAK, Basis, accurate_product, best_basis
from .step import DUAL, PRIMAL, Point, Rays, Step

_MOST_EVEN_SPREAD = 1024  # the largest entry over the smallest, up to which bad scaling hides no dependence
_MANY_ROWS = 30_000  # from here the search's factors of 𝒜𝒜* are a real share of a solve
_VERY_WEAK_DISTANCE = 1e-4  # among that many rows, only those this close to dependent are worth the search
_QUICK_FLOPS = 1e8  # of a dense test, which then takes less time than setting up a sparse one


@dataclasses.dataclass(frozen=True, eq=False)
class _ChangeOfBasis(Step):
    """A step that changes the basis by a sparse T, which it stores by its entries.

    The last row of T may be a contradiction, whose product with the matrix is zero.
    """

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    values: Float[np.ndarray, " entries"]
    independent: Int[np.ndarray, ""]  # the number of rows before any contradiction

    may_hinder: ClassVar[bool] = True  # the user's residuals weigh the rows otherwise
    _side: ClassVar[int]  # the one whose variables change

    @classmethod
    def of(cls, sdp: SDP, basis: Basis, contradiction: sp.csr_array) -> Self:
        """The step to the rows of `basis` that are alive, each brought near unit norm by a power of two."""
        norms = row_norms(basis.rows, np.ones(basis.rows.shape[1]))
        T = sp.csr_array(sp.diags_array(np.ldexp(1.0, 1 - np.frexp(norms)[1])) @ basis.T)
        T = sp.coo_array(sp.vstack([T[basis.alive], contradiction]))
        return cls(sdp, T.row, T.col, T.data, np.asarray(basis.alive.sum()))

    @property
    def cancelling(self) -> int | None:
        return self._side if np.sum(self.rows < self.independent) > self.independent else None

    @property
    def _height(self) -> int:
        return int(self.rows.max(initial=-1)) + 1

    def times(self, vector: Vector) -> Vector:
        """T times a vector, which may be traced."""
        xp = namespace(vector)
        entries = gather(vector, self.columns)
        return accurate_sums(xp.asarray(self.values), entries, xp.asarray(self.rows), self._height)

    def transposed_times(self, vector: Vector, length: int) -> Vector:
        """Tᵀ times a vector, which may be traced."""
        xp = namespace(vector)
        return scatter_add(
            xp.zeros(length, vector.dtype), xp.asarray(self.columns), self.values * gather(vector, self.rows)
        )

    def _times_matrix(self, M: sp.csr_array) -> sp.csr_array:
        """TM, summed accurately, with an exact zero row for a contradiction."""
        T = sp.csr_array((self.values, (self.rows, self.columns)), (self._height, M.shape[0]))
        product = accurate_product(T[: int(self.independent)], M)
        product.resize((self._height, M.shape[1]))
        return product


@dataclasses.dataclass(frozen=True, eq=False)
class DependentRows(_ChangeOfBasis):
    """The step to the well-conditioned constraints T𝒜X = Tb. X and S stay as they are, and y = Tᵀy′.

    T conditions 𝒜 whatever b and C are, and the maps are linear, so they may be traced and differentiated.
    """

    name: ClassVar[str] = "dependent_rows"
    _side: ClassVar[int] = DUAL

    @classmethod
    def find(cls, sdp: SDP, units: Equilibration | None = None, plain: bool = False) -> Self | None:
        """The step, if rows are nearly dependent. The problem's `units` and factor are made if missing.

        For `plain` ADMM there is one only if the factor drops an independent row. The rows are then made
        well conditioned in the user's units, since that method runs in no others.
        """
        if sdp.dtype != np.float64 or sdp.m < 2:
            return None
        gram = to_numpy(with_factor(sdp).gram)
        weak = not plain and _is_weak(gram)
        if not (weak or gram.redundant):
            return None
        A = sdp.A.to_scipy()
        entries = np.ones(A.shape[1]) if _is_even(A) else to_numpy(units or equilibrate(sdp)).entries
        if not (weak or Span(A, gram, entries).drops_independent_row()):
            return None
        search, basis = best_basis(A, entries, as_given=plain)
        # Leaving rows out helps only if the factor has the right number, but a badly conditioned choice.
        kept = gram.weights > 0
        if basis.rows is A and (basis.alive.sum() != kept.sum() or np.array_equal(basis.alive, kept)):
            return None
        return cls.of(sdp, basis, search.contradiction(basis, sdp.b))

    def apply(self) -> SDP:
        A = self._times_matrix(self.sdp.A.to_scipy())
        return host_problem(self.sdp.c, A, self.times(self.sdp.b), self.sdp.layout, self.sdp)

    def start(self, point: Point) -> Point:
        gram = to_numpy(with_factor(self.reduced).gram)
        return point._replace(y=gram.solve(self.reduced.A(self.sdp.A.adjoint(point.y))))

    def restore(self, point: Point, tol: float) -> Point:
        return point._replace(y=self.transposed_times(point.y, self.sdp.m))

    def restore_ray(self, rays: Rays) -> Rays:
        return rays._replace(y=self.transposed_times(rays.y, self.sdp.m))


@dataclasses.dataclass(frozen=True, eq=False)
class DependentFree(_ChangeOfBasis):
    """The step to free variables x′ with x = Tᵀx′, whose columns FTᵀ are independent and well conditioned.

    y stays as it is. If the costs of dependent columns disagree, one variable has a cost and an empty column:
    it is the ray.
    """

    name: ClassVar[str] = "dependent_free"
    _side: ClassVar[int] = PRIMAL

    @classmethod
    def find(cls, sdp: SDP, units: Equilibration | None = None) -> Self | None:
        """The step, if the columns of the free variables are dependent or nearly so."""
        if sdp.dtype != np.float64 or not sdp.m or sdp.layout.free < 2:
            return None
        if _free_are_clearly_independent(sdp):
            return None
        columns = _free_columns(sdp)
        rows = np.ones(sdp.m) if _is_even(sdp.A.to_scipy()) else to_numpy(units or equilibrate(sdp)).rows
        search, basis = best_basis(columns, rows)
        if basis.rows is columns and basis.alive.all():
            return None
        step = cls.of(sdp, basis, search.contradiction(basis, sdp.c[-sdp.layout.free :]))
        return step if step._height or sdp.layout.free < sdp.layout.size else None

    def apply(self) -> SDP:
        blocks = [block for block in self.sdp.blocks if block.kind != "free"]
        layout = Layout.of(blocks + [("free", self._height)] * bool(self._height))
        free = self._times_matrix(_free_columns(self.sdp)).T
        A = sp.hstack([self.sdp.A.to_scipy()[:, : self._conic], free], format="csr")
        c = np.r_[self.sdp.c[: self._conic], self.times(self.sdp.c[self._conic :])]
        return host_problem(c, A, self.sdp.b, layout, self.sdp)

    def start(self, point: Point) -> Point:
        columns = _free_columns(self.reduced)
        image = point.X[self._conic :] @ _free_columns(self.sdp)
        x = to_numpy(sparse_gram(columns, np.float64)).solve(columns @ image)
        return Point(self._with_free(point.X, x), point.y, self._with_free(point.S, np.zeros(self._height)))

    def restore(self, point: Point, tol: float) -> Point:
        S = self._with_free(point.S, np.zeros(self.sdp.layout.free))
        return Point(self._restored(point.X), point.y, S)

    def restore_ray(self, rays: Rays) -> Rays:
        return rays._replace(X=self._restored(rays.X))

    @property
    def _conic(self) -> int:
        return self.sdp.layout.size - self.sdp.layout.free

    def _with_free(self, flat: Vector, free: Vector) -> Vector:
        return np.concatenate([flat[: self._conic], free])

    def _restored(self, X: Vector) -> Vector:
        return self._with_free(X, self.transposed_times(X[self._conic :], self.sdp.layout.free))


def _is_weak(gram: Gram) -> bool:
    """Whether two steps of inverse iteration show that the kept rows are badly conditioned."""
    v = np.random.default_rng(0).normal(size=len(gram.weights))
    for _ in range(2):
        v = gram.inverse(v / np.linalg.norm(v) * (gram.weights > 0))
        if not v.any():
            return False
    return not np.linalg.norm(v) < (WEAK if len(v) < _MANY_ROWS else _VERY_WEAK_DISTANCE) ** -2


def _is_even(A: sp.csr_array) -> bool:
    """Whether the non-zeros of A are so alike in size that it needs no equilibration."""
    sizes = abs(A.data)
    return bool(sizes.max(initial=0) <= _MOST_EVEN_SPREAD * sizes.min(where=sizes > 0, initial=np.inf))


def _free_columns(sdp: SDP) -> sp.csr_array:
    """Fᵀ, where F is the part of 𝒜 that acts on the free variables."""
    return sp.csr_array(sdp.A.to_scipy()[:, sdp.layout.size - sdp.layout.free :].T)


def _free_are_clearly_independent(sdp: SDP) -> bool:
    """Whether a quick test shows the free variables' columns to be independent. False decides nothing.

    A column with a row to itself counts as independent. The others are tested together, if they are few.
    """
    A = sdp.A.to_scipy()
    count = sdp.layout.free
    places = np.flatnonzero(A.indices >= sdp.layout.size - count)
    rows = np.searchsorted(A.indptr, places, side="right") - 1
    columns = A.indices[places] - (sdp.layout.size - count)
    norms = np.sqrt(np.bincount(columns, A.data[places] ** 2.0, count))
    values = ratio(A.data[places], norms[columns])
    private = np.bincount(rows)[rows] == 1
    others = np.bincount(columns, private * values**2, count) < WEAK
    if sdp.m * others.sum() ** 2 > _QUICK_FLOPS:
        return False
    F = np.zeros((sdp.m, others.sum()))
    among = others[columns]
    F[rows[among], (np.cumsum(others) - 1)[columns[among]]] = values[among]
    return bool(np.all(np.linalg.eigvalsh(F.T @ F) > WEAK**2))
