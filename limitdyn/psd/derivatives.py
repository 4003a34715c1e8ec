"""First and second directional derivatives of the projections, at any symmetric Z.

In Z's eigenbasis the paper's sums factor into matrix products with G = H₊₋/(μₐ − μ_b). So the cost is
O(n³), and no difference of two eigenvalues of one sign is ever a divisor.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..base.arrays import check_tolerance, epsilon, symmetric_matrices
from ..base.eigen import eigh
from ..base.linalg import Matrices, compose, from_basis, matmul, ratio, submatrix, symmetrise, to_basis
from .blockwise import blockwise
from .projection import Values, jacobian_weights, positive_part

Square = Float[ArrayLike, "*batch n n"]


@blockwise(passes_free=True)
def psd_derivative(Z: Square, H: Square, *, rtol: float | None = None) -> Matrices:
    """Π₊′(Z; H) = lim (Π₊(Z + tH) − Π₊(Z))/t as t ↓ 0.

    Eigenvalues of Z below `rtol`·‖Z‖₂ count as zero. By default `rtol` is eps^(2/3) of the dtype.
    """
    Z, H = symmetric_matrices(Z=Z, H=H)
    return _first(Z, H, zero_tolerance(Z.dtype, rtol))


@blockwise(passes_free=True)
def psd_second_derivative(Z: Square, H: Square, W: Square, *, rtol: float | None = None) -> Matrices:
    """Π₊″(Z; H, W) = lim (Π₊(Z + tH + t²W/2) − Π₊(Z) − tΠ₊′(Z; H))/(t²/2) as t ↓ 0.

    Eigenvalues of Z below `rtol`·‖Z‖₂ count as zero, and so do those of H₀₀ below `rtol`·‖H‖.
    """
    Z, H, W = symmetric_matrices(Z=Z, H=H, W=W)
    return _second(Z, H, W, zero_tolerance(Z.dtype, rtol))


@blockwise(passes_free=False)
def nsd_derivative(Z: Square, H: Square, *, rtol: float | None = None) -> Matrices:
    """Π₋′(Z; H) = H − Π₊′(Z; H)."""
    Z, H = symmetric_matrices(Z=Z, H=H)
    return -psd_derivative(-Z, -H, rtol=rtol)


@blockwise(passes_free=False)
def nsd_second_derivative(Z: Square, H: Square, W: Square, *, rtol: float | None = None) -> Matrices:
    """Π₋″(Z; H, W) = W − Π₊″(Z; H, W)."""
    Z, H, W = symmetric_matrices(Z=Z, H=H, W=W)
    return -psd_second_derivative(-Z, -H, -W, rtol=rtol)


def zero_tolerance(dtype: jnp.dtype, rtol: float | None = None) -> float:
    return epsilon(dtype) ** (2 / 3) if rtol is None else check_tolerance(rtol, "rtol")


def snap(values: Values, threshold: Array | float) -> Values:
    """Eigenvalues with the small ones made exactly zero. Their signs are then the index sets."""
    return jnp.where(jnp.abs(values) <= threshold, 0, values)


def null_block(values: Values, A: Matrices) -> Matrices:
    """A₀₀, padded with zeros."""
    return submatrix(A, values == 0, values == 0)


def weighted(values: Values, A: Matrices) -> Matrices:
    """The linear part of Π₊′(diag(values); A): all but the block A₀₀."""
    return jacobian_weights(values) * (A - null_block(values, A))


def first_in_basis(values: Values, H: Matrices) -> Matrices:
    """Π₊′(diag(values); H)."""
    return weighted(values, H) + positive_part(null_block(values, H))


def curvature(values: Values, H: Matrices, H00_positive: Matrices) -> tuple[Matrices, Matrices]:
    """The terms 𝓔 and Υ of Π₊″(diag(values); H, W) = Θ(W − Υ) + 𝓔, which do not depend on W.

    Θ is `weighted` plus Π₊′(H₀₀; ·) on the null block. `H00_positive` is Π₊(H₀₀).
    """
    plus, zero, minus = values > 0, values == 0, values < 0
    row, column, inverse = values[..., :, None], values[..., None, :], ratio(1.0, jnp.abs(values))
    inverse_gaps = submatrix(ratio(1.0, row - column), plus, minus)
    G = H * inverse_gaps
    K, L = (inverse[..., :, None] * submatrix(H, rows, zero) for rows in (plus, minus))
    # The blocks of N and of L − K do not overlap, so each product yields several of the paper's sums.
    N = G + G.mT + K
    NH = matmul(N, H)
    half = (
        submatrix(NH, plus, zero) + matmul(L - K, H00_positive) + inverse_gaps * (row * NH - column * NH.mT)
    )
    offset = matmul(submatrix(H, zero, ~zero), K - L)
    return 2 * (half + half.mT + matmul(N.mT * jnp.abs(column), N)), 2 * offset


def _decompose(Z: Matrices, rtol: float) -> tuple[Values, Matrices]:
    values, Q = eigh(Z)
    return snap(values, rtol * jnp.max(jnp.abs(values), axis=-1, keepdims=True)), Q


@jax.jit
def _first(Z: Matrices, H: Matrices, rtol: float) -> Matrices:
    values, Q = _decompose(Z, rtol)
    return from_basis(Q, first_in_basis(values, to_basis(Q, H)))


@jax.jit
def _second(Z: Matrices, H: Matrices, W: Matrices, rtol: float) -> Matrices:
    values, Q = _decompose(Z, rtol)
    H, W = symmetrise(to_basis(Q, H)), to_basis(Q, W)
    # The padding joins the null space of H₀₀, where it meets only the padding of V₀.
    inner_values, U = eigh(null_block(values, H))
    inner_values = snap(inner_values, rtol * jnp.linalg.norm(H, axis=(-2, -1))[..., None])
    E, offset = curvature(values, H, compose(U, jnp.maximum(inner_values, 0)))
    nested = from_basis(U, first_in_basis(inner_values, to_basis(U, null_block(values, W) - offset)))
    return from_basis(Q, weighted(values, W) + nested + E)
