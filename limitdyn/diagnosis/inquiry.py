"""Looking into a stall: its cause, from the central path and the paper's anchor, and the cure by faces."""

import dataclasses
import math
import time

import jax
import numpy as np

from ..admm.history import History
from ..base.errors import InputError
from ..base.status import is_infeasible
from ..geometry.deep import DeepSurvey
from ..geometry.faces import reduced_from
from ..geometry.survey import Survey
from ..problem.scaling import scaling_on_host
from ..runs.job import Job
from ..theory.explain import Explanation, NoAnchor
from . import drift, probes
from .budget import Budget
from .causes import cause_on_path, kernel_evidence, solution_on_path, unknown
from .ill_posed import ILL_POSED
from .report import Anchor, Cause, FaceCure
from .terms import Terms, terms_of

_ALWAYS_BEGUN = 1.0  # seconds of a path
_FACE_ENTRIES = 5e6  # of 𝒜 as a dense matrix, which it may become on a face
_MOST_CURVES = 40


@dataclasses.dataclass(frozen=True)
class Finding:
    """What the search for a stall's cause found. Any part may be missing."""

    cause: Cause | None = None
    anchor: Anchor | None = None
    explanation: Explanation | None = None
    prediction: dict[str, np.ndarray] | None = None
    spectrum: dict[str, np.ndarray] | None = None
    terms: Terms | None = None
    ahead: History | None = None  # of real ADMM, beyond the run

    @property
    def survey(self) -> Survey | None:
        return None if self.terms is None else self.terms.survey

    @property
    def is_ill_posed(self) -> bool:
        return self.cause is not None and self.cause["kind"] in ILL_POSED

    @property
    def hangs_on_rounding(self) -> bool:
        """Whether bounds for the data as loaded would mislead: they are ill posed, or just infeasible."""
        survey = self.survey
        margins = [survey.side(side).thickness for side in (0, 1) if survey and survey.has_judged(side)]
        return self.is_ill_posed or any(margin and margin.upper < 0 for margin in margins)


def inquire(job: Job, budget: Budget, cause: bool, explain: bool, shared: dict) -> Finding:
    """The cause of a stall, with its evidence.

    An anchor is the KKT point that holds the iterate, and shows the paper's cause. It is sought unless the
    central path has already shown another cause.
    """
    terms = None
    on_path = None
    if cause:
        stopped = None, unknown("the central path was not followed to its end")
        terms, on_path = (
            budget.attempt("cause", 1 / 2, lambda: _ask_path(job, budget, shared["scale"])) or stopped
        )
    survey = None if terms is None else terms.survey
    if explain and survey and on_path and on_path["kind"] == "no_strict_pair":
        on_path = _with_drift(job, budget, survey, on_path, shared["scale"])
    finding = Finding(spectrum=_spectrum(survey) if survey else None, terms=terms)
    settled = on_path is not None and on_path["kind"] != "unknown"
    if explain and settled and on_path:
        reason = (
            probes.gap_reason(job.sdp, job.solution, shared["scale"]) or f"the cause is {on_path['kind']}"
        )
        finding = dataclasses.replace(finding, anchor=Anchor(found=False, reason=reason))
    elif explain:
        strict = solution_on_path(survey) if survey and on_path is None else None
        finding = _with_anchor(job, budget, finding, strict, shared)
    if not cause:
        return finding
    if finding.explanation is not None:
        return dataclasses.replace(finding, cause=_singular_point(finding.explanation))
    no_anchor = finding.anchor["reason"] if finding.anchor else "none was sought"
    doubt = (
        "a strictly complementary pair seems to exist, but no singular point was found near the "
        f"iterate: {no_anchor}"
    )
    return dataclasses.replace(finding, cause=on_path or unknown(doubt))


def face_may_cure(job: Job, finding: Finding) -> bool:
    """Whether the cause is one that a face can cure, and the reduction is cheap."""
    wanted = finding.cause and finding.cause["kind"] in ("unattained", "no_strict_pair")
    # Where small residuals hide a wrong value, they would on a face that is found in float64 too.
    misled = finding.survey is not None and finding.survey.path.misled
    return bool(wanted and not misled) and job.sdp.m * job.sdp.layout.size <= _FACE_ENTRIES


def cure_by_face(job: Job, finding: Finding, iterations: int, shared: dict) -> FaceCure | None:
    """The result of accelerated ADMM on the problem's face, or None if there is no face or no result."""
    assert finding.survey is not None
    face = reduced_from(finding.survey)
    if not face.rounds:
        return None
    solution = probes.on_face(job.driver, face.sdp, iterations, job.tol, **shared)
    if is_infeasible(solution.status.name) or not np.isfinite(solution.r_max) or job.driver.cut_short:
        return None
    return FaceCure(
        rounds=list(face.rounds),
        n=face.sdp.n,
        m=face.sdp.m,
        status=solution.status.name,
        iterations=int(solution.iterations),
        r_max=float(solution.r_max),
        objective=float(solution.objective),
        model_objective=job.model_objective(float(solution.objective)),
        lifted_r_max=float(face.lift(solution).r_max),
    )


def _ask_path(job: Job, budget: Budget, scale: bool) -> tuple[Terms | None, Cause | None]:
    sdp = job.sdp
    stalled = job.solution
    driver = job.driver
    scaling = scaling_on_host(sdp, scale)
    sigma = float(scaling.penalty(stalled.sigma))
    step = float(stalled.history.dZ[-1] * scaling.primal)
    step = step if job.task.settings.splitting is None else math.nan  # only ADMM's steps never grow
    survey = None
    try:
        survey = DeepSurvey(job.exact, budget.for_digits, driver.must_stop)
        if (seconds := survey.plan.seconds) <= max(driver.deadline - time.monotonic(), _ALWAYS_BEGUN):
            terms = terms_of(survey, job.model)
            cause = cause_on_path(survey, terms, stalled, sigma, step)
            return terms, cause and terms.completed(cause)
        driver.cut_short = True
        reason = f"the central path would take about {seconds:.0f} s"
    except InputError as error:
        reason = str(error)
    return None, unknown(reason, *(kernel_evidence(survey) if survey else ()))


def _with_drift(job: Job, budget: Budget, survey: Survey, cause: Cause, scale: bool) -> Cause:
    """The cause with the order of its drift. That is sought only for plain ADMM, and where it is cheap."""
    if job.task.settings.splitting is not None or survey.plan.flops > drift.MOST_FLOPS:
        return cause
    sigma = float(scaling_on_host(job.sdp, scale).penalty(job.solution.sigma))
    stall = cause, job.sdp, job.solution, sigma, job.driver.must_stop
    return budget.attempt("drift", 1 / 4, lambda: drift.with_drift(*stall)) or cause


def _with_anchor(job: Job, budget: Budget, finding: Finding, strict: tuple | None, shared: dict) -> Finding:
    run = job.driver, job.sdp, job.solution
    done = int(job.solution.iterations)
    try:
        # On a small problem this is mostly compiling, and the slowest test by far.
        found = budget.attempt(
            "anchor", 3 / 4, lambda: probes.explain_stall(*run, shared["scale"], strict, shared["splitting"])
        )
        if found is None:
            raise NoAnchor("the search was not finished")
    except NoAnchor as reason:
        return dataclasses.replace(finding, anchor=Anchor(found=False, reason=str(reason)))
    why, prediction = found
    ahead = budget.attempt("anchor_check", 1 / 2, lambda: probes.run_ahead(*run, done, **shared))
    ahead = job.solution.history[:0] if ahead is None else ahead
    measured = np.interp(
        prediction["iteration"] - done, np.r_[0, ahead.iteration], np.r_[np.nan, ahead.dZ], right=np.nan
    )
    error = np.max(np.abs(prediction["predicted"] / measured - 1))
    anchor = Anchor(
        found=True,
        summary=str(why),
        mismatch=why.mismatch,
        side=why.side,
        sigma_advice=why.sigma_advice,
        next_spike=why.next_spike,
        forecast_error=float(error) if np.isfinite(error) else None,
    )
    return dataclasses.replace(
        finding, anchor=anchor, explanation=why, ahead=ahead, prediction=prediction | {"measured": measured}
    )


def _singular_point(why: Explanation) -> Cause:
    if why.point is None or jax.device_get(why.point).strictly_complementary:
        return unknown("the KKT point near the iterate is strictly complementary, and so not the paper's")
    if not (why.mismatch or 0) < 0.5:
        return unknown(
            f"a singular KKT point is near, but its limit map misses ADMM's step by {why.mismatch:.0%}"
        )
    return Cause(
        kind="singular_point",
        summary="The problem has a strictly complementary solution, but the iterate is held near one "
        "that is not.",
        evidence=["This is not proved: the point and its limit map were computed in floating point."],
        proved=False,
        predicted_rate=0.0,
    )


def _spectrum(survey: Survey) -> dict[str, np.ndarray]:
    """Pairs of eigenvalues along the path: all, or an even sample."""
    path = survey.path
    order = path.x.shape[1]
    chosen = np.unique(np.linspace(0, order - 1, min(order, _MOST_CURVES)).round().astype(int))
    return {"mu": path.mu, "X": path.x[:, chosen], "S": path.s[:, chosen]}
