"""The price of a Newton step in flops, by which presolve chooses between statements of one problem."""

import math

from ..presolve.cliques import Load, Price
from ..problem.sdp import SDP
from .forms.panels import supernode_cost
from .forms.pieces import LIGHT, way_costs
from .memory import TooLarge
from .plan import block_flops, plan_path
from .system import STREAMED, Constraints


def _of_problem(sdp: SDP) -> float:
    """The price for a problem on the host, which needs no factor of 𝒜𝒜*. It is infinite if no form fits."""
    try:
        return plan_path(Constraints.of(sdp)).flops
    except TooLarge:
        return math.inf


def _of_clique(load: Load) -> float:
    """One block's share of the price in the sparse form: its own work, its part of M, and its supernode."""
    n, rows, entries, inner, outer = load
    links = inner + outer
    k = rows + links
    heavy = rows if entries > LIGHT * rows else 0
    paired = links if heavy else links + entries
    lines = links + min(entries, rows * n)
    forming = min(way_costs(n, k, links + entries, lines, heavy, paired, False)) + STREAMED * k**2
    return block_flops(n, links + entries) + forming + supernode_cost(rows + inner, outer)


NEWTON_PRICE = Price(_of_problem, _of_clique)
