"""Faces that only delete rows and columns of X, and so keep the data sparse. A linear program finds them.

This is the diagonal case of Permenter and Parrilo's partial facial reduction.
"""

import numpy as np
import scipy.sparse as sp

from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from .slater import Side, certificate_miss

_SECONDS = 60
_EXACT = 1e-13


def diagonal_certificate(sdp: SDP) -> Side | None:
    """y with bᵀy = 0 and 𝒜*y diagonal, non-negative and of the largest rank. `sdp` is on the host."""
    from scipy.optimize import linprog  # slow to import, and seldom needed

    layout, places = sdp.layout, np.arange(sdp.layout.size)
    mirrored, adjoint = layout.mirror(places), sp.csr_array(sdp.A.to_scipy().T)
    on_diagonal = (places == mirrored) & (places < layout.size - layout.free)
    count, zero = on_diagonal.sum(), sp.vstack([adjoint[(places <= mirrored) & ~on_diagonal], sdp.b[None]])
    found = linprog(
        np.r_[np.zeros(sdp.m), -np.ones(count)],
        A_ub=sp.hstack([-adjoint[on_diagonal], sp.eye_array(count)]),
        b_ub=np.zeros(count),
        A_eq=sp.hstack([zero, sp.csr_array((zero.shape[0], count))]),
        b_eq=np.zeros(zero.shape[0]),
        bounds=np.repeat([[-np.inf, np.inf], [0, 1]], [sdp.m, count], axis=0),
        options={"time_limit": _SECONDS},
    )
    if not found.success or found.fun > -0.5 or certificate_miss(PRIMAL, sdp, found.x[: sdp.m]) > _EXACT:
        return None
    return Side(0.0, found.x[: sdp.m], round(-found.fun), 1)
