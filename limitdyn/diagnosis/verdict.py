"""The verdict on a run, from its status and trend, and for a stall from the tests on it."""

import numpy as np

from ..admm.convergence import shortfall
from ..admm.solution import Solution
from ..base.arrays import epsilon
from ..base.status import is_infeasible
from ..runs.job import Job
from . import evidence
from .causes import FAR, FAR_ERROR
from .examination import Examination
from .ill_posed import ILL_POSED
from .report import Verdict


def verdict_of_run(solution: Solution, trend: evidence.Trend) -> Verdict | None:
    """The verdict that the run alone allows. It is None for a stall, whose kind only the tests can tell."""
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


def verdict_of_stall(job: Job, trend: evidence.Trend, found: Examination) -> Verdict:
    """The kind of a stall, from its cause if that decides, and otherwise from its angle and slopes."""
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
