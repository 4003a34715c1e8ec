"""`run`: `solve` for long runs, with progress, a time limit and checkpoints."""

import contextlib
import dataclasses
import os
import signal
from collections.abc import Collection, Iterator
from typing import Any

from ..admm.anderson import Anderson
from ..admm.solution import Solution
from ..admm.splitting import Splitting
from ..base.arrays import check_count
from ..base.errors import InputError
from ..base.placement import beside_inputs
from ..base.waiting import clock_shown
from ..formats.load import as_problem
from ..formats.view import ModelView
from ..problem.blocks import Matrix
from ..problem.origin import Variables
from ..problem.sdp import SDP
from ..solving import door
from ..solving.leg import Leg
from ..solving.options import DEFAULT_MAX_ITERS, OPTIONS, prepare, with_records
from ..solving.solve import warn_if_held_back
from ..solving.task import Task
from .driver import Driver
from .report import RunReport, run_report
from .store import Run, claimed, holds_diagnosis, save_run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `run`, and the signals to pass on once the job is saved."""

    sigma: Any = None
    tol: float | None = None
    max_iters: int = DEFAULT_MAX_ITERS
    init: Matrix | Solution | None = None
    scale: bool = True
    accelerate: bool | Anderson = False
    stride: int | None = None
    projection: str = "auto"
    method: str = "admm"
    splitting: Splitting | None = None
    presolve: bool = True
    out: str | os.PathLike | None = None
    resume: bool = False
    overwrite: bool = False
    time_limit: float | None = None
    progress: bool = False
    name: str | None = None
    passed_on: Collection[int] = (signal.SIGTERM,)
    began: float | None = None  # by `time.monotonic`, if the caller has already spent time on reading

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """The options among the arguments of a function that writes them out."""
        return cls(**{name: value for name, value in arguments.items() if name in cls.__dataclass_fields__})


@dataclasses.dataclass
class Job:
    """A main run that has ended, with the driver that any further phases share."""

    name: str
    task: Task
    driver: Driver
    leg: Leg
    model: ModelView | None = None

    @property
    def solution(self) -> Solution:
        return self.leg.solution

    @property
    def sdp(self) -> SDP:
        return self.task.sdp

    @property
    def exact(self) -> SDP:
        """The problem that proofs are about. For a CVXPY model it differs from `sdp` by rounding."""
        return self.sdp if self.model is None else self.model.exact

    @property
    def tol(self) -> float:
        return float(self.task.settings.tol)

    @property
    def variables(self) -> Variables | None:
        finite = self.solution.status != "not_finite"
        return self.sdp.variables(self.solution) if self.sdp.origin is not None and finite else None

    def model_objective(self, objective: float) -> float | None:
        """An objective of the SDP as that of the CVXPY model, if the problem is one."""
        return None if self.model is None else self.model.objective(objective)

    def factored(self) -> "Job":
        return dataclasses.replace(self, task=dataclasses.replace(self.task, sdp=self.sdp.factored()))

    def report(self, solution: Solution) -> RunReport:
        return run_report(
            self.name, self.task.method, self.leg.with_solution(solution), self.driver.seconds, self.model
        )


@contextlib.contextmanager
def solved_job(
    problem: Any, options: Options, default_tols: tuple[float, float] | None = None, time_share: float = 1.0
) -> Iterator[Job]:
    """The main run of a job, whose folder is ours within the block. Bad input leaves the folder untouched.

    `default_tols` are for float64 and for float32. The run may use `time_share` of the time limit.
    """
    driver = Driver(options.time_limit, options.progress, options.began)
    max_iters = check_count(options.max_iters, "max_iters")
    with clock_shown("Reading and setting up", options.progress):
        sdp, default_name = as_problem(problem)
        tol = default_tols[sdp.dtype.itemsize < 8] if options.tol is None and default_tols else options.tol
        given: dict[str, Any] = {name: getattr(options, name) for name in OPTIONS} | {"tol": tol}
        task, first = prepare(sdp, **given)
        task = with_records(task, max_iters, options.stride)
        engine = door.presolve(task, first)
    try:
        with claimed(options.out, options.resume, options.overwrite) as folder:
            driver.folder = folder
            driver.share = time_share
            with driver.signals.held():
                leg = door.answer(engine, first, max_iters, driver.run, lambda: driver.stop_reason)
            warn_if_held_back(leg.engine, leg.solution)
            driver.share = 1.0
            name = default_name if options.name is None else options.name
            yield Job(name, task, driver, leg, ModelView.of(problem, sdp))
    finally:
        driver.signals.pass_on(options.passed_on)


@beside_inputs
def run(
    problem: Any,
    *,
    sigma: Any = None,
    tol: float | None = None,
    max_iters: int = DEFAULT_MAX_ITERS,
    init: Matrix | Solution | None = None,
    scale: bool = True,
    accelerate: bool | Anderson = False,
    stride: int | None = None,
    projection: str = "auto",
    method: str = "admm",
    splitting: Splitting | None = None,
    presolve: bool = True,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
    name: str | None = None,
) -> Run:
    """Solve an `SDP`, a file, a built-in name or a CVXPY problem, as `limitdyn solve` does.

    Ctrl-C ends the run with the status `interrupted`, and everything is saved. So does SIGTERM, which then
    takes its usual course. The options up to `presolve` are those of `solve`.

    Args:
        out: a folder for checkpoints and results. An earlier run in it is never replaced unasked.
        resume: carry on from the checkpoint in `out`, if there is one. `tol` and `max_iters` may differ.
        overwrite: replace an earlier run in `out`.
        time_limit: seconds after which to stop with the status `time_limit`. Reading and set-up count.
        progress: show a progress bar.
        name: what to call the problem in the report and the figure.
    """
    return run_job(problem, Options.among(locals()))


def run_job(problem: Any, options: Options) -> Run:
    if options.resume and options.out and holds_diagnosis(options.out):
        raise InputError(
            f"{options.out} holds a diagnosis, which this would replace; resume it with diagnose"
        )
    with solved_job(problem, options) as job:
        result = Run(job.solution, job.report(job.solution), variables=job.variables)
        if job.driver.folder:
            with job.driver.signals.held():
                save_run(result, job.driver.folder, job.sdp.layout)
        return result
