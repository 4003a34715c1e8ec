"""The Cholesky factor on the host, dense or sparse, formed and factored in place.

With B the columns of T for the free variables, the matrix is [[M, B], [Bᵀ, 0]]. Each free variable comes
after all of its rows, so its pivot is safely negative. A scalar variable in very many rows would fill M. It
is left out of M and joins B, with −1 in place of the zero unless it is free.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ...base.backend import pytree
from ...base.linalg import Scalar, Vector, norm
from ...problem.operator import Multipliers
from ..metric import Metric
from ..system import CALL, STREAMED, Constraints, Form, LinearSolution, RangeSystem, System
from .assembly import Part, parts_of
from .ordering import dense_structure, sparse_structure
from .panels import Indices, Panels, Values, compact
from .pieces import DENSE, Entries, block_orders, cheapest_ways, congruence_cost
from .recycling import Directions
from .support import Support
from .weights import Weights, weights_of

_FREE_SHIFT = np.finfo(float).eps ** 0.8  # free variables may depend on each other
_DENSE_COLUMN, _MOST_APART = 500, 200  # rows of such a variable, and how many of them are left out
_WORTH_ORDERING = 2e8  # flops of the dense factor
_SPOILT = 1e-12  # a shift that no rounding of a product TTᵀ needs, so that M has lost digits to cancellation
# What a step may spend on a more careful M, and again on refinement: about a second, and a few factors.
_SPARE_FLOPS, _SPARE_STEPS = 4e10, 3
_LEAST_DIRECTIONS, _MOST_DIRECTIONS = 8, 400
_MOST_NUMBERS = 2**26  # in the directions, or in the congruences of one block

# From r and Bᵀy to the y and u with My + Bu = r.
Solver = Callable[[Multipliers, Vector], tuple[Multipliers, Vector]]
Parts = list[tuple[int, Indices, Part]]  # each with its group, and its blocks there


@pytree
class Factored(RangeSystem):
    form: "CholeskyForm"
    solver: Solver
    directions: Directions

    def estimate(self, r: Multipliers, on_free: Vector) -> tuple[Vector, Multipliers, Vector]:
        y, u = self.solver(r, on_free)
        return self.adjoint(y), y, u

    def _refined(self, first: LinearSolution, residual: Multipliers, enough: Scalar) -> LinearSolution:
        size = len(first.x)

        def approximate(r: Multipliers) -> tuple[Vector, Multipliers]:
            x, y, u = self.estimate(r, 0 * self.constraints.on_free(first.x))
            x = self._moved(x, u)
            return np.concatenate([x, y]), self.apply(x)

        change = self.directions.correction(approximate, residual, enough)
        if isinstance(change, float):
            return first
        error = norm(residual - self.apply(change[:size]))
        refined = LinearSolution(first.x + change[:size], first.y + change[size:], error)
        return refined if error < first.error else first

    def apply(self, x: Vector) -> Multipliers:
        return self.constraints.kept * self.constraints.A(self.form.support.from_scaled(self.metric, x))

    def adjoint(self, y: Multipliers) -> Vector:
        return self.form.support.to_scaled(self.metric, self.constraints.A.adjoint(y))


class CholeskyForm(Form):
    def __init__(self, constraints: Constraints, weighted: bool, to_beat: float = np.inf):
        self.constraints = constraints
        layout = constraints.layout
        self.m = m = int(constraints.kept.sum())
        self._entries = Entries.of(constraints.A.to_scipy()[constraints.kept], layout)
        sizes = self._entries.sizes(layout, m)
        blocks = np.arange(sizes.shape[0])
        orders = block_orders(layout)
        is_free = blocks >= len(blocks) - constraints.free
        counts = np.diff(sizes.indptr)
        apart = (orders == 1) & (counts > max(_DENSE_COLUMN, 10 * m**0.5))
        apart &= apart.sum() <= _MOST_APART
        self.name = "dense"
        self.structure = dense_structure(m, constraints.free)
        # No order costs less than the largest clique, or than adding all of them into place.
        cliques = counts[~apart].astype(float)
        least = max(cliques.max(initial=0) ** 3 / 3, STREAMED * cliques @ cliques)
        if self.structure.cost > max(_WORTH_ORDERING, 2 * least) and least < to_beat:
            sparse = sparse_structure(
                sizes[~apart], sizes[apart | is_free], np.flatnonzero(apart[apart | is_free])
            )
            if sparse.cost < self.structure.cost:
                self.name = "sparse"
                self.structure = sparse
        apart &= self.name == "sparse"
        self._apart = apart
        self._extra = np.flatnonzero(apart | is_free)
        self.free_apart = apart[is_free]
        self._ways, self.forming = cheapest_ways(sp.diags_array(1.0 - apart) @ sizes, layout, weighted)
        self._careful_cost = congruence_cost(sp.diags_array(1.0 - apart) @ sizes, layout, _MOST_NUMBERS)
        self.front = max((width + len(border) for width, border, _ in self.structure.supernodes), default=0)
        self.flops = self.forming + self.structure.cost
        self._spare_flops = _SPARE_FLOPS + _SPARE_STEPS * self.flops
        self.bytes = 16 * self.structure.stored  # with a copy, in case the shift must grow

    def spend_at_most(self, flops: float) -> None:
        self._spare_flops = min(self._spare_flops, flops)

    def factor(self, metric: Metric, shift: Scalar) -> tuple[System, Scalar]:
        solver, shift = self.solver(weights_of(metric), shift)
        return Factored(self.constraints, metric, self, solver, Directions(self._most_directions)), shift

    def solver(self, weights: list[Weights], shift: Scalar) -> tuple[Solver, Scalar]:
        """The solve with M for these weights of each group, and the shift that its factor needed.

        The quick ways to M go through W = RRᵀ, in which a constraint that is nearly orthogonal to W's large
        eigenvectors cancels. Once that shows in the shift, M is formed from RᵀAᵢR, if that is affordable.
        """
        if self._careful_cost > self._spare_flops or np.all(self._ways == DENSE):
            return self._factored(self._formed(weights, self._parts), shift)
        if shift <= _SPOILT:
            solver, shift = self._factored(self._formed(weights, self._parts), shift, _SPOILT)
            if shift <= _SPOILT:
                return solver, shift
        least = np.finfo(float).eps + 0 * shift
        return self._factored(self._formed(weights, self._careful_parts), least)[0], shift

    def _factored(self, M: Values, shift: Scalar, most: float = 1e-2) -> tuple[Solver, Scalar]:
        """The solve with the least shift that M needs, and that shift. Beyond `most` the solve is NaN."""
        panels = self._panels
        rows = self._diagonal[: self.m]
        extra = self._diagonal[self.m :]
        values = np.empty_like(M)
        conic = np.arange(len(extra)) < len(extra) - self.constraints.free
        while True:
            values[:] = M
            values[rows] = np.where(M[rows] > 0, M[rows] * (1 + shift), 1)
            values[extra] = np.where(conic, -1, -max(_FREE_SHIFT, float(shift)))
            if panels.factor(values):
                break
            if not (shift <= most and np.isfinite(M[rows].sum())):
                values[:] = np.nan
                break
            shift = 16 * shift
        return functools.partial(self._solve, panels.solver(values)), shift

    def _solve(self, solve_nodes: Callable, r: Multipliers, on_free: Vector) -> tuple[Multipliers, Vector]:
        kept = self.constraints.kept
        nodes = self.structure.nodes
        rows = nodes[: self.m]
        free = nodes[len(nodes) - len(on_free) :]
        right = np.zeros(len(nodes))
        right[rows] = r[kept]
        right[free] = on_free
        both = solve_nodes(right).astype(r.dtype, copy=False)
        y = np.zeros_like(r)
        y[kept] = both[rows]
        return y, both[free] - on_free * self.free_apart

    def _formed(self, weights: list[Weights], parts: Parts) -> Values:
        M = np.zeros(self._panels.stored)
        for group, blocks, add in parts:
            add(M, weights[group].of_blocks(compact(blocks)))
        if len(self._extra):
            places, blocks, values = self._extra_columns
            scalars = [
                left[:, 0, 0] * right[:, 0, 0] * (1 if root is None else root[:, 0, 0])
                for left, right, root, _ in weights
            ]
            M[places] = values * np.concatenate(scalars)[blocks]
        return M

    @functools.cached_property
    def support(self) -> Support:
        return Support(self.constraints.A.to_scipy(), self.constraints.layout)

    @functools.cached_property
    def _panels(self) -> Panels:
        return Panels(self.structure.supernodes)

    @functools.cached_property
    def _diagonal(self) -> Indices:
        return self._panels.places(self.structure.nodes, self.structure.nodes)

    @functools.cached_property
    def _most_directions(self) -> int:
        layout = self.constraints.layout
        each = 8 * layout.work + 2 * STREAMED * self.structure.stored + CALL * 6 * len(self._panels.panels)
        each += 20 * STREAMED * layout.size + 100 * CALL
        affordable = self._spare_flops / each
        return int(np.clip(min(affordable, _MOST_NUMBERS / layout.size), _LEAST_DIRECTIONS, _MOST_DIRECTIONS))

    @functools.cached_property
    def _parts(self) -> Parts:
        return self._parts_in(self._ways)

    @functools.cached_property
    def _careful_parts(self) -> Parts:
        return self._parts_in(np.full_like(self._ways, DENSE))

    def _parts_in(self, ways: Indices) -> Parts:
        entries = self._entries.at(~self._apart[self._entries.block])
        entries = entries._replace(row=self.structure.nodes[entries.row])
        return list(parts_of(entries, ways, self.constraints.layout, self._panels))

    @functools.cached_property
    def _extra_columns(self) -> tuple[Indices, Indices, Values]:
        """For each entry of B: its place in the storage, the block of its variable, and its value in 𝒜."""
        block, row, _, _, value = self._entries.at(np.isin(self._entries.block, self._extra))
        nodes = self.structure.nodes
        column = np.searchsorted(self._extra, block)
        return self._panels.places(nodes[row], nodes[self.m + column]), block, 2 * value
