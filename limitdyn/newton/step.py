"""One predictor-corrector step along the central path of the embedding.

In scaled variables, ΔX = R·dx·Rᵀ and ds = RᵀΔS·R, a step that removes the share η of all residuals solves

    𝒜ΔX − bΔτ = η(τb − 𝒜X)            dx + ds = h
    𝒜*Δy + ΔS − CΔτ = η(τC − 𝒜*y − S)     κΔτ + τΔκ = h_τ
    bᵀΔy − ⟨C, ΔX⟩ − Δκ = η(κ + ⟨C, X⟩ − bᵀy)

RᵀCR grows without bound along the path. So Δy is sought as Δy′ + yΔτ/τ, which puts the moderate
c = Rᵀ(C − 𝒜*y/τ)R in its place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..base.arrays import epsilon
from ..base.control import select
from ..base.eigen import eigh
from ..base.linalg import Count, Flag, Scalar, Vector, inner, norm, symmetrise
from ..problem.blocks import Layout, Stack
from ..problem.operator import Multipliers
from .boundary import LANCZOS_FROM, cholesky, least_eigenvalue
from .embedding import Embedding, Point, complementarity, completed, diagonal_matrix, on_cones
from .metric import product
from .system import System

_WANTED, _TOLERATED = 1e-2, 0.2  # errors of a direction, as shares of the primal residual
_RETREAT, _MOST_RETREATS = 0.8, 20


class Direction(NamedTuple):
    dx: Vector
    dy: Multipliers
    ds: Vector
    dS: Vector
    dtau: Scalar
    dkappa: Scalar
    error: Scalar  # in the first equation
    reach: Scalar  # the step length at which it leaves the cones


class Step(NamedTuple):
    point: Point
    accurate: Flag  # whether the system was solved well enough for the step to be trusted
    free_ray: Vector  # huge, and a certificate, if the equations of the free variables contradict each other


class _Equations:
    """The linearisation at a point: all that the directions of one step share."""

    def __init__(self, problem: Embedding, point: Point, system: System):
        self.problem, self.point, self.system, layout = problem, point, system, problem.layout
        self.primal, self.dual = problem.residuals(point)
        self.mu, self.scaled_dual = complementarity(layout, point), system.metric.to_scaled(self.dual)
        Lambda, tau, kappa = diagonal_matrix(layout, point.scaled), point.tau, point.kappa
        self.c = (Lambda + self.scaled_dual) / tau
        self.gap = kappa + inner(Lambda, Lambda) / tau + inner(self.dual, point.X) / tau
        self.rounding = 16 * epsilon(tau.dtype) * norm(point.X)
        self.enough = _WANTED * norm(self.primal) + self.rounding / 16
        self.along_tau = system.solve(-self.c, problem.b, self.enough / tau)
        self.curvature = inner(problem.b, self.along_tau.y) - inner(self.c, self.along_tau.x) + kappa / tau

    def direction(self, centring: Scalar, last: Direction, trust: Scalar, enough: Scalar) -> Direction:
        """Towards `centring`·μ, with Mehrotra's correction for the second-order terms of `last`."""
        problem, layout, along_tau = self.problem, self.problem.layout, self.along_tau
        (_, y, S, tau, kappa, _, scaled), eta = self.point, 1 - centring
        h = _centring_term(layout, scaled, centring * self.mu, last, trust)
        h_tau = centring * self.mu - tau * kappa - trust * last.dtau * last.dkappa
        fixed = self.system.solve(h - eta * self.scaled_dual, eta * self.primal, enough)
        pull = eta * self.gap + h_tau / tau - inner(problem.b, fixed.y) + inner(self.c, fixed.x)
        dtau = pull / self.curvature
        dx, dy = fixed.x + dtau * along_tau.x, fixed.y + dtau * along_tau.y
        dS = problem.constraints.A.add_adjoint(eta * self.dual + dtau / tau * (S + self.dual), -dy)
        ds, dkappa = on_cones(layout, h - dx), (h_tau - kappa * dtau) / tau
        error = fixed.error + jnp.abs(dtau) * along_tau.error
        reach = _reach(layout, scaled, dx, ds, jnp.minimum(dtau / tau, dkappa / kappa))
        return Direction(dx, dy + dtau / tau * y, ds, on_cones(layout, dS), dtau, dkappa, error, reach)


def newton_step(problem: Embedding, point: Point, system: System) -> Step:
    equations, layout = _Equations(problem, point, system), problem.layout
    chosen, predicted = _best_direction(equations)
    # Stay further from the boundary while the steps are short.
    fraction = 0.9 + 0.09 * jnp.minimum(predicted, chosen.reach)
    accurate = chosen.error <= _TOLERATED * norm(equations.primal) + equations.rounding
    free_ray = _free_part(layout, point, equations.along_tau.x)
    return Step(_move(layout, point, chosen, fraction), accurate, free_ray)


def _best_direction(equations: _Equations) -> tuple[Direction, Scalar]:
    """Of the predictor, unrefined; its corrector; and a corrector of that. Also the predictor's reach."""

    def improve(carry: tuple[Direction, Scalar, Count]) -> tuple[Direction, Scalar, Count]:
        last, predicted, number = carry
        trust = jnp.where(number < 2, 1, jnp.minimum(1.5 * last.reach, 1))
        enough = jnp.where(number == 0, jnp.inf, equations.enough)
        new = equations.direction((1 - predicted) ** 3, last, trust, enough)
        predicted = jnp.where(number == 0, jnp.minimum(new.reach, 1), predicted)
        return select((number < 2) | (new.reach > last.reach), new, last), predicted, number + 1

    def worth_more(carry: tuple[Direction, Scalar, Count]) -> Flag:
        return (carry[2] < 2) | ((carry[2] == 2) & (carry[0].reach < 1))

    nothing, y, zero = map(jnp.zeros_like, (equations.c, equations.point.y, equations.mu))
    none = Direction(nothing, y, nothing, nothing, zero, zero, zero, zero)
    return lax.while_loop(worth_more, improve, (none, zero + 1, jnp.int32(0)))[:2]


def _centring_term(layout: Layout, scaled: Array, target: Scalar, last: Direction, trust: Scalar) -> Vector:
    """h with Λ∘h = target·I − Λ² − trust·dx∘ds, in the symmetrised product."""
    pairs = zip(layout.split(last.dx), layout.split(last.ds), strict=True)
    second_order = layout.join(symmetrise(product(dx, ds)) for dx, ds in pairs)
    wanted = diagonal_matrix(layout, target - scaled**2) - trust * second_order
    return on_cones(layout, 2 * wanted / layout.outer(jnp.add, on_cones(layout, scaled, 1.0)))


def _reach(layout: Layout, scaled: Array, dx: Vector, ds: Vector, scalars: Scalar) -> Scalar:
    units = layout.outer(jnp.multiply, lax.rsqrt(on_cones(layout, scaled, 1.0)))
    least = [
        least_eigenvalue(jnp.concatenate([x, s]))
        for group, x, s in zip(layout.groups, layout.split(dx * units), layout.split(ds * units), strict=True)
        if not group.free
    ]
    return 1 / jnp.maximum(-jnp.min(jnp.stack([scalars, *least])), 0.5)


def _move(layout: Layout, point: Point, step: Direction, fraction: Scalar) -> Point:
    Lambda = diagonal_matrix(layout, point.scaled)
    length = _inside(layout, Lambda, step, jnp.minimum(1, fraction * step.reach), (1 + fraction) / 2)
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


def _free_part(layout: Layout, point: Point, x: Vector) -> Vector:
    """RxRᵀ on the free variables, and zero on the cones."""
    count = layout.free
    return jnp.pad(x[len(x) - count :] * point.R[-1].reshape(-1)[:count] ** 2, (len(x) - count, 0))


def _inside(layout: Layout, Lambda: Vector, step: Direction, length: Scalar, margin: Scalar) -> Scalar:
    """`length`, shortened until it is provably within `margin` of the way to the boundary."""

    def outside(carry: tuple[Scalar, Count]) -> Flag:
        x, s = (layout.split(Lambda + carry[0] / margin * d) for d in (step.dx, step.ds))
        corners = [
            cholesky(jnp.concatenate([x[index], s[index]]))[:, -1, -1]
            for index, group in enumerate(layout.groups)
            if group.n >= LANCZOS_FROM
        ]
        return jnp.isnan(jnp.sum(jnp.concatenate(corners))) & (carry[1] < _MOST_RETREATS)

    if layout.largest < LANCZOS_FROM:
        return length
    start = length, jnp.int32(0)
    return lax.while_loop(outside, lambda carry: (_RETREAT * carry[0], carry[1] + 1), start)[0]


def _rescaled(R: Stack, x: Stack, s: Stack) -> tuple[Stack, Array]:
    """The R and Λ at which the scaled pair (x, s) is equal and diagonal again. Both are well conditioned."""
    L = cholesky(x)
    squares, V = eigh(product(product(L.mT, s), L))
    return product(product(R, L), V) * squares[:, None, :] ** -0.25, jnp.sqrt(squares)
