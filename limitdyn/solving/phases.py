"""The methods "auto" and "newton", as pure transitions between the stages of a run.

    ADMM ─ too slow ─▶ ENTER ─▶ CHOLESKY ─ too coarse ─▶ QR ─ no progress ─▶ LEAVE ─▶ POLISH

POLISH is ADMM again, from the path's best point, for as long as it keeps a pace that will finish. "newton"
has only CHOLESKY and QR. All lanes of a `vmap` share the stage, and sit out those that they do not need.
"""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..admm import loop
from ..admm.history import Recorder, joined
from ..admm.infeasibility import Rays, ray_of_multipliers
from ..admm.iteration import starting_pair
from ..admm.sigma import first_sigma
from ..admm.solution import Outcome, Solution, outcome_of, solution_of
from ..base.control import any_lane, largest_lane, select
from ..base.linalg import Count, Flag
from ..base.status import CODES
from ..newton.budget import Budget
from ..newton.embedding import Embedding
from ..newton.path import CentralPath, PathState
from ..newton.plan import Plan
from ..newton.system import Constraints
from ..problem.equilibration import Equilibration
from ..problem.gram import Gram
from ..problem.sdp import SDP
from .pace import Pace

_RUNNING, _CONVERGED, _GAVE_UP = CODES["running"], CODES["converged"], CODES["no_progress"]
# In ADMM iterations. However dear Newton is, a run that needs more than this has stalled.
_HIGHEST_PRICE = 10_000
_POLISH_PRICE = 3000
_LOW_PRICE = 1000  # ADMM then ends before tracking could repay the seconds that it takes to compile


class Stage(enum.IntEnum):
    ADMM, ENTER, CHOLESKY, QR, LEAVE, POLISH = range(6)


class Course(eqx.Module):
    """All that a run carries. From ENTER on, `path.best` is the best point of all stages before POLISH."""

    stage: Count
    path: PathState
    admm: loop.State | None
    pace: Pace | None
    earlier_recorder: Recorder | None  # of the first ADMM stage, once it has ended
    earlier_iterations: Count


class Phases:
    """A problem as given, as ADMM sees it, and as Newton does. It is built inside compiled code.

    `gram` is the factor of the equilibrated problem. Without it ADMM has to leave out the congruence.
    """

    def __init__(self, sdp: SDP, method: loop.Method, gram: Gram | None, budget: Budget | None):
        sdp = dataclasses.replace(sdp, C=sdp.wrap(sdp.layout.symmetrise(sdp.c)))
        self.sdp, self.budget, units = sdp, budget, method.units
        self.origin, rest = units.split() if gram is None else (units, Equilibration.identity(sdp))
        self.working = self.origin.apply(sdp, gram)
        short = budget is not None and budget.price <= _LOW_PRICE
        self.method = dataclasses.replace(method, units=rest, origin=self.origin, short=short)
        A, b, c = rest.data(self.working)
        constraints = Constraints(A, self.working.gram.weights != 0, budget.plan if budget else Plan(None))
        problem = Embedding(constraints, b, c, sdp.layout)
        self.path = CentralPath(sdp, units, problem, method.tol, bool(budget and budget.by_qr))

    def start_with_admm(self, first: Any) -> Course:
        admm = loop.start(
            self.working, self.method, None if first is None else self._for_admm(*self._pair(first))
        )
        path, zero = self.path.start(admm.iterate.next_sigma), jnp.int32(0)
        return Course(
            jnp.int32(Stage.ADMM), path, admm, Pace.start(jnp.ones_like(self.method.tol)), admm.recorder, zero
        )

    def start_with_newton(self, first: Any) -> Course:
        sigma = first_sigma(self.method.rule, self.sdp.dtype)[0]
        near = None
        if first is not None:
            X, S = self._pair(first)
            near = X, self.sdp.gram.solve(self.sdp.A(self.sdp.c - S)), S
        path = self.path.start(sigma, near)
        if self.working.gram.redundant:
            path = dataclasses.replace(path, best=self._checked_for_contradiction(path.best))
        return Course(self._first_factor, path, None, None, None, jnp.int32(0))

    def iterate(self, course: Course, until: Count) -> Course:
        """ADMM and POLISH, with reviews of the pace."""
        assert course.admm is not None and course.pace is not None
        limit, polishing = _admm_limit(course, until), course.stage == Stage.POLISH
        price = jnp.where(
            polishing, _POLISH_PRICE, min(self.budget.price, _HIGHEST_PRICE) if self.budget else jnp.inf
        )

        def stretch(carry: tuple[loop.State, Pace]) -> tuple[loop.State, Pace]:
            admm, pace = carry
            admm = loop.advance(self.working, self.method, admm, jnp.minimum(pace.next, limit))
            reviewed, too_slow = pace.review(
                outcome_of(self.working, self.method, admm).error, self.method.tol, price
            )
            due = admm.clock == pace.next
            code = jnp.where(due & too_slow & loop.is_running(admm.iterate), _GAVE_UP, admm.iterate.code)
            return _with_code(admm, code), select(due, reviewed, pace)

        admm, pace = lax.while_loop(
            lambda carry: _admm_goes_on(carry[0], limit), stretch, (course.admm, course.pace)
        )
        hands_over = ~polishing & any_lane(admm.iterate.code == _GAVE_UP)
        return dataclasses.replace(
            course, stage=_on(hands_over, Stage.ENTER, course.stage), admm=admm, pace=pace
        )

    def enter(self, course: Course, until: Count) -> Course:
        assert course.admm is not None
        reached = outcome_of(self.working, self.method, course.admm)
        path = self.path.start(reached.point.measures.sigma, reached.point[:3])
        code = jnp.where(reached.code == _GAVE_UP, _RUNNING, _ended(reached.code))
        return dataclasses.replace(
            course,
            stage=self._first_factor,
            path=dataclasses.replace(path, best=reached._replace(code=code)),
            earlier_recorder=course.admm.recorder,
            earlier_iterations=course.admm.iterate.k,
        )

    def follow(self, course: Course, until: Count, by_qr: bool) -> Course:
        path = self.path.follow(course.path, until - course.earlier_iterations, by_qr)
        stage = course.stage
        if course.admm is not None:
            stage = _on(any_lane(path.best.code == _GAVE_UP), Stage.LEAVE, stage)
        if not by_qr:
            stage = _on(any_lane(path.needs_qr), Stage.QR, stage)
        return dataclasses.replace(course, stage=stage, path=path)

    def leave(self, course: Course, until: Count) -> Course:
        assert course.admm is not None
        (X, _, S, _), code = course.path.best.point, course.path.best.code
        admm = loop.start(self.working, self.method, self._for_admm(X, S))
        admm = dataclasses.replace(admm, recorder=_emptied(course.admm.recorder, admm.recorder))
        admm = _with_code(admm, jnp.where(code == _GAVE_UP, _RUNNING, _ended(code)))
        return dataclasses.replace(
            course, stage=jnp.int32(Stage.POLISH), admm=admm, pace=Pace.start(course.path.best.error)
        )

    def solution(self, course: Course) -> Solution:
        path, best = course.path, course.path.best
        if course.admm is None or course.earlier_recorder is None:
            return solution_of(self.sdp, self._judged(best), path.steps, path.history(), path.steps)
        latest, k = outcome_of(self.working, self.method, course.admm), admm_iterations(course)
        proved = (latest.code == CODES["primal_infeasible"]) | (latest.code == CODES["dual_infeasible"])
        polishing, early = course.stage == Stage.POLISH, course.stage <= Stage.ENTER
        best = select(early | (polishing & (k > 0) & (proved | (latest.error < best.error))), latest, best)
        code = jnp.where(polishing & (latest.code != CODES["not_finite"]), latest.code, best.code)
        between = (course.stage == Stage.ENTER) | (course.stage == Stage.LEAVE)
        history = joined(
            (course.earlier_recorder.history(course.earlier_iterations), course.earlier_iterations),
            (path.history(), path.steps),
            (course.admm.recorder.history(k), k),
        )
        best = self._judged(best._replace(code=jnp.where(between, _RUNNING, code)))
        return solution_of(self.sdp, best, iterations(course), history, path.steps)

    @property
    def _first_factor(self) -> Count:
        return jnp.int32(Stage.CHOLESKY if self.budget and self.budget.by_cholesky else Stage.QR)

    def _judged(self, outcome: Outcome) -> Outcome:
        """A resumed run may have a looser tolerance than the one that it missed."""
        ends = (outcome.code == _GAVE_UP) & (outcome.error < self.method.tol)
        return outcome._replace(code=jnp.where(ends, _CONVERGED, outcome.code))

    def _pair(self, first: Any) -> tuple[Any, Any]:
        """(X, S) on the original data."""
        return starting_pair(self.sdp, first, first_sigma(self.method.rule, self.sdp.dtype)[0])

    def _for_admm(self, X: Any, S: Any) -> tuple[Any, Any]:
        return self.origin.point(X, self.sdp.b, S)[::2]

    def _checked_for_contradiction(self, outcome: Outcome) -> Outcome:
        """The path sees only the independent constraints."""
        nothing = Rays.none(self.working)
        found, y = ray_of_multipliers(self.working, self.method.units, nothing.X, nothing.y)
        code = jnp.where(found, CODES["primal_infeasible"], outcome.code)
        return outcome._replace(code=code, rays=Rays(y, nothing.X).restored(self.origin))


def admm_iterations(course: Course) -> Count:
    """Of the ADMM stage that is under way, if any."""
    if course.admm is None:
        return jnp.int32(0)
    return jnp.where((course.stage <= Stage.ENTER) | (course.stage == Stage.POLISH), course.admm.iterate.k, 0)


def iterations(course: Course) -> Count:
    return course.earlier_iterations + course.path.steps + admm_iterations(course)


def goes_on(course: Course, until: Count) -> Flag:
    """Whether any lane has more to do before iteration `until`."""
    path, stage = course.path, course.stage
    newton = any_lane((path.best.code == _RUNNING) & (course.earlier_iterations + path.steps < until))
    if course.admm is None:
        return newton
    admm = _admm_goes_on(course.admm, _admm_limit(course, until))
    return jnp.stack([admm, jnp.array(True), newton, newton, jnp.array(True), admm])[stage]


def _admm_goes_on(admm: loop.State, limit: Count) -> Flag:
    return any_lane(loop.is_running(admm.iterate)) & (admm.clock < limit)


def _admm_limit(course: Course, until: Count) -> Count:
    """The lanes share a clock, so the one with the fewest iterations left sets the limit."""
    used = course.earlier_iterations + course.path.steps
    return until - largest_lane(jnp.where(course.path.best.code == _GAVE_UP, used, 0))


def _with_code(admm: loop.State, code: Count) -> loop.State:
    return dataclasses.replace(admm, iterate=dataclasses.replace(admm.iterate, code=code))


def _emptied(old: Recorder, fresh: Recorder) -> Recorder:
    """`fresh`, at the length of `old`, which a resumed run may have kept longer."""
    return dataclasses.replace(jax.tree.map(jnp.zeros_like, old), stride=fresh.stride)


def _ended(code: Count) -> Count:
    """A lane that is still running when its stage ends has used all its iterations."""
    return jnp.where(code == _RUNNING, CODES["max_iters"], code)


def _on(flag: Flag, stage: Stage, otherwise: Count) -> Count:
    return jnp.where(flag, jnp.int32(stage), otherwise)
