"""One predictor-corrector step along the central path of the embedding.

In scaled variables, ΔX = R·dx·Rᵀ and ds = RᵀΔS·R, a step that removes the share η of all residuals solves

    𝒜ΔX − bΔτ = η(τb − 𝒜X)            dx + ds = h
    𝒜*Δy + ΔS − CΔτ = η(τC − 𝒜*y − S)     κΔτ + τΔκ = h_τ
    bᵀΔy − ⟨C, ΔX⟩ − Δκ = η(κ + ⟨C, X⟩ − bᵀy)

RᵀCR grows without bound along the path. So Δy is sought as Δy′ + yΔτ/τ, which puts the moderate
c = Rᵀ(C − 𝒜*y/τ)R in its place.
"""

import operator

import numpy as np
from jaxtyping import Array

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import while_loop
from ..base.eigen import eigh
from ..base.linalg import Count, Flag, Scalar, Vector, inners, root, symmetrise
from ..problem.blocks import Layout, Stack
from ..problem.pools import Pool
from .boundary import cholesky, is_estimated, least_eigenvalue
from .correctors import MOST_RETREATS, RETREAT, TOLERATED, WANTED, Direction, Step, best_direction
from .embedding import Embedding, Point, complementarity, completed, diagonal_matrix, on_cones
from .metric import product
from .system import LinearSolution, System


class _Equations:
    """The linearisation at a point: all that the directions of one step share."""

    def __init__(self, problem: Embedding, point: Point, system: System):
        self.problem = problem
        self.point = point
        self.system = system
        layout = problem.layout
        self.primal, self.dual = problem.residuals(point)
        self.mu = complementarity(layout, point)
        self.scaled_dual = system.metric.to_scaled(self.dual)
        Lambda = diagonal_matrix(layout, point.scaled)
        tau = point.tau
        kappa = point.kappa
        self.Lambda = Lambda
        self.identity = Lambda != 0
        scaled = on_cones(layout, point.scaled, 1.0)
        self.means = layout.outer(operator.add, scaled / 2)
        self.units = layout.outer(operator.mul, scaled**-0.5)
        self.c = (Lambda + self.scaled_dual) / tau
        of_Lambda, of_dual, *squares = inners(
            (Lambda, Lambda), (self.dual, point.X), (point.X, point.X), (self.primal, self.primal)
        )
        size, self.primal_size = map(root, squares)
        self.gap = kappa + of_Lambda / tau + of_dual / tau
        self.rounding = 16 * epsilon(tau.dtype) * size
        self.enough = WANTED * self.primal_size + self.rounding / 16
        # Likewise X/τ is taken out of the solution, which leaves a small right-hand side in place of b.
        X = Lambda + _free_part(layout, point, point.X, -2)
        moved = system.solve(-self.c - Lambda / tau, self.primal / tau, self.enough / tau)
        self.along_tau = moved._replace(x=moved.x + X / tau)
        self.curvature = self._gain(self.along_tau) + kappa / tau

    def _gain(self, move: LinearSolution) -> Scalar:
        """bᵀy − ⟨c, x⟩."""
        of_y, of_x = inners((self.problem.b, move.y), (self.c, move.x))
        return of_y - of_x

    def direction(self, centring: Scalar | float, last: Direction | None, trust: Scalar | float) -> Direction:
        """The direction towards `centring`·μ, corrected for the second-order terms of `last`.

        Without that, or without `trust` in it, the direction is a predictor, and is not refined.
        """
        problem = self.problem
        layout = self.problem.layout
        along_tau = self.along_tau
        _, y, S, tau, kappa, _, _ = self.point
        eta = 1 - centring
        # Λ∘h = centring·μI − Λ² − trust·dx∘ds, in the symmetrised product.
        h = -self.Lambda
        h_tau = centring * self.mu - tau * kappa
        enough = None
        if last is not None:
            wanted = centring * self.mu * self.identity - trust * _second_order(layout, last)
            h = h + on_cones(layout, wanted / self.means)
            h_tau = h_tau - trust * last.dtau * last.dkappa
            enough = namespace(h).where(trust == 0, np.inf, self.enough)
        fixed = self.system.solve(h - eta * self.scaled_dual, eta * self.primal, enough)
        pull = eta * self.gap + h_tau / tau - self._gain(fixed)
        dtau = pull / self.curvature
        dx, dy = fixed.x + dtau * along_tau.x, fixed.y + dtau * along_tau.y
        dS = problem.constraints.A.add_adjoint(eta * self.dual + dtau / tau * (S + self.dual), -dy)
        dS = dS - (fixed.defect + dtau * along_tau.defect)
        ds = on_cones(layout, h - dx)
        dkappa = (h_tau - kappa * dtau) / tau
        error = fixed.error + abs(dtau) * along_tau.error
        reach = _reach(
            layout, dx * self.units, ds * self.units, namespace(dx).minimum(dtau / tau, dkappa / kappa)
        )
        return Direction(dx, dy + dtau / tau * y, ds, on_cones(layout, dS), dtau, dkappa, error, reach)


def newton_step(problem: Embedding, point: Point, system: System) -> Step:
    """The step from a scaled `point`, given the `system` in its metric."""
    layout = problem.layout
    equations = _Equations(problem, point, system)
    chosen, fraction = best_direction(equations.direction, point)
    accurate = chosen.error <= TOLERATED * equations.primal_size + equations.rounding
    free_ray = _free_part(layout, point, equations.along_tau.x)
    return Step(_move(layout, point, equations.Lambda, chosen, fraction), accurate, free_ray)


def _second_order(layout: Layout, step: Direction) -> Vector:
    """dx∘ds, in the symmetrised product."""
    pairs = zip(layout.split(step.dx), layout.split(step.ds), strict=True)
    return layout.join([symmetrise(product(dx, ds)) for dx, ds in pairs])


def _reach(layout: Layout, dx: Vector, ds: Vector, scalars: Scalar) -> Scalar:
    """The longest step that stays in the cones, along directions that are scaled to start at the identity."""
    # The padding of a pool adds zero eigenvalues, which change nothing here.
    least = [least_eigenvalue(_both(pool, dx, ds)) for pool in layout.pools if not pool.free]
    xp = namespace(dx)
    return 1 / xp.maximum(-xp.array([scalars, *least]).min(), 0.5)


def _both(pool: Pool, x: Vector, s: Vector) -> Stack:
    return namespace(x).concatenate([pool.stack(x), pool.stack(s)])


def _move(layout: Layout, point: Point, Lambda: Vector, step: Direction, fraction: Scalar) -> Point:
    length = _inside(
        layout, Lambda, step, namespace(Lambda).minimum(1, fraction * step.reach), (1 + fraction) / 2
    )
    stacks = zip(
        layout.groups, point.R, *(layout.split(Lambda + length * d) for d in (step.dx, step.ds)), strict=True
    )
    R, scaled = zip(
        *((R, 0 * x[..., 0]) if g.free else _rescaled(R, x, s) for g, R, x, s in stacks), strict=True
    )
    moved = Point(
        X=point.X + length * _free_part(layout, point, step.dx),  # `completed` forms the rest
        y=point.y + length * step.dy,
        S=point.S + length * step.dS,
        tau=point.tau + length * step.dtau,
        kappa=point.kappa + length * step.dkappa,
        R=R,
        scaled=layout.join(scaled),
    )
    return completed(layout, moved)


def _free_part(layout: Layout, point: Point, x: Vector, power: int = 2) -> Vector:
    """RxRᵀ, or its inverse, on the free variables. Zero on the cones."""
    xp = namespace(x)
    count = layout.free
    return xp.concatenate(
        [xp.zeros(len(x) - count, x.dtype), x[len(x) - count :] * point.R[-1].ravel()[:count] ** power]
    )


def _inside(layout: Layout, Lambda: Vector, step: Direction, length: Scalar, margin: Scalar) -> Scalar:
    """`length`, shortened until it is provably within `margin` of the way to the boundary."""
    xp = namespace(Lambda)
    estimated = [pool for pool in layout.pools if is_estimated(pool.stack(Lambda))]

    def outside(carry: tuple[Scalar, Count]) -> Flag:
        x, s = (Lambda + carry[0] / margin * d for d in (step.dx, step.ds))
        corners = [cholesky(pool.definite(_both(pool, x, s)))[:, -1, -1].sum() for pool in estimated]
        return xp.isnan(sum(corners)) & (carry[1] < MOST_RETREATS)

    if not estimated:
        return length
    return while_loop(outside, lambda carry: (RETREAT * carry[0], carry[1] + 1), (length, xp.int32(0)))[0]


def with_scaling(layout: Layout, point: Point) -> Point:
    """An unscaled point on the host, with the R and Λ of its X and S."""
    R, scaled = [], []
    for group, X, S in zip(layout.groups, layout.split(point.X), layout.split(point.S), strict=True):
        identity = np.broadcast_to(np.eye(group.n), X.shape)
        factor, values = (identity, 0 * X[..., 0]) if group.free else _rescaled(identity, X, S)
        R.append(factor)
        scaled.append(values)
    return completed(layout, point._replace(R=tuple(R), scaled=layout.join(scaled)))


def _rescaled(R: Stack, x: Stack, s: Stack) -> tuple[Stack, Array]:
    """The R and Λ at which the scaled pair (x, s) is equal and diagonal again. Both are well conditioned."""
    L = cholesky(x)
    squares, V = eigh(product(product(L.mT, s), L))
    return product(product(R, L), V) * squares[:, None, :] ** -0.25, squares**0.5
