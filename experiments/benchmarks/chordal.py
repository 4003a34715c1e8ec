"""Large sparse blocks, with presolve and restoring counted, beside the last release, CSDP and Clarabel."""

from . import peers
from .audit import reached
from .common import geometric_mean, header, row
from .fresh import RELEASE, ROOT, Plan, released
from .models import MODELS

_NAMES = "maxG11", "qpG11", "maxG32", "mcp500-4", "tridiagonal_lmi"
_LIMIT = 600  # seconds, which the release needs for the whole block of maxG32


def chordal(plan: Plan) -> None:
    """First calls of `auto`. Each ratio is the other's time over ours."""
    names = plan.only or _NAMES
    if files := [name for name in names if name not in MODELS]:
        _files(plan, files)
    if models := [name for name in names if name in MODELS]:
        _models(plan, models)


def _files(plan: Plan, names: list[str]) -> None:
    header("auto", "r_max", "ADMM + Newton", "s", f"{RELEASE}, s", "Ratio", "CSDP, r_max", "s", "Ratio")
    ratios = []
    with released() as old:
        for name in names:
            source = plan.source(name)
            now, before = (
                plan.trial("calls", _LIMIT, tree, source=source, again=False) for tree in (ROOT, old)
            )
            peer = peers.csdp(source, plan.limit or _LIMIT)
            ratios.append(peer.seconds / now["first"])
            ours = reached(now), now["steps"], now["first"]
            earlier = before["first"], before["first"] / now["first"]
            row(name, *ours, *earlier, reached(peer.audit._asdict()), peer.seconds, ratios[-1])
    row("Geometric mean", *[""] * 7, geometric_mean(ratios))


def _models(plan: Plan, names: list[str]) -> None:
    header("CVXPY", "s", "Clarabel, s", "Ratio", "Difference of objectives", "Violation")
    for name in names:
        for ours, peer, difference, violation, _ in plan.trial("modelled", _LIMIT, model=name).get(
            "solves", []
        ):
            row(name, ours, peer, peer / ours, difference, violation)
