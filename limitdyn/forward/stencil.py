"""The polynomial through the last few points of a run, which predicts the next and differences it.

ADMM obeys Z(k + 1) − Z(k) = δ(Z(k)). Asking the same of the cubic through three old points and a new one
gives a backward differentiation formula for the iteration itself. One for the flow Z′ = δ(Z) would damp a
turning mode twice as fast as ADMM does.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from ..base.backend import namespace
from ..base.linalg import Count, Scalar, Vector, matmul
from ..problem.blocks import Layout

ORDER = 3


class Guess(NamedTuple):
    """The predicted next point `Z`. From `Z` + D, the polynomial's step is `step` + `slope`·D."""

    Z: Vector
    step: Vector
    slope: Scalar

    def step_at(self, Z: Vector) -> Vector:
        return self.step + self.slope * (Z - self.Z)


class Stencil(NamedTuple):
    """The last points of a run and their iterations, oldest first."""

    iterations: Int[Array, " points"]
    points: Float[Array, "points size"]

    @classmethod
    def at_rest(cls, Z: Vector) -> "Stencil":
        xp = namespace(Z)
        return cls(xp.arange(-ORDER, 1), xp.tile(Z, (ORDER + 1, 1)))

    @property
    def k(self) -> Count:
        return self.iterations[-1]

    @property
    def Z(self) -> Vector:
        return self.points[-1]

    def pushed(self, k: Count, Z: Vector) -> "Stencil":
        xp = namespace(Z)
        return Stencil(xp.append(self.iterations[1:], k), xp.concatenate([self.points[1:], Z[None]]))

    def guess(self, k: Count, layout: Layout) -> Guess:
        nodes = self._from(k)
        slope = _weights(namespace(nodes).append(nodes[1:], 0 * nodes[0]), 0.5, 1)[-1]
        # Extrapolation would amplify an asymmetry, which no later step removes.
        Z = layout.symmetrise(self.Z + self._combine(_weights(nodes, 0.0)))
        return Guess(Z, layout.symmetrise(self._combine(_weights(nodes, 0.5, 1))), slope)

    def bend(self) -> Vector:
        """The second difference at the last point."""
        return self._combine(_weights(self._from(self.k), 0.0, 2))

    def _from(self, k: Count) -> Float[Array, " points"]:
        return (self.iterations - k).astype(self.points.dtype)

    def _combine(self, weights: Float[Array, " points"]) -> Vector:
        return matmul(weights[:-1], self.points[:-1] - self.Z)


def _weights(nodes: Float[Array, " points"], t: float, derivative: int = 0) -> Float[Array, " points"]:
    """Lagrange's weights at t. A first derivative half-way stands for a difference, which would cancel."""
    others = nodes[(np.arange(ORDER + 1) + np.arange(1, ORDER + 1)[:, None]) % (ORDER + 1)]
    a, b, c = t - others
    return (a * b * c, a * b + b * c + c * a, 2 * (a + b + c))[derivative] / (nodes - others).prod(axis=0)
