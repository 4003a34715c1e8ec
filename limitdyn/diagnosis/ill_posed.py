"""The two causes that leave ADMM nothing to converge to."""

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
    first, second = (f"{value * (abs(value) > duality.error) + 0:.7g}" for value in (of_x, of_s))
    return Cause(
        kind="duality_gap",
        proved=False,
        summary=f"Both sides are feasible, but their optimal values differ: {first} for X, and {second} for "
        "y and S. No KKT point exists, so ADMM has nothing to converge to.",
        evidence=[
            f"Neither side has an interior. Facial reduction finds the face of X in {_rounds(duality, 0)} "
            f"and that of S in {_rounds(duality, 1)}. {_checked(duality)}",
            f"Each value is a side's optimum on its face, with an estimated error of {duality.error:.0e}."
            + " Both have SDPA's sign." * (sdp.convention == "sdpa"),
        ],
        values={"X": of_x, "S": of_s},
    )


def _weak(duality: Duality) -> Cause:
    claims = [f"no {_NAMES[side]} in the cone satisfies {_CONSTRAINTS[side]}" for side in duality.weak]
    proofs = [
        f"Facial reduction of {_NAMES[side]} ends in a contradiction after {_rounds(duality, side)}."
        for side in duality.weak
    ]
    no_ray = f"A second reduction shows that no single ray proves this. {_checked(duality)}"
    if duality.by_signs:
        no_ray = "That reads only signs, so it is exact. Neither it nor the central path found a single ray."
    return Cause(
        kind="weakly_infeasible",
        proved=duality.by_signs,
        summary=f"The problem is weakly infeasible: {' and '.join(claims)}, but ever larger ones come "
        "arbitrarily close. Small residuals mean nothing here.",
        evidence=[*proofs, no_ray],
        side="X" if PRIMAL in duality.weak else "S",
    )


def _rounds(duality: Duality, side: int) -> str:
    return f"{duality.rounds[side]} round{'s' * (duality.rounds[side] != 1)}"


def _checked(duality: Duality) -> str:
    return f"The certificates were checked on the equilibrated data, and hold to {duality.miss:.0e}."
