"""The report of a run."""

from typing import TypedDict

from ..admm.splitting import name_of
from ..base.status import is_infeasible
from ..base.version import __version__
from ..formats.view import ModelView
from ..solving.growth import doubt_of
from ..solving.leg import Leg


class StepReport(TypedDict):
    """A step of presolve, and the size of the problem after it."""

    step: str
    n: int
    m: int
    largest: int  # order of a block


class RunReport(TypedDict):
    """The JSON report of a run."""

    problem: str
    n: int
    m: int
    convention: str
    method: str
    splitting: str
    accelerate: bool
    tol: float
    presolve: list[StepReport]
    status: str
    face_side: str | None  # "X" or "S": the one that is solved or infeasible on its face
    iterations: int
    newton_steps: int
    form: str | None  # of Newton's system, if there were any steps
    objective: float | None
    model_objective: float | None  # that of a CVXPY model, with its sign and constant
    r_max: float
    r_p: float
    r_d: float
    r_g: float
    r_local: float
    sigma: float
    note: str | None
    doubt: str | None  # why the objective may be further off than the residuals suggest
    seconds: float
    version: str  # of limitdyn; reports stored before 0.3.0 have none


def run_report(name: str, method: str, leg: Leg, seconds: float, model: ModelView | None) -> RunReport:
    """The report of a job whose result came from this leg. Its sizes are those of the user's problem."""
    engine = leg.engine
    solution = leg.solution
    status = leg.status
    task = engine.presolved.task
    sdp = task.sdp
    side = leg.result.side
    objective = None if is_infeasible(status) else float(solution.objective)
    return RunReport(
        problem=name,
        n=sdp.n,
        m=sdp.m,
        convention=sdp.convention,
        method=method,
        splitting=name_of(task.settings.splitting),
        accelerate=task.settings.accelerator is not None,
        tol=float(task.settings.tol),
        presolve=[
            StepReport(
                step=step.name, n=step.reduced.n, m=step.reduced.m, largest=step.reduced.layout.largest
            )
            for step in leg.steps
        ],
        status=status,
        face_side="XS"[side] if status.endswith("on_face") and side is not None else None,
        iterations=int(solution.iterations),
        newton_steps=int(solution.newton_steps),
        form=plan.first.name if (plan := engine.phases.plan) and solution.newton_steps else None,
        objective=objective,
        model_objective=None if model is None or objective is None else model.objective(objective),
        r_max=float(solution.r_max),
        r_p=float(solution.r_p),
        r_d=float(solution.r_d),
        r_g=float(solution.r_g),
        r_local=float(solution.r_local),
        sigma=float(solution.sigma),
        note=engine.note,
        doubt=None if is_infeasible(status) else doubt_of(leg.result.growing),
        seconds=seconds,
        version=__version__,
    )
