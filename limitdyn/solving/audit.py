"""A second opinion for runs that cannot take the sieve: plain ADMM, and any run in compiled lanes.

Where the signs of the data force a face, a point off that face can have tiny residuals and a wrong value.
"""

import dataclasses

import numpy as np

from ..admm.convergence import SLACK
from ..admm.judgement import point_of
from ..admm.solution import Solution
from ..base.backend import to_numpy
from ..base.control import select
from ..base.linalg import Flag, Scalar
from ..base.memo import remembered
from ..presolve.plan import sieves_for
from ..presolve.sieve import Sieve
from ..problem.sdp import SDP, on_host
from .leg import agree
from .task import Task

SETTLED = "converged", "solved_on_face", "primal_infeasible", "dual_infeasible", "infeasible_on_face"
RECORDS = "iterations", "newton_steps", "history"  # the fields that tell of the run, and not of its result
_ROOTS = 10  # times √tol: the error in the objective that ADMM may have on any problem without an interior


def has_face(sdp: SDP) -> bool:
    """Whether the sieve finds anything, on either side."""
    return bool(_sieved(sdp))


def is_contradictory(sdp: SDP) -> bool:
    """Whether the sieve proves one of the sides infeasible."""
    return any(choices["contradiction"] for _, choices in _sieved(sdp))


def is_off_face(task: Task, solution: Solution) -> bool:
    """Whether a solution has converged to a point that the sieve rules out."""
    if not task.presolve or solution.status != "converged":
        return False
    for kind, choices in _sieved(task.sdp):
        sieve = kind(on_host(task.sdp), **choices)
        distance = sieve.distance(point_of(sieve.sdp, to_numpy(solution)))
        if sieve.contradiction or distance > SLACK * float(task.settings.tol):
            return True
    return False


def overruled(task: Task, solution: Solution, opinion: Solution) -> Solution:
    """`solution`, or the point and status of a settled `opinion` that it contradicts. Its records stay.

    It can be traced in `solution`.
    """
    if opinion.status.name not in SETTLED:
        return solution
    kept = {name: getattr(solution, name) for name in RECORDS}
    wrong = contradicts(task, solution, opinion, task.settings.tol)
    return select(wrong, dataclasses.replace(opinion, **kept), solution)


def contradicts(task: Task, solution: Solution, opinion: Solution, tol: Scalar) -> Flag:
    """Whether a solution to `tol`, or each of a batch, contradicts a settled `opinion`.

    An unfinished run of plain ADMM claims nothing.
    """
    within = _ROOTS * tol**0.5 if task.method == "admm" else SLACK * tol
    solved = opinion.status.name in SETTLED[:2]
    right = agree(task, solution.objective, opinion.objective, within) & np.bool_(solved)
    wrong = (solution.status == "converged") & ~right
    return wrong if task.method == "admm" else wrong | (solution.status == "no_progress")


@remembered
def _sieved(sdp: SDP) -> list[tuple[type[Sieve], dict[str, np.ndarray]]]:
    host = on_host(sdp)
    with np.errstate(all="ignore"):
        found = [kind.find(host) for kind in sieves_for(sdp)]
    return [(type(sieve), sieve.choices) for sieve in found if sieve]
