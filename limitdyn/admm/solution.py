"""What a run returns."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int

from ..base.arrays import is_traced
from ..base.backend import namespace
from ..base.linalg import Count, Scalar, inner
from ..base.status import CODES, Status
from ..base.text import shown, summary
from ..presolve.step import Rays
from ..problem.blocks import Matrix
from ..problem.sdp import SDP, as_stated
from .convergence import shortfall
from .history import History
from .loop import LoopState, Settings
from .state import Snapshot

Number = Float[Any, "*batch"]


class Certificate(eqx.Module):
    """The proof behind an infeasible status. Whichever ray does not apply is zero.

    `y` has bᵀy = 1 and −𝒜*y ∈ K*, so no X is feasible. `X` ∈ K has ⟨C, X⟩ = −1 and 𝒜X = 0, so no y is.
    """

    y: Float[Any, "*batch m"]
    X: Matrix


class Solution(eqx.Module):
    """The last iterate, on the original data, with its residuals and the history of the run.

    Z = X − σS with the reported `sigma`. `objective` and `status` follow the problem's convention. Any run
    but plain ADMM returns its best point if it ends unfinished. `iterations` includes the `newton_steps`.
    `r_local` is the largest error of a single row, in the problem's own units; `converged` means that
    r_max < tol and r_local < min(100·tol, √tol).
    """

    X: Matrix
    y: Float[Any, "*batch m"]
    S: Matrix
    Z: Matrix
    status: Status
    iterations: Int[Any, "*batch"]
    objective: Number
    sigma: Number
    r_p: Number
    r_d: Number
    r_g: Number
    r_max: Number
    history: History
    certificate: Certificate
    r_local: Number = math.nan
    newton_steps: Int[Any, "*batch"] = 0

    def __repr__(self) -> str:
        return summary(
            "Solution",
            np.shape(self.iterations),
            self.status.counted,
            f"{shown(self.iterations)} iterations",
            f"objective {shown(self.objective, '.9g')}",
            *(f"{name} {shown(getattr(self, name), '.1e')}" for name in ("r_max", "r_p", "r_d", "r_g")),
            f"σ {shown(self.sigma)}",
        )

    def __getitem__(self, index: Any) -> "Solution":
        """Part of a batch."""
        batch = np.shape(self.iterations)
        index = index if isinstance(index, tuple) else (index,)
        if not batch:
            raise TypeError("this Solution is no batch, so it cannot be indexed")
        if not is_traced(index):
            np.broadcast_to(0, batch)[index]  # JAX would take an index that is out of range for the last
        part = jax.tree.map(lambda leaf: leaf[*index, *[slice(None)] * (leaf.ndim - len(batch))], self)
        return part if is_traced(part) else dataclasses.replace(part, history=part.history.trimmed())

    def plot(self, *names: str, ax: Any = None, labels: Any = None) -> Any:
        """Draw series of the history against the iteration, as `History.plot` does."""
        return self.history.plot(*names, ax=ax, labels=labels)


class Outcome(NamedTuple):
    """A point on the original data with what is known of it, in the standard convention."""

    point: Snapshot
    r_local: Scalar
    code: Count
    rays: Rays

    @property
    def error(self) -> Scalar:
        return shortfall(self.point.measures.r_max, self.r_local)


def outcome_of(sdp: SDP, settings: Settings, state: LoopState) -> Outcome:
    """The outcome of ADMM on `sdp` so far, with any equilibration undone."""
    iteration = settings.iteration(sdp)
    X, y, S, measures = iteration.result(state.iterate)
    rays = state.rays
    X, S = sdp.layout.symmetrise(X), sdp.layout.symmetrise(S)
    r_local = iteration.monitor.local_residual(X, y, S)
    if settings.equilibration is not None:
        X, y, S = settings.equilibration.restore(X, y, S)
        rays = settings.equilibration.restore_ray(rays)
    return Outcome(Snapshot(X, y, S, measures), r_local, state.iterate.code, rays)


def solution_of(
    sdp: SDP, outcome: Outcome, iterations: Count, history: History, newton_steps: Count
) -> Solution:
    """The `Solution` for an outcome, with the objective and the status in the problem's convention."""
    xp = namespace(outcome.code)
    X, y, S, measures = outcome.point
    rays = outcome.rays
    code = xp.where(outcome.code == CODES["running"], CODES["max_iters"], outcome.code)
    if sdp.convention == "sdpa":
        primal, dual = CODES["primal_infeasible"], CODES["dual_infeasible"]
        code = xp.where(code == primal, dual, xp.where(code == dual, primal, code))
    return Solution(
        X=sdp.wrap(X),
        y=y,
        S=sdp.wrap(S),
        Z=sdp.wrap(X - measures.sigma * S),
        status=Status(code),
        iterations=iterations,
        objective=as_stated(sdp, inner(sdp.c, X)),
        sigma=measures.sigma,
        r_p=measures.r_p,
        r_d=measures.r_d,
        r_g=measures.r_g,
        r_max=measures.r_max,
        history=history,
        certificate=Certificate(rays.y, sdp.wrap(rays.X)),
        r_local=outcome.r_local,
        newton_steps=newton_steps,
    )
