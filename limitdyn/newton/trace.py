"""The central path step by step on the host, for those who read its shape and not only its end."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..admm.history import Measures
from ..base.arrays import on_device
from ..base.compiling import brief, once
from ..base.linalg import Count
from ..base.status import CODES, NAMES
from ..problem.equilibration import Equilibration
from ..problem.sdp import SDP
from .budget import Budget, newton_threads
from .embedding import Embedding, complementarity
from .path import CentralPath, PathState
from .system import Constraints

Flat = Float[np.ndarray, " size"]


class OutOfTime(Exception):
    """The path was told to stop before its end."""


class Station(NamedTuple):
    """A point of the path, as a point of the SDP."""

    X: Flat
    y: Float[np.ndarray, " m"]
    S: Flat
    mu: float
    error: float  # r_max
    status: str  # of the path so far


def follow_path(sdp: SDP, budget: Budget, stop: Callable[[], bool]) -> Iterator[Station]:
    """From cold until rounding ends it. It raises once `stop()` holds. `sdp` should be equilibrated."""
    state = _start(sdp, budget)
    while int(state.best.code) == CODES["running"]:
        if stop():
            raise OutOfTime
        steps, by_qr = int(state.steps), not budget.by_cholesky or bool(state.needs_qr)
        with newton_threads(sdp):
            state, mu = jax.block_until_ready(
                _step(sdp, budget, state, on_device(steps + 1, np.int32), by_qr)
            )
        if int(state.steps) > steps:
            X, y, S, tau = jax.device_get(state.attempt.point[:4])
            error = float(Measures(*np.asarray(state.log.table)[steps]).r_max)
            yield Station(X / tau, y / tau, S / tau, float(mu) / tau**2, error, NAMES[int(state.best.code)])


def _path(sdp: SDP, budget: Budget) -> CentralPath:
    problem = Embedding(Constraints(sdp.A, sdp.gram.weights != 0, budget.plan), sdp.b, sdp.c, sdp.layout)
    return CentralPath(sdp, Equilibration.identity(sdp), problem, jnp.zeros((), sdp.dtype), budget.by_qr)


@once
def _start(sdp: SDP, budget: Budget) -> PathState:
    return _path(sdp, budget).start(jnp.ones((), sdp.dtype))


@brief
def _step(
    sdp: SDP, budget: Budget, state: PathState, until: Count, by_qr: bool
) -> tuple[PathState, jax.Array]:
    state = _path(sdp, budget).follow(state, until, by_qr)
    return state, complementarity(sdp.layout, state.attempt.point)
