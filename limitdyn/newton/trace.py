"""The central path step by step on the host, for those who read its shape and not only its end."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..admm.history import Measures
from ..base.errors import OutOfTime
from ..base.status import CODES, NAMES
from ..presolve.equilibration import Equilibration
from ..problem.sdp import SDP
from .embedding import Embedding, complementarity
from .path import CentralPath
from .plan import Plan

Flat = Float[np.ndarray, " size"]


class PathPoint(NamedTuple):
    """A point of the path, as a point of the SDP."""

    X: Flat
    y: Float[np.ndarray, " m"]
    S: Flat
    mu: float
    error: float  # r_max
    status: str  # of the path so far


def follow_path(sdp: SDP, plan: Plan, stop: Callable[[], bool]) -> Iterator[PathPoint]:
    """The points of the path of an equilibrated `sdp`, until rounding ends it. Raises once `stop()` holds."""
    path = CentralPath(sdp, Equilibration.identity(sdp), Embedding.of(sdp), 0 * sdp.c[0], plan)
    state = path.start(1 + path.tol)
    while state.best.code == CODES["running"]:
        if stop():
            raise OutOfTime
        steps = state.steps
        with plan.threads(), np.errstate(all="ignore"):
            state = path.follow(state, steps + 1, not plan.cholesky or bool(state.needs_qr))
        if state.steps > steps:
            X, y, S, tau = (point := state.attempt.point)[:4]
            mu = complementarity(sdp.layout, point) / tau**2
            error = Measures(*state.log.table[steps]).r_max
            yield PathPoint(X / tau, y / tau, S / tau, float(mu), float(error), NAMES[int(state.best.code)])
