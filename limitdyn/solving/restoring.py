"""The way back through the steps of presolve, and the status that a result earns on the user's data."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..admm.judgement import (
    error_of,
    measured,
    placed,
    point_of,
    rays_gain,
    rays_hold,
    rays_of,
    with_cancellation,
)
from ..admm.solution import Solution
from ..base.backend import to_numpy
from ..base.status import Status
from ..presolve.equilibration import Equilibration, equilibrate
from ..presolve.plan import Steps, contradiction_in, sieves_in
from ..presolve.sieve import Sieve
from ..presolve.step import DUAL, PRIMAL, Point, Rays
from ..problem.sdp import SDP

BY_RAY = "primal_infeasible", "dual_infeasible"
_BY_RESIDUALS = "converged", "no_progress", "max_iters"
_NEAR = 1e3  # times the tolerance: an error that a few more steps may still remove


class Restored(NamedTuple):
    """A solution on the user's data, with what the reduced problem showed beyond its residuals."""

    solution: Solution
    face_error: float = np.inf  # on the face of the first sieve, whose value is the solution's objective
    side: int | None = None  # that is infeasible, or else that the first sieve reduced
    just_misses: bool = False  # whether the reduced problem is solved, and a closer solution might pass
    growing: int | None = None  # the side that had not settled when the method ended


def restored(steps: Steps, reduced: Solution, units: Equilibration, tol: float) -> Restored:
    """The solution on the user's data, whose `units` these are, from that of the `reduced` problem."""
    sdp = steps[0].sdp
    points = _points(steps, point_of(steps[-1].reduced, reduced), tol)
    solution = measured(placed(reduced, sdp, points[0], Rays.none(sdp)), sdp, units)
    cancelling = {step.cancelling for step in steps if step.cancelling is not None}
    if cancelling:
        solution = with_cancellation(solution, reduced, cancelling, sdp, units)
    if (side := _infeasible_side(steps, reduced)) is not None:
        return Restored(_infeasible(steps, reduced, solution, side, units), side=side)
    if reduced.status.name not in _BY_RESIDUALS:
        return Restored(solution)

    far = [isinstance(step, Sieve) and step.is_far(point) for step, point in zip(steps, points, strict=False)]
    error = np.inf if any(far) else error_of(solution)
    if error < tol:
        return Restored(_with_status(solution, "converged"))
    solved = reduced.status == "converged"
    missed = "no_progress" if solved else reduced.status.name
    face_error = np.inf
    if sieves := sieves_in(steps):
        after = steps.index(sieves[0]) + 1
        face = _on_face(sieves[0].reduced, reduced, points[after])
        face_error = np.inf if any(far[after:]) else float(error_of(face))
        solution = dataclasses.replace(solution, objective=face.objective)
    solution = _with_status(solution, "solved_on_face" if face_error < tol else missed)
    near = any(tol <= each < _NEAR * tol for each in (error, face_error))
    if cancelling:  # the user's units may be far from the reduced ones, and either residual out of reach
        near |= any(tol <= each < _NEAR * tol for each in (solution.r_max, solution.r_local))
        near |= bool(solution.r_max < tol)
    return Restored(
        solution, face_error, sieves[0].side if sieves else None, just_misses=bool(solved and near)
    )


def ray_status(sdp: SDP, side: int) -> str:
    """The status, in the problem's convention, of a ray that rules out this side."""
    return BY_RAY[side if sdp.convention == "standard" else 1 - side]


def _points(steps: Steps, point: Point, tol: float) -> list[Point]:
    """The point of the problem before each step, and then that of the last problem."""
    points = [point]
    for step in reversed(steps):
        if all(np.isfinite(part).all() for part in points[0]):
            points.insert(0, step.restore(points[0], tol))
        else:
            points.insert(0, Point(*(np.nan * part for part in (step.sdp.c, step.sdp.b, step.sdp.c))))
    return points


def _on_face(face: SDP, reduced: Solution, point: Point) -> Solution:
    return measured(placed(reduced, face, point, Rays.none(face)), face, to_numpy(equilibrate(face)))


def _infeasible_side(steps: Steps, reduced: Solution) -> int | None:
    if sieve := contradiction_in(steps):
        return sieve.side
    if reduced.status.name not in BY_RAY:
        return None
    return PRIMAL if np.any(reduced.certificate.y) else DUAL


def _infeasible(
    steps: Steps, reduced: Solution, solution: Solution, side: int, units: Equilibration
) -> Solution:
    """`solution` with a ray that holds on the user's data. Without one, only a sieve can stand in for it."""
    sdp = steps[0].sdp
    if sieve := contradiction_in(steps):
        rays = sieve.proof()
        earlier = steps[:-1]
    else:
        rays = rays_of(steps[-1].reduced, reduced)
        earlier = steps
    for step in reversed(earlier):
        rays = step.restore_ray(rays)
    if not rays_gain(sdp, units, rays):
        return _with_status(solution, "no_progress")
    if rays_hold(sdp, units, rays):
        return _with_status(placed(solution, sdp, point_of(sdp, solution), rays), ray_status(sdp, side))
    on_face = any(sieve.side == side for sieve in sieves_in(steps))
    return _with_status(solution, "infeasible_on_face" if on_face else "no_progress")


def _with_status(solution: Solution, name: str) -> Solution:
    return dataclasses.replace(solution, status=Status.named(name))
