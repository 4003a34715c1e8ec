"""Why ADMM stalls, as far as the central path can tell. The paper's own cause is shown by an anchor."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..admm.solution import Solution
from ..geometry.deep import DeepSurvey
from ..geometry.slater import CERTIFIED
from ..geometry.survey import Survey
from ..geometry.uniqueness import is_unique
from ..presolve.step import DUAL, PRIMAL
from ..problem.spectra import Flat, blocks_of, eigenvalues
from .ill_posed import ill_posed
from .report import Cause
from .terms import NAMES, Terms

FAR_ERROR = 1e-3  # an iterate with a larger r_local is near no solution
FAR = 0.05  # of the solution's size


class Distance(NamedTuple):
    """The distance from an iterate to the solution, on the sides whose solution is unique."""

    relative: float
    absolute: float  # a lower bound on ‖Z − Z*‖
    both: bool


def unknown(reason: str, *evidence: str) -> Cause:
    return Cause(kind="unknown", summary=_sentence(reason), evidence=list(evidence), proved=False)


def cause_on_path(
    survey: DeepSurvey, terms: Terms, stalled: Solution, sigma: float, step: float
) -> Cause | None:
    """The cause of a stall, as far as the central path shows it.

    It is None if the problem has a strictly complementary pair, and the iterate may be near a singular point.
    σ and ADMM's last `step` ‖ΔZ‖ are those of the data as given.
    """
    if cause := ill_posed(survey.original, survey.duality):
        return cause
    if survey.path.is_plain:
        return _read_off(terms, stalled, sigma, step)
    if (side := survey.thin_side) is not None:
        return _thin_interior(survey, side)
    cause = _read_off(terms, stalled, sigma, step)
    if not cause or cause["kind"] != "ill_conditioned":  # which does not hang on the powers of μ
        survey.deepen()
        cause = _read_off(terms, stalled, sigma, step) if survey.is_deep else cause
    if cause:
        notes = survey.side(PRIMAL).note, survey.side(DUAL).note, survey.path_note
        cause["evidence"] += [_sentence(note) for note in notes if note]
    return cause


def _read_off(terms: Terms, stalled: Solution, sigma: float, step: float) -> Cause | None:
    """The cause that the shape of the path shows, if any."""
    survey = terms.survey
    path = survey.path
    if survey.missed_face and survey.duality.holds:
        return _unattained(terms, 1 - survey.missed_face[0])
    if path.flaw:
        return unknown(path.flaw, *kernel_evidence(survey))
    if survey.duality.doubt:
        return unknown(f"a duality gap or weak infeasibility cannot be ruled out: {survey.duality.doubt}")
    for side in (DUAL, PRIMAL):
        if path.grows(side) and survey.attained(side) is False:
            return _unattained(terms, side)
    if not path.grows(PRIMAL) is path.grows(DUAL) is False:
        return unknown(
            "the central path had not settled when rounding stopped it, and no certificate explains that"
        )
    # A strict pair or none, a run that has not come near the solution is held up by something else.
    far = stalled.r_local > FAR_ERROR
    distance = _distance(survey, stalled, sigma) if far or path.strict is not False else None
    slow = far or (distance and (distance.relative > FAR or (distance.both and path.strict)))
    if slow and survey.side(PRIMAL).margin and survey.side(DUAL).margin:
        return _ill_conditioned(terms, stalled, distance, step)
    if path.strict is False:
        return _no_strict_pair(survey)
    if slow:
        doubt = _slow_without_interior(terms, DUAL if survey.side(PRIMAL).margin else PRIMAL)
        return doubt | {"distance": distance.relative} if distance else doubt
    return (
        None
        if path.strict
        else unknown("some eigenvalues were still changing pace at the end of the central path")
    )


def kernel_evidence(survey: Survey) -> list[str]:
    if not survey.kernel.rank:
        return []
    return [
        f"The equations alone force Xv = 0 for {survey.kernel.rank} of the {survey.sdp.n} directions, so X "
        "has no interior. limitdyn.reduce_face removes them."
    ]


def solution_on_path(survey: Survey) -> tuple[Flat, Flat]:
    """The path's last X and S, on the original data."""
    X, _, S = survey.units.restore(*survey.path.end[:3])
    return X, S


def _unattained(terms: Terms, growing: int) -> Cause:
    survey = terms.survey
    side = 1 - growing
    if survey.certificate(side) is None:
        return unknown("an optimum seems unattained, but the certificate of that fails on the data as given")
    growth = survey.path.growth(growing)
    estimate = f"Along the central path ‖{NAMES[growing]}‖ grows as μ^{growth:.2f}. That it never stops"
    if survey.missed_face:
        estimate = (
            f"The signs of the data fix the face of {NAMES[side]}. Off it, small residuals hide a wrong "
            f"value: {survey.path.flaw}. So an optimal {NAMES[growing]} would be huge. That none exists"
        )
    lack = f"{'' if survey.side(side).exact else 'to within rounding, '}{terms.without_interior(side)}"
    kernel = kernel_evidence(survey) if side == PRIMAL else []
    cause = Cause(
        kind="unattained",
        summary=_sentence(f"{lack}, and {terms.unattained(growing)}. ADMM chases that for ever"),
        evidence=[*_face(terms, side), *kernel, f"{estimate} is an estimate, and not proved."],
        proved=False,
        side=NAMES[side],
        growth=growth,
    )
    if not survey.missed_face:  # the rate is that of one round of facial reduction
        cause["predicted_rate"] = -2 / 3
    if side == PRIMAL:
        cause["constraints"] = terms.rows_of_certificate()
    return cause


def _slow_without_interior(terms: Terms, side: int) -> Cause:
    """An unknown cause that names a missing interior. With both optima attained, that is only a suspect."""
    slow = "ADMM is slow to approach the solution"
    if terms.survey.certificate(side) is None:
        return unknown(f"{slow}, but {NAMES[side]} has no proven interior")
    return unknown(
        f"{slow}, either for poor conditioning or because {NAMES[side]} has no interior",
        *_face(terms, side),
        "limitdyn.reduce_face removes those directions.",
    )


def _face(terms: Terms, side: int) -> list[str]:
    """The sentences on what a side's certificate forces, and on how sure that is."""
    *others, last = terms.face(side)
    if terms.survey.side(side).exact:
        return [*others, f"{last} An exact certificate proves that there is no interior."]
    return [*others, f"{last} A certificate shows it, and holds on your data to {CERTIFIED:.0e}."]


def _thin_interior(survey: Survey, side: int) -> Cause:
    thickness = survey.side(side).thickness
    assert thickness
    name = NAMES[side]
    proof = "Ball arithmetic proves that for the data as loaded."
    if not thickness.proved:
        proof = (
            "That is not proved, since the equations are dependent to within rounding or the proof failed."
        )
    evidence = [
        f"A path in more digits puts the margin between {thickness.lower:.3g} and {thickness.upper:.3g}. "
        + proof,
        f"The margin is the most that the least eigenvalue of a feasible {name} can be, over one plus its "
        "trace, after equilibration.",
    ]
    if survey.path.homogeneous[1 - side]:
        evidence.append(f"With {NAMES[1 - side]} = 0, such an {name} is a strictly complementary solution.")
    return Cause(
        kind="thin_interior",
        summary=f"Some feasible {name} is positive definite, but only by a margin of {thickness.lower:.1e}. "
        "Until its residuals are about that small, ADMM behaves as if there were no interior.",
        evidence=evidence,
        proved=thickness.proved,
        side=name,
        margin=thickness.lower,
    )


def _no_strict_pair(survey: Survey) -> Cause:
    path = survey.path
    powers = path.powers.mean(axis=0)[path.fractional]
    degree = max(path.degree, 2)
    span = f"μ^{powers.min():.2f}" + (f" to μ^{powers.max():.2f}" if len(powers) > 1 else "")
    return Cause(
        kind="no_strict_pair",
        summary="No optimal X and S have ranks that add up to n. The paper's theory assumes that "
        "some do, and without them ADMM converges only as a power of k.",
        evidence=[
            f"Along the central path, {len(powers)} of X's eigenvalues "
            f"vanish{'es' * (len(powers) == 1)} together with S's, as {span}. With a strictly "
            "complementary pair only μ⁰ and μ¹ occur.",
            f"The slowest power suggests a singularity degree of {degree}. Both findings are estimates, "
            "and not proved.",
        ],
        proved=False,
        predicted_rate=-(2**degree - 1) / (2**degree - 2),
        singularity_degree=degree,
    )


def _ill_conditioned(terms: Terms, stalled: Solution, distance: Distance | None, step: float) -> Cause:
    margins = [terms.survey.side(side).margin for side in (PRIMAL, DUAL)]
    evidence = [
        f"X and S both have an interior, with margins of at least {margins[0]:.0e} and {margins[1]:.0e}."
    ]
    cause = Cause(
        kind="ill_conditioned",
        summary="The problem is well posed, but so badly conditioned that ADMM's steps are tiny "
        "beside the way it has to go.",
        evidence=evidence,
        proved=False,
    )
    if distance is None:
        evidence.append(
            f"The iterate is near no solution: in its own units it is off by {stalled.r_local:.0e}."
        )
    elif np.isnan(step):
        cause |= {"distance": distance.relative}
        evidence.append(
            f"The iterate is still {distance.relative:.2g} times the solution's size away from it."
        )
    else:
        cause |= {"distance": distance.relative, "least_iterations": distance.absolute / step}
        evidence.append(
            f"The iterate is still {distance.relative:.2g} times the solution's size away from it. "
            "Steps never "
            f"grow at a fixed σ, so at this σ ADMM needs at least {distance.absolute / step:.1e} more "
            "iterations."
        )
    evidence += [*_imbalances(terms), "These figures were computed in floating point, and are not proved."]
    return cause


def _distance(survey: Survey, stalled: Solution, sigma: float) -> Distance | None:
    """The iterate's distance from the solution, or None if neither side's solution is unique.

    Π₊ does not expand, so either side's distance bounds that of Z from below.
    """
    # With small residuals the cause hangs on uniqueness alone, so then it must be beyond doubt.
    least = 1e-9 if stalled.r_local > FAR_ERROR else 1e-4
    unique = [side for side in (PRIMAL, DUAL) if is_unique(survey, side, least)]
    if not unique:
        return None
    optimal = solution_on_path(survey)
    present = [np.asarray(survey.original.layout.unwrap(M)) for M in (stalled.X, stalled.S)]
    gaps = np.array([(1, sigma)[side] * norm(present[side] - optimal[side]) for side in unique])
    size = np.hypot(norm(optimal[PRIMAL]), sigma * norm(optimal[DUAL]))
    return Distance(float(norm(gaps) / size), float(norm(gaps)), len(unique) == 2)


def _imbalances(terms: Terms) -> list[str]:
    """Sentences on where the scales differ. One σ has to serve every block and every direction."""
    survey = terms.survey
    layout = survey.sdp.layout
    path = survey.path
    items = []
    for name, V, rank in zip(NAMES, solution_on_path(survey), map(path.lasting, (PRIMAL, DUAL)), strict=True):
        values = eigenvalues(layout, V)[::-1][:rank]
        if rank and values[0] > 100 * values[-1] > 0:
            items.append(
                f"The non-zero eigenvalues of the optimal {name} run from {values[-1]:.0e} to "
                f"{values[0]:.0e}."
            )
    factors = [
        np.diagonal(B) if B.ndim == 2 else B for B in blocks_of(layout, np.asarray(survey.units.entries))
    ]
    typical = np.array([np.median(f) for f in factors])
    spreads = np.array([f.max() / f.min() for f in factors])
    if typical.max() > 10 * typical.min():
        items.append(
            f"For the same rows, the data of {terms.blocks([int(typical.argmin())])} are "
            f"{typical.max() / typical.min():.0e} "
            f"times as large as those of {terms.blocks([int(typical.argmax())])}."
        )
    if spreads.max() > 10:
        items.append(
            f"Within {terms.blocks([int(spreads.argmax())])}, the scales differ by {spreads.max():.0e}."
        )
    return items


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."
