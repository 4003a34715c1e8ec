"""Whether a side has a single optimal point, so that its distance from an iterate means something."""

import numpy as np
import scipy.sparse as sp

from ..newton.system import free_count
from .bases import Bases
from .slater import PRIMAL
from .survey import Survey

_INDEPENDENT = 1e-8  # the least singular value of unit rows
_MOST_ENTRIES = 2e7  # of the dense matrix whose rank decides


def is_unique(survey: Survey, side: int) -> bool:
    """Whether X (side 0) or S (side 1) has one optimal value. False also where that cannot be shown.

    Optimal X's differ only where S vanishes, and by a matrix that 𝒜 sends to zero. Optimal S's differ by
    an 𝒜*y that is zero outside the block where X vanishes.
    """
    path, sdp = survey.path, survey.sdp
    if sdp.m * sdp.layout.size > _MOST_ENTRIES:
        return False
    other = path.end.S if side == PRIMAL else path.end.X
    bases = Bases.of(sdp.layout, other, path.lasting(1 - side))
    places = np.arange(sdp.layout.size)
    if side == PRIMAL:
        chosen = bases.null_block
    else:
        chosen = ~bases.null_block | (places >= sdp.layout.size - free_count(sdp.layout))
    kept = np.asarray(sdp.gram.weights) != 0
    A = sp.diags_array(np.asarray(sdp.gram.weights)) @ bases.turn_rows(sdp.A.to_scipy())
    B = sp.csr_array(A)[kept][:, chosen & (places <= sdp.layout.mirror(places))].toarray()
    B = B if side == PRIMAL else B.T
    return B.shape[0] >= B.shape[1] and bool(np.all(np.linalg.svdvals(B) > _INDEPENDENT))
