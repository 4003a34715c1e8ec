"""`diagnose`: the paper's Experiments I and II on one problem, and a verdict."""

import dataclasses
from typing import Any

import numpy as np

from ..admm.convergence import shortfall
from ..admm.solution import Solution
from ..base.arrays import check_count, epsilon
from ..base.errors import InputError
from ..runs.job import Job, solve_job
from ..runs.store import FIGURE, Run, save_run
from ..theory.explain import Explanation
from . import evidence, probes
from .words import describe

_DEMONSTRATION, _DEMONSTRATION_ITERS = "trap-12-39-2", 4000
DEFAULT_MAX_ITERS = 40_000
_TOLS = 1e-10, 1e-5  # for float64 and float32
_MAIN_SHARE = 0.75  # of a time limit; the rest is kept for the ramp


@dataclasses.dataclass(frozen=True)
class Diagnosis(Run):
    """A `Run` with a verdict. Printed, it reads as the command line's text."""

    explanation: Explanation | None = None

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

    def __str__(self) -> str:
        return describe(self.report)


def diagnose(
    problem: Any = None,
    *,
    tol: float | None = None,
    max_iters: int | None = None,
    ramp_iters: int | None = None,
    explain: bool = True,
    escape: bool = True,
    **options: Any,
) -> Diagnosis:
    """Run ADMM and say whether and why it stalls. Takes the problems and options of `run`.

    Args:
        problem: by default a small built-in that stalls, run for 4000 iterations.
        max_iters: by default 40,000, where the paper starts its ramp.
        tol: by default the paper's 1e-10, or 1e-5 in float32.
        ramp_iters: the length of the σ ramp; by default an eighth of the run, at most the paper's 5000.
        explain: whether to look for the KKT point that holds a stall, where the size allows.
        escape: whether to try the method "auto" from the stalled point.
    """
    if options.get("method", "admm") != "admm":
        raise InputError(
            'a diagnosis is of ADMM, so it takes no other method; it tries "auto" as its way out'
        )
    if ramp_iters is not None:
        check_count(ramp_iters, "ramp_iters", least=10)
    if max_iters is None:
        max_iters = _DEMONSTRATION_ITERS if problem is None else DEFAULT_MAX_ITERS
    problem = _DEMONSTRATION if problem is None else problem
    job = solve_job(problem, _TOLS, _MAIN_SHARE, tol=tol, max_iters=max_iters, **options)
    history, pace = job.solution.history, evidence.pace_of(job.solution.history)
    verdict = _verdict_without_probes(job.solution, pace)
    since = evidence.stall_start(history) if verdict is None else None
    report = job.report | {
        "verdict": verdict,
        "angle": pace.angle,
        "angle_floor": pace.angle_floor,
        "iterations_per_decade": pace.decade,
        "stall_start": since,
        "spikes": [] if since is None or job.report["accelerate"] else evidence.spikes_of(history, since),
        "slopes": None,
        "anchor": None,
        "escape": None,
    }
    diagnosis = Diagnosis(job.solution, report)
    if verdict is None:
        length = ramp_iters or int(np.clip(job.solution.iterations // 8, 50, 5000))
        shared = {"scale": options.get("scale", True), "projection": options.get("projection", "auto")}
        diagnosis = _probe(job, diagnosis, length, explain, escape, shared)
    report["seconds"] = job.driver.seconds
    if job.driver.folder:
        save_run(diagnosis, job.driver.folder, job.sdp.layout)
        diagnosis.plot(job.driver.folder / FIGURE)
    return diagnosis


def _verdict_without_probes(solution: Solution, pace: evidence.Pace) -> str | None:
    """None for a stall, whose kind only the ramp can tell."""
    status = solution.status.name
    if status.endswith("infeasible"):
        return "infeasible"
    if status == "converged" or shortfall(solution.r_max, solution.r_local) < 100 * epsilon(solution.y.dtype):
        return "converged"
    if status in ("not_finite", "invalid_sigma", "interrupted") or np.isnan(pace.decade):
        return "inconclusive"
    return None if pace.stalled else "converging"


def _probe(
    job: Job, diagnosis: Diagnosis, length: int, explain: bool, escape: bool, shared: dict
) -> Diagnosis:
    sdp, driver, stalled, report = job.sdp, job.driver, job.solution, diagnosis.report
    ramp = probes.ramp_sigma(driver, sdp, stalled, length, **shared)
    if ramp.status.name.endswith("infeasible"):
        return _infeasible(diagnosis, ramp)
    if ramp.iterations < length:
        report.update(verdict="inconclusive", status=driver.stop_reason or report["status"])
        return diagnosis
    report["slopes"] = evidence.slopes_of(ramp.history)
    # A jump bends the path, so after an accelerated run only the ramp shows whether the steps line up.
    angle = np.median(ramp.history.angle) if report["accelerate"] else report["angle"]
    explained = angle <= max(evidence.STRAIGHT, 10 * report["angle_floor"]) and evidence.follows_law(
        report["slopes"]
    )
    report["verdict"] = "second_order_stall" if explained else "unexplained_stall"
    diagnosis = dataclasses.replace(diagnosis, ramp=ramp.history)
    if explain and not driver.stop_reason:
        diagnosis = _add_explanation(job, diagnosis, shared)
    if escape and not driver.stop_reason:
        way_out, note = probes.escape(driver, sdp, stalled, length, report["tol"], **shared)
        if way_out.status.name.endswith("infeasible"):
            return _infeasible(diagnosis, way_out)
        report["escape"] = {
            "status": way_out.status.name,
            "iterations": int(way_out.iterations),
            "r_max": float(way_out.r_max),
            "method": "auto",
            "newton_steps": int(way_out.newton_steps),
            "note": note,
        }
        diagnosis = dataclasses.replace(diagnosis, escape=way_out.history)
    if driver.interrupted:
        report["status"] = "interrupted"
    return diagnosis


def _infeasible(diagnosis: Diagnosis, probe: Solution) -> Diagnosis:
    """What looked like a stall, once a probe has found a certificate."""
    diagnosis.report.update(verdict="infeasible", status=probe.status.name, objective=None)
    diagnosis.report.update(stall_start=None, spikes=[], slopes=None, anchor=None)
    solution = dataclasses.replace(diagnosis.solution, status=probe.status, certificate=probe.certificate)
    return Diagnosis(solution, diagnosis.report)


def _add_explanation(job: Job, diagnosis: Diagnosis, shared: dict) -> Diagnosis:
    why, prediction = probes.explain_stall(job.sdp, job.solution, shared["scale"])
    if isinstance(why, str) or prediction is None:
        diagnosis.report["anchor"] = {"found": False, "reason": why}
        return diagnosis
    prediction["measured"] = probes.measure_ahead(
        job.driver, job.sdp, job.solution, prediction["iteration"], **shared
    )
    error = np.max(np.abs(prediction["predicted"] / prediction["measured"] - 1))
    diagnosis.report["anchor"] = {
        "found": True,
        "summary": str(why),
        "mismatch": why.mismatch,
        "side": why.side,
        "sigma_advice": why.sigma_advice,
        "next_spike": why.next_spike,
        "forecast_error": float(error) if np.isfinite(error) else None,
    }
    return dataclasses.replace(diagnosis, explanation=why, prediction=prediction)
