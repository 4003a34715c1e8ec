"""Following the central path: the loop around the steps, its records, its best point, and when it ends."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..admm.convergence import LocalResidual
from ..admm.history import History, Measures, Peak, Recorder
from ..admm.solution import Outcome
from ..admm.state import Snapshot
from ..admm.steps import project_cone, residuals_of
from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import select, when, while_loop
from ..base.linalg import Count, Flag, Scalar, Vector, angle_between, norm, norms, put, ratio
from ..base.status import CODES
from ..presolve.equilibration import Equilibration
from ..presolve.step import Rays
from ..problem.blocks import Layout
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from ..psd.threads import scipy_threads
from .boundary import cholesky
from .correctors import Step
from .embedding import Embedding, Point, cold_point, complementarity, is_unscaled, warm_point, without_scaling
from .hkm import hkm_step
from .metric import Metric
from .plan import Plan
from .rays import certify_point
from .step import newton_step, with_scaling

MOST_STEPS = 200
_MOST_WARM_STEPS = 100
_PATIENCE = 5  # steps in which neither the error nor the embedding's residual falls by a tenth
_UNSCALED_PATIENCE = 2  # such steps in the HKM direction, after which the accurate steps take over
_TOO_FAR = 0.1  # an error at which a start is no better than none


class Attempt(NamedTuple):
    """One pass along the path. If a warm one fails, a cold one follows."""

    point: Point
    warm: Flag
    idle: Count
    least: Float[Array, " 2"]  # the error, and the embedding's residual, at the last progress of each
    miss: Scalar  # of the last ray


class PathState(NamedTuple):
    attempt: Attempt
    best: Outcome  # its code is the run's
    steps: Count
    shift: Scalar  # that the last Cholesky factor needed
    needs_qr: Flag
    dZ: Vector
    log: Recorder
    mu: Float[Array, " steps"]

    def scaled(self, layout: Layout) -> "PathState":
        """The state on the host with a scaled point, from which the accurate steps get a fresh chance."""
        if not is_unscaled(self.attempt.point):
            return self
        point = with_scaling(layout, self.attempt.point)
        return self._replace(attempt=self.attempt._replace(point=point, idle=np.int32(0)))

    def history(self) -> History:
        history = self.log.history(self.steps)
        return dataclasses.replace(
            history, mu=namespace(self.mu).where(history.iteration > 0, self.mu, float("nan"))
        )


class CentralPath:
    """Newton's method for `sdp`, which `units` turn into `problem`."""

    def __init__(self, sdp: SDP, units: Equilibration, problem: Embedding, tol: Scalar, plan: Plan | None):
        self.sdp = sdp
        self.units = units
        self.problem = problem
        self.tol = tol
        self.plan = plan
        self.xp = namespace(problem.c)
        self.local_residual = LocalResidual(sdp, units)
        self._cold = self._as_planned(cold_point(problem))

    def start(self, sigma: Scalar, near: tuple[Vector, Multipliers, Vector] | None = None) -> PathState:
        """The first state: cold, or `near` a point of the original problem. σ is only reported."""
        xp, point = self.xp, self._cold
        warm = xp.array(False)
        zero = xp.zeros_like(sigma)
        if near is not None:
            warm = self.local_residual(*near) < _TOO_FAR
            near = self.units.point(*near)
            point = when(warm, lambda _: self._as_planned(warm_point(self.problem, *near)), point)
        measures = Measures(*[zero] * len(Measures._fields))._replace(sigma=sigma)
        best = self._outcome(self._restored(point), measures)
        code = xp.where(xp.isfinite(best.error), CODES["running"], CODES["not_finite"])
        return PathState(
            attempt=_fresh(point, warm),
            best=best._replace(code=code.astype(xp.int32)),
            steps=xp.int32(0),
            shift=zero + epsilon(sigma.dtype),
            needs_qr=xp.array(False),
            dZ=xp.zeros_like(point.X),
            log=Recorder.empty(MOST_STEPS, 1, sigma),
            mu=xp.zeros(MOST_STEPS, sigma.dtype),
        )

    def offered(self, state: PathState, X: Vector, y: Multipliers, S: Vector) -> PathState:
        """The state with a point of the original problem as its best, if it is that once put in the cones."""
        of_free = self.sdp.layout.map(self.xp.zeros_like, S)  # the dual cone is zero there
        inside = project_cone(self.sdp, X), y, project_cone(self.sdp, S) - of_free
        outcome = self._outcome(inside, state.best.point.measures)
        return state._replace(best=select(outcome.error < state.best.error, outcome, state.best))

    def follow(self, state: PathState, until: Count, by_qr: bool) -> PathState:
        """Take steps up to number `until`. With Cholesky factors, stop where QR has to take over."""

        def unfinished(state: PathState) -> Flag:
            return (state.best.code == CODES["running"]) & (state.steps < until) & (by_qr | ~state.needs_qr)

        return while_loop(unfinished, lambda state: self._step(state, by_qr), state)

    def _as_planned(self, point: Point) -> Point:
        return without_scaling(self.problem.layout, point) if self.plan and self.plan.unscaled else point

    def _step(self, old: PathState, by_qr: bool) -> PathState:
        if is_unscaled(old.attempt.point):
            if not by_qr and (new := self._unscaled_step(old)):
                return new
            old = old.scaled(self.problem.layout)
        point = old.attempt.point
        form = self.plan and (self.plan.qr if by_qr else self.plan.cholesky)
        assert self.plan and form
        system, shift = form.factor(Metric(point.R, self.problem.layout), old.shift)
        step = newton_step(self.problem, point, system)
        new = self._accept(old._replace(shift=shift), step)
        if by_qr or not self.plan.qr:
            return new
        # QR is dear, so a coarse step stands as long as it helps.
        return select(
            step.accurate | (new.best.error < 0.9 * old.best.error),
            new,
            old._replace(needs_qr=self.xp.array(True)),
        )

    def _unscaled_step(self, old: PathState) -> PathState | None:
        """The state after a step in the HKM direction, or None where the path needs the accurate steps."""
        form = self.plan and self.plan.unscaled
        if not form or old.attempt.idle >= _UNSCALED_PATIENCE:
            return None
        with scipy_threads():
            step, shift = hkm_step(self.problem, old.attempt.point, form, old.shift)
            return self._accept(old._replace(shift=shift), step) if step else None

    def _accept(self, old: PathState, step: Step) -> PathState:
        xp, point = self.xp, step.point
        sound = xp.isfinite(sum(norms(point.X, point.S, point.y, point.scaled)))
        point = select(sound, point, old.attempt.point)
        measures, dZ = _motion(old, point)
        outcome = self._outcome(self._restored(point), measures)
        best = select((outcome.error < old.best.error) & self._slack_is_inside(point), outcome, old.best)
        code, rays, miss = when(
            (point.kappa > point.tau) | bool(self.problem.layout.free),  # no other point is near a ray
            lambda _: certify_point(
                self.problem, point, step.free_ray, old.attempt.miss, old.attempt.point.kappa
            ),
            (xp.int32(CODES["running"]), outcome.rays, xp.full_like(point.tau, xp.inf)),
        )
        attempt = self._judged(old.attempt, point, outcome.error, miss)

        steps = old.steps + 1
        stuck = ~sound | (attempt.idle >= _PATIENCE) | (attempt.warm & (steps >= _MOST_WARM_STEPS))
        gives_up = (code == CODES["running"]) & ((stuck & ~attempt.warm) | (steps >= MOST_STEPS))
        code = xp.where(
            best.error < self.tol, CODES["converged"], xp.where(gives_up, CODES["no_progress"], code)
        )
        mu = complementarity(self.problem.layout, point) / point.tau**2 * self.units.primal * self.units.dual
        cold = stuck & attempt.warm
        return PathState(
            attempt=select(cold, _fresh(self._cold, ~cold), attempt),
            best=best._replace(code=code.astype(xp.int32), rays=self.units.restore_ray(rays)),
            steps=steps,
            shift=xp.where(cold, epsilon(mu.dtype), old.shift),
            needs_qr=old.needs_qr,
            dZ=dZ,
            log=old.log.write(old.steps, outcome.point.measures, Peak(measures.angle, steps), xp.array(True)),
            mu=put(old.mu, old.steps, mu),
        )

    def _restored(self, point: Point) -> tuple[Vector, Multipliers, Vector]:
        return self.units.restore(point.X / point.tau, point.y / point.tau, point.S / point.tau)

    def _outcome(self, point: tuple[Vector, Multipliers, Vector], measures: Measures) -> Outcome:
        X, y, S = point
        residuals = residuals_of(self.sdp, X, y, S)
        measures = measures._replace(**residuals._asdict(), r_max=residuals.r_max)
        r_local = self.local_residual(X, y, S)
        return Outcome(
            Snapshot(X, y, S, measures), r_local, self.xp.int32(CODES["running"]), Rays.none(self.sdp)
        )

    def _judged(self, old: Attempt, point: Point, error: Scalar, miss: Scalar) -> Attempt:
        """The attempt after a step. Towards a ray the error grows, so a falling residual is progress too."""
        xp = self.xp
        now = xp.array([error, sum(norms(*self.problem.residuals(point)))])
        better = now < 0.9 * old.least
        return Attempt(
            point,
            old.warm,
            xp.where(xp.any(better), 0, old.idle + 1),
            xp.where(better, now, old.least),
            miss,
        )

    def _slack_is_inside(self, point: Point) -> Flag:
        """Whether S is in its cone. It is a sum of steps, whose errors could carry it out."""
        xp = self.xp
        corners = [point.tau]
        for pool in (pool for pool in self.problem.layout.pools if not pool.free):
            S = pool.stack(point.S)
            rounding = 8 * epsilon(S.dtype) * (S * S).sum(axis=(1, 2), keepdims=True) ** 0.5
            corners.append(cholesky(S + rounding * xp.eye(pool.n, dtype=S.dtype))[:, -1, -1].min())
        return xp.array(corners).min() > 0


def _fresh(point: Point, warm: Flag) -> Attempt:
    xp = namespace(point.X)
    unknown = xp.full_like(point.tau, xp.inf)
    return Attempt(point, warm, xp.int32(0), xp.stack([unknown, unknown]), unknown)


def _motion(old: PathState, new: Point) -> tuple[Measures, Vector]:
    """The measures of a step, on the equilibrated problem, and its ΔZ = ΔX − ΔS."""
    last = old.attempt.point
    dX, dS = new.X / new.tau - last.X / last.tau, new.S / new.tau - last.S / last.tau
    step = norm(dX - dS)
    measures = old.best.point.measures._replace(
        dZ=step,
        dX=norm(dX),
        dS=norm(dS),
        angle=angle_between(dX - dS, step, old.dZ, norm(old.dZ)),
        angle_floor=ratio(epsilon(step.dtype) * norm(new.X - new.S) / new.tau, step),
    )
    return measures, dX - dS
