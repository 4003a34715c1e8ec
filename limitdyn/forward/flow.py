"""ADMM's step δ at a fixed σ, and the residuals that a step implies."""

from typing import NamedTuple

from jaxtyping import Array, Float

from ..admm.steps import Residuals, project_cone
from ..base.arrays import epsilon
from ..base.backend import namespace, pytree
from ..base.linalg import Scalar, Vector, inner, norm, ratio
from ..problem.operator import Multipliers
from ..problem.sdp import SDP

Sizes = Float[Array, "2"]  # of a step, or of an error in one: its norm, and the r_max that it implies

_ROUNDING = 4.0  # of eps·‖Z‖, in δ


class Reading(NamedTuple):
    """The point and the residuals that ADMM would report at Z."""

    X: Vector
    y: Multipliers
    step: Vector
    residuals: Residuals
    dZ: Scalar  # of the step that led here
    gap_unit: Scalar
    noise: Scalar  # in δ

    @property
    def sizes(self) -> Sizes:
        return namespace(self.dZ).array([self.dZ, self.residuals.r_max])


@pytree
class Flow:
    """ADMM on a problem at a fixed σ."""

    sdp: SDP
    sigma: Scalar

    def step(self, Z: Vector, y: Multipliers) -> tuple[Vector, Vector]:
        """δ(Z) and Π₊(Z). Any y gives the same, and a good one keeps 𝒜𝒜*'s conditioning out of it."""
        sdp = self.sdp
        X = project_cone(self.sdp, Z)
        slack = sdp.A.add_adjoint(Z - X + self.sigma * sdp.c, -self.sigma * y)
        return sdp.A.add_adjoint(-slack, sdp.gram.solve(sdp.b - sdp.A(X - slack))), X

    def read(self, Z: Vector, X: Vector, step: Vector, previous: Vector) -> Reading:
        """The reading at Z, from the `step` that leaves Z and the `previous` one that leads to it.

        It uses 𝒜X − b = −𝒜δ and σ(𝒜*y + S − C) = ΔX. Evaluating δ(Z) would not do, since that magnifies
        the error of an implicit step by the step's length.
        """
        sdp = self.sdp
        sigma = self.sigma
        dX = step + sdp.project_range(previous - 2 * step)
        y = sdp.gram.solve(sdp.A(sdp.c + (Z - X + dX) / sigma))
        primal_error = -sdp.A(step)
        primal = inner(sdp.c, X)
        gap = inner(y, primal_error) - inner(dX, X) / sigma
        unit = 1 + abs(primal) + abs(primal - gap)
        residuals = self._residuals(primal_error, dX, gap / unit)
        return Reading(X, y, step, residuals, norm(previous), unit, _ROUNDING * epsilon(Z.dtype) * norm(Z))

    def sizes(self, error: Vector, at: Reading) -> Sizes:
        """What an `error` in the step can do to ‖ΔZ‖ and to r_max."""
        image = self.sdp.A(error)
        dX = self.sdp.A.add_adjoint(error, -self.sdp.gram.solve(image))
        gap = (inner(at.y, image) + inner(dX, at.X) / self.sigma) / at.gap_unit
        return namespace(error).array([norm(error), self._residuals(image, dX, gap).r_max])

    def relative(self, error: Vector, at: Reading) -> Scalar:
        return ratio(self.sizes(error, at), at.sizes).max()

    def _residuals(self, primal_error: Multipliers, dX: Vector, gap: Scalar) -> Residuals:
        r_p = norm(primal_error) / (1 + norm(self.sdp.b))
        r_d = norm(dX) / self.sigma / (1 + norm(self.sdp.c))
        return Residuals(r_p, r_d, abs(gap))
