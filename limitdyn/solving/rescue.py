"""The last resort of "auto": solving again on the face, where the lack of an interior stopped the path."""

import dataclasses
from collections.abc import Callable

import jax

from ..admm.convergence import shortfall
from ..admm.history import joined
from ..admm.solution import Solution
from ..base.errors import InputError
from ..geometry.faces import reduced_from
from ..geometry.survey import Survey
from ..newton.trace import OutOfTime
from ..problem.sdp import SDP
from .engine import Engine

_MOST_CONSTRAINTS = 3000  # reducing takes several eigendecompositions of this order


def through_face(
    engine: Engine, solution: Solution, solve: Callable[[SDP], Solution], stop: Callable[[], bool] = bool
) -> Solution:
    """`solution`, or a better one from `solve` on the reduced problem. Host work, for concrete results."""
    tol = float(engine.method.tol)
    # With r_local met, only the units of the data hold r_max up, and no face changes those.
    stuck = engine.name == "auto" and solution.status == "no_progress" and 0 < tol <= solution.r_local
    if not stuck or engine.sdp.m > _MOST_CONSTRAINTS:
        return solution
    try:
        face = reduced_from(Survey(engine.sdp, stop=stop))
        lifted = face.lift(solve(face.sdp), tol) if face.rounds else solution
    except (InputError, OutOfTime):  # too large, in single precision, or infeasible on the face
        return solution
    if not shortfall(lifted.r_max, lifted.r_local) < shortfall(solution.r_max, solution.r_local):
        return solution
    history = joined((solution.history, solution.iterations), (lifted.history, lifted.iterations))
    return dataclasses.replace(
        lifted,
        iterations=solution.iterations + lifted.iterations,
        newton_steps=solution.newton_steps + lifted.newton_steps,
        history=jax.device_get(history).trimmed(),
    )
