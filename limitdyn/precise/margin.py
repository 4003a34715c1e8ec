"""Slater's margin of one side, by a path in more digits.

With V for X or S, and a scalar τ that makes the side's equations homogeneous, the margin is

    max λ  subject to  V ⪰ λI,  τ ≥ λ,  tr V + τ = 1.

It is positive exactly if the side has an interior. That problem is well posed whatever the side is like. Its
multiplier is a matrix of trace one in the cone, which at λ = 0 is a certificate that there is no interior.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..presolve.step import DUAL, PRIMAL
from ..problem.blocks import Block, Layout
from .data import PreciseSDP
from .enclosure import proved_objective
from .numbers import EXACT_BITS, Balls, balls, precision, total, zeros
from .path import Iterate, follow

_START = 1e4  # times the size of the solution, which the normalisation fixes


class Bracket(NamedTuple):
    """An iterate that is feasible on both sides of the margin's problem, in the terms of the original."""

    lower: float
    upper: float
    point: Balls  # the side's X, or its y, before it is divided by τ
    tau: float
    certificate: Balls  # for X, a y with 𝒜*y near K* and bᵀy near zero or below; for S, an X near K
    iterate: Iterate


class MarginProblem:
    """The margin of one side of a problem with independent rows, as an SDP of its own."""

    def __init__(self, sdp: PreciseSDP, side: int):
        self.sdp = sdp
        self.side = side
        groups = sdp.layout.groups
        blocks = [Block("psd", g.n) for g in groups if g.n > 1 for _ in range(g.number)]
        scalars = sum(g.number for g in groups if g.n == 1 and not g.free)
        # τ is the first entry of a flat vector, and the one new free variable the last.
        self.layout = Layout((Block("nonneg", 1 + scalars), *blocks, Block("free", sdp.layout.free + 1)))
        with precision(EXACT_BITS):
            self.problem = self._of_x() if side == PRIMAL else self._of_s()

    def brackets(self, stop: Callable[[], bool]) -> Iterator[Bracket]:
        """Ever closer brackets of the margin, for as long as they are asked for."""
        for point in follow(self.problem, _START, stop):
            if max(point.remaining) == 0:
                with precision(point.bits):
                    bracket = self._bracket(point)
                yield bracket

    def proved(self, bracket: Bracket) -> tuple[float, float] | None:
        """A lower and an upper bound on the margin that hold with all rounding accounted for."""
        upper, lower = (proved_objective(self.problem, bracket.iterate, side) for side in (PRIMAL, DUAL))
        if upper is None or lower is None:
            return None
        return (-upper, -lower) if self.side == PRIMAL else (lower, upper)

    def _of_x(self) -> PreciseSDP:
        """The margin's problem for X. Its unknowns are τ − λ, X − λI and λ, and its cost is −λ."""
        sdp = self.sdp
        trace = np.r_[balls([1]), sdp.identity, [total(sdp.identity) + 1]]
        A = np.c_[-sdp.b, sdp.dense(), sdp.apply(sdp.identity) - sdp.b]
        cost = balls(-1.0 * (np.arange(self.layout.size) == self.layout.size - 1))
        return PreciseSDP.from_rows(
            self.layout, np.vstack([A, trace]), balls(np.r_[np.zeros(sdp.m), 1]), cost
        )

    def _of_s(self) -> PreciseSDP:
        """The margin's problem for S. Its multipliers are y, τ and λ, and the last is the objective."""
        sdp = self.sdp
        of_y = np.c_[zeros(sdp.m), sdp.dense(), -sdp.apply(sdp.identity)]
        of_tau = np.r_[balls([-1]), -sdp.c, [total(sdp.identity * sdp.c) + 1]]
        of_margin = np.r_[balls([1]), sdp.identity, zeros(1)]
        cost = balls(np.arange(self.layout.size) == self.layout.size - 1)
        b = balls(np.r_[np.zeros(sdp.m + 1), 1])
        return PreciseSDP.from_rows(self.layout, np.vstack([of_y, of_tau, of_margin]), b, cost)

    def _bracket(self, point: Iterate) -> Bracket:
        X = point.X
        y = point.y
        if self.side == PRIMAL:
            own = X[1:-1] + self.sdp.identity * X[-1]
            return Bracket(float(X[-1]), -float(y[-1]), own, float(X[0] + X[-1]), -y[:-1], point)
        certificate = X[1:-1] - self.sdp.identity * X[-1]
        return Bracket(float(y[-1]), float(X[-1]), y[:-2], float(y[-2]), certificate, point)
