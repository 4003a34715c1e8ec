"""SDPLIB's files beside CSDP, and CVXPY models beside Clarabel."""

import numpy as np

from . import peers
from .audit import TARGET, reached
from .common import geometric_mean, header, row
from .fresh import Plan

_LIMIT = 120  # seconds
_LONGER = 0.5  # seconds of CSDP, below which our overhead is all that is measured


def sdplib(plan: Plan) -> None:
    """Print first calls of `auto` beside CSDP. Reading the file counts for neither."""
    header("SDPLIB", "r_max", "ADMM + Newton", "s", "CSDP, r_max", "s", "Ratio")
    files = sorted(path.name.partition(".")[0] for path in plan.data.glob("sdpa/*.dat-s"))
    ratios, solved = [], []
    for name in plan.only or [name for name in files if not name.startswith("inf")]:
        ours = plan.trial("calls", _LIMIT, source=plan.source(name), again=False)
        peer = peers.csdp(plan.source(name), plan.limit or _LIMIT)
        ratio = peer.seconds / ours["first"]
        row(
            name,
            reached(ours),
            ours["steps"],
            ours["first"],
            reached(peer.audit._asdict()),
            peer.seconds,
            ratio,
        )
        solved.append((reached(ours) < TARGET, peer.audit.reaches(TARGET)))
        ratios += [ratio] * (peer.seconds > _LONGER)
    header(
        "Files", "We reach 1e-7", "CSDP does", f"CSDP takes over {_LONGER} s", "Their ratio, geometric mean"
    )
    row(len(solved), *np.sum(solved, axis=0), len(ratios), geometric_mean(ratios))


def models(plan: Plan) -> None:
    """Print each solve of a model beside Clarabel's. Both times include CVXPY's own work."""
    header("CVXPY", "Solve", "s", "Clarabel, s", "Ratio", "Difference of objectives", "Violation", "Peak MB")
    for name in plan.only or ("many_orders", "changing_mask", "geometric_median"):
        solves = plan.trial("modelled", _LIMIT, model=name).get("solves", [[np.nan] * 5])
        for number, (ours, peer, *rest) in enumerate(solves, start=1):
            row(name, number, ours, peer, peer / ours, *rest)
