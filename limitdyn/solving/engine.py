"""Running a task: stage by stage from the host, or as one loop under a trace."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..admm.judgement import error_of
from ..admm.solution import Solution
from ..base.arrays import on_device
from ..base.backend import to_numpy
from ..base.control import while_loop
from ..base.forks import check_not_forked
from ..base.linalg import Count
from ..base.placement import on_cpu
from ..newton.memory import TooLarge, checked_under_vmap
from ..newton.plan import STEPS
from ..presolve.plan import contradiction_in
from ..psd.threads import lapack_threads
from .growth import growing_side
from .phases import Phases, RunState, Stage, goes_on, iterations
from .presolved import Presolved
from .restoring import Restored
from .task import Task

_WORTH_A_DEVICE = 1e13  # flops of a path, which take two cores several times as long as compiling it
_LONG_PATH = 2.5  # times a typical one; a path to the last digits of a hard problem takes that long
_FAIR_TRIAL = 0.1  # of the path's price. An easy problem is solved by ADMM within that.
_NO_LIMIT = np.int32(2**31 - 1)
_MOST_TIGHTENINGS = 3  # beyond a thousandth, it is not the tolerance that holds a restored point up


class Progress(NamedTuple):
    iterations: int
    running: bool
    r_max: float
    phase: str


NextStop = Callable[[RunState, Progress], int]


class Engine:
    """Runs the reduced task of concrete data. Its starts and solutions are those of the user's problem.

    ADMM's loop is compiled, and runs on the data's device. The rest runs in NumPy, but for a long dense path
    beside an accelerator. Then each stage is compiled.
    """

    def __init__(self, presolved: Presolved):
        self.presolved = presolved
        with np.errstate(all="ignore"):
            self.phases = _checked(_placed(presolved.reduced))
        self.host = self.phases.host
        self.task = self.phases.task
        self.deadline = math.inf  # by `time.monotonic`
        self._too_slow: str | None = None
        self._tightened = 0
        self._restored: tuple[RunState, Restored] | None = None

    @property
    def note(self) -> str | None:
        """The reason why "auto" has to stay with ADMM, or None."""
        reason = self.phases.shortage or self._too_slow
        return f"stayed with ADMM, because {reason}" if reason else None

    def run(self, state: RunState, until: int, next_stop: NextStop | None = None) -> RunState:
        """The state at iteration `until`. `next_stop` sets the end of each chunk, or ends the run with zero.

        A point that meets the tolerance on the reduced problem may just miss it on the user's. The run then
        goes on, to a tolerance a tenth as large.
        """
        if contradiction_in(self.presolved.steps):
            return state  # there is nothing to solve
        if not self.presolved.steps or self.presolved.only_blocks:
            return self._advance(state, until, next_stop)
        if iterations(state) and self.progress(state).running:  # a resumed run may have been tightened
            self._tighten_below(state)
        state = self._advance(state, until, next_stop)
        while self.restored(state).just_misses and self._tighten_below(state):
            state = self._advance(self.reopened(state), until, next_stop)
        return state

    def _advance(self, state: RunState, until: int, next_stop: NextStop | None) -> RunState:
        """The one loop on the host."""
        while (now := self.progress(state)).running and now.iterations < until:
            stop = until if next_stop is None else min(next_stop(state, now), until)
            if stop <= now.iterations:
                break
            if self._is_last_chance(state):
                state = self._call(Phases.handed_over, state)
            stage = Stage(int(state.stage))
            plan = self.phases.plan
            newton = plan is not None and stage in (Stage.CHOLESKY, Stage.QR)
            with plan.threads() if plan and newton else lapack_threads(self.task.sdp.layout.largest):
                state = jax.block_until_ready(
                    self._call(Phases.take, stage, state, np.int32(stop), self._has_time(stage))
                )
        return state

    def start(self, first: Any, with_admm: bool | None = None) -> RunState:
        return self._call(Phases.start, self.presolved.start(first), with_admm)

    def reopened(self, state: RunState) -> RunState:
        """A saved state, ready to go on. One from a machine without an accelerator may lack its scaling."""
        if state.path and not self.host:
            state = state._replace(path=to_numpy(state.path).scaled(self.task.sdp.layout))
        return self._call(Phases.reopened, state)

    def restored(self, state: RunState) -> Restored:
        """The solution that `state` holds, on the user's data and with NumPy's arrays."""
        if self._restored is None or self._restored[0] is not state:
            reduced = self._reduced_solution(state)
            with np.errstate(all="ignore"):
                growing = growing_side(self.task, reduced)
            self._restored = state, self.presolved.restore(reduced)._replace(growing=growing)
        return self._restored[1]

    def progress(self, state: RunState) -> Progress:
        state = to_numpy(state) if self.host else state
        in_admm = int(state.stage) in (Stage.ADMM, Stage.POLISH)
        point = state.admm.iterate if state.admm and in_admm else state.path and state.path.best.point
        assert point
        phase = "ADMM" if in_admm else "Newton, by QR" if int(state.stage) == Stage.QR else "Newton"
        return Progress(
            int(iterations(state)), bool(goes_on(state, _NO_LIMIT)), float(point.measures.r_max), phase
        )

    def _reduced_solution(self, state: RunState) -> Solution:
        return to_numpy(self._call(Phases.solution, state))

    def _tighten_below(self, state: RunState) -> bool:
        """Lower the tolerance until `state` no longer meets it. False if it did not, or cannot go lower."""
        error = error_of(self._reduced_solution(state))
        before = self._tightened
        tol = np.asarray(self.task.settings.tol)
        while error < tol and self._tightened < _MOST_TIGHTENINGS:
            tol = tol / 10
            self._tightened += 1
        if self._tightened > before:
            self.task = eqx.tree_at(lambda task: task.settings.tol, self.task, on_device(tol, tol.dtype))
            self.phases = Phases(self.task, self.host, self.phases.plan)
        return self._tightened > before

    def _is_last_chance(self, state: RunState) -> bool:
        """Whether ADMM has had a fair trial, and the path would soon no longer end by the deadline."""
        plan = self.phases.plan
        if not (self.host and plan and int(state.stage) == Stage.ADMM and self.deadline < math.inf):
            return False
        tried = iterations(state) >= _FAIR_TRIAL * self.phases.price
        return bool(tried and 1 <= (self.deadline - time.monotonic()) / plan.seconds < _LONG_PATH)

    def _has_time(self, stage: Stage) -> bool:
        """Whether ADMM may hand over, which it may not if the path would end after the deadline."""
        plan = self.phases.plan
        left = self.deadline - time.monotonic()
        if self.host and plan and stage == Stage.ADMM and left < math.inf and plan.seconds > left:
            self._too_slow = (
                f"Newton's path would take about {plan.seconds:.0f} s, which the time limit does not leave"
            )
        return self._too_slow is None

    def _call(self, transition: Callable, *arguments: Any) -> Any:
        if not self.host:
            return _compiled(transition, self.task, *arguments)
        with np.errstate(all="ignore"):  # as in JAX, failure shows in the numbers
            return transition(self.phases, *to_numpy(arguments))


def run_compiled(task: Task, first: Any, max_iters: int) -> Solution:
    """A whole run as one program, for `jit` and `vmap`."""
    check_not_forked()
    with lapack_threads(task.sdp.layout.largest):
        return jax.block_until_ready(_whole_run(task.before_tracing(), first, np.int32(max_iters)))


@eqx.filter_jit
def _whole_run(task: Task, first: Any, until: Count) -> Solution:
    phases = _checked(Phases(task, host=False))
    state = _through_stages(phases, phases.start(first), until)
    solution = phases.solution(state)
    if phases.plan is None:
        return solution
    return dataclasses.replace(solution, y=checked_under_vmap(solution.y, phases.plan.bytes, task.sdp.m))


def _through_stages(phases: Phases, state: RunState, until: Count) -> RunState:
    """The stages in turn. Only a run with ADMM before and after its path needs a loop, to share ADMM's."""
    stages = phases.stages()
    if Stage.ADMM not in stages or len(stages) == 1:
        return functools.reduce(lambda old, stage: phases.take(stage, old, until), stages, state)
    branches = [functools.partial(phases.take, stage) for stage in stages]
    position = jnp.array([stages.index(stage) if stage in stages else 0 for stage in Stage])
    return while_loop(
        lambda old: goes_on(old, until),
        lambda old: lax.switch(position[old.stage], branches, old, until),
        state,
    )


@eqx.filter_jit
def _compiled(transition: Callable, task: Task, *arguments: Any) -> Any:
    return transition(Phases(task, host=False), *arguments)


def _placed(task: Task) -> Phases:
    """The phases on the host, unless an accelerator would repay compiling them. It has only dense forms."""
    on_host = Phases(task, host=True)
    plan = on_host.plan
    if not plan or plan.first.name != "dense" or STEPS * plan.flops < _WORTH_A_DEVICE or on_cpu(task):
        return on_host
    on_device = Phases(task.with_gram(), host=False)
    return on_host if on_device.shortage else on_device


def _checked(phases: Phases) -> Phases:
    if phases.shortage and phases.task.method == "newton":
        raise TooLarge(f'{phases.shortage}; the method "auto" stays with ADMM where it must')
    return phases
