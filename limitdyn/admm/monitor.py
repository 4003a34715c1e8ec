"""What follows each iteration: its measures, the σ rule, its status, and the order of XLA's buffers."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import after, in_place, when
from ..base.linalg import (
    Count,
    Flag,
    Scalar,
    Vector,
    angle_between,
    inners,
    is_short,
    norms,
    ratio,
    root,
)
from ..base.status import CODES
from ..presolve.equilibration import Equilibration
from ..problem.operator import Multipliers
from ..problem.scaling import Scaling
from ..problem.sdp import SDP
from .convergence import LocalResidual, shortfall
from .feedback import Feedback
from .history import Measures, Peak
from .sigma import SigmaRule
from .state import Iterate, Move, Snapshot
from .steps import Residuals


class Monitor:
    """The observer of a run, which turns each move into an iterate with its measures, next σ and status.

    Residuals are reported on the user's data, from which `equilibration` may have made `sdp`.
    """

    def __init__(
        self,
        sdp: SDP,
        rule: SigmaRule,
        tol: Scalar,
        scaling: Scaling,
        units: Equilibration,
        equilibration: Equilibration | None,
    ):
        self.sdp = sdp
        self.rule = rule
        self.tol = tol
        self.scaling = scaling
        self.units = units
        self.own = _residuals_in(sdp, None)
        self.reported = self.own if equilibration is None else _residuals_in(sdp, equilibration)
        # Ahead of the loop its constants fold. For long arrays, the branch that needs it saves their memory.
        self._local = LocalResidual(sdp, units) if namespace(sdp.b) is jnp and is_short(sdp.c) else None

    def local_residual(self, X: Vector, y: Multipliers, S: Vector) -> Scalar:
        return (self._local or LocalResidual(self.sdp, self.units))(X, y, S)

    def open(self, X: Vector, y: Multipliers, S: Vector, sigma: Scalar, **carried: Any) -> Iterate:
        """The iterate at the start (X, y, S), with its residuals and the `carried` states of the plug-ins."""
        xp = namespace(X)
        sdp = self.sdp
        residuals = self.residuals(X, y, S)
        zero = xp.zeros((), sdp.dtype)
        measures = Measures(*residuals, residuals.r_max, zero, zero, zero, zero, sigma, zero)
        return Iterate(
            X=X,
            y=y,
            S=S,
            dZ=xp.zeros_like(X),
            primal_error=sdp.A(X) - sdp.b,
            dual_image=sdp.A(sdp.A.adjoint(y) + S - sdp.c),
            measures=measures,
            peak=Peak(zero - 1, xp.int32(0)),
            k=xp.int32(0),
            code=xp.int32(xp.where(_usable(sigma), CODES["running"], CODES["invalid_sigma"])),
            next_sigma=sigma,
            best=None if carried["memory"] is None else Snapshot(X, y, S, measures),
            **carried,
        )

    def residuals(self, X: Vector, y: Multipliers, S: Vector) -> Residuals:
        return self.reported(
            X, y, self.sdp.A(X) - self.sdp.b, self.sdp.A.adjoint(y) + S - self.sdp.c, None, 1.0
        )

    def record(self, old: Iterate, move: Move, sigma: Scalar, jumped: Flag) -> Iterate:
        """The iterate after `move`. `jumped` says whether the accelerator was due in this iteration."""
        own = _of_move(self.own, move, sigma)
        residuals = own if self.reported is self.own else _of_move(self.reported, move, sigma)
        dX, size = norms(move.X - old.X, lax.stop_gradient(move.Z))
        measures = self._measures(old, move, residuals, dX, size)
        shares = _gap_shares(self.sdp, move.X, move.y, move.primal_error)
        of_step = measures.dX, measures.dS, measures.dZ, measures.angle
        feedback = Feedback(old.k + 1, old.next_sigma, own.r_p, own.r_d, *shares, jumped, *of_step)
        next_sigma, rule_state = self.rule.update(old.rule_state, feedback)
        # The new arrays can take the old ones' memory only once everything has been read off those.
        measured = dX + move.dS + own.r_d + residuals.r_d + measures.angle
        X, S = after(move.X, measured), after(move.S, measured)
        return Iterate(
            X=X,
            y=move.y,
            S=S,
            dZ=after(move.dZ, measured),
            primal_error=move.primal_error,
            dual_image=move.dual_image,
            measures=measures,
            peak=old.peak.merge(Peak(measures.angle, feedback.k)),
            k=feedback.k,
            code=self._status(old, move.projected or (X, S), move.y, measures, next_sigma),
            next_sigma=jnp.asarray(next_sigma, self.sdp.dtype),
            rule_state=rule_state,
            projector_states=move.projector_states,
            memory=move.memory,
            best=_best(old, jumped),
            projected=move.projected,
            splitting_state=move.splitting_state,
        )

    def _measures(self, old: Iterate, move: Move, residuals: Residuals, dX: Scalar, size: Scalar) -> Measures:
        """The measures of a move. `size` is ‖Z‖."""
        scaling = self.scaling
        steps = lax.stop_gradient((move.dZ, move.step, old.dZ, old.measures.dZ * scaling.primal))
        return Measures(
            *residuals,
            r_max=residuals.r_max,
            dZ=move.step / scaling.primal,
            dX=dX / scaling.primal,
            dS=move.dS / scaling.dual,
            angle=angle_between(*steps),
            sigma=old.next_sigma,
            angle_floor=lax.stop_gradient(ratio(epsilon(dX.dtype) * size, move.step)),
        )

    def _status(
        self,
        old: Iterate,
        pair: tuple[Vector, Vector],
        y: Multipliers,
        measures: Measures,
        next_sigma: Scalar,
    ) -> Count:
        """The status code after an iteration. r_local is computed only once r_max is below the tolerance."""
        (X, S), y, measures = lax.stop_gradient((pair, y, measures))
        converged = when(
            (measures.r_max < self.tol) & (old.code == CODES["running"]),
            lambda _: shortfall(measures.r_max, self.local_residual(X, y, S)) < self.tol,
            jnp.array(False),
        )
        code = jnp.where(_usable(next_sigma), CODES["running"], CODES["invalid_sigma"])
        code = jnp.where(converged, CODES["converged"], code)
        finite = jnp.isfinite(measures.r_max + measures.dZ)
        return jnp.where(finite, code, CODES["not_finite"]).astype(jnp.int32)


def _residuals_in(sdp: SDP, equilibration: Equilibration | None) -> Callable[..., Residuals]:
    """A function from errors on `sdp` to r_p, r_d and r_g.

    They are those of the problem before `equilibration`, or without one those of `sdp` itself.
    """
    rows, entries, objective = (1.0, 1.0, 1.0) if equilibration is None else equilibration.error_factors()
    b_size, c_size = norms(rows * sdp.b, entries * sdp.c)

    def residuals(
        X: Vector, y: Multipliers, error: Multipliers, moved: Vector, Z: Any, sigma: Any
    ) -> Residuals:
        """r_p, r_d and r_g, where `error` is 𝒜X − b and `moved` is σ(𝒜*y + S − C).

        If `moved` is read off a step to Z, it holds only down to the rounding of Z.
        """
        errors = [rows * error, entries * moved] + ([] if Z is None else [entries * lax.stop_gradient(Z)])
        cost, gain, *squares = inners((sdp.c, X), (sdp.b, y), *((part, part) for part in errors))
        primal, dual, *size = map(root, squares)
        if size:
            dual = jnp.maximum(dual, epsilon(dual.dtype) * size[0] / 8)
        return Residuals.of((primal, dual / sigma), (b_size, c_size), objective * cost, objective * gain)

    return residuals


def _of_move(residuals: Callable[..., Residuals], move: Move, sigma: Scalar) -> Residuals:
    """The residuals of the iterate or of its projection, whichever are worse.

    The iterate's alone may hide its distance from the cone.
    """
    X = move.projected[0] if move.projected else move.X
    projected = residuals(X, move.y, move.primal_error, move.dual_error, move.Z, sigma)
    if move.own_error is None:
        return projected
    return Residuals(
        *map(jnp.maximum, projected, residuals(move.X, move.y, move.own_error, move.dual_error, None, sigma))
    )


def _best(old: Iterate, settled: Flag) -> Snapshot | None:
    """The best settled point so far, or None if the run keeps none."""
    if old.best is None:
        return None
    better = settled & (old.measures.r_max < old.best.measures.r_max)
    return in_place(better, lambda new, _: new, old.snapshot, old.best)


def _gap_shares(sdp: SDP, X: Vector, y: Multipliers, primal_error: Multipliers) -> tuple[Scalar, Scalar]:
    """The primal and dual shares of r_g."""
    primal, dual, primal_share = inners((sdp.c, X), (sdp.b, y), (y, primal_error))
    size = 1 + jnp.abs(primal) + jnp.abs(dual)
    return jnp.abs(primal_share) / size, jnp.abs(primal - dual - primal_share) / size


def _usable(sigma: Scalar) -> Any:
    return (sigma > 0) & (sigma < jnp.inf)
