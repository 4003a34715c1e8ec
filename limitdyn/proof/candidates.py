"""Candidates for the prover: from a given point, and from the central path. Nothing here is trusted."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from ..newton.embedding import Embedding, Point, cold_point, complementarity, diagonal_matrix
from ..newton.memory import TooLarge
from ..newton.metric import Metric
from ..newton.plan import STEPS, Plan, plan_path
from ..newton.step import newton_step
from ..newton.system import System
from ..presolve.restriction import Restriction
from ..presolve.step import DUAL, PRIMAL
from ..problem.sdp import SDP
from .prover import Prover
from .rounding import EPS, Values
from .tally import Effort

_FIRST_LOSS = 0.1  # of the tolerance: what the first move towards the interior gives up
_BISECTION_RATIO = 1.3  # times the shortest such move that fails, at which bisection ends
_LEAST_SHARE = 1e-14  # of the way to the interior; rounding would undo less
_DEPTHS = 2.0, 64.0, 4096.0  # multiples of the identity to aim at, against a typical eigenvalue
_FLOPS = 2e10  # in a second on one core. Decisions rest on this, and not on a clock
_MOST_STEPS = 100
_PATIENCE = 5  # steps in which μ does not fall by a tenth
_RAY_OBJECTIVE = 1e6  # in the problem's units; from here a path seems to head for a ray
_LAST_GAP = 0.01  # of the tolerance, at which a path has no more to give


def from_point(prover: Prover, X: Values, y: Values) -> None:
    """Prove what a point of the given problem can show, at the cost of a few Cholesky factors."""
    scaled = prover.units.point(X, y, X)
    for side in reversed(prover.open_sides):
        prover.effort.check()
        candidate = prover.equations[side].projected(np.nan_to_num(scaled[side], posinf=0, neginf=0))
        if prover.proves(side, candidate):
            continue
        for centre in _centres(prover, side, candidate):
            prover.effort.check()
            if prover.proves(side, centre):
                _approach(prover, side, candidate, 0.0)
                break


def from_path(prover: Prover) -> None:
    """Follow the central path, and offer each point once its residuals are removed in the path's metric."""
    tally = prover.tally
    if not prover.open_sides:
        prover.followed = True
        return
    kept, sdp = for_path(prover)
    for point, system in path_of(sdp, prover.effort):
        prover.followed = True
        gap = prover.unscaled(point.scaled @ point.scaled / point.tau**2)
        gains = {PRIMAL: sdp.b @ point.y, DUAL: -(sdp.c @ point.X)}
        prover.suspects = [side for side, gain in gains.items() if gain > _RAY_OBJECTIVE * point.tau]
        X, y = _without_residuals(sdp, point, system)
        candidates = np.asarray(kept.pad(X)), y
        for side in prover.open_sides:
            candidate = candidates[side]
            if tally.improves(side, prover.value(side, candidate)) and not prover.proves(side, candidate):
                _approach(prover, side, candidate, gap)
        if tally.is_closed or gap < _LAST_GAP * tally.slack(prover.value(DUAL, candidates[DUAL])) < math.inf:
            return


def for_path(prover: Prover) -> tuple[Restriction, SDP]:
    """The scaled problem without the free variables that depend on others, which would break the path."""
    layout = prover.sdp.layout
    free = layout.size - layout.free + prover.equations[DUAL].kept
    kept = Restriction(prover.sdp, layout.heads[: layout.order - layout.free], free, np.arange(prover.sdp.m))
    sdp = prover.sdp if len(free) == layout.free else kept.problem()
    return kept, dataclasses.replace(sdp, gram=prover.gram)


def path_of(sdp: SDP, effort: Effort) -> Iterator[tuple[Point, System]]:
    """The points of the embedding's path with their factors, until rounding ends it. A dear path has none."""
    problem = Embedding.of(sdp)
    plan = _affordable_plan(problem, effort)
    if plan is None:
        return
    form = plan.first
    point = cold_point(problem)
    shift = np.float64(EPS)
    history = [math.inf] * _PATIENCE
    for _ in range(_MOST_STEPS):
        effort.check()
        mu = complementarity(sdp.layout, point)
        if not EPS**2 < mu < 0.9 * history[-_PATIENCE]:
            return
        history.append(float(mu))
        with plan.threads():
            system, shift = form.factor(Metric(point.R, sdp.layout), shift)
            step = newton_step(problem, point, system)
        yield point, system
        if not step.accurate and plan.qr and form is not plan.qr:
            form = plan.qr
        else:
            point = step.point


def _affordable_plan(problem: Embedding, effort: Effort) -> Plan | None:
    try:
        plan = plan_path(problem.constraints, effort.seconds * _FLOPS / STEPS)
    except TooLarge:
        plan = None
    seconds = STEPS * plan.flops / _FLOPS if plan else math.inf
    return plan if effort.affords("Newton's path", seconds) else None


def _without_residuals(sdp: SDP, point: Point, system: System) -> tuple[Values, Values]:
    """The X and y after a Newton step that removes both residuals and leaves XS as it is."""
    primal, dual = Embedding.of(sdp).residuals(point)
    step = system.solve(-system.metric.to_scaled(dual), primal, EPS * np.linalg.norm(point.X))
    X = point.X + system.metric.from_scaled(step.x)
    return np.asarray(X / point.tau), np.asarray((point.y + step.y) / point.tau)


def _centres(prover: Prover, side: int, candidate: Values) -> Iterator[Values]:
    """The solutions of a side's equations whose matrices are nearest to some multiples of the identity."""
    sdp = prover.sdp
    layout = sdp.layout
    conic = np.arange(layout.order) < layout.order - layout.free
    identity = np.asarray(diagonal_matrix(layout, conic.astype(float)))
    matrix = candidate if side == PRIMAL else sdp.c - sdp.A.adjoint(candidate)
    size = np.linalg.norm(matrix) / layout.order**0.5 or 1.0
    for depth in _DEPTHS:
        if side == PRIMAL:
            centre = depth * size * identity
        else:
            centre = candidate - depth * size * prover.gram.solve(sdp.A(identity))
        yield prover.equations[side].projected(centre)


def _approach(prover: Prover, side: int, candidate: Values, error: float) -> None:
    """Prove a point between a candidate and the side's interior point, as near the former as will do.

    The first try gives up `error` of the objective, or a share of the tolerance.
    """
    if side not in prover.interior:
        return
    centre = prover.interior[side]
    value = prover.value(side, candidate)
    distance = abs(prover.value(side, centre) - value)
    loss = max(error, prover.tally.slack(value)) * _FIRST_LOSS
    near = max(loss / distance, _LEAST_SHARE) if distance > 0 else 1.0
    far = 1.0
    share = near
    while far > _BISECTION_RATIO * near:
        prover.effort.check()
        if prover.proves(side, candidate + share * (centre - candidate)):
            far = share
        else:
            near = share
        share = math.sqrt(near * far)
