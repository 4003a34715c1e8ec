"""`reduce_face`: facial reduction until both sides have an interior."""

import dataclasses

import numpy as np

from ..admm.judgement import error_of, measured, placed
from ..admm.solution import Solution
from ..base.arrays import check_tolerance, is_traced
from ..base.backend import to_numpy
from ..base.errors import InputError
from ..base.status import Status, is_infeasible
from ..base.text import summary
from ..presolve.equilibration import Equilibration
from ..presolve.face import FaceRound
from ..presolve.step import DUAL, PRIMAL, Point, Rays
from ..problem.sdp import SDP
from .diagonal import diagonal_certificate
from .reduction import Scaled, dense_flops, round_of, round_of_diagonal, round_of_kernel
from .survey import Survey

MOST_FLOPS = 1e13  # for a round that may turn the blocks
_FINEST_TOL = (2 * np.finfo(float).eps) ** 0.5  # the residual at which a longer move adds as much rounding
# A long move in an inner round needs a far longer one in the next, so several lengths are tried.
_INNER_TOLS = _FINEST_TOL, 3e-6, 3e-4, 3e-2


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
    _steps: tuple[FaceRound, ...] = dataclasses.field(repr=False)
    _units: Equilibration = dataclasses.field(repr=False)  # of the original
    _no_gap: bool = dataclasses.field(repr=False, default=True)

    def __repr__(self) -> str:
        sizes = f"n = {self.original.n} → {self.sdp.n}", f"m = {self.original.m} → {self.sdp.m}"
        return summary("Face", (), f"rounds: {' '.join(self.rounds) or 'none'}", *sizes, self.doubt or "")

    def lift(self, solution: Solution, tol: float = 1e-8) -> Solution:
        """A solution of `sdp` as a point of the original problem, with its residuals there.

        The status is `converged` only if they meet `tol` and a duality gap is ruled out, since a point far
        enough out has small residuals even across one. Where the other side's optimum is not attained
        they stay near 1e-10 to 1e-6, however good X and the objective are. The objective and the history stay
        those of `sdp`, since the side that was moved may have lost its value.
        """
        check_tolerance(tol, "tol")
        if not isinstance(solution, Solution) or is_traced(solution) or np.shape(solution.y) != (self.sdp.m,):
            raise InputError("lift takes one concrete Solution of this face's sdp")
        if not self._steps:
            return solution
        if is_infeasible(solution.status.name):
            raise InputError(f"there is no point to lift: the reduced problem is {solution.status.name}")
        X, S = (np.asarray(self.sdp.flatten(matrix, "the solution")) for matrix in (solution.X, solution.S))
        point = Point(X, np.asarray(solution.y), S)
        inner_tols = _INNER_TOLS[: 1 if len(self._steps) == 1 else None]
        best = min((self._lifted(to_numpy(solution), point, inner) for inner in inner_tols), key=error_of)
        missed = "no_progress" if solution.status == "converged" else solution.status.name
        status = Status.named("converged" if error_of(best) < tol and self._no_gap else missed)
        return dataclasses.replace(best, status=status, objective=np.asarray(solution.objective))

    def _lifted(self, solution: Solution, point: Point, inner_tol: float) -> Solution:
        for number, step in reversed(list(enumerate(self._steps))):
            point = step.restore(point, inner_tol if number else _FINEST_TOL)
        sdp = self._steps[0].sdp
        return measured(placed(solution, sdp, point, Rays.none(sdp)), sdp, self._units)


class _NoRound(Exception):
    """No further round can be made. The message has any doubt that the last was the last one needed."""


def reduced_from(survey: Survey) -> Face:
    """The surveyed problem after all rounds of facial reduction that can be made exact."""
    first = survey
    steps: list[FaceRound] = []
    try:
        while True:
            steps.append(_next_step(survey))
            survey = survey.of_another(steps[-1].reduced)
    except _NoRound as end:
        doubt = str(end) or None
    rounds = tuple(("primal", "dual")[step.side] for step in steps)
    no_gap = not any(step.certificate.any() for step in steps) or first.duality.holds
    return Face(survey.original, first.original, rounds, doubt, tuple(steps), first.units, no_gap)


def _next_step(survey: Survey) -> FaceRound:
    """The next round of facial reduction for a surveyed problem. It raises `_NoRound` if there is none."""
    if all(block.kind == "free" for block in survey.sdp.blocks):
        raise _NoRound
    # Without the two scalars the objective keeps its value, and a certificate has no scale.
    units = dataclasses.replace(survey.units, primal=np.ones(()), dual=np.ones(()))
    scaled = Scaled(survey.host, units, units.apply(survey.host, survey.sdp.gram))
    if dense_flops(survey.sdp.m) > MOST_FLOPS:
        return _sparse_step(survey, scaled)
    doubts = []
    for side in (PRIMAL, DUAL):
        found = survey.side(side)
        if found.certificate is None:
            doubts.append(found.doubt)
        elif step := round_of(side, scaled, found):
            return step
        else:
            doubts.append("a certificate could not be made exact enough to fix its face")
    raise _NoRound("; ".join(dict.fromkeys(filter(None, doubts))))


def _sparse_step(survey: Survey, scaled: Scaled) -> FaceRound:
    """A round that keeps the data sparse, from a common kernel or a diagonal certificate."""
    if survey.kernel.rank:
        return round_of_kernel(scaled, survey.kernel)
    if found := diagonal_certificate(survey.sdp):
        return round_of_diagonal(scaled, found)
    raise _NoRound(
        "only faces that keep the data sparse were sought; others would take dense matrices of order "
        f"{survey.sdp.m}, of {8 * survey.sdp.m**2 / 2**30:.3g} GiB each"
    )
