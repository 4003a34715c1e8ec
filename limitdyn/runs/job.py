"""`run`: `solve` for long runs, with progress, a time limit and checkpoints."""

import dataclasses
import os
from typing import Any

from ..admm.anderson import Anderson
from ..admm.solution import Solution
from ..base.arrays import check_count
from ..base.errors import InputError
from ..base.status import Status
from ..formats.load import as_problem
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from ..solving.engine import Engine
from ..solving.rescue import through_face, wants_face
from ..solving.solve import DEFAULT_MAX_ITERS, on_face, prepare, recording, warn_if_held_back
from .driver import Driver
from .report import RunReport, run_report
from .store import FACE, Run, claim, holds_diagnosis, save_run


@dataclasses.dataclass
class Job:
    """A main run that has ended, with the driver that any further phases share."""

    name: str
    engine: Engine
    driver: Driver
    solution: Solution

    @property
    def sdp(self) -> SDP:
        return self.engine.sdp

    @property
    def tol(self) -> float:
        return float(self.engine.method.tol)

    def report(self, solution: Solution) -> RunReport:
        return run_report(self.name, self.engine, solution, self.driver.seconds)


def solve_job(
    problem: Any,
    default_tols: tuple[float, float] | None = None,
    time_share: float = 1.0,
    /,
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
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    time_limit: float | None = None,
    progress: bool = False,
    name: str | None = None,
) -> Job:
    """The main run of a job. Nothing in `out` is touched until the input has passed its checks.

    `default_tols` are for float64 and for float32. The run may use `time_share` of the time limit.
    """
    sdp, default_name = as_problem(problem)
    if tol is None and default_tols:
        tol = default_tols[sdp.dtype.itemsize < 8]
    max_iters = check_count(max_iters, "max_iters")
    engine, first = prepare(sdp, sigma, tol, init, scale, accelerate, projection, method)
    # The default table does not depend on max_iters, so a run can be resumed with a larger one.
    engine = engine if stride is None else recording(engine, max_iters, stride)
    driver = Driver(time_limit, progress)
    driver.folder, driver.share = claim(out, resume, overwrite), time_share
    solution = driver.run(engine, first, max_iters)
    warn_if_held_back(engine, solution)
    left = max_iters - int(solution.iterations)
    with driver.catching_signals():
        solution = through_face(
            engine,
            solution,
            lambda reduced: driver.run(on_face(engine, reduced), None, left, FACE, "Newton, on the face"),
            lambda: driver.stop_reason is not None,
        )
    if wants_face(engine, solution) and driver.stop_reason:
        solution = dataclasses.replace(solution, status=Status.named(driver.stop_reason))
    driver.share = 1.0
    return Job(default_name if name is None else name, engine, driver, solution)


def run(problem: Any, **options: Any) -> Run:
    """Solve an `SDP`, a file, a built-in name or a CVXPY problem, as `limitdyn solve` does.

    Takes the options of `solve` by keyword, and these:

    Args:
        out: a folder for checkpoints and results. An earlier run in it is never replaced unasked.
        resume: carry on from the checkpoint in `out`, if there is one. `tol` and `max_iters` may differ.
        overwrite: replace an earlier run in `out`.
        time_limit: seconds after which to stop with the status `time_limit`.
        progress: show a progress bar.
        name: what to call the problem in the report and the figure.

    Ctrl-C and SIGTERM end the run with the status `interrupted`, and everything is saved.
    """
    if options.get("resume") and options.get("out") and holds_diagnosis(options["out"]):
        raise InputError(
            f"{options['out']} holds a diagnosis, which this would replace; resume it with diagnose"
        )
    job = solve_job(problem, **options)
    result = Run(job.solution, job.report(job.solution))
    if job.driver.folder:
        save_run(result, job.driver.folder, job.sdp.layout)
    return result
