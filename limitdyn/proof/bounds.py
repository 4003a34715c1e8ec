"""From a problem and any point to proved bounds, with the reason for what they lack."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.experimental
import numpy as np

from ..admm.solution import Solution
from ..base.errors import OutOfTime
from ..presolve.step import DUAL, PRIMAL, Point
from ..problem.sdp import SDP, host_problem, on_host
from .infeasibility import feasibility, has_ray_against
from .prover import Prover
from .rounding import Values, arithmetic_is_sound
from .search import SIEVES, Reduced, in_float64, in_more_digits, new_prover, origin_of
from .tally import Effort

DEFAULT_TOL = 1e-6
DEFAULT_SECONDS = 120.0  # the greatest price of a stage, where no time limit says otherwise

_NAMES = {PRIMAL: "X", DUAL: "y"}
_EQUATIONS = {PRIMAL: "constraints", DUAL: "columns of the free variables"}


@dataclasses.dataclass(frozen=True)
class Bounds:
    """Proved bounds on the optimal value, signed as the objective is.

    Attributes:
        lower: −∞ if nothing is proved, and +∞ if the problem is proved infeasible.
        upper: +∞ if nothing is proved, and −∞ if the problem is proved unbounded.
        reason: why a bound is infinite or the two are far apart. None if they meet the tolerance.
    """

    lower: float
    upper: float
    reason: str | None = None

    def __str__(self) -> str:
        """The bounds with all their digits, since rounding them could make them false."""
        return "\n".join([f"{self.lower!r} ≤ optimal value ≤ {self.upper!r}", *filter(None, [self.reason])])

    def report(self) -> dict[str, Any]:
        """The bounds for JSON, which has no infinite numbers.

        A bound that says nothing is None. One that proves the value infinite is "inf" or "-inf".
        """
        lower, upper = (
            None if bound == empty else str(bound) if math.isinf(bound) else bound
            for bound, empty in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        return {"lower": lower, "upper": upper, "reason": self.reason}


def negated(bounds: Bounds) -> Bounds:
    """The bounds on the negative of the value."""
    other = {"lower": "upper", "upper": "lower"}
    reason = bounds.reason and re.sub("lower|upper", lambda word: other[word[0]], bounds.reason)
    return Bounds(-bounds.upper, -bounds.lower, reason)


def bounds_of(
    sdp: SDP,
    solution: Solution | None,
    tol: float = DEFAULT_TOL,
    stop: Callable[[], bool] = lambda: False,
    seconds: float = DEFAULT_SECONDS,
) -> Bounds:
    """The bounds on the value of the side that `sdp` calls primal; the best so far once `stop()` holds.

    No stage starts whose price exceeds `seconds`. `solution` must have the problem's shapes.
    """
    if not arithmetic_is_sound():
        return Bounds(-math.inf, math.inf, "this process flushes tiny numbers or does not round to nearest")
    effort = Effort(stop, seconds)
    primal = DUAL if sdp.convention == "sdpa" else PRIMAL
    with np.errstate(all="ignore"), _with_x64():
        exact = _as_loaded(sdp)
        suspect = _suspect(solution, primal)
        reduced = Reduced.of(exact, _point(exact, solution, suspect), primal)
        if reduced.infeasible:
            return _infeasible(primal, "the signs of the data")
        prover = new_prover(reduced.sdp, tol, effort)
        try:
            if infinite := _search(prover, reduced.point, primal, suspect):
                return infinite
        except OutOfTime:
            prover.followed = False
            effort.notes.append("the search was stopped before its end")
        upper, lower = prover.tally.bounds
        bounds = Bounds(lower, upper, _reason(prover))
    return bounds if primal == PRIMAL else negated(bounds)


def _with_x64() -> contextlib.AbstractContextManager:
    """A context with float64 on.

    Units and factors pass through JAX's arrays, which a float32 program would otherwise round.
    """
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # it moved in JAX 0.8
    return home.enable_x64(True)


def _as_loaded(sdp: SDP) -> SDP:
    """The same numbers on the host in float64, with every constraint, and with C as the methods take it."""
    host = on_host(sdp, np.float64)
    c = np.asarray(host.c, float)
    mirrored = sdp.layout.join(stack.mT for stack in sdp.layout.split(c))
    like = dataclasses.replace(host, b=np.asarray(host.b, float))
    c = np.where(c == mirrored, c, c / 2 + mirrored / 2)
    return host_problem(c, host.A.to_scipy(), like.b, sdp.layout, like)


def _suspect(solution: Solution | None, primal: int) -> int | None:
    """The side for whose infeasibility a run has found a ray, if any."""
    status = solution and solution.status.name
    return {"primal_infeasible": primal, "dual_infeasible": 1 - primal}.get(str(status))


def _point(sdp: SDP, solution: Solution | None, suspect: int | None) -> Point:
    """The solution's X and y, or its ray."""
    if solution is None:
        return origin_of(sdp)
    source = solution if suspect is None else solution.certificate
    X: Values = np.asarray(sdp.layout.unwrap(source.X), float)
    return Point(X, np.asarray(source.y, float), X)


def _search(prover: Prover, point: Point, primal: int, suspect: int | None) -> Bounds | None:
    """Tighten the prover's tally, or return the bounds of a value that is proved infinite."""
    if infinite := _infinite_value(prover, point, primal, suspect):
        return infinite
    provers = in_float64(prover, point)
    for side in (side for side in prover.suspects if side != suspect and not prover.tally.has(side)):
        if infinite := _infinite_value(prover, origin_of(prover.given), primal, side):
            return infinite
    in_more_digits(provers)
    return None


def _infinite_value(prover: Prover, point: Point, primal: int, suspect: int | None) -> Bounds | None:
    """The bounds of a problem that is proved infeasible on one side. None for any other."""
    dual = 1 - primal
    by_ray = suspect is not None and has_ray_against(prover, suspect, point)
    if by_ray and suspect == primal:
        return _infeasible(primal, "a ray")
    if not by_ray and not ((sieve := SIEVES[dual].find(prover.given)) and sieve.contradiction):
        if suspect is not None:
            prover.effort.notes.append(f"no {_NAMES[suspect]} seems feasible, but no ray was proved")
        return None
    # A ray carries any feasible point away. Without one, it takes an interior to rule out a duality gap.
    feasible, strictly = feasibility(prover.given, primal, origin_of(prover.given), prover.effort)
    fact = f"no {_NAMES[dual]} is feasible, as is proved by {'a ray' if by_ray else 'the signs of the data'}"
    if strictly or (feasible and by_ray):
        return Bounds(-math.inf, -math.inf, f"the problem is unbounded: it has a feasible point, and {fact}")
    prover.effort.notes.append(fact)
    return None


def _infeasible(primal: int, proof: str) -> Bounds:
    reason = f"the problem is infeasible: no {_NAMES[primal]} is feasible, as is proved by {proof}"
    return Bounds(math.inf, math.inf, reason)


def _reason(prover: Prover) -> str | None:
    """Why a bound is missing or the two are far apart, or None if they meet the tolerance."""
    tally = prover.tally
    if tally.is_closed:
        return None
    parts = []
    for side in (side for side in (DUAL, PRIMAL) if not tally.has(side)):
        bound = "upper" if side == PRIMAL else "lower"
        part = f"no {bound} bound, since no {_NAMES[side]} was proved feasible"
        if not prover.followed:
            parts.append(part)
        elif prover.equations[side].is_provable:
            parts.append(f"{part}: that side may have no interior")
        else:
            parts.append(f"{part}: the {_EQUATIONS[side]} are dependent or nearly so, and may disagree")
    apart = "the bounds are further apart than the tolerance"
    apart += ": a side may have a thin interior or none" * prover.followed
    return "; ".join([*(parts or [apart]), *dict.fromkeys(prover.effort.notes)])
