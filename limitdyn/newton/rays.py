"""Certificates of infeasibility from a point of the embedding."""

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import select, when
from ..base.linalg import Count, Scalar, Vector, inners, ratio, root
from ..base.status import CODES
from ..presolve.log_fit import Data
from ..presolve.outliers import crosses_bound
from ..presolve.step import Rays
from ..problem.dust import DUST
from .embedding import Embedding, Point

_SETTLED = 1e-3  # the relative change of κ in a step. On the way to a ray it falls as τ does.


def certify_point(
    problem: Embedding, point: Point, free_ray: Vector, earlier: Scalar, earlier_kappa: Scalar
) -> tuple[Count, Rays, Scalar]:
    """A status code, the ray that proves it, and by how much the best ray misses.

    X and S lie in their cones. So a ray with a miss of ε shows that no feasible point is smaller than 1/ε
    times the data. As in ADMM it counts from √eps, but only once it stops improving on the `earlier` miss.
    """
    xp = namespace(point.y)
    A = problem.constraints.A
    eps = epsilon(point.y.dtype)
    settled = abs(point.kappa - earlier_kappa) < _SETTLED * point.kappa

    def measure(data: Vector, ray: Vector, image: Vector, kappa: Scalar | float) -> tuple[Scalar, Vector]:
        gain, terms, *squares = inners(
            (data, ray), (abs(data), abs(ray)), (data, data), (ray, ray), (image, image)
        )
        data_size, ray_size, image_size = map(root, squares)
        # κ is the sum of the two gains. Near a huge solution they cancel.
        noise = eps**0.5 * terms + DUST * eps * data_size * ray_size
        miss = image_size * data_size / gain
        # The other side may keep a direction of positive cost, which takes most of the gain from κ. An exact
        # ray then counts if κ has settled, as it does not near a huge solution or without a true ray.
        sure = settled & (miss < eps**0.75) & (kappa > eps**0.25 * data_size * ray_size)
        real = (gain > noise) & ((2 * kappa > gain) | sure)
        return xp.where(real & ~xp.isnan(miss), miss, xp.inf), ratio(ray, gain)

    no_X, y = measure(problem.b, point.y, A.add_adjoint(point.S, point.y), point.kappa)
    no_y, X = measure(-problem.c, point.X, A(point.X), point.kappa)
    if problem.layout.free:
        free = measure(-problem.c, free_ray, A(free_ray), xp.inf)
        no_y, X = select(free[0] < no_y, free, (no_y, X))
    miss = xp.minimum(no_X, no_y)
    primal = no_X <= no_y
    found = (miss < eps**0.75) | ((miss < eps**0.5) & (2 * miss > earlier))
    data = Data(A, problem.b, problem.c, problem.layout)
    ray = (primal * y, ~primal * X)
    found = when(found, lambda _: ~crosses_bound(data, *ray), found)
    code = xp.where(primal, CODES["primal_infeasible"], CODES["dual_infeasible"])
    rays = Rays(xp.where(found & primal, y, 0), xp.where(found & ~primal, X, 0))
    return xp.where(found, code, CODES["running"]).astype(xp.int32), rays, miss
