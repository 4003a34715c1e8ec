"""The system in the null space of 𝒜, for constraints that mostly say that entries are equal.

With X = X₀ + 𝒩u it is a system of the usual kind again: 𝒩ᵀ takes the place of 𝒜, the metric is inverted, and
the multipliers of the rows that elimination left are its free variables. Its order is about N − m.
"""

import functools
import operator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from ...base.backend import pytree
from ...base.linalg import Scalar, Vector
from ...problem.blocks import Block, Layout
from ...problem.elimination import null_space
from ...problem.operator import HostOperator, Multipliers
from ..metric import Metric
from ..system import Constraints, Form, LinearSolution, System
from .cholesky import CholeskyForm


class NullSpaceForm(Form):
    def __init__(self, constraints: Constraints, weighted: bool):
        self.constraints = constraints
        layout = constraints.layout
        kept = np.flatnonzero(constraints.kept)
        places = np.arange(layout.size)
        mirrored = layout.mirror(places)
        upper = places[places <= mirrored]
        # From the entries on and above the diagonals to a flat vector.
        self.spread = sp.csr_array(
            (np.ones(layout.size), (places, np.searchsorted(upper, np.minimum(places, mirrored))))
        )
        self._A = constraints.A.to_scipy()[kept] @ self.spread
        self._eliminated = found = null_space(self._A)
        self.rows = kept[found.rows]
        self.left = kept[found.left]
        self.pivots = self.spread[:, found.columns]
        self.basis = self.spread @ found.basis
        A = sp.hstack([self.basis.T, found.equations.T], "csr").astype(self._A.dtype)
        extended = Layout((*layout.blocks, *[Block("free", len(self.left))] * bool(len(self.left))))
        self.mirror = CholeskyForm(
            Constraints(HostOperator(A), np.ones(A.shape[0], bool), extended, len(self.left)), weighted
        )
        self.name = f"{self.mirror.name} null space"
        self.flops = self.mirror.flops
        self.bytes = self.mirror.bytes
        self.front = self.mirror.front

    @functools.cached_property
    def lu(self) -> SuperLU:
        return splu(sp.csc_matrix(self._A[self._eliminated.rows][:, self._eliminated.columns], dtype=float))

    def spend_at_most(self, flops: float) -> None:
        self.mirror.spend_at_most(flops)

    def factor(self, metric: Metric, shift: Scalar) -> tuple[System, Scalar]:
        layout = metric.layout
        R = [_inverse(R).mT for R in metric.R]
        if self.constraints.free:
            R[-1] = 0 * R[-1]
        inverse = Metric(tuple(R), layout, None if metric.root is None else 1 / metric.root)
        if count := len(self.left):
            weights = self._free_weights(inverse)[:, None, None]
            R = [*R[:-1], np.concatenate([R[-1], weights])] if layout.free else [*R, weights]
        root = None if inverse.root is None else np.r_[inverse.root, np.ones(count)]
        system, shift = self.mirror.factor(Metric(tuple(R), self.mirror.constraints.layout, root), shift)
        return _Mirrored(self.constraints, metric, self, inverse, system), shift

    def _free_weights(self, inverse: Metric) -> Vector:
        """R for the rows that are left, so that each adds as much to the diagonal as the cones do."""
        layout = inverse.layout
        equations = self._eliminated.equations
        W = layout.outer(operator.mul, layout.join((R * R).sum(axis=-1) for R in inverse.R))
        if inverse.root is not None:
            stacks = layout.split(inverse.root**2)
            W = W * layout.join(0 * w + w.mean(axis=(1, 2), keepdims=True) for w in stacks)
        diagonal = self.basis.power(2).T @ W
        diagonal = np.where(diagonal > 0, diagonal, np.median(diagonal[diagonal > 0]))
        return (equations.power(2) @ (1 / diagonal) + np.finfo(float).tiny) ** -0.25


@pytree
class _Mirrored(System):
    form: NullSpaceForm
    inverse: Metric
    system: System

    def solve(self, h: Vector, r: Multipliers, enough: Scalar | None) -> LinearSolution:
        form = self.form
        A = self.form.constraints.A
        size = len(h)
        free = slice(size - form.constraints.free, size)
        left = slice(size, None)
        own = self.metric.R[-1].ravel()[: size - free.start] ** 2
        weights = self.system.metric.R[-1].ravel() ** 2
        weights = weights[len(weights) - len(form.left) :]
        X = form.pivots @ form.lu.solve(r[form.rows])
        V = np.zeros(size)
        V[free] = -h[free] / own  # 𝒜*y
        start = np.r_[self.inverse.to_scaled(X) - h, -weights * (r - A(X))[form.left]]
        start[free] = 0
        found = self.system.solve(start, -(V @ form.basis), enough)
        x = found.x[:size] + h
        y = np.zeros_like(r)
        x[free] = (X + form.basis @ found.y)[free] / own if len(own) else 0
        V += self.inverse.from_scaled(found.x[:size])
        y[form.left] = -weights * found.x[left]
        y[form.rows] = form.lu.solve((V - A.adjoint(y)) @ form.pivots, trans="T")
        return LinearSolution(x, y, found.error, V - A.adjoint(y))


def _inverse(R: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(R)
    except np.linalg.LinAlgError:
        return np.nan * R
