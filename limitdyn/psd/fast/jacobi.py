"""Warm-started Jacobi rotations for many small matrices at once.

LAPACK spends microseconds of overhead on each small matrix. Here the batch is the last axis, so every
operation is a long vector loop, and last iteration's eigenvectors leave only a sweep or two to do.

The method is one-sided. For M ≻ 0 and orthogonal V, rotating the rows of G = VM until they are mutually
orthogonal leaves row i equal to λᵢvᵢ. So only G is rotated, and no error piles up from call to call.
"""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base.arrays import epsilon
from ...base.control import in_place

Rows = Float[Array, "rows n batch"]
Stack = Float[Array, "batch n n"]
Active = Bool[Array, " batch"]

_SHIFT = 1.25  # M = Z/‖Z‖ + shift·I
_MOST_SWEEPS = 30


def jacobi_positive_part(Z: Stack, guess: Rows) -> tuple[Stack, Rows]:
    """Π₊ of each matrix, and its eigenvectors as rows, given orthonormal rows `guess` near them."""
    lanes = jnp.moveaxis(Z, 0, -1)
    size = jnp.sqrt(_total(_dot(lanes, lanes)))
    G = _product(guess, lanes) * jnp.where(size == 0, 0, 1 / size) + _SHIFT * guess
    G = _orthogonalise(G)
    lengths = jnp.sqrt(_dot(G, G))
    V = G * (1 / lengths)[:, None]
    factor = V * jnp.sqrt(size * jnp.maximum(lengths - _SHIFT, 0))[:, None]
    # Inside a loop, or XLA would fuse the spelt-out sum into each later use of X and compute it every time.
    X = in_place(
        jnp.any(size != 0), lambda F, _: _product(jnp.swapaxes(F, 0, 1), F), factor, jnp.zeros_like(factor)
    )
    return jnp.moveaxis(X, -1, 0), V


def _total(terms: Array) -> Array:
    """The sum over the first axis, spelt out: XLA fuses and vectorises this, but not a short `sum`."""
    return functools.reduce(operator.add, lax.split(terms, [1] * len(terms)))[0]


def _dot(A: Rows, B: Rows) -> Float[Array, "rows batch"]:
    return functools.reduce(operator.add, (A[:, k] * B[:, k] for k in range(A.shape[1])))


def _product(A: Rows, B: Rows) -> Rows:
    return functools.reduce(operator.add, (A[:, k, None] * B[None, k] for k in range(A.shape[1])))


def _rotate(G: Rows, active: Active) -> Rows:
    """Make each row of the top half orthogonal to its opposite, then move all rows but one a seat along."""
    half = len(G) // 2
    top, bottom = G[:half], G[half:]
    overlap, half_gap = _dot(top, bottom), (_dot(bottom, bottom) - _dot(top, top)) / 2
    radius = jnp.sqrt(half_gap**2 + overlap**2)
    overlap = jnp.where(active & (jnp.abs(overlap) > epsilon(G.dtype) / 4), overlap, 0)
    tangent = overlap / jnp.where(overlap == 0, 1, half_gap + jnp.where(half_gap < 0, -radius, radius))
    cosine, tangent = (1 / jnp.sqrt(1 + tangent**2))[:, None], tangent[:, None]
    top, bottom = cosine * (top - tangent * bottom), cosine * (bottom + tangent * top)
    seats = (top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]) if half > 1 else (top, bottom)
    return jnp.concatenate(seats)


def _orthogonalise(G: Rows) -> Rows:
    n, half = len(G), (len(G) + 1) // 2
    upper = np.triu(np.ones((2 * half, 2 * half), G.dtype), 1)[..., None]
    tolerance = (n * epsilon(G.dtype) * _SHIFT**2) ** 2

    def sweep(carry: tuple) -> tuple:
        G, active, sweeps = carry
        # Finished lanes are left alone, so no matrix's result depends on its neighbours in the batch.
        G = lax.fori_loop(0, len(G) - 1, lambda _, rows: _rotate(rows, active), G)
        overlaps = _product(G, jnp.swapaxes(G, 0, 1)) * upper
        return G, _total(_dot(overlaps, overlaps)) > tolerance, sweeps + 1

    start = jnp.pad(G, ((0, n % 2), (0, 0), (0, 0))), jnp.ones(G.shape[-1], bool), 0
    return lax.while_loop(lambda carry: jnp.any(carry[1]) & (carry[2] < _MOST_SWEEPS), sweep, start)[0][:n]
