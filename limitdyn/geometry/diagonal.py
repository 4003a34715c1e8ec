"""Faces that only delete rows and columns of X, and so keep the data sparse. A linear program finds them.

This is the diagonal case of Permenter and Parrilo's partial facial reduction.
"""

import numpy as np
import scipy.sparse as sp

from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from .slater import Side, certificate_miss

_MOST_SECONDS = 60  # for the linear program
_MOST_MISS = 1e-13  # of a certificate that is used as it is, without polishing


def diagonal_certificate(sdp: SDP) -> Side | None:
    """A certificate y with bᵀy = 0 and 𝒜*y diagonal, non-negative and of the largest rank, or None.

    `sdp` is on the host.
    """
    from scipy.optimize import linprog  # slow to import, and seldom needed

    layout = sdp.layout
    places = np.arange(sdp.layout.size)
    mirrored = layout.mirror(places)
    adjoint = sp.csr_array(sdp.A.to_scipy().T)
    on_diagonal = (places == mirrored) & (places < layout.size - layout.free)
    count = on_diagonal.sum()
    zero = sp.vstack([adjoint[(places <= mirrored) & ~on_diagonal], sdp.b[None]])
    found = linprog(
        np.r_[np.zeros(sdp.m), -np.ones(count)],
        A_ub=sp.hstack([-adjoint[on_diagonal], sp.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sp.hstack([zero, sp.csr_array((zero.shape[0], count))]),
        b_eq=np.zeros(zero.shape[0]),
        bounds=np.repeat([[-np.inf, np.inf], [0, 1]], [sdp.m, count], axis=0),
        options={"time_limit": _MOST_SECONDS},
    )
    if not found.success or found.fun > -0.5 or certificate_miss(PRIMAL, sdp, found.x[: sdp.m]) > _MOST_MISS:
        return None
    return Side(0.0, found.x[: sdp.m], round(-found.fun), 1)
