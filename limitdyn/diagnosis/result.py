"""`Diagnosis`, and its making from a run and the tests on it."""

import dataclasses

import numpy as np

from ..admm.solution import Solution
from ..runs.job import Job
from ..runs.report import RunReport
from ..runs.store import Run
from ..theory.explain import Explanation
from . import evidence
from .examination import Examination
from .report import Cause, Escape, Law, Report, Verdict
from .vanishing import Vanishing
from .verdict import verdict_of_stall
from .words import describe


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
    def law(self) -> Law | None:
        """The sides whose steps keep the σ law: "both", "X", "S" or "neither". None without a ramp."""
        return self.report.get("law")

    @property
    def cause(self) -> Cause | None:
        return self.report["cause"]

    def __repr__(self) -> str:
        return describe(self.report)


def diagnosis_of(
    job: Job, main: RunReport, trend: evidence.Trend, verdict: Verdict | None, found: Examination
) -> Diagnosis:
    """The diagnosis from the `main` run's report and all that was `found`. A stall has no `verdict` yet."""
    solution = job.solution
    history = solution.history
    finding = found.finding
    if found.proof is not None:
        solution = dataclasses.replace(
            solution, status=found.proof.status, certificate=found.proof.certificate
        )
    stalled = verdict is None and found.proof is None
    since = evidence.stall_start(history) if stalled else None
    run = job.report(solution)
    cut_short = stalled and (found.ramp is None or job.driver.interrupted)
    slopes = None if found.ramp is None else evidence.slopes_of(found.ramp.history)
    report: Report = {
        **run,
        "status": (cut_short and job.driver.stop_reason) or run["status"],
        "run_status": main["status"],
        "run_seconds": main["seconds"],
        "verdict": verdict or verdict_of_stall(job, trend, found),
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
