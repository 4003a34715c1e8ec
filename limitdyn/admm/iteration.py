"""The state of a run, and the one iteration that advances it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..base.arrays import epsilon
from ..base.control import after, in_place, select, when
from ..base.linalg import Count, Scalar, Vector, angle_between, inner, norm, ratio
from ..base.status import CODES
from ..problem.equilibration import Equilibration
from ..problem.operator import Multipliers
from ..problem.scaling import Scaling
from ..problem.sdp import SDP
from ..psd.projectors import Projector, choose_projector
from .anderson import Anderson, Memory
from .convergence import local_residual, shortfall
from .gauge import Gauge
from .history import Measures, Peak
from .sigma import Feedback, SigmaRule, first_sigma
from .steps import Residuals, project_cone


class Snapshot(NamedTuple):
    X: Vector
    y: Multipliers
    S: Vector
    measures: Measures


class Iterate(eqx.Module):
    """A point (X, y, S) on the original data, with all that the next iteration needs."""

    X: Vector
    y: Multipliers
    S: Vector
    dZ: Vector
    primal_error: Multipliers  # 𝒜X − b
    dual_image: Multipliers  # 𝒜(𝒜*y + S − C)
    measures: Measures
    peak: Peak
    k: Count
    code: Count
    next_sigma: Scalar
    rule_state: Any
    projector_states: tuple
    memory: Memory | None
    best: Snapshot | None  # of the settled points of an accelerated run, which is not monotone

    @property
    def snapshot(self) -> Snapshot:
        return Snapshot(self.X, self.y, self.S, self.measures)

    @property
    def result(self) -> Snapshot:
        """The point to hand back."""
        if self.best is None:
            return self.snapshot
        unfinished = self.code == CODES["running"]
        return select(unfinished & (self.best.measures.r_max < self.measures.r_max), self.best, self.snapshot)


class Iteration(eqx.Module):
    """ADMM for one problem, with its plug-ins. It is built inside compiled code, once for each call."""

    sdp: SDP
    rule: SigmaRule
    accelerator: Anderson | None
    tol: Scalar
    scaling: Scaling
    gauge: Gauge
    units: Equilibration
    user_gauge: Gauge | None  # where the user's data are not those that ADMM works on
    projectors: tuple[Projector, ...]

    def __init__(
        self,
        sdp: SDP,
        rule: SigmaRule,
        accelerator: Anderson | None,
        tol: Scalar,
        units: Equilibration,
        origin: Equilibration | None,
        scale: bool,
        projection: str,
    ):
        self.sdp = dataclasses.replace(sdp, C=sdp.wrap(sdp.layout.symmetrise(sdp.c)))
        self.rule, self.accelerator, self.tol = rule, accelerator, tol
        self.scaling = Scaling.of(sdp, scale)
        self.gauge, self.units = Gauge.of(sdp), units
        self.user_gauge = None if origin is None else Gauge.of(sdp, origin)
        self.projectors = tuple(choose_projector(projection, group.n) for group in sdp.layout.groups)

    def start(self, init: Vector | tuple[Vector, Vector] | None) -> Iterate:
        """From zero, from Z = X − σS, or from a pair (X, S)."""
        sdp, zero = self.sdp, jnp.zeros((), self.sdp.dtype)
        sigma, rule_state = first_sigma(self.rule, sdp.dtype)
        X, S = self._starting_pair(init, sigma)
        y = sdp.gram.solve(sdp.A(sdp.c - S))
        primal_error, dual_error = sdp.A(X) - sdp.b, sdp.A.adjoint(y) + S - sdp.c
        residuals = (self.user_gauge or self.gauge).residuals(sdp, X, y, primal_error, dual_error)
        measures = Measures(*residuals, residuals.r_max, zero, zero, zero, zero, sigma, zero)
        return Iterate(
            X=X,
            y=y,
            S=S,
            dZ=jnp.zeros_like(X),
            primal_error=primal_error,
            dual_image=sdp.A(dual_error),
            measures=measures,
            peak=Peak(zero - 1, jnp.int32(0)),
            k=jnp.int32(0),
            code=jnp.int32(jnp.where(_usable(sigma), CODES["running"], CODES["invalid_sigma"])),
            next_sigma=sigma,
            rule_state=rule_state,
            projector_states=tuple(
                projector.init(group.number, group.n, sdp.dtype, cold=init is None)
                for projector, group in zip(self.projectors, sdp.layout.groups, strict=True)
            ),
            memory=None if self.accelerator is None else self.accelerator.init(X),
            best=None if self.accelerator is None else Snapshot(X, y, S, measures),
        )

    def step(self, old: Iterate) -> Iterate:
        """The paper's three steps.

        y is found as a correction to the old y, so an ill-conditioned 𝒜𝒜* cannot shift the fixed point.
        Since 𝒜*y + S − C = ΔX/σ, one product with 𝒜 serves both residuals and the next step.
        """
        sdp, sigma = self.sdp, self.scaling.penalty(old.next_sigma)
        y = old.y - sdp.gram.solve(old.primal_error / sigma + old.dual_image)
        Z = sdp.A.add_adjoint(old.X - sigma * sdp.c, sigma * y)
        dZ = Z - (old.X - sigma * old.S)
        step = norm(dZ)
        Z, jump, memory, best = self._accelerate(old, Z, step)
        X, projector_states = self._project(Z, old)

        primal_error, dX = sdp.A(X) - sdp.b, norm(X - old.X)
        dS = norm(X - old.X - (dZ if jump is None else dZ + jump)) / sigma
        moved, dual_image = X - old.X, primal_error - old.primal_error
        if jump is not None:
            moved, dual_image = moved - jump, dual_image - sdp.A(jump)
        own = residuals = self.gauge.residuals(sdp, X, y, primal_error, moved, Z, sigma)
        if self.user_gauge is not None:
            residuals = self.user_gauge.residuals(sdp, X, y, primal_error, moved, Z, sigma)
        measures = self._measure(
            old, residuals, lax.stop_gradient(epsilon(Z.dtype) * norm(Z)), dZ, step, dX, dS
        )
        jumped = jnp.array(False) if self.accelerator is None else self.accelerator.is_due(old.k)
        feedback = Feedback(
            old.k + 1, old.next_sigma, own.r_p, own.r_d, *_gap_shares(sdp, X, y, primal_error), jumped
        )
        next_sigma, rule_state = self.rule.update(old.rule_state, feedback)
        measured = dX + dS + own.r_d + residuals.r_d + measures.angle
        X, S = after(X, measured), after(X - Z, measured) / sigma
        return Iterate(
            X=X,
            y=y,
            S=S,
            dZ=after(dZ, measured),
            primal_error=primal_error,
            dual_image=dual_image / sigma,
            measures=measures,
            peak=old.peak.merge(Peak(measures.angle, feedback.k)),
            k=feedback.k,
            code=self._status(old, Snapshot(X, y, S, measures), next_sigma),
            next_sigma=jnp.asarray(next_sigma, sdp.dtype),
            rule_state=rule_state,
            projector_states=projector_states,
            memory=memory,
            best=best,
        )

    def _accelerate(self, old: Iterate, Z: Vector, step: Scalar) -> tuple[Vector, Any, Any, Any]:
        """The point to project, its offset from ADMM's own, the accelerator's memory, and the best point."""
        if self.accelerator is None or old.memory is None or old.best is None:
            return Z, None, None, None
        target, memory = self.accelerator.step(old.memory, old.k, Z, step, old.next_sigma)
        better = self.accelerator.is_due(old.k) & (old.measures.r_max < old.best.measures.r_max)
        return target, target - Z, memory, in_place(better, lambda new, _: new, old.snapshot, old.best)

    def _starting_pair(
        self, init: Vector | tuple[Vector, Vector] | None, sigma: Scalar
    ) -> tuple[Vector, Vector]:
        if init is None:
            return jnp.zeros_like(self.sdp.c), jnp.zeros_like(self.sdp.c)
        if isinstance(init, tuple):
            return self.sdp.layout.symmetrise(init[0]), self.sdp.layout.symmetrise(init[1])
        Z = self.sdp.layout.symmetrise(init)
        X = project_cone(self.sdp, Z)
        return X, (X - Z) / sigma

    def _project(self, Z: Vector, old: Iterate) -> tuple[Vector, tuple]:
        layout, states = self.sdp.layout, old.projector_states
        # The finest thing measured is how much one step differs from the next.
        allowance = 1e-2 * old.measures.angle * old.measures.dZ * self.scaling.primal
        results = [
            (stack, state) if group.free else projector.step(stack, state, allowance)
            for group, projector, stack, state in zip(
                layout.groups, self.projectors, layout.split(Z), states, strict=True
            )
        ]
        return layout.join(stack for stack, _ in results), tuple(state for _, state in results)

    def _measure(
        self,
        old: Iterate,
        residuals: Residuals,
        rounding: Scalar,
        dZ: Vector,
        step: Scalar,
        dX: Scalar,
        dS: Scalar,
    ) -> Measures:
        scaling = self.scaling
        return Measures(
            *residuals,
            r_max=residuals.r_max,
            dZ=step / scaling.primal,
            dX=dX / scaling.primal,
            dS=dS / scaling.dual,
            angle=angle_between(*lax.stop_gradient((dZ, step, old.dZ, old.measures.dZ * scaling.primal))),
            sigma=old.next_sigma,
            angle_floor=lax.stop_gradient(ratio(rounding, step)),
        )

    def _status(self, old: Iterate, new: Snapshot, next_sigma: Scalar) -> Count:
        X, y, S, measures = lax.stop_gradient(new)
        converged = when(
            (measures.r_max < self.tol) & (old.code == CODES["running"]),
            lambda _: shortfall(measures.r_max, local_residual(self.sdp, self.units, X, y, S)) < self.tol,
            jnp.array(False),
        )
        code = jnp.where(_usable(next_sigma), CODES["running"], CODES["invalid_sigma"])
        code = jnp.where(converged, CODES["converged"], code)
        return jnp.where(jnp.isfinite(measures.r_max + measures.dZ), code, CODES["not_finite"]).astype(
            jnp.int32
        )


def _gap_shares(sdp: SDP, X: Vector, y: Multipliers, primal_error: Multipliers) -> tuple[Scalar, Scalar]:
    """The primal and dual shares of r_g."""
    primal, dual = inner(sdp.c, X), inner(sdp.b, y)
    size, primal_share = 1 + jnp.abs(primal) + jnp.abs(dual), inner(y, primal_error)
    return jnp.abs(primal_share) / size, jnp.abs(primal - dual - primal_share) / size


def _usable(sigma: Scalar) -> Any:
    return (sigma > 0) & jnp.isfinite(sigma)
