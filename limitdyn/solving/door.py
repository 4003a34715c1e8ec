"""The front door: presolve, run a method, restore. Every solve of concrete data passes through `answer`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from ..admm.solution import Solution
from ..base.arrays import is_traced, under_trace
from ..base.status import Status, is_infeasible
from ..newton.memory import TooLarge
from ..newton.path import MOST_STEPS
from ..presolve.equilibration import equilibrate, is_fitted
from ..presolve.plan import SIEVES, contradiction_in, sieves_in
from ..problem.sdp import warn_of_lost_rows, without_dust
from .audit import is_off_face, overruled
from .engine import Engine, run_compiled
from .leg import Leg, Runner, better, run_plainly
from .options import prepare
from .presolved import Presolved, may_reduce
from .rescue import through_face, wants_face
from .task import Task

# The names of the legs that an answer can have. Each has a checkpoint of its own.
MAIN, FACE, _SWEPT = "main", "face", "swept"
_RETRIES = "second", "third", "fourth"
LATER_LEGS = *_RETRIES, FACE, _SWEPT
_ON_FACE = "solved_on_face", "infeasible_on_face"

Stop = Callable[[], str | None]  # the status of a job that has to stop now, if it has


def never() -> None:
    """The `Stop` of a job without a time limit."""


def presolve(task: Task, first: Any) -> Engine:
    """The engine for a task with concrete data, on its reduced problem. A task that cannot run fails here."""
    if not may_reduce(task.presolve, task.settings.splitting):
        warn_of_lost_rows(task.sdp)
    return Engine(Presolved.of(task, first))


def answer(engine: Engine, first: Any, max_iters: int, run: Runner = run_plainly, stop: Stop = never) -> Leg:
    """The result of the task that `presolve` made this engine for, on the user's data."""
    task = engine.presolved.task
    best = _best_leg(engine, first, max_iters, run, stop)
    if task.method == "admm" and is_off_face(task, best.solution) and (opinion := second_opinion(task)):
        solution = overruled(task, best.solution, opinion.solution)
        if solution is not best.solution:
            best = opinion._replace(engine=best.engine).with_solution(solution)
    # A b or C that is nothing but rounding dust proves nothing.
    swept = without_dust(task.sdp) if is_infeasible(best.status) else None
    if swept is None:
        return best
    units = equilibrate(swept, fitted=is_fitted(task.sdp))
    again = dataclasses.replace(task, sdp=swept, settings=dataclasses.replace(task.settings, units=units))

    def run_swept(engine: Engine, first: Any, max_iters: int, name: str) -> Leg:
        return run(engine, first, max_iters, _SWEPT)

    return _best_leg(presolve(again, first), first, max_iters, run_swept, stop)


def second_opinion(task: Task) -> Leg | None:
    """The answer of Newton's method with all of presolve. None if it is dear beside the task's own method."""
    try:
        engine = presolve(*prepare(task.sdp, method="newton"))
    except TooLarge:
        return None
    if task.method == "admm" and not (
        engine.phases.path_is_cheap or contradiction_in(engine.presolved.steps)
    ):
        return None
    return run_plainly(engine, None, MOST_STEPS, MAIN)


def solve_task(task: Task, first: Any, max_iters: int) -> Solution:
    """A whole run. Works under `jit` and `vmap`, where it takes no steps of presolve."""
    if is_traced(task, first) or under_trace():
        return run_compiled(task, first, max_iters)
    return jax.device_put(answer(presolve(task, first), first, max_iters).solution)


def _best_leg(engine: Engine, first: Any, max_iters: int, run: Runner, stop: Stop) -> Leg:
    """The best result of a method that runs again without any step that may have held it back."""
    task = engine.presolved.task
    last = best = run(engine, first, max_iters, MAIN)
    omitted: tuple[str, ...] = ()
    for name in _RETRIES:
        suspects = _suspects(last, best)
        left = max_iters - int(best.solution.iterations)
        if not suspects or left <= 0:
            break
        if reason := stop():
            return _stopped(best, reason)
        omitted += suspects
        retry = _retry(task, first, omitted, best)
        if retry is None:
            break
        last = run(retry, first, left, name)
        best = better(best, last)
    unfinished = wants_face(task, last.solution) and best.status != "infeasible_on_face"
    unfinished &= not best.is_recombined  # the face would lose the nearly dependent rows
    if unfinished:
        left = max_iters - int(best.solution.iterations)
        rescued = through_face(last, lambda engine: run(engine, None, left, FACE), lambda: stop() is not None)
        best = better(best, rescued) if rescued else best
    reason = stop()
    return _stopped(best, reason) if reason and (unfinished or last.status == reason) else best


def _retry(task: Task, first: Any, omitted: tuple[str, ...], best: Leg) -> Engine | None:
    """The engine of one more run, if it fits. To a proof of infeasibility only a cheap path may add a ray."""
    proved = best.status == "infeasible_on_face"
    # ADMM's polish does nothing for nearly dependent rows, and would have to be compiled.
    by_path = proved or (best.is_recombined and best.solution.newton_steps > 0)
    try:
        engine = Engine(
            Presolved.of(dataclasses.replace(task, method="newton") if by_path else task, first, omitted)
        )
    except TooLarge:
        return None
    return None if proved and not engine.phases.path_is_cheap else engine


def _suspects(last: Leg, best: Leg) -> tuple[str, ...]:
    """The names of the steps to leave out of one more run. There are none if the result is final."""
    if best.status in _ON_FACE:
        return SIEVES if sieves_in(last.steps) else ()
    if best.status not in ("no_progress", "not_finite") or last.engine.task.method == "admm":
        return ()
    return tuple(step.name for step in last.steps if step.may_hinder)[-1:]


def _stopped(best: Leg, reason: str) -> Leg:
    """A time limit takes nothing from a result that is proved. An interruption may have."""
    if best.status == "converged" or (reason == "time_limit" and best.status in _ON_FACE):
        return best
    return best.with_solution(dataclasses.replace(best.solution, status=Status.named(reason)))
