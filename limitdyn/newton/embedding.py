"""Points of the homogeneous self-dual embedding, in the scaling of Nesterov and Todd.

    𝒜X = τb,    𝒜*y + S = τC,    bᵀy − ⟨C, X⟩ = κ,    X ∈ K, S ∈ K*, τ, κ ≥ 0

always has a solution. With τ > 0 it solves the SDP after division by τ; with κ > 0 it proves infeasibility.
Its iterates stay bounded even where the optimum is not attained.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.eigen import eigh
from ..base.linalg import AnyArray, Scalar, Vector, inner, largest, norm, ratio, symmetrise
from ..problem.blocks import Diagonal, Layout, Stack
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .metric import product
from .system import Constraints

_COLD_SIZE = 16.0  # of X and S at a cold start, in the units of b and C
_MOST_DRIFT = 0.01  # relative. So much does no harm to centring, but would to the dual residual.


class Embedding(NamedTuple):
    """The equilibrated data."""

    constraints: Constraints
    b: Multipliers
    c: Vector
    layout: Layout

    @classmethod
    def of(cls, sdp: SDP) -> "Embedding":
        return cls(Constraints.of(sdp), sdp.b, sdp.c, sdp.layout)

    def residuals(self, point: "Point") -> tuple[Multipliers, Vector]:
        """τb − 𝒜X on the independent rows, and τC − 𝒜*y − S."""
        A, kept = self.constraints.A, self.constraints.kept
        primal = kept * (point.tau * self.b - A(point.X))
        return primal, A.add_adjoint(point.tau * self.c - point.S, -point.y)


class Point(NamedTuple):
    """A point with its scaling: X = RΛRᵀ and RᵀSR = Λ = diag(`scaled`). R resolves what X rounds away.

    On free variables S and Λ are zero, and R is only a weight. The steps of `hkm` need no scaling, so their
    points are *unscaled*: R is zero, and `scaled` has only the right norm.
    """

    X: Vector
    y: Multipliers
    S: Vector
    tau: Scalar
    kappa: Scalar
    R: tuple[Stack, ...]
    scaled: Diagonal


def complementarity(layout: Layout, point: Point) -> Scalar:
    """μ, the mean of the eigenvalues of XS and of τκ."""
    return (inner(point.scaled, point.scaled) + point.tau * point.kappa) / (layout.order - layout.free + 1)


def without_scaling(layout: Layout, point: Point) -> Point:
    """The unscaled point with this X and S, on the host."""
    mean = inner(point.X, point.S) / (layout.order - layout.free)
    R = layout.split(np.zeros(layout.size))
    return point._replace(R=R, scaled=on_cones(layout, np.full(layout.order, mean**0.5)))


def is_unscaled(point: Point) -> bool:
    """Whether a point lacks its R and Λ, which only one on the host can."""
    return namespace(point.X) is np and not point.R[0][0, 0].any()


def free_weights(layout: Layout, point: Point) -> Stack:
    """R on the free variables, which weighs them like active conic ones."""
    size = (point.tau + abs(point.X[-layout.free :])) / complementarity(layout, point) ** 0.5
    return size[:, None, None] ** 0.5


def diagonal_matrix(layout: Layout, values: Diagonal) -> Vector:
    xp = namespace(values)
    parts = layout.split_diagonal(values)
    return layout.join([part[..., None] * xp.eye(part.shape[-1], dtype=values.dtype) for part in parts])


def on_cones(layout: Layout, values: AnyArray, otherwise: AnyArray = 0.0) -> AnyArray:
    """`values` with `otherwise` on the free variables, for a flat vector or a diagonal."""
    if not layout.free:
        return values
    xp = namespace(values)
    return xp.where(xp.arange(len(values)) < len(values) - layout.free, values, otherwise)


def completed(layout: Layout, point: Point) -> Point:
    """`point` with X formed from its factor, and with the weights of its free variables."""
    R = (*point.R[:-1], free_weights(layout, point)) if layout.free else point.R
    pairs = zip(R, layout.split_diagonal(point.scaled), strict=True)
    X = layout.join(symmetrise(product(F * values[:, None, :], F.mT)) for F, values in pairs)
    return point._replace(X=on_cones(layout, X, point.X), S=_with_exact_scalars(layout, point), R=R)


def _with_exact_scalars(layout: Layout, point: Point) -> Vector:
    """S with each non-negative variable that has drifted, as a sum of steps, formed from its factor."""
    first = layout.groups[0]
    if first.n > 1 or first.free:
        return point.S
    scalars = point.scaled[: first.stop] / point.R[0].ravel() ** 2
    xp = namespace(point.S)
    summed = point.S[: first.stop]
    scalars = xp.where(abs(summed - scalars) <= _MOST_DRIFT * scalars, summed, scalars)
    return xp.concatenate([scalars, point.S[first.stop :]])


def cold_point(problem: Embedding) -> Point:
    """The start without a guess, in which X and S are multiples of the identity."""
    xp = namespace(problem.c)
    layout = problem.layout
    primal, dual = (_COLD_SIZE * _size_of(data) for data in (problem.b, problem.c))
    ones = on_cones(layout, xp.ones(layout.order, problem.b.dtype))
    identity = diagonal_matrix(layout, ones)
    R = layout.split((primal / dual) ** 0.25 * identity)
    y = xp.zeros_like(problem.b)
    one = xp.ones_like(primal)
    return completed(
        layout,
        Point(primal * identity, y, dual * identity, one, primal * dual, R, ones * xp.sqrt(primal * dual)),
    )


def warm_point(problem: Embedding, X: Vector, y: Multipliers, S: Vector) -> Point:
    """The centred point that has the same Z = X − σS: X, σS = (√(Z² + 4σμ) ± Z)/2, so that XS = μI.

    σ balances the two sides, and μ is as large as the error of (X, y, S) warrants.
    """
    xp = namespace(X)
    layout = problem.layout
    A = problem.constraints.A
    primal, dual = norm(X) + _size_of(problem.b), norm(S) + _size_of(problem.c)
    sigma = primal / dual
    error = (
        norm(A(X) - problem.b) * dual
        + norm(A.add_adjoint(S - problem.c, y)) * primal
        + xp.abs(inner(problem.c, X) - inner(problem.b, y))
    )
    mu = xp.maximum(error, epsilon(X.dtype) ** 0.75 * primal * dual) / layout.order**0.5
    R, slack = [], []
    for stack in layout.split(X - sigma * S):
        z, Q = eigh(stack)
        larger = (xp.sqrt(z**2 + 4 * sigma * mu) + xp.abs(z)) / 2
        x = xp.where(z > 0, larger, sigma * mu / larger)
        R.append(Q * xp.sqrt(x / xp.sqrt(mu))[:, None, :])
        slack.append(symmetrise(product(Q * ratio(mu, x)[:, None, :], Q.mT)))
    scaled = on_cones(layout, xp.full(layout.order, xp.sqrt(mu)))
    y = xp.where(problem.constraints.kept, y, 0)
    return completed(
        layout, Point(X, y, on_cones(layout, layout.join(slack)), xp.ones_like(mu), mu, tuple(R), scaled)
    )


def _size_of(data: Array) -> Scalar:
    size = largest(data)
    return size + (size == 0)
