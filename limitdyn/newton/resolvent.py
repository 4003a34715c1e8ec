"""Solving with the Jacobian of ADMM's step: (λ − δ′(Z))d = r, through the system of order m.

In Z's eigenbasis Π₊′ multiplies by weights Ω, and −δ′ = 𝒫Ω + 𝒫⊥(1 − Ω). With D = λ + 1 − Ω the equation
reads D ∘ d + 𝒫((2Ω − 1) ∘ d) = r. Naming the second term −𝒜*y gives M = 𝒜𝒲𝒜* with w = (λ + Ω)/D.
"""

from typing import NamedTuple

from ..base.arrays import epsilon
from ..base.backend import namespace, pytree
from ..base.eigen import eigh
from ..base.linalg import Scalar, Vector, norm
from ..problem.blocks import Layout, Stack
from ..problem.operator import Multipliers
from ..psd.projection import jacobian_weights
from .metric import Metric
from .system import Form, System


class Slopes(NamedTuple):
    """The derivative of the projection: weights Ω and 1 − Ω, each to full relative accuracy, in a basis."""

    Q: tuple[Stack, ...]
    primal: Vector
    dual: Vector

    @classmethod
    def at(cls, layout: Layout, Z: Vector) -> "Slopes":
        spectra = [eigh(stack) for stack in layout.split(Z)]
        values = [
            namespace(v).ones_like(v) if g.free else v
            for g, (v, _) in zip(layout.groups, spectra, strict=True)
        ]
        primal, dual = (layout.join(jacobian_weights(sign * v) for v in values) for sign in (1, -1))
        return cls(tuple(Q for _, Q in spectra), primal, dual)


@pytree
class Resolvent:
    """(λ − δ′)⁻¹ for one λ > 0. The condition number of its system can reach 1/λ²."""

    system: System
    primal: Vector  # λ + Ω
    dual: Vector  # λ + 1 − Ω

    @classmethod
    def of(cls, form: Form, layout: Layout, slopes: Slopes, shift: Scalar) -> "Resolvent":
        primal, dual = shift + slopes.primal, shift + slopes.dual
        metric = Metric(slopes.Q, layout, (primal / dual) ** 0.5)
        system, _ = form.factor(metric, 0 * shift + epsilon(primal.dtype))
        return cls(system, primal, dual)

    def solve(self, r: Vector, rtol: float) -> Vector:
        """The solution, refined until 𝒜 sees an error of `rtol`·‖r‖, or as little as rounding allows."""
        metric = self.system.metric
        A = self.system.constraints.A
        basis = Metric(metric.R, metric.layout)
        mean = (self.primal * self.dual) ** 0.5
        turned = basis.to_scaled(r)
        image = A(r)
        h = (self.primal - self.dual) / mean * turned
        x = self.system.solve(h, 0 * image, rtol * norm(image)).x
        return basis.from_scaled(turned / self.primal + x / mean)

    def solve_conditions(self, r: Multipliers, R: Vector, enough: Scalar) -> tuple[Vector, Multipliers]:
        """d and y with 𝒜((λ + Ω) ∘ d) = r and 𝒜*y − (λ + 1 − Ω) ∘ d = R, for d and R in Z's eigenbasis."""
        x, y, *_ = self.system.solve(-R * self.system.metric.root, r, enough)
        return x / (self.primal * self.dual) ** 0.5, y
