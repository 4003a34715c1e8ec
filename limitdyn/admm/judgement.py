"""Judging a point or a ray that was found on another problem, by the user's own data."""

import dataclasses
from collections.abc import Iterable

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.derivatives import held
from ..base.linalg import Scalar, inner, norm
from ..presolve.equilibration import Equilibration
from ..presolve.step import Point, Rays
from ..problem.dust import DUST
from ..problem.sdp import SDP, as_stated
from .convergence import SLACK, LocalResidual, shortfall
from .solution import Certificate, Solution
from .steps import project_cone, residuals_of


def point_of(sdp: SDP, solution: Solution) -> Point:
    return Point(sdp.layout.unwrap(solution.X), solution.y, sdp.layout.unwrap(solution.S))


def rays_of(sdp: SDP, solution: Solution) -> Rays:
    return Rays(solution.certificate.y, sdp.layout.unwrap(solution.certificate.X))


def error_of(solution: Solution) -> Scalar:
    """The error that must be below the tolerance for a solution to have converged."""
    return shortfall(solution.r_max, solution.r_local)


def placed(solution: Solution, sdp: SDP, point: Point, rays: Rays) -> Solution:
    """`solution` with this point and these rays of `sdp` in the place of its own. Its numbers stay."""
    X, y, S = point
    return dataclasses.replace(
        solution,
        X=sdp.wrap(X),
        y=y,
        S=sdp.wrap(S),
        Z=sdp.wrap(X - solution.sigma * S),
        certificate=Certificate(rays.y, sdp.wrap(rays.X)),
    )


def measured(solution: Solution, sdp: SDP, units: Equilibration) -> Solution:
    """`solution` with the residuals and the objective that its point has on `sdp`. Its status stays."""
    point = point_of(sdp, solution)
    residuals = residuals_of(sdp, *point)
    return dataclasses.replace(
        solution,
        **residuals._asdict(),
        r_max=residuals.r_max,
        r_local=LocalResidual(sdp, units)(*point),
        objective=as_stated(sdp, inner(sdp.c, point.X)),
    )


def with_cancellation(
    solution: Solution, reduced: Solution, sides: Iterable[int], sdp: SDP, units: Equilibration
) -> Solution:
    """`solution` with an r_local that nearly dependent data on these `sides` do not mislead.

    Such data give tiny residuals far from the solution, and huge multipliers that feign a duality gap. So the
    well-conditioned `reduced` run judges both. Huge variables may also lack the digits that equations need.
    """
    xp = namespace(solution.r_local, reduced.r_local)
    local = LocalResidual(sdp, units)
    point = point_of(sdp, solution)
    rounded = [local.of_cancellation(side, *point) / SLACK for side in sides]
    unsolved = held(xp.where(reduced.status == "converged", 0, reduced.r_local))
    r_local = xp.stack([local(*point, with_gap=False), unsolved, *rounded]).max()
    return dataclasses.replace(solution, r_local=r_local)


def rays_gain(sdp: SDP, units: Equilibration, rays: Rays) -> bool:
    """Whether bᵀy or −⟨C, X⟩ is positive by more than the rounding dust in b or C could make it."""
    dust = DUST * epsilon(sdp.dtype)
    of_y = inner(sdp.b, rays.y) > dust * norm(sdp.b * units.rows) * norm(rays.y / units.rows)
    of_X = -inner(sdp.c, rays.X) > dust * norm(sdp.c * units.entries) * norm(rays.X / units.entries)
    return bool(of_y or of_X)


def rays_hold(sdp: SDP, units: Equilibration, rays: Rays) -> bool:
    """Whether one of the rays is as near its cone as a method's own must be, in the problem's units."""
    allowed = SLACK * epsilon(sdp.dtype) ** 0.5
    if rays.y.any():
        miss = project_cone(sdp, sdp.A.adjoint(rays.y) * units.entries)
        return bool(norm(miss) * norm(sdp.b * units.rows) < allowed * inner(sdp.b, rays.y))
    ray = project_cone(sdp, rays.X / units.entries) * units.entries
    return bool(norm(sdp.A(ray) * units.rows) * norm(sdp.c * units.entries) < -allowed * inner(sdp.c, ray))
