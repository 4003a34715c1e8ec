"""A step in the direction of Helmberg, Kojima and Monteiro, for large blocks on the host.

It solves the equations of `step` with ΔX + 𝒲(ΔS) = H, where 𝒲(V) is the symmetric part of XVZ and Z = S⁻¹.
That needs no eigenvectors, and only two products for a direction, of which one is sparse if the data are.
Its rounding errors grow with the condition of S, so `step` takes the last digits.

With t = Δτ/τ and the dual residual D, the unknown is y′ = Δy − ty. Then ΔS = tS + G with
G = (η + t)D − 𝒜*y′, and ΔX = H − tX − 𝒲(G).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import epsilon
from ..base.linalg import Scalar, Vector, inner, norm
from ..problem.blocks import Layout
from ..problem.operator import Multipliers
from .correctors import MOST_RETREATS, RETREAT, TOLERATED, WANTED, Direction, Step, best_direction
from .embedding import Embedding, Point, complementarity, free_weights, without_scaling
from .factors import Boundary, add_transpose, inverses, lower_factor, sparse_times, times
from .forms.cholesky import CholeskyForm, Solver
from .forms.weights import Stack, Weights

_ROUGHLY, _CLOSELY = 6, 12  # steps of Lanczos, for the predictor and for a direction that may be taken
_FAR_ENOUGH = 0.6  # a reach from which a second corrector, at a third of a step, no longer pays
_REFINEMENTS = 2  # each costs as much as a direction; a system that needs more is left to `step`


def hkm_step(
    problem: Embedding, point: Point, form: CholeskyForm, shift: Scalar
) -> tuple[Step | None, Scalar]:
    """The step from an unscaled `point`, or None if it would be inaccurate, and the shift of its factor."""
    sides = _sides(problem.layout, point)
    if sides is None:
        return None, shift
    solver, shift = form.solver(sides.weights, shift)
    equations = _Equations(problem, point, sides, solver)
    chosen, fraction = best_direction(equations.direction, point, _FAR_ENOUGH)
    if not chosen.error <= TOLERATED * equations.primal_size + equations.rounding:
        return None, shift
    moved = _move(problem.layout, point, chosen, fraction)
    return moved and Step(moved, np.True_, equations.free_ray), shift


class _Sides(NamedTuple):
    """The factors of X and S in each group. On free variables, X and Z both stand for a weight."""

    weights: list[Weights]
    X: list[Stack]
    Z: list[Stack]
    boundaries: list[tuple[Boundary, Boundary]]  # of X and S, for the conic groups


def _sides(layout: Layout, point: Point) -> _Sides | None:
    """The factors at a point, or None if rounding has taken it out of the cones."""
    sides = _Sides([], [], [], [])
    for group, X, S in zip(layout.groups, layout.split(point.X), layout.split(point.S), strict=True):
        if group.free:
            left = right = free_weights(layout, point)
            X = Z = left**2
        else:
            of_X, of_S = lower_factor(X), lower_factor(S)
            if of_X is None or of_S is None:
                return None
            left = of_X
            right, Z = inverses(of_S)
            sides.boundaries.append((Boundary(of_X), Boundary(of_S, right)))
        sides.weights.append(Weights(left, right, squares=(X, Z)))
        sides.X.append(X)
        sides.Z.append(Z)
    return sides


class _Equations:
    """The linearisation at a point: all that the directions of one step share.

    Only the symmetric part of a matrix counts in 𝒜 and in inner products, so only ΔX is symmetrised.
    """

    def __init__(self, problem: Embedding, point: Point, sides: _Sides, solver: Solver):
        self.problem = problem
        self.point = point
        self.sides = sides
        self.solver = solver
        self.layout = layout = problem.layout
        self.A = problem.constraints.A
        self.free = slice(layout.size - layout.free, layout.size)
        self.weight = sides.X[-1].ravel()[: layout.free]
        self.mu = complementarity(layout, point)
        self.primal, self.dual = problem.residuals(point)
        self.primal_size = norm(self.primal)
        self.rounding = 16 * epsilon(point.X.dtype) * norm(point.X)
        self.slack = point.S + self.dual
        self.gap = point.tau * point.kappa + inner(self.slack, point.X)

        weighed = self._weighed(self._right(self.dual))
        self.of_dual = self.A(weighed)
        self.dual_square = inner(point.X, self.dual) + inner(weighed, self.dual)
        self.along_tau = self._solve(point.tau * problem.b + self.A(point.X) + self.of_dual, 1.0)
        self.curvature = self._gain(*self.along_tau) + self.gap + self.dual_square

    @property
    def free_ray(self) -> Vector:
        ray = np.zeros(self.layout.size)
        ray[self.free] = self.along_tau[1]
        return ray

    def direction(self, centring: Scalar | float, last: Direction | None, trust: Scalar | float) -> Direction:
        """The direction towards `centring`·μ, corrected for the share `trust` of the products of `last`.

        Its dx is ΔX, and its ds is ΔS·Z.
        """
        X, y, S, tau, kappa, *_ = self.point
        eta = 1 - centring
        H, h_tau = self._targets(centring * self.mu, last, trust)
        fixed = self._solve(eta * (self.primal + self.of_dual) - self.A(H), eta)
        pull = eta * (self.gap - self.dual_square) + h_tau + inner(self.slack, H) - self._gain(*fixed)
        t = pull / self.curvature
        dy, moved = (own + t * other for own, other in zip(fixed, self.along_tau, strict=True))

        dS = self.A.adjoint(-dy)
        dS += (eta + t) * self.dual
        dS[self.free] = 0
        ds = self._right(dS)
        H -= self._weighed(ds)
        H -= t * X
        H[self.free] += moved
        dS += t * S
        for stack in self.layout.split(ds):
            np.einsum("bii->bi", stack)[...] += t
        dkappa = h_tau / tau - kappa * t
        step = Direction(self._symmetrised(H), dy + t * y, ds, dS, t * tau, dkappa, np.inf, np.inf)
        if last is not None:
            step = self._refined(step, eta * self.primal + step.dtau * self.problem.b)
        return step._replace(reach=self._reach(step, _ROUGHLY if last is None else _CLOSELY))

    def _refined(self, step: Direction, wanted: Multipliers) -> Direction:
        """The direction with its error in 𝒜ΔX = `wanted`, which is made smaller if it needs to be."""
        kept = self.problem.constraints.kept
        residual = kept * (wanted - self.A(step.dx))
        for _ in range(_REFINEMENTS):
            if norm(residual) <= WANTED * self.primal_size + self.rounding / 16:
                break
            dy, moved = self._solve(residual, 0.0)
            dS = self.A.adjoint(-dy)
            dS[self.free] = 0
            dX = self._symmetrised(-self._weighed(self._right(dS)))
            dX[self.free] += moved
            left = residual - kept * self.A(dX)
            if not norm(left) < norm(residual):
                break
            residual = left
            step = step._replace(dx=step.dx + dX, dy=step.dy + dy, dS=step.dS + dS)
        return step._replace(error=norm(residual))

    def _targets(self, mu: Scalar, last: Direction | None, trust: Scalar | float) -> tuple[Vector, Scalar]:
        """H, and the same for τ and κ."""
        point = self.point
        h_tau = mu - point.tau * point.kappa
        if last is None:
            H = -point.X
        else:
            H = self._groupwise(times, self.layout.split(last.dx), self.layout.split(last.ds))
            H *= -trust
            H += mu * self.layout.join(self.sides.Z)
            H -= point.X
            h_tau -= trust * last.dtau * last.dkappa
        H[self.free] = 0
        return H, h_tau

    def _solve(self, r: Multipliers, share: Scalar | float) -> tuple[Multipliers, Vector]:
        """The y′ and the move of the free variables that meet r, and remove this `share` of D there."""
        y, u = self.solver(r, share * self.weight * self.dual[self.free])
        return y, self.weight * u

    def _gain(self, y: Multipliers, moved: Vector) -> Scalar:
        """What such a solution adds to τ(bᵀΔy − ⟨C, ΔX⟩)."""
        return inner(self.primal - self.of_dual, y) - inner(self.dual[self.free], moved)

    def _right(self, V: Vector) -> Vector:
        """VZ."""
        return self._groupwise(sparse_times, self.layout.split(V), self.sides.Z)

    def _weighed(self, VZ: Vector) -> Vector:
        """XVZ."""
        return self._groupwise(times, self.sides.X, self.layout.split(VZ))

    def _groupwise(self, function: Callable[[Stack, Stack], Stack], *operands: Sequence[Stack]) -> Vector:
        return self.layout.join(map(function, *operands))

    def _symmetrised(self, V: Vector) -> Vector:
        V *= 0.5
        for stack in self.layout.split(V):
            add_transpose(stack)
        return V

    def _reach(self, step: Direction, steps: int) -> Scalar:
        groups = zip(self.sides.boundaries, *map(self.layout.split, (step.dx, step.dS)), strict=False)
        nearness = [
            each
            for (of_X, of_S), x, s in groups
            for each in (of_X.nearness(x, steps), of_S.nearness(s, steps))
        ]
        return 1 / np.max([0.5, -step.dtau / self.point.tau, -step.dkappa / self.point.kappa, *nearness])


def _move(layout: Layout, point: Point, step: Direction, fraction: Scalar) -> Point | None:
    """The point that the step leads to, well inside the cones. None if no length keeps it there."""
    length = np.minimum(1, fraction * step.reach)
    margin = (1 + fraction) / 2
    for _ in range(MOST_RETREATS):
        beyond = (
            start + length / margin * change for start, change in ((point.X, step.dx), (point.S, step.dS))
        )
        if all(_is_inside(layout, V) for V in beyond):
            moved = point._replace(
                X=point.X + length * step.dx,
                y=point.y + length * step.dy,
                S=point.S + length * step.dS,
                tau=point.tau + length * step.dtau,
                kappa=point.kappa + length * step.dkappa,
            )
            return without_scaling(layout, moved)
        length *= RETREAT
    return None


def _is_inside(layout: Layout, V: Vector) -> bool:
    stacks = zip(layout.groups, layout.split(V), strict=True)
    return all(group.free or lower_factor(stack) is not None for group, stack in stacks)
