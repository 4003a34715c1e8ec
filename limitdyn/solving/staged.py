"""Running the stages of "auto" and "newton": one by one from the host, or as one loop under a trace."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..admm import loop
from ..admm.solution import Solution
from ..base.ahead import compile_together
from ..base.arrays import is_traced, on_device, under_trace
from ..base.compiling import QUICK, Build, compiled, for_long_run, once
from ..base.errors import InputError
from ..base.linalg import Count
from ..base.status import CODES
from ..newton.budget import Budget, budget_for, newton_threads
from ..newton.memory import checked_under_vmap
from ..problem.equilibration import equilibrated_gram
from ..problem.gram import Gram
from ..problem.sdp import SDP
from .engine import Engine, Progress, reopened
from .phases import Course, Phases, Stage, goes_on, iterations

_NO_LIMIT = 2**31 - 1
_TINY = 400  # unknowns, up to which optimising costs as much as hundreds of whole runs


class StagedEngine(Engine):
    """From the host, a stage is compiled only if the run gets there."""

    gram: Gram | None
    budget: Budget | None
    with_admm: bool = eqx.field(static=True)
    shortage: str | None = eqx.field(static=True)

    @classmethod
    def of(cls, sdp: SDP, method: loop.Method, with_admm: bool) -> "StagedEngine":
        budget = budget_for(sdp)
        if isinstance(budget, str) and not with_admm:
            raise InputError(f'{budget}; the method "auto" stays with ADMM where it must')
        # Newton needs the factor only to know the dependent rows, which bad scaling may have feigned.
        gram = equilibrated_gram(sdp, method.units) if with_admm or sdp.gram.redundant else None
        if isinstance(budget, str):
            return cls(sdp, method, gram, None, with_admm, budget)
        return cls(sdp, method, gram, budget, with_admm, None)

    @property
    def name(self) -> str:
        return "auto" if self.with_admm else "newton"

    @property
    def note(self) -> str | None:
        return self.shortage and f"stayed with ADMM, because {self.shortage}"

    def solve(self, first: Any, max_iters: int) -> Solution:
        if is_traced(self, first) or under_trace():
            with self.admm_threads():
                return _whole_run((self, first, on_device(max_iters, np.int32)))
        course = self.start(first)
        while _status(course, on_device(max_iters, np.int32))[0]:
            course = self.advance(course, max_iters)
        return self.solution(course)

    @once
    def start(self, first: Any) -> Course:
        phases = self._phases()
        # The state shares no array with the caller or within itself, since `advance` overwrites it.
        return jax.tree.map(
            jnp.copy, (phases.start_with_admm if self.with_admm else phases.start_with_newton)(first)
        )

    def advance(self, state: Course, until: int) -> Course:
        stage, end = _branch(Stage(int(state.stage))), on_device(until, np.int32)
        certain = [self.stages()[2], stage] if stage == Stage.ENTER else [stage]
        calls = [(_advance, (self, end, each), state) for each in certain]
        compile_together((self, stage), *calls, (StagedEngine.solution, self, state))
        with self.admm_threads() if stage == Stage.ADMM else newton_threads(self.sdp):
            return jax.block_until_ready(_advance((self, end, stage), state))

    def rehearse(self, first: Any) -> None:
        """Compile the stages up to the first of Newton's, by running each for no iterations."""
        course, zero = self.start(first), on_device(0, np.int32)
        for stage in self.stages()[:3]:
            course = _advance((self, zero, stage), course)
        self.solution(course)

    def progress(self, state: Course) -> Progress:
        running, done = _status(state, on_device(_NO_LIMIT, np.int32))
        if state.admm is not None and _branch(Stage(int(state.stage))) == Stage.ADMM:
            return Progress(int(done), bool(running), float(state.admm.iterate.measures.r_max), "ADMM")
        phase = "Newton, by QR" if int(state.stage) == Stage.QR else "Newton"
        return Progress(int(done), bool(running), float(state.path.best.point.measures.r_max), phase)

    @once
    def reopened(self, state: Course) -> Course:
        best, phases = state.path.best, self._phases()
        again = (best.code == CODES["converged"]) & (best.error >= self.method.tol)
        path = dataclasses.replace(
            state.path, best=best._replace(code=jnp.where(again, CODES["running"], best.code))
        )
        admm = state.admm and reopened(phases.working, phases.method, state.admm)
        return jax.tree.map(jnp.copy, dataclasses.replace(state, path=path, admm=admm))

    @once
    def solution(self, state: Course) -> Solution:
        return self._phases().solution(state)

    def take(self, stage: Stage, course: Course, until: Count) -> Course:
        phases = self._phases()
        if stage in (Stage.CHOLESKY, Stage.QR):
            return phases.follow(course, until, stage == Stage.QR)
        return {Stage.ADMM: phases.iterate, Stage.ENTER: phases.enter, Stage.LEAVE: phases.leave}[stage](
            course, until
        )

    def stages(self) -> list[Stage]:
        """Those that this run can reach, with ADMM standing for POLISH too."""
        if self.budget is None:
            return [Stage.ADMM]
        wanted = (self.with_admm, self.with_admm, self.budget.by_cholesky, self.budget.by_qr, self.with_admm)
        return [stage for stage, possible in zip(Stage, wanted, strict=False) if possible]

    def _phases(self) -> Phases:
        return Phases(self.sdp, self.method, self.gram, self.budget)


def _branch(stage: Stage) -> Stage:
    return Stage.ADMM if stage == Stage.POLISH else stage


@once
def _status(course: Course, until: Count) -> tuple[Any, Count]:
    return goes_on(course, until), iterations(course)


def _build(inputs: tuple[StagedEngine, Count, Stage], _: Course) -> Build:
    engine, stage = inputs[::2]
    if stage in (Stage.ENTER, Stage.LEAVE) or (engine.budget and engine.sdp.layout.size <= _TINY):
        return QUICK
    return for_long_run(engine.sdp if stage == Stage.ADMM else engine, engine.sdp.layout.size)


@functools.partial(compiled, build_for=_build, donate="all-except-first")
def _advance(inputs: tuple[StagedEngine, Count, Stage], course: Course) -> Course:
    engine, until, stage = inputs
    return engine.take(stage, course, until)


@eqx.filter_jit
def _whole_run(inputs: tuple[StagedEngine, Any, Count]) -> Solution:
    engine, first, until = inputs
    stages = engine.stages()
    branches = [functools.partial(engine.take, stage) for stage in stages]
    position = np.array([stages.index(_branch(stage)) if _branch(stage) in stages else 0 for stage in Stage])
    course = lax.while_loop(
        lambda course: goes_on(course, until),
        lambda course: lax.switch(jnp.asarray(position)[course.stage], branches, course, until),
        engine.start(first),
    )
    solution = engine.solution(course)
    if engine.budget is None:
        return solution
    return dataclasses.replace(solution, y=checked_under_vmap(solution.y, engine.budget.bytes, engine.sdp.m))
