"""What invariant blocks and the sieve gain, and what presolve costs where it finds nothing."""

import numpy as np

from .audit import reached
from .common import geometric_mean, header, row
from .fresh import RELEASE, ROOT, Plan, released

_REDUCED = "cnhil10", "neu3g", "e_moment_stable"
_UNREDUCED = "control1", "theta1", "truss7", "gpp100", "theta3", "control5", "mater-3", "ros_2000"
_ITERATIONS = 2000
_LIMIT = 900  # seconds


def reductions(plan: Plan) -> None:
    """First calls of `auto`, and then plain ADMM, beside the last release."""
    header("auto", "r_max", "ADMM + Newton", "s", f"{RELEASE}, r_max", "s", "Ratio")
    with released() as old:
        for name in plan.only or _REDUCED:
            task: dict = {"source": plan.source(name), "again": False}
            now, before = (plan.trial("calls", _LIMIT, tree, **task) for tree in (ROOT, old))
            ratio = before["first"] / now["first"]
            row(name, reached(now), now["steps"], now["first"], reached(before), before["first"], ratio)

        header(f"{_ITERATIONS} plain iterations", "r_max", "s", f"{RELEASE}, r_max", "s", "Ratio")
        for name in plan.only or _REDUCED[:1]:
            task = {"source": plan.source(name), "iterations": _ITERATIONS, "store": str(old / "Z.npy")}
            now, before = (plan.trial("plain", _LIMIT, tree, **task) for tree in (ROOT, old))
            cells = [[f"{run['r_max']:.8e}", run["seconds"]] for run in (now, before)]
            row(name, *cells[0], *cells[1], before["seconds"] / now["seconds"])


def overhead(plan: Plan) -> None:
    """The share of a first call of `auto` that goes into looking for steps, on problems that have none."""
    header("auto", "Solve, s", "Search, s", "Share, %")
    shares = []
    for name in plan.only or _UNREDUCED:
        figures = plan.trial("search", _LIMIT, source=plan.source(name))
        shares.append(100 * figures["search"] / figures["solve"])
        row(name, figures["solve"], figures["search"], shares[-1])
    row("Geometric mean, and largest", "", "", f"{geometric_mean(shares):.2g}, {np.max(shares):.2g}")
