"""First and second directional derivatives of the projections, at any symmetric Z.

In Z's eigenbasis the paper's sums factor into matrix products with G = H₊₋/(μₐ − μ_b). So the cost is
O(n³), and no difference of two eigenvalues of one sign is ever a divisor.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..base.arrays import check_tolerance, epsilon, symmetric_matrices
from ..base.backend import namespace
from ..base.derivatives import differentiated_as, held, moving_like, only_if, undefined_where
from ..base.eigen import eigh
from ..base.linalg import Flag, Matrices, compose, from_basis, matmul, ratio, submatrix, symmetrise, to_basis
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
    """The relative size below which an eigenvalue counts as zero: `rtol`, or by default eps^(2/3)."""
    return epsilon(dtype) ** (2 / 3) if rtol is None else check_tolerance(rtol, "rtol")


def snap(values: Values, threshold: Array | float) -> Values:
    """Eigenvalues with the small ones made exactly zero. Their signs are then the index sets."""
    return namespace(values, threshold).where(abs(values) <= threshold, 0, values)


def null_block(values: Values, A: Matrices) -> Matrices:
    """A₀₀, padded with zeros."""
    return submatrix(A, values == 0, values == 0)


def weighted(values: Values, A: Matrices, D: Matrices | None = None) -> Matrices:
    """The linear part of Π₊′(diag(values) + D; A): all but the block A₀₀.

    Here and below, D is zero. It carries the derivative of Z within its positive and its negative part.
    """
    linear = jacobian_weights(values) * (A - null_block(values, A))
    if D is None:
        return linear
    G = _over_gaps(values, A, D)
    across = values[..., :, None] * G + _times(D, G)  # Z₊₊G
    beside = values[..., :, None] * values[..., None, :] < 0
    return moving_like(linear, namespace(A).where(beside, across + across.mT, linear))


def first_in_basis(values: Values, H: Matrices, D: Matrices | None = None) -> Matrices:
    """Π₊′(diag(values) + D; H)."""
    return weighted(values, H, D) + positive_part(null_block(values, H))


def curvature(
    values: Values, H: Matrices, H00_positive: Matrices, D: Matrices | None = None
) -> tuple[Matrices, Matrices]:
    """The terms 𝓔 and Υ of Π₊″(diag(values) + D; H, W) = Θ(W − Υ) + 𝓔, which do not depend on W.

    Θ is `weighted` plus Π₊′(H₀₀; ·) on the null block. `H00_positive` is Π₊(H₀₀).
    """
    xp = namespace(values)
    plus = values > 0
    zero = values == 0
    minus = values < 0
    row = values[..., :, None]
    column = values[..., None, :]
    inverse = ratio(1.0, xp.abs(values))
    G = _over_gaps(values, H, D)
    K, L = (inverse[..., :, None] * submatrix(H, rows, zero) for rows in (plus, minus))
    K = K - inverse[..., :, None] * _times(D, K)
    L = L + inverse[..., :, None] * _times(D, L)
    # The blocks of N and of L − K do not overlap, so each product yields several of the paper's sums.
    N = G + G.mT + K
    NH = matmul(N, H)
    across = _over_gaps(values, row * NH + _times(D, NH) - column * NH.mT - _times(NH.mT, D), D)
    half = submatrix(NH, plus, zero) + matmul(L - K, H00_positive) + across
    offset = matmul(submatrix(H, zero, ~zero), K - L)
    weighed = N.mT * xp.abs(column) + _times(N.mT, D) * xp.sign(column)
    return 2 * (half + half.mT + matmul(weighed, N)), 2 * offset


def _over_gaps(values: Values, A: Matrices, D: Matrices | None) -> Matrices:
    """The G with Z₊₊G − GZ₋₋ = A₊₋."""
    inverse = submatrix(ratio(1.0, values[..., :, None] - values[..., None, :]), values > 0, values < 0)
    G = inverse * A
    return G - inverse * (_times(D, G) - _times(G, D))


def _times(A: Matrices | None, B: Matrices | None) -> Matrices | float:
    """A product with D, which the compiler drops unless it is differentiated."""
    return 0.0 if A is None or B is None else moving_like(namespace(A, B).zeros_like(A), matmul(A, B))


def along_curve(function: Callable, Z: Any, H: Any, W: Any) -> tuple[Any, Any]:
    """The first two derivatives of a smooth function(Z + tH + t²W/2) at t = 0."""
    return jax.jvp(lambda Z, H: jax.jvp(function, (Z,), (H,))[1], (Z, H), (H, W))


def smooth_unless(singular: Flag, analytic: Callable, smooth: Callable, Z: Any, *directions: Any) -> Any:
    """The model for differentiating a formula for a derivative at Z.

    At a nonsingular Z it is a `smooth` one, which needs no eigenvector's derivative. At a singular Z the
    formula jumps, so it has no derivative in Z.
    """
    kinked = analytic(held(Z), *only_if(singular, directions))
    regular = smooth(*only_if(~singular, (Z, *directions)))
    moved = jax.tree.map(lambda a, b: jnp.where(singular, a, b), kinked, regular)
    return jax.tree.map(moving_like, held(kinked), undefined_where(singular, moved, Z))


def _decompose(Z: Matrices, rtol: float) -> tuple[Values, Matrices]:
    values, Q = eigh(Z)
    return snap(values, rtol * jnp.max(jnp.abs(values), axis=-1, keepdims=True)), Q


@jax.jit
def _first(Z: Matrices, H: Matrices, rtol: float) -> Matrices:
    def smooth(Z: Matrices, H: Matrices) -> Matrices:
        return jax.jvp(positive_part, (Z,), (H,))[1]

    return _differentiable(_first_formula, smooth)(rtol, Z, H)


@jax.jit
def _second(Z: Matrices, H: Matrices, W: Matrices, rtol: float) -> Matrices:
    return _differentiable(_second_formula, lambda *curve: along_curve(positive_part, *curve)[1])(
        rtol, Z, H, W
    )


def _differentiable(formula: Callable, smooth: Callable) -> Callable:
    """A derivative's `formula`, made differentiable through `smooth` wherever Z is nonsingular."""

    def model(rtol: float, Z: Matrices, *directions: Matrices) -> Matrices:
        singular = (_decompose(*held((Z, rtol)))[0] == 0).any()
        return smooth_unless(singular, functools.partial(formula, held(rtol)), smooth, Z, *directions)

    return differentiated_as(model, formula)


def _first_formula(rtol: float, Z: Matrices, H: Matrices) -> Matrices:
    values, Q = _decompose(Z, rtol)
    return from_basis(Q, first_in_basis(values, to_basis(Q, H)))


def _second_formula(rtol: float, Z: Matrices, H: Matrices, W: Matrices) -> Matrices:
    values, Q = _decompose(Z, rtol)
    H = symmetrise(to_basis(Q, H))
    W = to_basis(Q, W)
    # The padding joins the null space of H₀₀, where it meets only the padding of V₀.
    inner_values, U = eigh(null_block(values, held(H)))
    inner_values = snap(inner_values, rtol * jnp.linalg.norm(held(H), axis=(-2, -1))[..., None])
    E, offset = curvature(values, H, compose(U, jnp.maximum(inner_values, 0)))
    nested = from_basis(U, first_in_basis(inner_values, to_basis(U, null_block(values, W) - offset)))
    return undefined_where((values == 0).any(), from_basis(Q, weighted(values, W) + nested + E), H)
