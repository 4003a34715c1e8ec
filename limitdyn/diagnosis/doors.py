"""`regularity` and `reduce_face` for any problem that `run` takes, and in a CVXPY model's own terms."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..admm.solution import Solution
from ..base.arrays import check_positive
from ..base.errors import InputError
from ..base.placement import beside_inputs
from ..formats.load import as_problem
from ..formats.view import ModelView
from ..geometry.deep import DeepSurvey, Seconds
from ..geometry.faces import Face, reduced_from
from ..geometry.facts import Regularity, regularity_of
from ..geometry.survey import Survey
from ..presolve.step import DUAL, PRIMAL
from ..solving.options import CLOSE
from .terms import ModelTerms
from .vanishing import Vanishing


@dataclasses.dataclass(frozen=True, repr=False)
class ModelRegularity(Regularity):
    """The `Regularity` of a CVXPY model. Its variables are the dual side, and its multipliers the primal.

    Attributes:
        vanishing: by name, the variables and constraints that vanish in some directions or entries.
        findings: what the certificates say of the model, in sentences.
    """

    vanishing: dict[str, Vanishing | np.ndarray]
    findings: tuple[str, ...]

    def __repr__(self) -> str:
        sides = "The model's variables are the dual side, and its multipliers the primal."
        return "\n".join([super().__repr__(), sides, *self.findings])


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ModelFace(Face):
    """The `Face` of a CVXPY model. `vanishing` is as for its `Regularity`."""

    vanishing: dict[str, Vanishing | np.ndarray]
    _model: ModelView

    def write_back(self, solution: Solution, tol: float = 1e-8) -> Solution:
        """Give the model's variables the values of a converged solution of `sdp`, and return it lifted.

        The model's status is `optimal_inaccurate` if its variables miss its constraints by more than `tol`.
        Dual values that cannot be made accurate are NaN.
        """
        lifted = self.lift(solution, tol)
        if solution.status.name not in ("converged", "solved_on_face") or not lifted.r_d < CLOSE:
            raise InputError(
                f"nothing was written back: the solution is {solution.status.name}, and misses the model's "
                f"constraints by {lifted.r_d:.0e}"
            )
        status = "optimal" if lifted.r_d < tol and self._no_gap else "optimal_inaccurate"
        self._model.write_back(lifted, status, with_multipliers=bool(lifted.r_max < CLOSE))
        return lifted


def regularity(sdp: Any, *, time_limit: float | None = None) -> Regularity:
    """Return what three central paths of a problem show. Certificates are checked on the data as given.

    Where float64 ends too early, the paths go on in more digits.

    Args:
        sdp: an `SDP`, a file, a built-in name or a CVXPY problem.
        time_limit: seconds after which no more digits are used. Without one, a path in more digits is
            followed if it is priced below four minutes.
    """
    if time_limit is not None and time_limit != math.inf:
        check_positive(time_limit, "the time limit")
    problem = as_problem(sdp)[0]
    model = ModelView.of(sdp, problem)
    survey = DeepSurvey(problem if model is None else model.exact, Seconds(time_limit))
    facts = regularity_of(survey)
    return facts if model is None else _of_model(facts, ModelTerms(survey, model))


@beside_inputs
def reduce_face(sdp: Any) -> Face:
    """Return the problem with each side that has no interior restricted to its face, as often as needed.

    It takes what `regularity` does. Dependent rows are dropped.
    """
    survey = Survey(as_problem(sdp)[0])
    face = reduced_from(survey)
    model = ModelView.of(sdp, survey.original)
    if model is None:
        return face
    if face.rounds and survey.has_judged(PRIMAL):
        survey.side(DUAL)
    return ModelFace(**vars(face), vanishing=ModelTerms(survey, model).vanishing, _model=model)


def _of_model(facts: Regularity, terms: ModelTerms) -> ModelRegularity:
    fields = dict(vars(facts))
    for name, matrix in (("primal_rank", "X"), ("dual_rank", "S")):
        if fields[name] is not None:
            fields[name] = terms.rank(getattr(terms.survey.path.end, matrix), fields[name])
    certificates = {PRIMAL: facts.primal_certificate, DUAL: facts.dual_certificate}
    sides = [
        side for side in certificates if certificates[side] is not None and terms.survey.has_judged(side)
    ]
    findings = tuple(sentence for side in sides for sentence in terms.face(side))
    return ModelRegularity(**fields, vanishing=terms.vanishing, findings=findings)
