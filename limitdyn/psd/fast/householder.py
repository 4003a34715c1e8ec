"""The PSD projection of a large matrix from its tridiagonal form.

Reducing Z to T = QᵀZQ is about a third of the work of `eigh`. Π₊(T) is cheap, and Q·Π₊(T)·Qᵀ is all
matrix products.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.linalg import Square, matmul
from .tridiagonal import tridiagonal_positive_part

HOUSEHOLDER_FROM = 720  # the order from which this beats `eigh` on a CPU
_PANELS = 6  # more would save arithmetic, but each is compiled separately


def householder_positive_part(Z: Square) -> Square:
    """Π₊(Z), exactly symmetric. TPUs lack the reduction."""
    # LAPACK works by columns, so with these transposes Z is copied once and the result not at all.
    packed, diagonal, beside, scales = lax.linalg.tridiagonal(Z.T, lower=True)
    index = jnp.arange(len(Z))
    reflectors = jnp.where(index > index[:, None] + 1, packed.T, index == index[:, None] + 1)
    return _transform_back(reflectors, jnp.pad(scales, (0, 1)), tridiagonal_positive_part(diagonal, beside))


def _transform_back(reflectors: Square, scales: Float[Array, " n"], M: Square) -> Square:
    """QMQᵀ. The reflectors from the k-th on leave M[:k, :k] alone, so only the rows below it are kept."""
    n, width = len(M), math.ceil(len(M) / _PANELS)
    rows = M[n:]
    for start in reversed(range(0, n, width)):
        stop = min(start + width, n)
        rows = jnp.block([[M[start:stop, :stop], rows[:, start:stop].T], [rows]])
        rows = _reflect(reflectors[start:stop, start:], scales[start:stop], rows)
    return rows


def _reflect(
    V: Float[Array, "width m"], scales: Float[Array, " width"], rows: Float[Array, "m n"]
) -> Float[Array, "m n"]:
    """The last m rows of HMHᵀ, given those of a symmetric M. H is the product of the I − scale·vvᵀ."""
    start = rows.shape[1] - len(rows)
    triangle = scales[:, None] * matmul(V, V.T)
    mixing = lax.linalg.triangular_solve(triangle, jnp.diag(scales), left_side=True, unit_diagonal=True)
    U = matmul(mixing, V)  # H = I − VᵀU
    image = matmul(U, rows)
    W = image - jnp.pad(matmul(image[:, start:], U.T, V) / 2, ((0, 0), (start, 0)))
    change = matmul(V.T, W)
    return rows - (change + jnp.pad(change[:, start:].T, ((0, 0), (start, 0))))
