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
from ...base.linalg import Scalar, Vector
from ...problem.operator import Multipliers
from ..metric import Metric
from ..system import STREAMED, Constraints, Form, RangeSystem, System
from .assembly import Part, parts_of
from .ordering import dense_structure, sparse_structure
from .panels import Indices, Panels, Values
from .pieces import Entries, block_orders, cheapest_ways
from .support import Support

_FREE_SHIFT = np.finfo(float).eps ** 0.8  # free variables may depend on each other
_DENSE_COLUMN, _MOST_APART = 500, 200  # rows of such a variable, and how many of them are left out
_WORTH_ORDERING = 2e8  # flops of the dense factor


@pytree
class Factored(RangeSystem):
    form: "CholeskyForm"
    solve_nodes: Callable

    def estimate(self, r: Multipliers, on_free: Vector) -> tuple[Vector, Multipliers, Vector]:
        kept, nodes, y = self.constraints.kept, self.form.structure.nodes, np.zeros_like(r)
        right, free = np.zeros(len(nodes)), nodes[len(nodes) - len(on_free) :]
        right[nodes[: self.form.m]], right[free] = r[kept], on_free
        both = self.solve_nodes(right).astype(r.dtype, copy=False)
        y[kept] = both[nodes[: self.form.m]]
        return self.adjoint(y), y, both[free] - on_free * self.form.free_apart

    def apply(self, x: Vector) -> Multipliers:
        return self.constraints.kept * self.constraints.A(self.form.support.from_scaled(self.metric, x))

    def adjoint(self, y: Multipliers) -> Vector:
        return self.form.support.to_scaled(self.metric, self.constraints.A.adjoint(y))


class CholeskyForm(Form):
    def __init__(self, constraints: Constraints, weighted: bool, to_beat: float = np.inf):
        self.constraints, layout = constraints, constraints.layout
        self.m = m = int(constraints.kept.sum())
        self._entries = Entries.of(constraints.A.to_scipy()[constraints.kept], layout)
        sizes = self._entries.sizes(layout, m)
        blocks, orders = np.arange(sizes.shape[0]), block_orders(layout)
        is_free, counts = blocks >= len(blocks) - constraints.free, np.diff(sizes.indptr)
        apart = (orders == 1) & (counts > max(_DENSE_COLUMN, 10 * m**0.5))
        apart &= apart.sum() <= _MOST_APART
        self.name, self.structure = "dense", dense_structure(m, constraints.free)
        # No order costs less than the largest clique, or than adding all of them into place.
        cliques = counts[~apart].astype(float)
        least = max(cliques.max(initial=0) ** 3 / 3, STREAMED * cliques @ cliques)
        if self.structure.cost > max(_WORTH_ORDERING, 2 * least) and least < to_beat:
            sparse = sparse_structure(
                sizes[~apart], sizes[apart | is_free], np.flatnonzero(apart[apart | is_free])
            )
            if sparse.cost < self.structure.cost:
                self.name, self.structure = "sparse", sparse
        apart &= self.name == "sparse"
        self._apart, self._extra, self.free_apart = apart, np.flatnonzero(apart | is_free), apart[is_free]
        self._ways, forming = cheapest_ways(sp.diags_array(1.0 - apart) @ sizes, layout, weighted)
        self.front = max((width + len(border) for width, border, _ in self.structure.supernodes), default=0)
        self.flops = forming + self.structure.cost
        self.bytes = 16 * self.structure.stored  # with a copy, in case the shift must grow

    def factor(self, metric: Metric, shift: Scalar) -> tuple[System, Scalar]:
        panels, M = self._panels, self._formed(metric)
        rows, extra, values = self._diagonal[: self.m], self._diagonal[self.m :], np.empty_like(M)
        conic = np.arange(len(extra)) < len(extra) - self.constraints.free
        while True:
            values[:] = M
            values[rows] = np.where(M[rows] > 0, M[rows] * (1 + shift), 1)
            values[extra] = np.where(conic, -1, -max(_FREE_SHIFT, float(shift)))
            if panels.factor(values):
                break
            if not (shift < 1e-2 and np.isfinite(M[rows].sum())):
                values[:] = np.nan
                break
            shift = 16 * shift
        return Factored(self.constraints, metric, self, panels.solver(values)), shift

    def _formed(self, metric: Metric) -> Values:
        M, roots = np.zeros(self._panels.stored), metric.roots
        for group, blocks, add in self._parts:
            root = roots[group]
            add(M, metric.R[group][blocks].astype(float, copy=False), None if root is None else root[blocks])
        if len(self._extra):
            places, blocks, values = self._extra_columns
            scalars = [
                R[:, 0, 0] ** 2 * (1 if w is None else w[:, 0, 0])
                for R, w in zip(metric.R, roots, strict=True)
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
    def _parts(self) -> list[tuple[int, Indices, Part]]:
        entries = self._entries.at(~self._apart[self._entries.block])
        entries = entries._replace(row=self.structure.nodes[entries.row])
        return list(parts_of(entries, self._ways, self.constraints.layout, self._panels))

    @functools.cached_property
    def _extra_columns(self) -> tuple[Indices, Indices, Values]:
        block, row, _, _, value = self._entries.at(np.isin(self._entries.block, self._extra))
        nodes = self.structure.nodes
        return (
            self._panels.places(nodes[row], nodes[self.m + np.searchsorted(self._extra, block)]),
            block,
            2 * value,
        )
