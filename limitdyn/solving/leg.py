"""One run of a method on the way to an answer, and how a later one is weighed against it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from ..admm.convergence import SLACK
from ..admm.history import joined
from ..admm.judgement import error_of
from ..admm.solution import Solution
from ..base.linalg import Flag, Scalar
from ..base.status import is_infeasible
from ..presolve.plan import Steps
from .engine import Engine
from .phases import RunState
from .restoring import Restored, ray_status
from .task import Task


class Leg(NamedTuple):
    """A result on the user's data, the engine that found it, and the steps that it came back through."""

    result: Restored
    engine: Engine
    steps: Steps

    @classmethod
    def at(cls, engine: Engine, state: RunState) -> "Leg":
        return cls(engine.restored(state), engine, engine.presolved.steps)

    @property
    def solution(self) -> Solution:
        return self.result.solution

    @property
    def status(self) -> str:
        return self.solution.status.name

    @property
    def is_recombined(self) -> bool:
        """Whether a step has mended nearly dependent data, on which small residuals prove little."""
        return any(step.cancelling is not None for step in self.steps)

    def with_solution(self, solution: Solution) -> "Leg":
        return self._replace(result=self.result._replace(solution=solution))


# Runs an engine from a start for at most so many iterations. The last argument names the leg.
Runner = Callable[[Engine, Any, int, str], Leg]


def run_plainly(engine: Engine, first: Any, max_iters: int, name: str) -> Leg:
    return Leg.at(engine, engine.run(engine.start(first), max_iters))


def better(old: Leg, new: Leg) -> Leg:
    """The `new` leg, with the records of both, if it improves on the `old` one and does not contradict it."""
    if not _improves(old, new):
        return old
    before, after = old.solution, new.solution
    if old.status == "solved_on_face":  # the new value was held against that of the face
        new = new._replace(result=new.result._replace(growing=old.result.growing))
    return new.with_solution(
        dataclasses.replace(
            after,
            iterations=before.iterations + after.iterations,
            newton_steps=before.newton_steps + after.newton_steps,
            history=joined((before.history, before.iterations), (after.history, after.iterations)),
        )
    )


def agree(task: Task, objective: Scalar, known: Scalar, within: Scalar | float) -> Flag:
    """Whether an objective is `within` this share of a `known` one plus the problem's unit."""
    units = task.settings.units
    return abs(objective - known) <= within * (abs(known) + float(units.primal) * float(units.dual))


def _improves(old: Leg, new: Leg) -> bool:
    task = old.engine.presolved.task
    if (side := old.result.side) is not None and old.status == "infeasible_on_face":
        return new.status == ray_status(task.sdp, side)
    if old.is_recombined and not new.is_recombined:
        tol = float(task.settings.tol)
        within = min(max(float(old.solution.r_local), SLACK * tol), tol**0.5)
        right = agree(task, new.solution.objective, old.solution.objective, within)
        return bool(new.status == "converged" and right)
    if is_infeasible(new.status) or new.status == "solved_on_face":
        return old.status != "solved_on_face"
    closer = old.status != "solved_on_face" and error_of(new.solution) < error_of(old.solution)
    # Without an interior, small residuals can go with a wrong value. The value on the face is the right one.
    within = SLACK * max(float(task.settings.tol), old.result.face_error)
    right = within > 1 or agree(task, new.solution.objective, old.solution.objective, within)
    return bool((closer or new.status == "converged") and right)
