"""A run as pure transitions between its stages, in NumPy or JAX. Only ADMM's loop is always compiled.

    ADMM ─ too slow ─▶ ENTER ─▶ CHOLESKY ─ too coarse ─▶ QR ─ no progress ─▶ LEAVE ─▶ POLISH

POLISH is ADMM again, from the path's best point, for as long as it keeps a pace that will finish. The method
"admm" has only the first stage, and "newton" only CHOLESKY and QR. "auto" may begin with either. All lanes of
a `vmap` share the stage, and sit out those that they do not need.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..admm import loop
from ..admm.history import Recorder, joined
from ..admm.infeasibility import ray_of_multipliers
from ..admm.iteration import starting_pair
from ..admm.sigma import first_sigma
from ..admm.solution import Outcome, Solution, outcome_of, solution_of
from ..base.arrays import epsilon
from ..base.backend import namespace, to_numpy
from ..base.control import any_lane, largest_lane, select
from ..base.linalg import Count, Flag
from ..base.status import CODES
from ..newton.embedding import Embedding
from ..newton.memory import TooLarge
from ..newton.path import CentralPath, PathState
from ..newton.plan import STEPS, Plan, plan_path
from ..presolve.step import Rays
from ..problem.sdp import SDP, on_host
from .pace import Pace, paced
from .task import Task

_RUNNING, _CONVERGED, _GAVE_UP = CODES["running"], CODES["converged"], CODES["no_progress"]
_COMPILING = 3e11  # flops that take as long as compiling ADMM's loop
_QUICKEST = 500  # iterations: about the fewest that ADMM needs
_POLISH_PRICE = 3000  # the most iterations that a polish may still need
_SLOWER_LOOP = 2  # times its arithmetic: what an accelerated iteration takes, beside the host's products
_ROUNDING = 1000  # times eps: an r_local that no method improves
_FAILED = 1e-6  # an error above which a path was not stopped by rounding alone


class Stage(enum.IntEnum):
    ADMM, ENTER, CHOLESKY, QR, LEAVE, POLISH = range(6)


class RunState(NamedTuple):
    """All that a run carries. From ENTER on, `path.best` is the best point of all stages before POLISH."""

    stage: Count
    path: PathState | None
    admm: loop.LoopState | None
    pace: Pace | None
    earlier_recorder: Recorder | None  # of the first ADMM stage, once it has ended
    earlier_iterations: Count


class Phases:
    """A problem as given, as ADMM sees it, and as Newton does. Each is made when it is first needed."""

    def __init__(self, task: Task, host: bool, plan: Plan | None = None):
        self.task = task
        self.host = host
        self.sdp, self.settings = self._here(task.sdp, task.settings)
        self.xp = namespace(self.sdp.b)
        self.plan = plan
        self.shortage = None
        if task.method != "admm" and plan is None:
            try:
                self.plan = plan_path(self._problem.constraints)
            except TooLarge as error:
                self.shortage = error

    def start(self, first: Any, with_admm: bool | None = None) -> RunState:
        """The first state. By default "auto" begins with ADMM, unless the path is cheap."""
        xp = self.xp
        method = self.task.method
        zero = self.xp.int32(0)
        if method == "admm":
            return RunState(xp.int32(Stage.ADMM), None, loop.start(*self._admm, first), None, None, zero)
        sigma = first_sigma(self.settings.rule, self.sdp.b)[0]
        pair = None if first is None else starting_pair(self.sdp, first, sigma)
        if (method == "auto" and not self.path_is_cheap) if with_admm is None else with_admm:
            admm = self._started(pair)
            pace = Pace.start(xp.ones_like(sigma))
            return RunState(xp.int32(Stage.ADMM), self._path.start(sigma), admm, pace, admm.recorder, zero)
        near = pair and (pair[0], self.sdp.gram.solve(self.sdp.A(self.sdp.c - pair[1])), pair[1])
        path = self._path.start(sigma, near)
        if near and method == "auto":  # centring moves away from the start, and the path may be cut short
            path = self._path.offered(path, *near)
        if self.sdp.gram.redundant:
            path = path._replace(best=self._checked_for_contradiction(path.best))
        if self._has_admm and not self.host:  # a compiled loop carries POLISH's state from the start
            admm = self._started(None)
            return RunState(self._first_factor, path, admm, Pace.start(sigma), admm.recorder, zero)
        return RunState(self._first_factor, path, None, None, None, zero)

    def take(self, stage: Stage, state: RunState, until: Count, hand_over: bool = True) -> RunState:
        """The state at iteration `until`, or at the end of the stage. The call may use `state` up."""
        if stage in (Stage.ADMM, Stage.POLISH):
            return self._iterate(state, until, hand_over)
        if stage in (Stage.CHOLESKY, Stage.QR):
            return self._follow(state, until, stage == Stage.QR)
        return self._enter(state) if stage == Stage.ENTER else self._leave(state)

    def handed_over(self, state: RunState) -> RunState:
        """The state of a run whose first ADMM stage ends now, whatever its pace."""
        assert state.admm
        return state._replace(stage=np.int32(Stage.ENTER), admm=state.admm.with_code(np.int32(_GAVE_UP)))

    def stages(self) -> list[Stage]:
        """The stages that this run can reach, with ADMM standing for POLISH too."""
        if self.plan is None:
            return [Stage.ADMM]
        auto = self._has_admm
        wanted = auto, auto and not self.path_is_cheap, self.plan.cholesky, self.plan.qr, auto
        return [stage for stage, possible in zip(Stage, wanted, strict=False) if possible]

    def reopened(self, state: RunState) -> RunState:
        """A saved state that has converged goes on if the tolerance is now tighter."""
        xp = self.xp
        path = state.path
        admm = state.admm
        tol = self.settings.tol
        if path:
            again = (path.best.code == _CONVERGED) & (path.best.error >= tol)
            path = path._replace(best=path.best._replace(code=xp.where(again, _RUNNING, path.best.code)))
        if admm:
            again = (admm.iterate.code == _CONVERGED) & (outcome_of(*self._admm, admm).error >= tol)
            admm = admm.with_code(xp.where(again, _RUNNING, admm.iterate.code))
            admm = dataclasses.replace(admm, clock=xp.where(again, admm.iterate.k, admm.clock))
        return state._replace(path=path, admm=admm)

    def solution(self, state: RunState) -> Solution:
        xp = self.xp
        path = state.path
        admm = state.admm
        k = admm_iterations(state)
        if path is None:
            assert admm
            return solution_of(self.sdp, outcome_of(*self._admm, admm), k, admm.recorder.history(k), 0 * k)
        best = path.best
        code = path.best.code
        history = path.history()
        if admm and state.earlier_recorder:
            latest = outcome_of(*self._admm, admm)
            before = state.earlier_iterations
            proved = (latest.code == CODES["primal_infeasible"]) | (latest.code == CODES["dual_infeasible"])
            polishing = state.stage == Stage.POLISH
            early = state.stage <= Stage.ENTER
            best = select(
                early | (polishing & (k > 0) & (proved | (latest.error < best.error))), latest, best
            )
            code = xp.where(polishing & (latest.code != CODES["not_finite"]), latest.code, best.code)
            history = joined(
                (state.earlier_recorder.history(before), before),
                (history, path.steps),
                (admm.recorder.history(k), k),
            )
        # A resumed run may have a looser tolerance than the one that it missed.
        code = xp.where((state.stage == Stage.ENTER) | (state.stage == Stage.LEAVE), _RUNNING, code)
        code = xp.where((code == _GAVE_UP) & (best.error < self.settings.tol), _CONVERGED, code)
        return solution_of(self.sdp, best._replace(code=code), iterations(state), history, path.steps)

    def _iterate(self, state: RunState, until: Count, hand_over: bool) -> RunState:
        xp = self.xp
        polishing = state.stage == Stage.POLISH
        price = self.price if hand_over else np.inf
        # After a dear path that has failed, nothing is left but ADMM.
        failed = (
            state.path is not None
            and self.host
            and not self.path_is_cheap
            and state.path.best.error > _FAILED
        )
        price = xp.where(polishing, np.inf if failed else _POLISH_PRICE, price).astype(self.sdp.dtype)
        admm, pace = paced((*self._for_loop, _admm_limit(state, until), price), (state.admm, state.pace))
        code = np.asarray(admm.iterate.code) if self.host else admm.iterate.code
        stage = xp.where(~polishing & any_lane(code == _GAVE_UP), Stage.ENTER, state.stage)
        return state._replace(stage=stage.astype(np.int32), admm=admm, pace=pace)

    def _enter(self, state: RunState) -> RunState:
        assert state.admm
        reached = outcome_of(*self._admm, state.admm)
        path = self._path.start(reached.point.measures.sigma, reached.point[:3])
        return state._replace(
            stage=self._first_factor,
            path=path._replace(best=reached._replace(code=self._handed_over(reached.code))),
            earlier_recorder=state.admm.recorder,
            earlier_iterations=state.admm.iterate.k,
        )

    def _follow(self, state: RunState, until: Count, by_qr: bool) -> RunState:
        assert state.path
        path = self._path.follow(state.path, until - state.earlier_iterations, by_qr)
        stage = state.stage
        if self._has_admm:
            # At the rounding level only the data's units hold r_max up, so a polish is not worth compiling.
            exact = self.host and path.best.r_local < _ROUNDING * epsilon(self.sdp.dtype)
            stage = self.xp.where(not exact and any_lane(path.best.code == _GAVE_UP), Stage.LEAVE, stage)
        if not by_qr:
            stage = self.xp.where(any_lane(path.needs_qr), Stage.QR, stage)
        return state._replace(stage=stage.astype(np.int32), path=path)

    def _leave(self, state: RunState) -> RunState:
        assert state.path
        best = state.path.best
        admm = self._started((best.point.X, best.point.S)).with_code(self._handed_over(best.code))
        if state.admm:  # a resumed run may have kept its table longer
            emptied = jax.tree.map(self.xp.zeros_like, state.admm.recorder)
            admm = dataclasses.replace(admm, recorder=emptied._replace(stride=admm.recorder.stride))
        return state._replace(
            stage=self.xp.int32(Stage.POLISH),
            admm=admm,
            pace=Pace.start(best.error),
            earlier_recorder=state.earlier_recorder or admm.recorder,
        )

    def _here(self, sdp: SDP, settings: loop.Settings) -> tuple[SDP, loop.Settings]:
        sdp, settings = (on_host(sdp), to_numpy(settings)) if self.host else (sdp, settings)
        return dataclasses.replace(sdp, C=sdp.wrap(sdp.layout.symmetrise(sdp.c))), settings

    @functools.cached_property
    def _for_loop(self) -> tuple[SDP, loop.Settings]:
        return self.task.equilibrated(self.host)

    @functools.cached_property
    def _admm(self) -> tuple[SDP, loop.Settings]:
        return (self.sdp, self.settings) if self.task.method == "admm" else self._here(*self._for_loop)

    @functools.cached_property
    def _problem(self) -> Embedding:
        # Bad scaling may have feigned dependent rows. The equilibrated factor knows better.
        gram = self._admm[0].gram if self.sdp.gram.redundant else None
        return Embedding.of(self.settings.units.apply(self.sdp, gram))

    @functools.cached_property
    def _path(self) -> CentralPath:
        return CentralPath(self.sdp, self.settings.units, self._problem, self.settings.tol, self.plan)

    @property
    def path_is_cheap(self) -> bool:
        """Whether Newton's whole path costs less than a short ADMM run. On the host, compiling counts too."""
        spared = _COMPILING if self.host else min(_COMPILING, 0)
        return bool(self.plan and (1 - _QUICKEST / self.price) * STEPS * self.plan.flops <= spared)

    @property
    def price(self) -> float:
        """The cost of Newton's whole path in iterations of ADMM. It is infinite if there is no path."""
        return STEPS * self.plan.price / (_SLOWER_LOOP if self.host else 1) if self.plan else np.inf

    @property
    def _has_admm(self) -> bool:
        """Whether ADMM may run before or after the path."""
        return self.task.method == "auto" and (self.host or self.task.polishes or not self.path_is_cheap)

    @property
    def _first_factor(self) -> Count:
        return self.xp.int32(Stage.CHOLESKY if self.plan and self.plan.cholesky else Stage.QR)

    def _started(self, pair: tuple | None) -> loop.LoopState:
        """ADMM from zero, or from an X and S on the original data."""
        equilibration = self._admm[1].equilibration
        assert equilibration
        return loop.start(*self._admm, pair and equilibration.point(pair[0], self.sdp.b, pair[1])[::2])

    def _handed_over(self, code: Count) -> Count:
        """A lane that is still running when its stage ends has used all its iterations."""
        ended = self.xp.where(code == _RUNNING, CODES["max_iters"], code)
        return self.xp.where(code == _GAVE_UP, _RUNNING, ended)

    def _checked_for_contradiction(self, outcome: Outcome) -> Outcome:
        """The path sees only the independent constraints."""
        (sdp, settings), nothing = self._admm, outcome.rays
        assert settings.equilibration
        found, y = ray_of_multipliers(sdp, settings.units, nothing.X, nothing.y)
        code = self.xp.where(found, CODES["primal_infeasible"], outcome.code)
        return outcome._replace(code=code, rays=settings.equilibration.restore_ray(Rays(y, nothing.X)))


def admm_iterations(state: RunState) -> Count:
    """The iterations of the ADMM stage that is under way, or zero."""
    k = state.admm.iterate.k if state.admm else 0 * state.stage
    return k * ((state.stage <= Stage.ENTER) | (state.stage == Stage.POLISH))


def iterations(state: RunState) -> Count:
    return state.earlier_iterations + (state.path.steps if state.path else 0) + admm_iterations(state)


def goes_on(state: RunState, until: Count) -> Flag:
    """Whether any lane has more to do before iteration `until`."""
    path, admm = state.path, state.admm
    newton = path is not None and any_lane((path.best.code == _RUNNING) & (iterations(state) < until))
    loops = admm is not None and admm.goes_on(_admm_limit(state, until))
    return namespace(state.stage).array([loops, True, newton, newton, True, loops])[state.stage]


def _admm_limit(state: RunState, until: Count) -> Count:
    """The lanes share a clock, so the one with the fewest iterations left sets the limit."""
    if state.path is None:
        return until
    used = state.earlier_iterations + state.path.steps
    return until - largest_lane(used * (state.path.best.code == _GAVE_UP))
