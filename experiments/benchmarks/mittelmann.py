"""Sixteen instances of Mittelmann's benchmark, from the file to the answer, beside CSDP and SDPA."""

import math

import numpy as np

from . import peers
from .audit import TARGET, reached
from .common import header, row
from .fresh import Plan

# They take CSDP at most a minute in Mittelmann's table.
_NAMES = (
    *("biggs", "BH2", "cancer-100", "cnhil10", "e_moment_quadknap", "e_moment_stable", "G40-mb", "neu1g"),
    *("neu2c", "neu2g", "rabmo", "rose15", "spar060", "taha1a", "torusg3-15", "trto4"),
)
_LIMIT = 200  # seconds
_SHIFT = 10  # seconds, as in Mittelmann's means
_SOLVERS = "limitdyn", "CSDP", "SDPA"


def mittelmann(plan: Plan) -> None:
    """Prints each solver's r_max and time, and the means in which a miss of 10⁻⁷ counts as the limit."""
    limit = plan.limit or _LIMIT
    peer_columns = (cell for peer in _SOLVERS[1:] for cell in (f"{peer}, r_max", "s"))
    header("auto", "r_max", "ADMM + Newton", "s", *peer_columns, "Ours to CSDP's accuracy, over its time")
    results = np.array([_race(plan, name, limit) for name in plan.only or _NAMES])
    errors, seconds = results.T
    solved = (errors < TARGET) & (seconds <= limit)
    means = np.exp(np.log(np.where(solved, seconds, limit) + _SHIFT).mean(axis=1)) - _SHIFT
    header(f"With a limit of {limit:g} s", "Reach 1e-7", "Shifted geometric mean, s", "Ratio")
    for solver, count, mean in zip(_SOLVERS, solved.sum(axis=1), means, strict=True):
        row(solver, count, mean, mean / means[0])


def _race(plan: Plan, name: str, limit: float) -> list[tuple[float, float]]:
    """The r_max and the seconds of each solver on one instance, which it also prints as a row."""
    source = plan.source(name)
    ours = plan.trial("run", limit, source=source, method="auto")
    results = [(reached(ours), ours["seconds"])]
    for peer in (peers.csdp(source, limit, whole=True), peers.sdpa(source, limit)):
        results.append((reached(peer.audit._asdict()), peer.seconds))
    matched = _seconds_to(plan, source, limit, results[0], results[1][0]) / results[1][1]
    row(name, results[0][0], ours["steps"], results[0][1], *results[1], *results[2], matched)
    return results


def _seconds_to(plan: Plan, source: str, limit: float, ours: tuple[float, float], error: float) -> float:
    """Our time to a peer's `error`. That takes another run only where the peer has missed the target."""
    if not error < math.inf:
        return math.nan
    if error < TARGET:
        return ours[1] if ours[0] < TARGET else math.inf
    again = plan.trial("run", limit, source=source, method="auto", tol=error)
    return again["seconds"] if reached(again) <= error else math.inf
