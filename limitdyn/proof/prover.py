"""The judge of candidates: a bound counts only if a strictly feasible point is proved to lie next to one."""

import functools
import math
import operator

import numpy as np
import scipy.sparse as sp

from ..base.backend import to_numpy
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.step import DUAL, PRIMAL
from ..problem.gram import Gram
from ..problem.sdp import SDP, host_problem
from .definite import is_interior
from .equations import Equations
from .rounding import Ball, Values, inner_bound, residual, scaled_exactly
from .tally import SIGNS, Effort, Tally


class Prover:
    """A prover of bounds for `given`, a problem on the host in float64. It adds those of `sides` to a tally.

    A candidate is a flat X for the side `PRIMAL` and a y for `DUAL`, in the `units` of the scaled `sdp`.
    """

    def __init__(self, given: SDP, tally: Tally, effort: Effort, sides: tuple[int, ...] = (PRIMAL, DUAL)):
        self.given = given
        self.tally = tally
        self.effort = effort
        self.sides = sides
        self.units = to_numpy(equilibrate(given))
        scaled = _in_units(given, self.units)
        if scaled is None:
            self.units = Equilibration.identity(given)
        self.sdp = scaled or given
        self.interior: dict[int, Values] = {}  # the last candidate that was proved on each side
        self.followed = False  # whether the path was tried, and not left out for its price
        self.suspects: list[int] = []  # the sides that the last point of a path seemed to rule out
        self._power = int(_exponents(self.units.primal) + _exponents(self.units.dual))
        self._A = self.sdp.A.to_scipy()
        self._columns = self._A.T.tocoo()
        self._costs = np.asarray(self.sdp.c), np.asarray(self.sdp.b)

    @functools.cached_property
    def equations(self) -> tuple[Equations, Equations]:
        """𝒜X = b, and the equations that free variables put on y."""
        first = self.sdp.layout.size - self.sdp.layout.free
        c, b = self._costs
        free = sp.csr_array(self._A[:, first:].T)
        return Equations(self._A, b, self.effort.check), Equations(free, c[first:], self.effort.check)

    @functools.cached_property
    def gram(self) -> Gram:
        """An approximate solve with 𝒜𝒜*."""
        rows = self.equations[PRIMAL]
        return rows.gram.scale_rows(np.ldexp(1.0, -rows.exponents))

    @property
    def open_sides(self) -> list[int]:
        """The sides on which a candidate could be proved."""
        return [side for side in self.sides if self.equations[side].is_provable]

    def value(self, side: int, candidate: Values) -> float:
        """A candidate's approximate objective, in the units of the given problem."""
        return self.unscaled(self._costs[side] @ candidate)

    def unscaled(self, value: float) -> float:
        return float(np.ldexp(value, self._power))

    def proves(self, side: int, candidate: Values) -> bool:
        """Whether a strictly feasible point is proved to lie next to this candidate. Its bound is added."""
        ball = self.equations[side].enclosed(candidate) if np.isfinite(candidate).all() else None
        if ball is None or not is_interior(self.sdp.layout, ball if side == PRIMAL else self._slack(ball)):
            return False
        self.add(side, inner_bound(self._costs[side], ball, SIGNS[side]))
        self.interior[side] = ball.middle
        return True

    def add(self, side: int, bound: float) -> None:
        """Take a proved bound of the scaled problem."""
        if side in self.sides:
            self.tally.add(side, bound and math.nextafter(self.unscaled(bound), SIGNS[side] * math.inf))

    def _slack(self, y: Ball) -> Ball:
        """A ball that holds C − 𝒜*y for every y in this one."""
        S = residual(self._costs[PRIMAL], self._columns, y.middle)
        return Ball(S.middle, S.radius + 2 * (abs(self._columns) @ y.radius)) if y.radius.any() else S


def _in_units(sdp: SDP, units: Equilibration) -> SDP | None:
    """The scaled problem, unless one of its numbers would be rounded."""
    A = sp.csr_array(sdp.A.to_scipy(), copy=True)
    rows = _exponents(units.rows)
    entries = np.asarray(sdp.layout.outer(operator.add, _exponents(units.diagonal)))
    values = scaled_exactly(A.data, np.repeat(rows, np.diff(A.indptr)) + entries[A.indices])
    b = scaled_exactly(np.asarray(sdp.b), rows - _exponents(units.primal))
    c = scaled_exactly(np.asarray(sdp.c), entries - _exponents(units.dual))
    if values is None or b is None or c is None:
        return None
    A.data = values
    return host_problem(c, A, b, sdp.layout, sdp)


def _exponents(powers: Values) -> np.ndarray:
    return np.frexp(powers)[1] - 1
