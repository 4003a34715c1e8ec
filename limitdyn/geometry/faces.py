"""`reduce_face`: facial reduction until both sides have an interior."""

import dataclasses
from typing import Any

import numpy as np

from ..admm.convergence import LocalResidual, shortfall
from ..admm.solution import Certificate, Solution
from ..admm.steps import residuals_of
from ..base.arrays import check_tolerance, is_traced
from ..base.backend import to_numpy
from ..base.errors import InputError
from ..base.status import Status
from ..base.text import summary
from ..presolve.equilibration import Equilibration
from ..problem.sdp import SDP, as_stated, on_host
from .diagonal import diagonal_certificate
from .reduction import Reduction, Triple, dense_flops
from .slater import DUAL, PRIMAL
from .survey import Survey

MOST_FLOPS = 1e13  # for a round that may turn the blocks
_ROUNDING = 2 * np.finfo(float).eps
# A long move in an inner round needs a far longer one in the next, so several lengths are tried.
_INNER_CAUTIONS = _ROUNDING, 1e-11, 1e-7, 1e-3


@dataclasses.dataclass(frozen=True)
class Face:
    """A problem restricted to the faces in which its feasible points lie.

    Attributes:
        sdp: the reduced problem, with the same optimal value on the side that was reduced first.
        rounds: the side, "primal" or "dual", of each round. Without any, `sdp` is the original.
        doubt: why the reduction may be incomplete, or None if both sides of `sdp` have an interior.
    """

    sdp: SDP
    original: SDP
    rounds: tuple[str, ...]
    doubt: str | None
    _steps: tuple[tuple[Equilibration, Reduction], ...] = dataclasses.field(repr=False)
    _units: Equilibration = dataclasses.field(repr=False)  # of the original
    _no_gap: bool = dataclasses.field(repr=False, default=True)

    def __repr__(self) -> str:
        sizes = f"n = {self.original.n} → {self.sdp.n}", f"m = {self.original.m} → {self.sdp.m}"
        return summary("Face", (), f"rounds: {' '.join(self.rounds) or 'none'}", *sizes, self.doubt or "")

    def lift(self, solution: Solution, tol: float = 1e-8) -> Solution:
        """A solution of `sdp` as a point of the original problem, with its residuals there.

        The status is `converged` only if they meet `tol` and a duality gap is ruled out, since a point far
        enough out has small residuals even across one. Where the other side's optimum is not attained
        they stay near 1e-10 to 1e-6, however good X and the objective are. The history stays that of `sdp`.
        """
        check_tolerance(tol, "tol")
        if not isinstance(solution, Solution) or is_traced(solution) or np.shape(solution.y) != (self.sdp.m,):
            raise InputError("lift takes one concrete Solution of this face's sdp")
        if not self._steps:
            return solution
        if solution.status.name.endswith("infeasible"):
            raise InputError(f"there is no point to lift: the reduced problem is {solution.status.name}")
        X, S = (np.asarray(self.sdp.flatten(matrix, "the solution")) for matrix in (solution.X, solution.S))
        cautions = _INNER_CAUTIONS[: 1 if len(self._steps) == 1 else None]
        points = [self._lifted(Triple(X, np.asarray(solution.y), S), caution) for caution in cautions]
        point, measures = min(
            ((p, _measures(on_host(self.original), self._units, p)) for p in points),
            key=lambda pair: pair[1]["error"],
        )
        return self._solution(solution, point, measures, tol)

    def _lifted(self, point: Triple, caution: float) -> Triple:
        for number, (units, step) in reversed(list(enumerate(self._steps))):
            point = Triple(
                *map(np.asarray, units.restore(*step.lift(point, caution if number else _ROUNDING)))
            )
        return point

    def _solution(self, reduced: Solution, point: Triple, measures: dict[str, Any], tol: float) -> Solution:
        sdp, (X, y, S) = to_numpy(self.original), point
        missed = "no_progress" if reduced.status == "converged" else reduced.status.name
        return dataclasses.replace(
            reduced,
            status=Status.named("converged" if measures.pop("error") < tol and self._no_gap else missed),
            X=sdp.wrap(X),
            y=y,
            S=sdp.wrap(S),
            Z=sdp.wrap(X - float(reduced.sigma) * S),
            objective=as_stated(sdp, np.asarray(sdp.c) @ X),
            certificate=Certificate(0 * y, sdp.wrap(0 * X)),
            **measures,
        )


class _NoRound(Exception):
    """The message has any doubt that the last round was the last one needed."""


def reduce_face(sdp: SDP) -> Face:
    """Restrict each side that has no interior to its face, as often as needed. Dependent rows are dropped."""
    return reduced_from(Survey(sdp))


def reduced_from(survey: Survey) -> Face:
    first = survey
    steps: list[tuple[Equilibration, Reduction]] = []
    try:
        while True:
            steps.append(_next_step(survey))
            survey = survey.of_another(steps[-1][1].reduced)
    except _NoRound as end:
        doubt = str(end) or None
    rounds = tuple(("primal", "dual")[reduction.side] for _, reduction in steps)
    no_gap = not any(reduction.certificate.any() for _, reduction in steps) or first.duality.holds
    return Face(survey.original, first.original, rounds, doubt, tuple(steps), first.units, no_gap)


def _next_step(survey: Survey) -> tuple[Equilibration, Reduction]:
    if all(block.kind == "free" for block in survey.sdp.blocks):
        raise _NoRound
    # Without the two scalars the objective keeps its value, and a certificate has no scale.
    units = dataclasses.replace(survey.units, primal=np.ones(()), dual=np.ones(()))
    if dense_flops(survey.sdp.m) > MOST_FLOPS:
        return units, _sparse_step(survey, units.apply(survey.host, survey.sdp.gram))
    doubts = []
    for side in (PRIMAL, DUAL):
        found = survey.side(side)
        if found.certificate is None:
            doubts.append(found.doubt)
        elif reduction := Reduction.of(side, units.apply(survey.host, survey.sdp.gram), found):
            return units, reduction
        else:
            doubts.append("a certificate could not be made exact enough to fix its face")
    raise _NoRound("; ".join(dict.fromkeys(filter(None, doubts))))


def _sparse_step(survey: Survey, sdp: SDP) -> Reduction:
    if survey.kernel.rank:
        return Reduction.of_kernel(sdp, survey.kernel)
    if found := diagonal_certificate(survey.sdp):
        return Reduction.of_diagonal(sdp, found)
    raise _NoRound(
        "only faces that keep the data sparse were sought; others would take dense matrices of order "
        f"{sdp.m}, of {8 * sdp.m**2 / 2**30:.3g} GiB each"
    )


def _measures(sdp: SDP, units: Equilibration, point: Triple) -> dict[str, Any]:
    residuals, r_local = residuals_of(sdp, *point), LocalResidual(sdp, units)(*point)
    return {
        **residuals._asdict(),
        "r_max": residuals.r_max,
        "r_local": r_local,
        "error": shortfall(residuals.r_max, r_local),
    }
