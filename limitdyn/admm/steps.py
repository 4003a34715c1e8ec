"""One iteration of ADMM, in the paper's two forms, and the KKT residuals."""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike, Float

from ..base import arrays
from ..base.backend import namespace
from ..base.compiling import jit_by_size
from ..base.linalg import Scalar, Vector, inners, root
from ..problem.blocks import Matrix
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from ..psd.projection import positive_part
from .operations import Equations
from .splitting import Splitting, as_splitting

Sigma = Float[ArrayLike, ""]


class Residuals(NamedTuple):
    """The relative primal infeasibility, dual infeasibility and gap."""

    r_p: Scalar
    r_d: Scalar
    r_g: Scalar

    @classmethod
    def of(
        cls, errors: tuple[Scalar, Scalar], sizes: tuple[Scalar, Scalar], primal: Scalar, dual: Scalar
    ) -> "Residuals":
        """The residuals from the norms of the two errors, the norms of b and C, and the two objectives."""
        gap = abs(primal - dual) / (1 + abs(primal) + abs(dual))
        return cls(errors[0] / (1 + sizes[0]), errors[1] / (1 + sizes[1]), gap)

    @property
    def r_max(self) -> Scalar:
        xp = namespace(*self)
        return xp.maximum(xp.maximum(self.r_p, self.r_d), self.r_g)


def admm_step(sdp: SDP, Z: Matrix, sigma: Sigma, *, splitting: Splitting | None = None) -> Matrix:
    """One-step ADMM on the data as given: Z − 𝒫(Π₊(Z) − X̃) + 𝒫⊥(Π₊(−Z) − σC), where 𝒜X̃ = b.

    With a `splitting` it is the first step of a run from Z. In later steps most splittings carry more than Z
    holds, so iterate `admm_three_step` to follow their run.
    """
    flat = sdp.flatten(Z, "Z")
    if (splitting := as_splitting(splitting, sdp.dtype)) is None:
        return _one_step(sdp, flat, as_sigma(sigma, sdp))
    return _first_step(sdp, flat, as_sigma(sigma, sdp), splitting)


def admm_three_step(
    sdp: SDP, X: Matrix, S: Matrix, sigma: Sigma, *, splitting: Splitting | None = None, y: Any = None
) -> tuple[Matrix, Multipliers, Matrix]:
    """Three-step ADMM on the data as given: the next (X, y, S). X − σS follows `admm_step`.

    A `splitting` may depend on the last `y`. By default that is the one which fits S best.
    """
    pair = sdp.flatten(X, "X"), sdp.flatten(S, "S")
    if (splitting := as_splitting(splitting, sdp.dtype)) is None:
        return _three_step(sdp, *pair, as_sigma(sigma, sdp))
    last = None if y is None else sdp.checked_multipliers(y)
    return _step_of_splitting(sdp, *pair, last, as_sigma(sigma, sdp), splitting)


def kkt_residuals(sdp: SDP, X: Matrix, y: Multipliers, S: Matrix) -> Residuals:
    """The paper's r_p, r_d and r_g of any point. Membership of the cones is not measured."""
    primal = sdp.flatten(X, "X")
    slack = sdp.flatten(S, "S")
    return residuals_of(sdp, primal, sdp.checked_multipliers(y), slack)


def residuals_of(sdp: SDP, X: Vector, y: Multipliers, S: Vector) -> Residuals:
    parts = sdp.A(X) - sdp.b, sdp.A.adjoint(y) + S - sdp.c, sdp.b, sdp.c
    cost, gain, *squares = inners((sdp.c, X), (sdp.b, y), *((part, part) for part in parts))
    primal, dual, b_size, c_size = map(root, squares)
    return Residuals.of((primal, dual), (b_size, c_size), cost, gain)


def as_sigma(sigma: Sigma, sdp: SDP) -> Scalar:
    arrays.check_positive(sigma, "sigma")
    return arrays.on_device(sigma, sdp.dtype)


def project_cone(sdp: SDP, Z: Vector) -> Vector:
    return sdp.layout.map(positive_part, Z)


def step_from_parts(sdp: SDP, X: Vector, N: Vector, sigma: Scalar) -> Vector:
    """The step δ = −𝒫(X − X̃) − 𝒫⊥(N + σC) at Z = X + N, where X = Π₊(Z) and N = −σS."""
    shifted = N + sigma * sdp.c
    return sdp.A.adjoint(sdp.gram.solve(sdp.b - sdp.A(X - shifted))) - shifted


@jit_by_size
def _one_step(sdp: SDP, Z: Vector, sigma: Scalar) -> Matrix:
    Z = sdp.layout.symmetrise(Z)
    X = project_cone(sdp, Z)
    return sdp.wrap(sdp.layout.symmetrise(Z + step_from_parts(sdp, X, Z - X, sigma)))


@jit_by_size
def _three_step(sdp: SDP, X: Vector, S: Vector, sigma: Scalar) -> tuple[Matrix, Multipliers, Matrix]:
    y = sdp.gram.solve(sdp.b / sigma - sdp.A(sdp.layout.symmetrise(X / sigma + S - sdp.c)))
    slack = sdp.c - sdp.A.adjoint(y)
    V = slack - X / sigma
    S = V + project_cone(sdp, -V)  # the projection onto K*, which is zero on free blocks
    return sdp.wrap(X + sigma * (S - slack)), y, sdp.wrap(S)


@jit_by_size
def _first_step(sdp: SDP, Z: Vector, sigma: Scalar, splitting: Splitting) -> Matrix:
    Z = sdp.layout.symmetrise(Z)
    X = project_cone(sdp, Z)
    following, _, slack = _step_of_splitting(sdp, X, (X - Z) / sigma, None, sigma, splitting)
    return following - slack * sigma


@jit_by_size
def _step_of_splitting(
    sdp: SDP, X: Vector, S: Vector, y: Multipliers | None, sigma: Scalar, splitting: Splitting
) -> tuple[Matrix, Multipliers, Matrix]:
    equations = Equations(sdp, splitting)
    point = (
        sdp.layout.symmetrise(X),
        equations.fitted_y(sdp.c - S) if y is None else y,
        sdp.layout.symmetrise(S),
    )
    X, y, S = equations.update(point, sigma, lambda V: (project_cone(sdp, V), None))[0]
    return sdp.wrap(sdp.layout.symmetrise(X)), y, sdp.wrap(sdp.layout.symmetrise(S))
