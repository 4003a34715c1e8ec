"""The two causes that leave ADMM nothing to converge to."""

import math

from ..geometry.duality import Duality
from ..presolve.step import PRIMAL
from ..problem.sdp import SDP, as_stated
from .report import Cause

ILL_POSED = "duality_gap", "weakly_infeasible"
_NAMES = "X", "S"
_CONSTRAINTS = "𝒜X = b", "𝒜*y + S = C"


def ill_posed(sdp: SDP, duality: Duality) -> Cause | None:
    if duality.values:
        return _gap(sdp, duality, *(float(as_stated(sdp, value)) for value in duality.values))
    return _weak(duality) if duality.weak else None


def _gap(sdp: SDP, duality: Duality, of_x: float, of_s: float) -> Cause:
    first, second = (_shown(value, duality.error) for value in (of_x, of_s))
    proof = (
        "The gap is proved for the data as loaded: their signs give both faces, and ball arithmetic shows "
        "that both sides are feasible and that their values differ."
    )
    return Cause(
        kind="duality_gap",
        summary=f"{_qualified(duality, 'both sides are feasible')}, but their optimal values differ: {first} "
        f"for X, and {second} for y and S. No KKT point exists, so ADMM has nothing to converge to.",
        evidence=[
            f"Neither side has an interior. Facial reduction finds the face of X in {_rounds(duality, 0)} "
            f"and that of S in {_rounds(duality, 1)}.",
            f"Each value is a side's optimum on its face, with an estimated error of {duality.error:.0e}."
            + " Both have SDPA's sign." * (sdp.convention == "sdpa"),
            proof if duality.proved else _nearness(duality),
        ],
        proved=duality.proved,
        values={"X": of_x, "S": of_s},
    )


def _weak(duality: Duality) -> Cause:
    claims = [f"no {_NAMES[side]} in the cone satisfies {_CONSTRAINTS[side]}" for side in duality.weak]
    proofs = [
        f"Facial reduction of {_NAMES[side]} ends in a contradiction after {_rounds(duality, side)}."
        for side in duality.weak
    ]
    return Cause(
        kind="weakly_infeasible",
        summary=f"{_qualified(duality, 'the problem is weakly infeasible')}: {' and '.join(claims)}, but "
        "ever larger ones come arbitrarily close. Small residuals mean nothing here.",
        evidence=[*proofs, _no_ray(duality)],
        proved=duality.proved,
        side="X" if PRIMAL in duality.weak else "S",
    )


def _no_ray(duality: Duality) -> str:
    second = "A second reduction shows that no single ray proves this."
    if duality.proved:
        return f"{second} Both read only signs, so the finding is proved for the data as loaded."
    if duality.by_signs:
        return (
            "That reads only signs, so it is exact. Neither it nor the central path found a single ray, but "
            "that there is none is not proved."
        )
    return f"{second} {_nearness(duality)}"


def _nearness(duality: Duality) -> str:
    return (
        "This is not proved for the data as loaded. Each certificate is exact for data that differ from "
        f"these by about {duality.miss:.0e}, relative to each equilibrated constraint and to C. Float64 "
        "cannot tell such problems apart."
    )


def _qualified(duality: Duality, claim: str) -> str:
    exact = duality.proved or duality.by_signs
    return claim[0].upper() + claim[1:] if exact else f"For data within rounding of these, {claim}"


def _shown(value: float, error: float) -> str:
    """The value in at most seven digits, and in none that the error reaches."""
    return f"{round(value, -math.ceil(math.log10(2 * error))) + 0:.7g}"


def _rounds(duality: Duality, side: int) -> str:
    return f"{duality.rounds[side]} round{'s' * (duality.rounds[side] != 1)}"
