"""ADMM expanded around a point: the derivatives of its step δ, and the terms of the second-order dynamics."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..admm.steps import project_cone
from ..base.backend import namespace
from ..base.derivatives import differentiated_as, held, moving_like, undefined_where
from ..base.linalg import Scalar, Vector, norm
from ..problem.blocks import Matrix, Stack
from ..problem.sdp import SDP
from ..psd.derivatives import (
    along_curve,
    curvature,
    first_in_basis,
    null_block,
    smooth_unless,
    snap,
    weighted,
    zero_tolerance,
)
from ..psd.projection import jacobian_weights
from .frame import Basis, Frame, Values
from .routes import routed, wrapped


def linearised_step(sdp: SDP, V: Vector, primal_part: Vector) -> Vector:
    """−𝒫U − 𝒫⊥(V − U), where U is the primal part of V. This gives δ′ from Π₊′ and δ″ from Π₊″."""
    return sdp.project_range(V - 2 * primal_part) - (V - primal_part)


def projection_derivative(frame: Frame, H: Vector) -> Vector:
    """Π₊′(Z̄; H)."""
    return frame.apply(lambda basis, stack: first_in_basis(basis.values, stack, basis.D), H)


def step_derivative(sdp: SDP, frame: Frame, H: Vector) -> Vector:
    """δ′(Z̄; H)."""
    return linearised_step(sdp, H, projection_derivative(frame, H))


def _positive_block(values: Values, H: Stack, eta: Values) -> Stack:
    """Π₊(H₀₀) where H₀₀ is diag(η). It moves with all of H's block there, not only with the diagonal."""
    xp = namespace(eta)
    diagonal = xp.maximum(eta, 0)[:, None, :] * xp.eye(eta.shape[-1], dtype=eta.dtype)
    return moving_like(diagonal, jacobian_weights(eta) * null_block(values, H))


class Expansion(eqx.Module):
    """The second-order terms at Z̄ along H, with Π₊″(Z̄; H, W) = Θ(W − Υ) + 𝓔 and Π₋″ = Θ⊥(W − Υ) + 𝓔⊥."""

    sdp: SDP
    frame: Frame  # in which H₀₀ is diagonal
    eigenvalues: tuple[Values, ...]  # of H₀₀
    flat_E: Vector
    flat_upsilon: Vector
    doubt: Scalar  # zero, but with no derivative in H or Z̄ if Θ depends on the eigenvectors of H₀₀

    @classmethod
    def along(cls, sdp: SDP, frame: Frame, H: Vector, rtol: Any) -> "Expansion":
        """The expansion along any H, in a frame whose null space need not be split."""
        xp = namespace(H)
        unsplit = frame.relabel(
            lambda levels, values: xp.where(values == 0, 0, levels), [b.values for b in frame.bases]
        )
        turned, diagonals = unsplit.diagonalise(H, 0)
        return cls.in_frame(
            sdp, turned, tuple(snap(diagonal, held(rtol * norm(H))) for diagonal in diagonals), H
        )

    @classmethod
    def in_frame(cls, sdp: SDP, frame: Frame, eigenvalues: tuple[Values, ...], H: Vector) -> "Expansion":
        """The expansion along H, in a frame in which H₀₀ is diagonal with these `eigenvalues`."""
        xp = namespace(H)
        terms = [
            curvature(basis.values, stack, _positive_block(basis.values, stack, eta), basis.D)
            for basis, stack, eta in zip(frame.bases, frame.stacks(H), eigenvalues, strict=True)
        ]
        singular = xp.array([(basis.values == 0).any() for basis in frame.bases]).any()
        doubt = undefined_where(singular, xp.zeros((), H.dtype), (H, [basis.Q for basis in frame.bases]))
        E, upsilon = map(frame.restore, zip(*terms, strict=True))
        return cls(sdp, frame, eigenvalues, E, upsilon, doubt)

    @property
    def E(self) -> Matrix:
        return wrapped(self.sdp, self.flat_E)

    @property
    @routed
    def E_perp(self) -> Matrix:
        return self.sdp.wrap(self.flat_upsilon - self.flat_E)

    @property
    def upsilon(self) -> Matrix:
        """Υ = 𝓔 + 𝓔⊥."""
        return wrapped(self.sdp, self.flat_upsilon)

    @property
    @routed
    def psi(self) -> Matrix:
        """Ψ = −𝒫𝓔 − 𝒫⊥𝓔⊥, the constant force in the second-order dynamics."""
        return self.sdp.wrap(linearised_step(self.sdp, self.flat_upsilon, self.flat_E))

    @property
    def targets(self) -> Float[Array, "2 size"]:
        """−𝓔⊥ and −𝓔, whose projections onto the two sides of 𝒦° make up φ."""
        return namespace(self.flat_E).stack([self.flat_E - self.flat_upsilon, -self.flat_E])

    def theta(self, W: Matrix) -> Matrix:
        return _theta_parts(self, self.sdp.flatten(W, "W"))[0]

    def theta_perp(self, W: Matrix) -> Matrix:
        return _theta_parts(self, self.sdp.flatten(W, "W"))[1]

    def flat_theta(self, W: Vector) -> Vector:
        def theta(basis: Basis, eta: Values, stack: Stack) -> Stack:
            return weighted(basis.values, stack, basis.D) + first_in_basis(
                eta, null_block(basis.values, stack)
            )

        return (
            self.frame.restore(map(theta, self.frame.bases, self.eigenvalues, self.frame.stacks(W)))
            + self.doubt
        )

    def flat_step(self, W: Vector) -> Vector:
        """δ″(Z̄; H, W)."""
        return linearised_step(self.sdp, W, self.flat_theta(W - self.flat_upsilon) + self.flat_E)


@routed
def _theta_parts(terms: Expansion, W: Vector) -> tuple[Matrix, Matrix]:
    """Θ(W) and Θ⊥(W)."""
    primal = terms.flat_theta(W)
    return terms.sdp.wrap(primal), terms.sdp.wrap(W - primal)


def step_derivatives(
    sdp: SDP, Z: Matrix, H: Matrix, W: Matrix, *, rtol: float | None = None
) -> tuple[Matrix, Matrix]:
    """δ′(Z; H) and δ″(Z; H, W) of the ADMM step δ(Z) = admm_step(Z) − Z, at any Z. Neither depends on σ."""
    flats = sdp.flatten(Z, "Z"), sdp.flatten(H, "H"), sdp.flatten(W, "W")
    return _step_derivatives(sdp, *flats, zero_tolerance(sdp.dtype, rtol))


@routed
def _step_derivatives(sdp: SDP, Z: Vector, H: Vector, W: Vector, rtol: float) -> tuple[Matrix, Matrix]:
    first, second = differentiated_as(_moving_derivatives, _derivatives)(rtol, sdp, Z, H, W)
    return sdp.wrap(first), sdp.wrap(second)


def _derivatives(rtol: float, sdp: SDP, Z: Vector, H: Vector, W: Vector) -> tuple[Vector, Vector]:
    frame = Frame.of(sdp.layout, Z, rtol)
    return step_derivative(sdp, frame, H), Expansion.along(sdp, frame, H, rtol).flat_step(W)


def _moving_derivatives(rtol: float, sdp: SDP, Z: Vector, H: Vector, W: Vector) -> tuple[Vector, Vector]:
    def smooth(Z: Vector, sdp: SDP, H: Vector, W: Vector) -> tuple[Vector, Vector]:
        return along_curve(lambda V: linearised_step(sdp, V, project_cone(sdp, V)), Z, H, W)

    def analytic(Z: Vector, sdp: SDP, H: Vector, W: Vector) -> tuple[Vector, Vector]:
        return _derivatives(held(rtol), sdp, Z, H, W)

    singular = Frame.of(sdp.layout, *held((Z, rtol))).count(0) > 0
    return smooth_unless(singular, analytic, smooth, Z, sdp, H, W)
