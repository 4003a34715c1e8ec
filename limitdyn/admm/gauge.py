"""An iteration's errors as r_p, r_d and r_g, of the problem at hand or of the one that it was scaled from."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..base.arrays import epsilon
from ..base.linalg import Scalar, Vector, inner, norm
from ..problem.equilibration import Equilibration
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .steps import Residuals


class Gauge(eqx.Module):
    """The factors that take a primal error, a dual error and an objective to the other problem's units."""

    primal: Multipliers | float
    dual: Vector | float
    objective: Scalar | float
    sizes: tuple[Scalar, Scalar]  # ‖b‖ and ‖C‖ there

    @classmethod
    def of(cls, sdp: SDP, origin: Equilibration | None = None) -> "Gauge":
        if origin is None:
            return cls(1.0, 1.0, 1.0, (norm(sdp.b), norm(sdp.c)))
        primal, dual = origin.primal / origin.rows, origin.dual / origin.entries
        return cls(primal, dual, origin.primal * origin.dual, (norm(primal * sdp.b), norm(dual * sdp.c)))

    def residuals(
        self,
        sdp: SDP,
        X: Vector,
        y: Multipliers,
        primal_error: Multipliers,
        moved: Vector,
        Z: Vector | None = None,
        sigma: Scalar | float = 1.0,
    ) -> Residuals:
        """`moved` is σ(𝒜*y + S − C). Read off a step to `Z`, it holds only down to the rounding of Z."""
        dual_error = norm(self.dual * moved)
        if Z is not None:
            dual_error = jnp.maximum(
                dual_error, lax.stop_gradient(epsilon(Z.dtype) * norm(self.dual * Z)) / 8
            )
        errors = norm(self.primal * primal_error), dual_error / sigma
        return Residuals.of(
            errors, self.sizes, self.objective * inner(sdp.c, X), self.objective * inner(sdp.b, y)
        )
