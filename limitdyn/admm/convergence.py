"""Convergence row by row and block by block, in the problem's own units.

r_max compares whole norms with 1 + ‖b‖ and 1 + ‖C‖. One huge entry, or data far below one, can then hide a
violated constraint. r_local cannot be misled in these ways, and a run has converged only if both are small.
"""

import numpy as np
from jaxtyping import Array

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.derivatives import held
from ..base.linalg import Scalar, Vector, inner, ratio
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
        self.sdp, self.units, self.entries = held(sdp), units, units.entries
        self.b = abs(self.sdp.b * units.rows / units.primal)
        self.c = self._by_variable(self.sdp.c * self.entries / units.dual)
        self.moduli = self.sdp.A.map_entries(lambda value, *_: abs(value), self.sdp.b, self.sdp.c)

    def __call__(self, *point: Array, with_gap: bool = True) -> Scalar:
        sdp, units, (X, y, S), xp = self.sdp, self.units, held(point), namespace(*point)
        rows, entries, scale = units.rows / units.primal, self.entries / units.dual, units.primal * units.dual
        own_X = self._by_variable(X / self.entries) / units.primal
        b_unit, c_unit = _active_size(self.b, abs(y / units.rows)), _active_size(self.c, own_X)
        primal, dual = inner(sdp.c, X), inner(sdp.b, y)
        objective = abs(primal) + abs(dual) + b_unit * c_unit * scale
        primal_error, primal_terms = abs(sdp.A(X) - sdp.b), self.moduli(abs(X))
        dual_error, dual_terms = abs(sdp.A.add_adjoint(S - sdp.c, y)), self.moduli.adjoint(abs(y))
        of_rows = primal_error * rows / (self.b + b_unit + primal_terms * rows / SLACK)
        of_variables = self._by_variable(dual_error * entries) / (
            self.c + c_unit + self._by_variable(dual_terms * entries) / SLACK
        )
        if not with_gap:
            return xp.concatenate([of_rows, of_variables]).max()
        # Across a duality gap the two objectives can agree, but only through errors that huge multipliers
        # make worth as much as the gap, or that hide in the rounding of huge terms. The square spares
        # problems that are only ill-conditioned.
        worth = (inner(abs(y), primal_error) + inner(abs(X), dual_error)) / objective
        rounding = epsilon(y.dtype) * (abs(S * entries).max() * b_unit + own_X.max() * c_unit) * scale
        of_gap = xp.minimum(xp.array([abs(primal - dual) / objective, worth**2, rounding / objective]), 1)
        return xp.concatenate([of_rows, of_variables, of_gap]).max()

    def of_cancellation(self, side: int, *point: Array) -> Scalar:
        """The largest error in one side's equations, where large terms excuse none of it."""
        sdp, units, (X, y, S) = self.sdp, self.units, held(point)
        if side == PRIMAL:
            conic = X * (np.arange(sdp.layout.size) < sdp.layout.size - sdp.layout.free)
            sizes = self.b + _active_size(self.b, abs(y / units.rows))
            rows = units.rows / units.primal
            return (abs(sdp.A(X) - sdp.b) * rows / (sizes + self.moduli(abs(conic)) * rows)).max()
        entries = self.entries / units.dual
        sizes = self.c + _active_size(self.c, self._by_variable(X / self.entries))
        errors = self._by_variable(sdp.A.add_adjoint(S - sdp.c, y) * entries)
        return (errors / (sizes + self._by_variable(S * entries))).max()

    def _by_variable(self, V: Vector) -> Array:
        return self.sdp.layout.reduce_rows(namespace(V).max, abs(V))


def shortfall(r_max: Scalar, r_local: Scalar) -> Scalar:
    """What must fall below a tolerance. The slack shrinks at loose ones, or nothing would be checked."""
    xp = namespace(r_max, r_local)
    error = xp.maximum(r_max, xp.maximum(r_local / SLACK, xp.minimum(r_local, 1) * r_local))
    return xp.where(xp.isnan(error), np.inf, error)


def _active_size(sizes: Array, activity: Array) -> Scalar:
    """The mean size of the data where their partner is active, to which a loose bound adds nothing.

    It is at least the smallest size that is more than rounding dust, and one if there is none.
    """
    xp, dust = namespace(sizes), DUST * epsilon(sizes.dtype) * sizes.max(initial=0)
    smallest = sizes.min(where=sizes > dust, initial=np.inf)
    return xp.where(
        smallest == np.inf, 1, xp.maximum(ratio(inner(sizes, activity), activity.sum()), smallest)
    )
