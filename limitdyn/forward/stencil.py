"""The polynomial through the last few points of a run, which predicts the next and differences it.

ADMM obeys Z(k + 1) − Z(k) = δ(Z(k)). Asking the same of the cubic through three old points and a new one
gives a backward differentiation formula for the iteration itself. One for the flow Z′ = δ(Z) would damp a
turning mode twice as fast as ADMM does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.linalg import Count, Scalar, Vector, matmul
from ..problem.blocks import Layout

ORDER = 3


class Guess(NamedTuple):
    """If the new point is `Z` + D, the polynomial's step from it is `step` + `slope`·D."""

    Z: Vector
    step: Vector
    slope: Scalar

    def step_at(self, Z: Vector) -> Vector:
        return self.step + self.slope * (Z - self.Z)


class Stencil(NamedTuple):
    """Oldest first."""

    iterations: Int[Array, " points"]
    points: Float[Array, "points size"]

    @classmethod
    def at_rest(cls, Z: Vector) -> "Stencil":
        return cls(jnp.arange(-ORDER, 1), jnp.tile(Z, (ORDER + 1, 1)))

    @property
    def k(self) -> Count:
        return self.iterations[-1]

    @property
    def Z(self) -> Vector:
        return self.points[-1]

    def pushed(self, k: Count, Z: Vector) -> "Stencil":
        return Stencil(jnp.append(self.iterations[1:], k), jnp.concatenate([self.points[1:], Z[None]]))

    def guess(self, k: Count, layout: Layout) -> Guess:
        nodes = self._from(k)
        slope = _slopes(jnp.append(nodes[1:], 0), 0.5)[-1]
        # Extrapolation would amplify an asymmetry, which no later step removes.
        Z = layout.symmetrise(self.Z + self._combine(_weights(nodes, 0.0)))
        return Guess(Z, layout.symmetrise(self._combine(_slopes(nodes, 0.5))), slope)

    def bend(self) -> Vector:
        """The second difference at the last point."""
        nodes = self._from(self.k)
        return self._combine(jax.jacfwd(_slopes, 1)(nodes, jnp.zeros_like(nodes[0])))

    def _from(self, k: Count) -> Float[Array, " points"]:
        return (self.iterations - k).astype(self.points.dtype)

    def _combine(self, weights: Float[Array, " points"]) -> Vector:
        return matmul(weights[:-1], self.points[:-1] - self.Z)


def _weights(nodes: Float[Array, " points"], t: Scalar | float) -> Float[Array, " points"]:
    """Lagrange's."""
    same = np.eye(len(nodes), dtype=bool)
    return jnp.prod(jnp.where(same, 1, (t - nodes) / jnp.where(same, 1, nodes[:, None] - nodes)), axis=1)


def _slopes(nodes: Float[Array, " points"], t: Scalar | float) -> Float[Array, " points"]:
    """The derivative half-way stands for a difference, which would cancel over long steps."""
    return jax.jacfwd(_weights, 1)(nodes, jnp.asarray(t, nodes.dtype))
