"""Whether strong duality fails: by a gap between two finite values, or by weak infeasibility.

A scalar τ makes each side a subspace: (τ, X) is orthogonal to all (−bᵢ, Aᵢ), and (τ, S) is spanned by (1, C)
and all (0, Aᵢ). Each is reduced on its own. On its face a side has an interior, so a path finds its value.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..presolve.step import PRIMAL
from ..problem.dust import DUST
from ..problem.sdp import SDP
from .rounds import Reducer, TooDear
from .span import EPS, Blocks, Entries, Span

MOST_ENTRIES = 1000  # on and above the diagonals; the bases are dense
_LEAST_GAP_RATIO = 100  # times its error, for a gap to count
_MOST_CLOSING_ERROR = 1e-6  # the largest error at which equal values rule a gap out


class Duality(NamedTuple):
    """What is known of strong duality: that it holds, how it fails, or why that is in doubt.

    At most one of `weak`, `values` and `doubt` is set. With none, the sides share a finite value.
    """

    weak: tuple[int, ...] = ()  # the sides that are weakly infeasible
    values: tuple[float, float] | None = None  # min ⟨C, X⟩ and max bᵀy, where they differ
    doubt: str | None = None
    feasible: tuple[bool | None, bool | None] = (None, None)
    rounds: tuple[int, int] = (0, 0)
    miss: float = 0.0  # the relative change of the data that makes a certificate exact
    error: float = 0.0  # of the values
    by_signs: bool = False  # whether the sieve found the weak side
    proved: bool = False  # whether `weak` or `values` holds for the very numbers, and not just within `miss`

    @property
    def fails(self) -> bool:
        return bool(self.weak or self.values)

    @property
    def holds(self) -> bool:
        return not (self.fails or self.doubt)


def duality_of(sdp: SDP, scale: float, stop: Callable[[], bool]) -> Duality:
    """What facial reduction shows of an equilibrated problem, whose objective `scale` restores."""
    layout = sdp.layout
    if (layout.size + layout.order) // 2 > MOST_ENTRIES:
        return Duality(doubt=f"the two sides are reduced apart only up to {MOST_ENTRIES} variables")
    spans = _spans(sdp)
    try:
        return _decided(sdp, spans, scale, Reducer(sdp, stop))
    except TooDear as reason:
        return Duality(doubt=str(reason))


def _spans(sdp: SDP) -> tuple[Span, Span]:
    """The subspaces of (τ, X) and of (τ, S)."""
    layout = sdp.layout
    blocks = Blocks(np.r_[-1, layout.heads[: layout.order - layout.free]])
    A = sdp.A.to_scipy().toarray()
    b = np.asarray(sdp.b)
    c = np.asarray(sdp.c)
    return Span.of(blocks, np.c_[-b, A], False), Span.of(
        blocks, np.vstack([np.r_[1, c], np.c_[0 * b, A]]), True
    )


def _decided(sdp: SDP, spans: tuple[Span, Span], scale: float, reducer: Reducer) -> Duality:
    """The finding from reducing both subspaces, and if need be comparing the values on their faces."""
    first, second = flags = [reducer.flag(span) for span in spans]
    # A side's rays of infeasibility are the points of the complement with τ > 0.
    rays = {
        side: reducer.flag(spans[side]._replace(is_image=side == PRIMAL))
        for side, own in enumerate(flags)
        if own and not own.feasible and own.rounds > 1
    }
    found = Duality(
        weak=tuple(side for side, ray in rays.items() if ray and not ray.feasible),
        feasible=(first.feasible if first else None, second.feasible if second else None),
        rounds=(first.rounds if first else 0, second.rounds if second else 0),
        miss=max((own.miss for own in (*flags, *rays.values()) if own), default=0.0),
    )
    if found.weak:
        return found
    if False in found.feasible:
        return found._replace(doubt="the problem is infeasible or unbounded")
    if not (first and second):
        return found._replace(doubt="the certificates of facial reduction could not be made exact")
    if not (first.rounds and second.rounds):
        return found  # an interior on either side closes the gap
    upper, upper_error = reducer.value(first, _cost_of_x(sdp, first.span))
    lower, lower_error = reducer.value(second, _cost_of_s(sdp, second.span))
    gap = upper + lower
    error = upper_error + lower_error
    if gap > _LEAST_GAP_RATIO * error:
        return found._replace(values=(scale * upper, -scale * lower), error=scale * error)
    closed = abs(gap) <= 2 * error < _MOST_CLOSING_ERROR
    return found if closed else found._replace(doubt="the values on the two faces are too inexact to compare")


def _cost_of_x(sdp: SDP, span: Span) -> Entries:
    """⟨C, X⟩ as a function of τ and the conic blocks. The equations fix the share of the free variables."""
    rows = np.c_[-np.asarray(sdp.b), sdp.A.to_scipy().toarray()]
    conic = len(span.blocks.p)
    cost = np.r_[0, sdp.c]
    cost -= np.linalg.lstsq(rows[:, conic:].T, cost[conic:], rcond=DUST * EPS)[0] @ rows
    return cost[:conic] @ span.blocks.congruence(span.P)


def _cost_of_s(sdp: SDP, span: Span) -> Entries:
    """−bᵀy as a function of τ and S."""
    return span.mix @ np.r_[0, sdp.b] @ span.rows
