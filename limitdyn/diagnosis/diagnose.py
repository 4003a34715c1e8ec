"""`diagnose`: the paper's Experiments I and II on one problem, and a verdict."""

import dataclasses
import functools
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..admm.anderson import Anderson
from ..admm.convergence import shortfall
from ..admm.solution import Solution
from ..admm.splitting import Splitting
from ..base.arrays import check_count, check_positive, epsilon
from ..base.errors import InputError
from ..base.placement import beside_inputs
from ..base.status import is_infeasible
from ..problem.blocks import Matrix
from ..proof.bounds import Bounds, bounds_of
from ..proof.verify import of_model
from ..runs.job import Job, Options, solved_job
from ..runs.report import RunReport
from ..runs.store import FIGURE, Run, save_run
from ..theory.explain import Explanation
from . import evidence, probes
from .budget import LEAST_SECONDS, TIMES_THE_RUN, Budget
from .causes import FAR, FAR_ERROR, unknown
from .ill_posed import ILL_POSED
from .inquiry import Finding, cure_by_face, face_may_cure, inquire
from .outlook import Series, predict
from .report import Cause, Escape, FaceCure, LeftOut, Outlook, Report, Verdict
from .vanishing import Vanishing
from .words import Narrator, describe, headline

DEMONSTRATION, DEMONSTRATION_ITERS = "trap-12-39-2", 4000
DEFAULT_MAX_ITERS = 40_000
_TOLS = 1e-10, 1e-5  # for float64 and float32
_LEAST_ON_FACE = 5000  # iterations
_LEAST_FOR_BOUNDS = 5.0  # seconds that a stage of their search may always be priced at
_SHORTER = 3  # than the last, is each further ramp
_SHORTEST_RAMP = 40  # iterations. Within fewer, the steps cannot follow σ.
_MAIN_SHARE = 0.5  # of a time limit; the rest is kept for the ramp and the tests
_WRONG_VALUE = (
    "ADMM met the tolerance at a wrong value, off the face that the signs of the data force. The result is "
    "Newton's on that face. A smaller tolerance lets ADMM stall, and the cause be named"
)


@dataclasses.dataclass(frozen=True)
class Diagnosis(Run):
    """A `Run` with a verdict. Printed, it reads as the command line's text.

    For a CVXPY model without an interior, `vanishing` has the parts that must vanish, by name.
    """

    report: Report
    explanation: Explanation | None = None
    vanishing: dict[str, Vanishing | np.ndarray] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def verdict(self) -> str:
        return self.report["verdict"]

    @property
    def angle(self) -> float:
        return self.report["angle"]

    @property
    def spikes(self) -> list[int]:
        return self.report["spikes"]

    @property
    def slopes(self) -> dict[str, float] | None:
        return self.report["slopes"]

    @property
    def cause(self) -> Cause | None:
        return self.report["cause"]

    def __repr__(self) -> str:
        return describe(self.report)


@dataclasses.dataclass(frozen=True)
class Experiments:
    """Which experiments to make on a stall. See `diagnose`."""

    ramp_iters: int | None = None
    cause: bool = True
    explain: bool = True
    forecast: bool = True
    escape: bool = True
    test_time: float | None = None
    bounds: bool = True


@dataclasses.dataclass(frozen=True)
class _Probes:
    """What the experiments on a stall brought. Any of them may be missing."""

    ramp: Solution | None = None  # only if it ran to its end
    proof: Solution | None = None  # of infeasibility
    finding: Finding = Finding()
    way_out: Solution | None = None
    note: str | None = None
    face: FaceCure | None = None
    outlook: Outlook | None = None
    forecast: Series | None = None
    bounds: Bounds | None = None
    left_out: tuple[LeftOut, ...] = ()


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
    """`say` gets the diagnosis's text, in whole lines, as it becomes known."""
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
        run, trend = job.report(job.solution), evidence.trend_of(job.solution.history)
        narrator.tell(headline(run))
        verdict, found = _verdict_without_probes(job.solution, trend), _Probes()
        if verdict == "converging" and (proof := probes.contradiction(job.task)):
            verdict, found = "infeasible", _Probes(proof=proof)
        if job.solution.status == "solved_on_face":
            found = _Probes(finding=Finding(unknown(_WRONG_VALUE)))
        if verdict is None:
            for found in _probe(job.factored(), experiments, options):
                narrator.tell(describe(_diagnosis(job, run, trend, None, found).report, final=False))
        diagnosis = _diagnosis(job, run, trend, verdict, found)
        if job.driver.folder:
            with job.driver.signals.held():
                save_run(diagnosis, job.driver.folder, job.sdp.layout)
            diagnosis.plot(job.driver.folder / FIGURE)
        narrator.tell(describe(diagnosis.report))
        return diagnosis


def _verdict_without_probes(solution: Solution, trend: evidence.Trend) -> Verdict | None:
    """None for a stall, whose kind only the ramp can tell."""
    status = solution.status.name
    if is_infeasible(status):
        return "infeasible"
    if status == "solved_on_face":
        return "other_stall"
    if status == "converged" or shortfall(solution.r_max, solution.r_local) < 100 * epsilon(solution.y.dtype):
        return "converged"
    if status in ("not_finite", "invalid_sigma", "interrupted") or np.isnan(trend.decade):
        return "inconclusive"
    return None if trend.stalled else "converging"


def _probe(job: Job, experiments: Experiments, options: Options) -> Iterator[_Probes]:
    """All that is known, after each test that adds to the text."""
    shared = {
        "scale": options.scale,
        "projection": options.projection,
        "splitting": job.task.settings.splitting,
        "presolve": options.presolve,
    }
    seconds = experiments.test_time or max(LEAST_SECONDS, TIMES_THE_RUN * job.driver.seconds)
    budget = Budget(job.driver, seconds, may_grow=experiments.test_time is None)
    length = experiments.ramp_iters or int(np.clip(job.solution.iterations // 8, 50, 5000))
    # There is no verdict without the ramp, so only the time limit stops it.
    ramp = probes.ramp_sigma(job.driver, job.sdp, job.solution, length, **shared)
    if is_infeasible(ramp.status.name):
        yield _Probes(proof=ramp)
    elif ramp.iterations >= length:
        ramp = ramp if experiments.ramp_iters else _fitted(job, ramp, shared)
        budget = (
            Budget(job.driver, seconds, experiments.test_time is None) if experiments.ramp_iters else budget
        )
        for found in _after_ramp(job, budget, experiments, ramp, shared):
            yield dataclasses.replace(found, left_out=tuple(budget.left_out))
        if experiments.bounds and found.proof is None and not found.finding.hangs_on_rounding:
            bounds = _bounds(job, budget, experiments, found.way_out or job.solution)
            yield dataclasses.replace(found, bounds=bounds, left_out=tuple(budget.left_out))


def _fitted(job: Job, first: Solution, shared: dict) -> Solution:
    """The longest ramp that keeps the σ law, or else the `first`. A long one can carry the iterate away."""
    ramp, length = first, int(first.iterations)
    while not evidence.follows_law(evidence.slopes_of(ramp.history)):
        length //= _SHORTER
        if length < _SHORTEST_RAMP:
            return first
        ramp = probes.ramp_sigma(job.driver, job.sdp, job.solution, length, **shared)
        if ramp.iterations < length:
            return first
    return ramp


def _after_ramp(
    job: Job, budget: Budget, experiments: Experiments, ramp: Solution, shared: dict
) -> Iterator[_Probes]:
    finding, length = (
        inquire(job, budget, experiments.cause, experiments.explain, shared),
        int(ramp.iterations),
    )
    yield (found := _Probes(ramp, finding=finding))
    if finding.is_ill_posed:
        return  # without a solution there is nothing to forecast or to reach
    if experiments.forecast:
        outlook, series = predict(job, budget, finding.ahead, shared)
        yield (found := dataclasses.replace(found, outlook=outlook, forecast=series))
    if not experiments.escape:
        return
    by_face, run = face_may_cure(job, finding), (job.driver, job.sdp, job.solution, length, job.tol)
    way_out, note = budget.attempt(
        "escape", 2 / 3 if by_face else 1, lambda: probes.escape(*run, **shared)
    ) or (None, None)
    if way_out is not None and is_infeasible(way_out.status.name):
        yield _Probes(proof=way_out)
        return
    yield (found := dataclasses.replace(found, way_out=way_out, note=note))
    if by_face:
        on_face = job, finding, max(length, _LEAST_ON_FACE), shared | {"splitting": None}
        yield dataclasses.replace(found, face=budget.attempt("face", 1, lambda: cure_by_face(*on_face)))


def _bounds(job: Job, budget: Budget, experiments: Experiments, best: Solution) -> Bounds | None:
    """Bounds from the best point. Unless the user gave the tests a time, no stage outlasts the run."""
    driver = job.driver
    seconds = experiments.test_time or max(_LEAST_FOR_BOUNDS, driver.seconds)

    def prove() -> Bounds:
        left = min(seconds, driver.deadline - time.monotonic())
        found = bounds_of(job.exact, best, stop=driver.must_stop, seconds=left)
        return found if job.model is None else of_model(job.model, found)

    return budget.attempt("bounds", 1, prove)


def _verdict_of_stall(job: Job, trend: evidence.Trend, found: _Probes) -> Verdict:
    if found.ramp is None:
        return "inconclusive" if found.proof is None else "infeasible"
    kind = found.finding.cause and found.finding.cause["kind"]
    if kind in ("unattained", "ill_conditioned", *ILL_POSED):
        return "other_stall"
    if kind == "singular_point":
        return "second_order_stall"  # φ predicts the step, which says more than any slopes
    stopped = {entry["test"] for entry in found.left_out}
    if "cause" in stopped:
        return "inconclusive"  # the slopes alone cannot tell the paper's stall from the others
    # A jump bends the path, so after an accelerated run only the ramp shows whether the steps line up.
    angle = trend.angle if job.task.settings.accelerator is None else np.median(found.ramp.history.angle)
    straight = angle <= max(evidence.STRAIGHT, 10 * trend.angle_floor)
    if not (straight and evidence.follows_law(evidence.slopes_of(found.ramp.history))):
        return "other_stall" if kind in ("no_strict_pair", "thin_interior") else "unexplained_stall"
    # Any slow, straight drift follows the σ law. Only one near a solution is the paper's.
    distance = found.finding.cause.get("distance", 0) if found.finding.cause else 0
    far = job.solution.r_local > FAR_ERROR or distance > FAR
    if far and "anchor" in stopped:
        return "inconclusive"
    return "other_stall" if far else "second_order_stall"


def _diagnosis(
    job: Job, main: RunReport, trend: evidence.Trend, verdict: Verdict | None, found: _Probes
) -> Diagnosis:
    solution, history, finding = job.solution, job.solution.history, found.finding
    if found.proof is not None:
        solution = dataclasses.replace(
            solution, status=found.proof.status, certificate=found.proof.certificate
        )
    stalled = verdict is None and found.proof is None
    since, run = evidence.stall_start(history) if stalled else None, job.report(solution)
    cut_short = stalled and (found.ramp is None or job.driver.interrupted)
    slopes = None if found.ramp is None else evidence.slopes_of(found.ramp.history)
    report: Report = {
        **run,
        "status": (cut_short and job.driver.stop_reason) or run["status"],
        "run_status": main["status"],
        "run_seconds": main["seconds"],
        "verdict": verdict or _verdict_of_stall(job, trend, found),
        "angle": trend.angle,
        "angle_floor": trend.angle_floor,
        "iterations_per_decade": trend.decade,
        "rate": evidence.rate_of(history) if stalled else None,
        "stall_start": since,
        "spikes": [] if since is None or run["accelerate"] else evidence.spikes_of(history, since),
        "slopes": slopes,
        "ramp_iters": None if found.ramp is None else int(found.ramp.iterations),
        "law": None if slopes is None else evidence.sides_of_law(slopes),
        "anchor": finding.anchor,
        "cause": finding.cause,
        "forecast": found.outlook,
        "escape": None if found.way_out is None else _escape(job, found.way_out, found.note),
        "face": found.face,
        "bounds": None if found.bounds is None else dataclasses.asdict(found.bounds),
        "left_out": list(found.left_out),
    }
    ramp, escape = (None if probe is None else probe.history for probe in (found.ramp, found.way_out))
    return Diagnosis(
        solution,
        report,
        ramp,
        escape,
        finding.prediction,
        finding.explanation,
        spectrum=finding.spectrum,
        forecast=found.forecast,
        variables=job.variables,
        vanishing={} if finding.terms is None else finding.terms.vanishing,
    )


def _escape(job: Job, way_out: Solution, note: str | None) -> Escape:
    return Escape(
        status=way_out.status.name,
        iterations=int(way_out.iterations),
        r_max=float(way_out.r_max),
        objective=float(way_out.objective),
        model_objective=job.model_objective(float(way_out.objective)),
        method="auto",
        newton_steps=int(way_out.newton_steps),
        note=note,
    )
