"""`regularity`: which of the usual assumptions a problem meets."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from ..newton.memory import TooLarge
from ..presolve.step import DUAL, PRIMAL
from ..problem.blocks import Matrix
from ..problem.sdp import warn_of_lost_rows
from .deep import DeepSurvey
from .duality import Duality
from .slater import restored_certificate
from .survey import Survey


@dataclasses.dataclass(frozen=True)
class Regularity:
    """Which of the usual assumptions a problem meets: interiors, attainment, strict complementarity.

    Primal is the side of X and dual that of y and S, in every convention. None stands for unknown.

    Attributes:
        primal_margin, dual_margin: min(λ_min, 1)/(1 + trace) at a feasible point of the equilibrated problem,
            which bounds Slater's margin from below; zero if there is a certificate.
        primal_certificate: y with 𝒜*y ∈ K* of norm one and bᵀy = 0. Every feasible X is orthogonal to 𝒜*y.
        dual_certificate: X ∈ K of norm one with 𝒜X = 0 and ⟨C, X⟩ = 0. Every feasible S is orthogonal to it.
        primal_attained, dual_attained: whether that side has an optimal point.
        primal_rank, dual_rank: the largest ranks of an optimal X and S, free variables apart.
        has_strict_pair: whether some optimal pair is strictly complementary.
        singularity_degree: the rounds of facial reduction that a feasible or the optimal set needs: 0 for a
            regular problem, 2 or more without a strictly complementary pair.
        estimated: the attributes that are read off the central path, and not proved.
        doubts: why something is unknown or only estimated.
    """

    primal_margin: float | None
    dual_margin: float | None
    primal_certificate: Float[np.ndarray, " m"] | None
    dual_certificate: Matrix | None
    primal_attained: bool | None
    dual_attained: bool | None
    primal_rank: int | None
    dual_rank: int | None
    has_strict_pair: bool | None
    singularity_degree: int | None
    estimated: tuple[str, ...]
    doubts: tuple[str, ...]

    def __repr__(self) -> str:
        def interior(name: str) -> str:
            margin = getattr(self, name)
            if margin is None:
                return "unknown"
            if margin:
                return f"yes, with a margin of at least {margin:.1e}"
            return "no, by a checked certificate" + " (estimated)" * (name in self.estimated)

        def line(name: str) -> str:
            value = getattr(self, name)
            word = "unknown" if value is None else ("no", "yes")[value] if isinstance(value, bool) else value
            return f"{name.replace('_', ' ')}: {word}{' (estimated)' * (name in self.estimated)}"

        sides = (
            f"primal interior: {interior('primal_margin')}",
            f"dual interior: {interior('dual_margin')}",
        )
        return "\n".join([*sides, *map(line, _READ_OFF), *(f"note: {doubt}" for doubt in self.doubts)])


_READ_OFF = (
    "primal_attained",
    "dual_attained",
    "primal_rank",
    "dual_rank",
    "has_strict_pair",
    "singularity_degree",
)


def regularity_of(survey: DeepSurvey) -> Regularity:
    """The regularity of a problem, as its survey's paths show it."""
    warn_of_lost_rows(survey.original)
    try:
        return _read_off(survey)
    except TooLarge as reason:  # a common kernel still proves that X has no interior
        y = survey.kernel.side.certificate
        if y is None or (y := restored_certificate(PRIMAL, survey.host, survey.units, y)) is None:
            raise
        return Regularity(0.0, None, y, None, **dict.fromkeys(_READ_OFF), estimated=(), doubts=(str(reason),))


def _read_off(survey: DeepSurvey) -> Regularity:
    (primal_margin, y, primal_doubt), (dual_margin, X, dual_doubt) = (
        _interior(survey, side) for side in (PRIMAL, DUAL)
    )
    duality = survey.duality
    if not duality.fails:
        survey.deepen()
    path = survey.path
    ranks = (
        path.rank(side) if duality.holds and not path.flaw and path.grows(side) is False else None
        for side in (PRIMAL, DUAL)
    )
    values = survey.attained(PRIMAL), survey.attained(DUAL), *ranks, survey.strict, _degree(survey)
    read: dict[str, Any] = dict(zip(_READ_OFF, values, strict=True))
    # An interior on one side proves that the other attains its optimum.
    proved = {
        "primal_attained": dual_margin or (duality.weak and duality.proved),
        "dual_attained": primal_margin or (duality.weak and duality.proved),
        "has_strict_pair": duality.proved,
    }
    unsettled = "the central path had not settled when rounding stopped it" if survey.strict is None else None
    doubts = [primal_doubt, dual_doubt, _failure(duality) or path.flaw or duality.doubt or unsettled]
    inexact = duality.fails and not (duality.proved or duality.by_signs)
    doubts += ["that holds for data within rounding of these"] * inexact
    doubts += [survey.side(PRIMAL).note, survey.side(DUAL).note]
    doubts += [survey.path_note] * (not survey.is_deep)
    known = [name for name, value in read.items() if value is not None]
    return Regularity(
        primal_margin,
        dual_margin,
        y,
        None if X is None else survey.sdp.wrap(X),
        **read,
        estimated=(*_unproved_lacks(survey), *(name for name in known if not proved.get(name))),
        doubts=tuple(filter(None, doubts)),
    )


def _unproved_lacks(survey: Survey) -> list[str]:
    """The names of the margins that are zero only to the accuracy of a certificate."""
    sides = {"primal_margin": survey.side(PRIMAL), "dual_margin": survey.side(DUAL)}
    return [name for name, side in sides.items() if side.margin == 0 and not side.exact]


def _failure(duality: Duality) -> str | None:
    """The words for a duality gap or weak infeasibility, or None if there is neither."""
    if duality.values:
        return "there is a duality gap: min ⟨C, X⟩ = {:.7g}, but max bᵀy = {:.7g}".format(*duality.values)
    names = [f"the {('primal', 'dual')[side]} side is weakly infeasible" for side in duality.weak]
    return " and ".join(names) or None


def _interior(survey: Survey, side: int) -> tuple[float | None, np.ndarray | None, str | None]:
    """A side's margin, its certificate of no interior on the data as given, and any doubt."""
    found = survey.side(side)
    name = ("primal", "dual")[side]
    if found.certificate is None:
        return found.margin, None, found.doubt and f"on the {name} side, {found.doubt}"
    certificate = survey.certificate(side)
    if certificate is None:
        return (
            None,
            None,
            f"the {name} side's certificate holds after equilibration, but not on the data as given",
        )
    return 0.0, certificate, None


def _degree(survey: Survey) -> int | None:
    """The singularity degree, or None if the paths leave it in doubt."""
    sides = survey.side(PRIMAL), survey.side(DUAL)
    if survey.strict is None or survey.duality.fails or any(side.doubt for side in sides):
        return None
    bounded = survey.attained(PRIMAL) and survey.attained(DUAL)
    return max(survey.path.degree if bounded and not survey.strict else 0, *(side.degree for side in sides))
