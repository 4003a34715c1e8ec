"""The order of the drift in a stall without a strictly complementary pair, and the rate that it implies.

With steps of c·tᵖ towards the solution, t falls as k^(−1/(p − 1)), and so the step as k^(−p/(p − 1)).
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from ..admm.solution import Solution
from ..forward.power_law import CURVATURE, NoLaw, power_law
from ..forward.slow_manifold import Flat, SlowManifold, Unsettled, balancing_sigma
from ..problem.sdp import SDP
from ..problem.spectra import eigenvalues, onto_cone
from .report import Cause, DriftLaw

MOST_FLOPS = 2e8  # of one Newton step; the search takes about a thousand
_CLEAR = 10.0  # times the error in the solution: the least eigenvalue, and the least distance, that count


def with_drift(cause: Cause, sdp: SDP, stalled: Solution, sigma: float, stop: Callable[[], bool]) -> Cause:
    """The cause with the measured order, or as it was. σ is that of the data as given."""
    X, S = (np.asarray(sdp.layout.unwrap(M)) for M in (stalled.X, stalled.S))
    try:
        with np.errstate(all="ignore"):
            law = _law(sdp, X, S, sigma, stop)
    except (NoLaw, Unsettled):
        return cause
    sentence = (
        "At a distance t from the solution that ADMM heads for, its step tends to "
        f"{law['coefficient']:.2g}·t^{law['order']}. At t = {law['distance']:.2g} that gives "
        f"{law['predicted_step']:.1e}, and the real step is {law['step']:.1e}."
    )
    rate = -law["order"] / (law["order"] - 1)
    return cause | {"evidence": [*cause["evidence"], sentence], "predicted_rate": rate, "drift": law}


def _law(sdp: SDP, X: Flat, S: Flat, sigma: float, stop: Callable[[], bool]) -> DriftLaw:
    balanced = balancing_sigma(X, S, sigma)
    around = SlowManifold.near(sdp, X, S, balanced, stop)
    Z, error = around.destination(around.Z)
    moduli = np.abs(eigenvalues(sdp.layout, Z))
    H = around.Z - Z
    # The eigenvalues that vanish in the limit are of second order in the distance.
    gap = moduli[moduli > _CLEAR * error].min(initial=moduli.max())
    t = float(norm(H))
    X_limit = onto_cone(sdp.layout, Z)
    S_limit = (X_limit - Z) / balanced
    manifold = SlowManifold.near(sdp, X_limit, S_limit, balanced, stop)
    law = power_law(manifold, H / t, gap, CURVATURE * t / gap, _CLEAR * error)
    if law.order < 2:
        raise NoLaw("the iterate is not on a slow manifold")
    predicted = float(norm(manifold.at_sigma(law.coefficient, law.error, sigma)[0])) * t**law.order
    distance = float(norm(X - X_limit - sigma * (S - S_limit)))
    return DriftLaw(
        order=law.order,
        coefficient=predicted / distance**law.order,
        distance=distance,
        predicted_step=predicted,
        step=float(norm(SlowManifold.near(sdp, X, S, sigma).step(X - sigma * S))),
    )
