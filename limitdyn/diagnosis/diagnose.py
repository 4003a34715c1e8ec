"""`diagnose`: the paper's Experiments I and II on one problem, and a verdict."""

import functools
import math
import os
import sys
from collections.abc import Callable
from typing import Any

from ..admm.anderson import Anderson
from ..admm.solution import Solution
from ..admm.splitting import Splitting
from ..base.arrays import check_count, check_positive
from ..base.errors import InputError
from ..base.placement import beside_inputs
from ..problem.blocks import Matrix
from ..runs.job import Options, solved_job
from ..runs.store import FIGURE, save_run
from . import evidence, probes
from .causes import unknown
from .examination import Examination, Experiments, examine
from .inquiry import Finding
from .result import Diagnosis, diagnosis_of
from .verdict import verdict_of_run
from .words import Narrator, describe, headline

DEMONSTRATION = "trap-12-39-2"
DEMONSTRATION_ITERS = 4000
DEFAULT_MAX_ITERS = 40_000
_TOLS = 1e-10, 1e-5  # for float64 and float32
_MAIN_SHARE = 0.5  # of a time limit; the rest is kept for the ramp and the tests
_WRONG_VALUE = (
    "ADMM met the tolerance at a wrong value, off the face that the signs of the data force. The result is "
    "Newton's on that face. A smaller tolerance lets ADMM stall, and the cause be named"
)


@beside_inputs
def diagnose(
    problem: Any = None,
    *,
    tol: float | None = None,
    max_iters: int | None = None,
    ramp_iters: int | None = None,
    explain: bool = True,
    escape: bool = True,
    cause: bool = True,
    forecast: bool = True,
    bounds: bool = True,
    test_time: float | None = None,
    sigma: Any = None,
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
) -> Diagnosis:
    """Run ADMM and say whether and why it stalls. The problems, and the other options, are those of `run`.

    Args:
        problem: by default a small built-in that stalls, run for 4000 iterations.
        max_iters: by default 40,000, where the paper starts its ramp.
        tol: by default the paper's 1e-10, or 1e-5 in float32.
        ramp_iters: the length of the σ ramp; by default an eighth of the run, at most the paper's 5000,
            and shorter where that bends the slopes.
        explain: whether to look for the KKT point that holds a stall, where the size allows.
        escape: whether to try cures: the method "auto" from the stalled point, and facial reduction.
        cause: whether to follow the central path for the cause of a stall, where the size allows.
        forecast: whether to fast-forward a stall to the tolerance, where the size allows.
        bounds: whether to prove bounds on the optimal value of a stalled problem, where that is quick.
        test_time: seconds for the tests on a stall together; by default twice the run's, and at least 60.
            By default, paths in more digits that are priced below four minutes come on top.
        progress: also print each part of the text to standard error as soon as it is known.
    """
    if max_iters is None:
        max_iters = DEMONSTRATION_ITERS if problem is None else DEFAULT_MAX_ITERS
    experiments = Experiments(ramp_iters, cause, explain, forecast, escape, test_time, bounds)
    say = functools.partial(print, file=sys.stderr, flush=True) if progress else None
    return diagnose_job(
        experiments, DEMONSTRATION if problem is None else problem, Options.among(locals()), say
    )


def diagnose_job(
    experiments: Experiments, problem: Any, options: Options, say: Callable[[str], object] | None = None
) -> Diagnosis:
    """Diagnose a problem. `say` gets the text, in whole lines, as it becomes known."""
    if options.method != "admm":
        raise InputError(
            'a diagnosis is of ADMM, so it takes no other method; it tries "auto" as its way out'
        )
    if experiments.ramp_iters is not None:
        check_count(experiments.ramp_iters, "ramp_iters", least=10)
    if experiments.test_time is not None and experiments.test_time != math.inf:
        check_positive(experiments.test_time, "the time for the tests")
    narrator = Narrator(say or bool)
    with solved_job(problem, options, _TOLS, _MAIN_SHARE) as job:
        run = job.report(job.solution)
        trend = evidence.trend_of(job.solution.history)
        narrator.tell(headline(run))
        verdict = verdict_of_run(job.solution, trend)
        found = Examination()
        if verdict == "converging" and (proof := probes.contradiction(job.task)):
            verdict = "infeasible"
            found = Examination(proof=proof)
        if job.solution.status == "solved_on_face":
            found = Examination(finding=Finding(unknown(_WRONG_VALUE)))
        if verdict is None:
            for found in examine(job.factored(), experiments, options):
                narrator.tell(describe(diagnosis_of(job, run, trend, None, found).report, final=False))
        diagnosis = diagnosis_of(job, run, trend, verdict, found)
        if job.driver.folder:
            with job.driver.signals.held():
                save_run(diagnosis, job.driver.folder, job.sdp.layout)
            diagnosis.plot(job.driver.folder / FIGURE)
        narrator.tell(describe(diagnosis.report))
        return diagnosis
