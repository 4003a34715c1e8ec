"""The last resort of "auto": solving again on the face, where the lack of an interior stopped the path."""

from collections.abc import Callable

from ..admm.solution import Solution
from ..base.errors import InputError, OutOfTime
from ..geometry.faces import MOST_FLOPS, reduced_from
from ..geometry.reduction import dense_flops
from ..geometry.survey import Survey
from ..newton.plan import STEPS
from .engine import Engine
from .leg import Leg
from .options import prepare
from .presolved import Presolved
from .restoring import Restored
from .task import Task

_ALWAYS, _PATHS = 1e12, 5  # flops that a round may cost in any case, and how many paths more


def wants_face(task: Task, solution: Solution) -> bool:
    """Whether a face might help. With r_local met, only the units of the data hold r_max up."""
    stuck = solution.status == "no_progress" and 0 < float(task.settings.tol) <= solution.r_local
    return bool(task.method == "auto" and stuck and dense_flops(task.sdp.m) <= MOST_FLOPS)


def through_face(stuck: Leg, run: Callable[[Engine], Leg], stop: Callable[[], bool]) -> Leg | None:
    """The result of Newton's method on the face of the `stuck` leg's problem, if it has one that is cheap."""
    task = stuck.engine.presolved.task
    tol = float(task.settings.tol)
    try:
        survey = Survey(task.sdp, stop=stop)
        if dense_flops(task.sdp.m) > _ALWAYS + _PATHS * STEPS * survey.plan.flops:
            return None
        # Across a gap the face's optimum would be that of one side alone.
        if not (survey.duality.holds and (face := reduced_from(survey)).rounds):
            return None
        # There is room below the tolerance, since lifting costs accuracy.
        on_face = Presolved(prepare(face.sdp, tol=tol / 100, method="newton")[0])
        lifted = face.lift(run(Engine(on_face)).solution, tol)
    except (InputError, OutOfTime):  # too large, in single precision, or infeasible on the face
        return None
    return Leg(Restored(lifted, growing=stuck.result.growing), stuck.engine, face._steps)
