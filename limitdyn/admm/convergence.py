"""Convergence row by row and block by block, in the problem's own units.

r_max compares whole norms with 1 + ‖b‖ and 1 + ‖C‖. One huge entry, or data far below one, can then hide a
violated constraint. r_local cannot be misled in these ways, and a run has converged only if both are small.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.derivatives import held
from ..base.linalg import Scalar, Vector, inners, largest, ratio
from ..presolve.equilibration import Equilibration
from ..presolve.step import PRIMAL
from ..problem.dust import DUST
from ..problem.sdp import SDP

# On well-scaled data r_local is within this factor of r_max, so it does not decide when such a run stops.
SLACK = 100.0


class LocalResidual:
    """r_local: the largest relative error of one constraint, of one row of 𝒜*y + S = C, or of the gap.

    Each is measured on the equilibrated problem, against its own entry of b or C plus a typical active one.
    A share of its own terms is added, so that an error of tol beside them passes whatever the units.
    """

    def __init__(self, sdp: SDP, units: Equilibration):
        # The units of b and of C cancel in every ratio, so only those of rows and variables are taken.
        self.sdp = held(sdp)
        self.rows = units.rows
        self.entries = units.entries
        self.b = _Sizes.of(abs(self.sdp.b * self.rows))
        self.c = _Sizes.of(self._by_variable(self.sdp.c * self.entries))
        self.moduli = self.sdp.A.map_entries(lambda value, *_: abs(value), self.sdp.b, self.sdp.c)

    def __call__(self, *point: Array, with_gap: bool = True) -> Scalar:
        sdp = self.sdp
        rows, entries = self.rows, self.entries
        X, y, S = held(point)
        xp = namespace(*point)
        own_X = self._by_variable(X / entries)
        primal_error = abs(sdp.A(X) - sdp.b)
        primal_terms = self.moduli(abs(X))
        dual_error = abs(sdp.A.add_adjoint(S - sdp.c, y))
        dual_terms = self.moduli.adjoint(abs(y))
        primal, dual, in_rows, in_variables, *active = inners(
            (sdp.c, X),
            (sdp.b, y),
            (abs(y), primal_error),
            (abs(X), dual_error),
            *self.b.pairs(abs(y / rows)),
            *self.c.pairs(own_X),
        )
        b_unit = self.b.typical(*active[:2])
        c_unit = self.c.typical(*active[2:])
        objective = abs(primal) + abs(dual) + b_unit * c_unit
        of_rows = primal_error * rows / (self.b.each + b_unit + primal_terms * rows / SLACK)
        of_variables = self._by_variable(dual_error * entries) / (
            self.c.each + c_unit + self._by_variable(dual_terms * entries) / SLACK
        )
        of_equations = xp.maximum(of_rows.max(initial=0), of_variables.max())
        if not with_gap:
            return of_equations
        # Across a duality gap the two objectives can agree, but only through errors that huge multipliers
        # make worth as much as the gap, or that hide in the rounding of huge terms. The square spares
        # problems that are only ill-conditioned.
        worth = (in_rows + in_variables) / objective
        rounding = epsilon(y.dtype) * (largest(S * entries) * b_unit + largest(X / entries) * c_unit)
        of_gap = xp.maximum(xp.maximum(abs(primal - dual), rounding) / objective, worth**2)
        return xp.maximum(of_equations, xp.minimum(of_gap, 1))

    def of_cancellation(self, side: int, *point: Array) -> Scalar:
        """The largest error in one side's equations, where large terms excuse none of it."""
        sdp = self.sdp
        rows, entries = self.rows, self.entries
        X, y, S = held(point)
        if side == PRIMAL:
            conic = X * (np.arange(sdp.layout.size) < sdp.layout.size - sdp.layout.free)
            sizes = self.b.each + self.b.typical(*inners(*self.b.pairs(abs(y / rows))))
            return (abs(sdp.A(X) - sdp.b) * rows / (sizes + self.moduli(abs(conic)) * rows)).max()
        sizes = self.c.each + self.c.typical(*inners(*self.c.pairs(self._by_variable(X / entries))))
        errors = self._by_variable(sdp.A.add_adjoint(S - sdp.c, y) * entries)
        return (errors / (sizes + self._by_variable(S * entries))).max()

    def _by_variable(self, V: Vector) -> Array:
        return self.sdp.layout.reduce_rows(namespace(V).max, abs(V))


def shortfall(r_max: Scalar, r_local: Scalar) -> Scalar:
    """The error that must fall below the tolerance, from r_max and r_local.

    The slack on r_local shrinks at loose tolerances, or nothing would be checked.
    """
    xp = namespace(r_max, r_local)
    error = xp.maximum(r_max, xp.maximum(r_local / SLACK, xp.minimum(r_local, 1) * r_local))
    return xp.where(xp.isnan(error), np.inf, error)


class _Sizes(NamedTuple):
    """The moduli of b, or the largest in each row of C."""

    each: Array
    smallest: Scalar  # that is more than rounding dust, or infinity

    @classmethod
    def of(cls, each: Array) -> "_Sizes":
        dust = DUST * epsilon(each.dtype) * each.max(initial=0)
        return cls(each, each.min(where=each > dust, initial=np.inf))

    def pairs(self, activity: Array) -> tuple[tuple[Array, Array], ...]:
        """The pairs whose inner products `typical` takes, given the moduli of the data's partner."""
        return (self.each, activity), (namespace(activity).ones_like(activity), activity)

    def typical(self, weighted: Scalar, activity: Scalar) -> Scalar:
        """The mean size where the partner is active, to which a loose bound adds nothing.

        It is at least the `smallest`, and one if there is none.
        """
        xp = namespace(self.smallest, weighted)
        return xp.where(self.smallest == np.inf, 1, xp.maximum(ratio(weighted, activity), self.smallest))
