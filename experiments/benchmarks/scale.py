"""The answer and the cause on large and hard problems. Our times run from the file to the result."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from . import peers
from .audit import reached
from .common import geometric_mean, header, row
from .fresh import Plan

_HARD = "cnhil10", "neu1g", "neu3g", "1dc-1024", "G40-mb", "neosfbr25", "swissroll", "cancer-100", "neu2g"
_OURS = "auto, r_max", "ADMM + Newton", "s", "Of which loading", "Peak MB"
_LIMIT, _HARD_LIMIT = 120, 45 * 60  # seconds


def _auto(plan: Plan, name: str, limit: float = _LIMIT, **options: Any) -> tuple[dict, list]:
    ours = plan.trial("run", limit, source=plan.source(name), method="auto", **options)
    return ours, [name, reached(ours), *(ours[key] for key in ("steps", "seconds", "load", "peak"))]


def _beside(plan: Plan, names: Sequence[str], label: str, peer: Callable[[str, float], peers.Result]) -> None:
    header(f"Against {label}", *_OURS, f"{label}, r_max", "s", "Peak MB", "Ratio")
    ratios = []
    for name in plan.only or names:
        (ours, cells), theirs = _auto(plan, name), peer(plan.source(name), plan.limit or _LIMIT)
        ratios.append(theirs.seconds / ours["seconds"])
        row(*cells, reached(theirs.audit._asdict()), theirs.seconds, theirs.megabytes, ratios[-1])
    row("geometric mean", *[""] * 8, geometric_mean(ratios))


def sparse(plan: Plan) -> None:
    _beside(plan, ("ros_2000", "chs_5000", "mater-3"), "SDPA", peers.sdpa)


def cones(plan: Plan) -> None:
    _beside(plan, ("qssp30", "nql30"), "Clarabel", peers.second_order)


def moments(plan: Plan) -> None:
    header("Moment relaxations", *_OURS)
    tolerances = {"BQP-r1_20-1": 1e-7, "PlanarHand_N1_MOMENT": 1e-6}
    for name in plan.only or tolerances:
        row(*_auto(plan, name, tol=tolerances.get(name, 1e-7))[1])


def robots(plan: Plan) -> None:
    header("To 1e-6", *_OURS, "Accelerated ADMM in that time, r_max", "Ratio")
    for name in plan.only or ("PushBox_N10", "PushT_N10_MOMENT", "pendulum80"):
        ours, cells = _auto(plan, name, tol=1e-6)
        as_long = plan._replace(limit=ours.get("run", plan.limit))
        admm = as_long.trial("run", _LIMIT, source=plan.source(name), tol=1e-6, accelerate=True)
        # Not `reached`: a block of ADMM's X may be rounding alone, and so outside its cone.
        row(*cells, admm["r_max"], admm["r_max"] / reached(ours))


def growth(plan: Plan) -> None:
    header("Growth", *_OURS, "Time, over the first row's", "Memory above the imports, likewise")
    costs = []
    for name in plan.only or ("banded-1000", "banded-10000"):
        ours, cells = _auto(plan, name)
        costs.append((ours["seconds"], ours["peak"] - ours["imports"]))
        row(*cells, *(cost / (first or math.nan) for cost, first in zip(costs[-1], costs[0], strict=True)))


def setup(plan: Plan) -> None:
    """Print the time from a problem's name to the first step of `auto`."""
    header("Set-up", "s", "Of which loading", "Peak MB", "Time, over the first row's")
    times = []
    for name in plan.only or ("moment-8-76", "moment-8-760"):
        ours = plan.trial("run", _LIMIT, source=plan.source(name), method="auto", max_iters=0)
        times.append(ours["seconds"])
        row(name, ours["seconds"], ours["load"], ours["peak"], times[-1] / times[0])


def hard(plan: Plan) -> None:
    header("The paper's hard instances", *_OURS)
    for name in plan.only or _HARD:
        row(*_auto(plan, name, _HARD_LIMIT)[1])


def causes(plan: Plan) -> None:
    checks = "trusted_until", "checked_iterations", "check_error"
    forecast = "Forecast trusted to", "Checked against real iterations", "Error"
    header("`diagnose`", "Iterations", "Verdict", "s", "Peak MB", *forecast, "Cause", "Evidence")
    for name in plan.only or ("PushBox_N10", "ros_2000", *_HARD):
        found = plan.trial("diagnosis", 2 * _HARD_LIMIT, source=plan.source(name), forecast=name not in _HARD)
        outlook = (found.get("forecast", {}).get(key, math.nan) for key in checks)
        cause = found["kind"], " ".join([found.get("summary", ""), *found.get("evidence", [])])
        row(name, *(found[key] for key in ("iterations", "verdict", "seconds", "peak")), *outlook, *cause)
