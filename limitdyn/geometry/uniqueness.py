"""Whether a side has a single optimal point, so that its distance from an iterate means something.

Optimal X's differ only where S vanishes, and by a matrix that 𝒜 sends to zero. Optimal S's differ by an 𝒜*y
that is zero outside the block where X vanishes. Either is ruled out by a least singular value.
"""

import numpy as np
import scipy.sparse as sp

from ..newton.trace import PathPoint
from ..presolve.bases import Bases
from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from .survey import Survey

_MOST_ENTRIES = 2e7  # of the dense matrix whose rank decides


def is_unique(survey: Survey, side: int, least: float) -> bool:
    """Whether X (side 0) or S (side 1) has one optimal value, as a singular value above `least` shows."""
    path = survey.path
    sdp = survey.sdp
    if sdp.m * sdp.layout.size > _MOST_ENTRIES:
        return False
    rank = path.lasting(1 - side)
    last = _least_singular_value(sdp, path.end, side, rank)
    # One that is zero in the limit shows as the tilt of the path's eigenvectors, and falls with μ.
    return last > least and 2 * last > _least_singular_value(sdp, path.earlier, side, rank)


def _least_singular_value(sdp: SDP, point: PathPoint, side: int, rank: int) -> float:
    """The least singular value of the map whose null space holds the differences of a side's optima."""
    layout = sdp.layout
    weights = np.asarray(sdp.gram.weights)
    bases = Bases.of(layout, point.S if side == PRIMAL else point.X, rank)
    places = np.arange(layout.size)
    chosen = bases.null_block if side == PRIMAL else ~bases.null_block | (places >= layout.size - layout.free)
    A = sp.csr_array(sp.diags_array(weights) @ bases.turn_rows(sdp.A.to_scipy()))
    B = A[weights != 0][:, chosen & (places <= layout.mirror(places))].toarray()
    B = B if side == PRIMAL else B.T
    return float(np.min(np.linalg.svdvals(B), initial=1)) if B.shape[0] >= B.shape[1] else 0.0
