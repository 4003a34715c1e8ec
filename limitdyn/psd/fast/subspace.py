"""Correcting a basis V until it spans an invariant subspace of Y, that is, until R = YV − V(VᵀYV) ≈ 0."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.linalg import Count, Flag, Scalar, Square, matmul, norm, ratio

Basis = Float[Array, "n width"]


class Reference(eqx.Module):
    """The last full decomposition of Y = side·Z, descending. It preconditions the corrections."""

    side: Scalar
    rank: Count
    values: Float[Array, " n"]
    # Single precision is enough to precondition. Flat, both keep their memory layout.
    Q: Float[Array, " n*n"]
    Q_transposed: Float[Array, " n*n"]


class Pass(NamedTuple):
    """A basis V that has been measured, and the next one."""

    V: Basis
    T: Float[Array, "width width"]
    VT: Basis
    residual: Scalar
    first_residual: Scalar
    corrected: Basis
    number: Count
    go_on: Flag


def converge(Z: Square, guess: Basis, reference: Reference, tolerance: Scalar, most: int) -> Pass:
    """Correct `guess` until its residual is small or will not become so in `most` passes."""
    width = guess.shape[1]
    correct = _preconditioner(reference, width, tolerance)

    def improve(last: Pass) -> Pass:
        V = last.corrected
        YV = reference.side * matmul(Z, V)
        T = matmul(_transposed(V), YV)
        VT = matmul(V, T)
        R, number = YV - VT, last.number + 1
        residual = norm(R)
        reachable = residual * (residual / last.residual) ** (most - number) <= tolerance
        first = jnp.where(number == 1, residual, last.first_residual)
        return Pass(V, T, VT, residual, first, V + correct(R), number, (residual > tolerance) & reachable)

    largest = jnp.max(jnp.abs(reference.values))  # no pass gains more than a factor residual / largest
    no_T = jnp.zeros((width, width), Z.dtype)
    start = Pass(guess, no_T, guess, largest, largest, guess, jnp.int32(0), jnp.array(True))
    return lax.while_loop(lambda last: last.go_on, improve, start)


def _transposed(V: Basis) -> Float[Array, "width n"]:
    """Vᵀ as a real copy. XLA would fold a plain transpose into the product, which then runs at half speed."""
    flat = V.T.ravel()
    return jnp.where(flat == 0, 0, flat).reshape(V.T.shape)


def _preconditioner(reference: Reference, width: int, tolerance: Scalar) -> Callable[[Basis], Basis]:
    """Newton's step for R = 0, with the Jacobian of the reference decomposition.

    In that eigenbasis the rows of R beyond the rank turn the subspace. The others, (I − VᵀV)T, restore
    orthonormality at no extra cost.
    """
    unit = ratio(1.0, tolerance)  # in which R fits single precision at any scale of Z
    values, n = reference.values * unit, len(reference.values)
    row_inside, column_inside = (jnp.arange(n) < reference.rank)[:, None], jnp.arange(width) < reference.rank
    gaps = (values[:width] + jnp.abs(values[:, None])) * jnp.where(row_inside, 2, 1)
    inverse_gaps = jnp.where(column_inside & (gaps > 1), 1 / gaps, 0).astype(jnp.float32)

    def correct(R: Basis) -> Basis:
        rotated = matmul(reference.Q_transposed.reshape(n, n), (R * unit).astype(jnp.float32))
        rotated += jnp.where(row_inside, jnp.pad(rotated[:width].T, ((0, n - width), (0, 0))), 0)
        return matmul(reference.Q.reshape(n, n), inverse_gaps * rotated).astype(R.dtype)

    return correct
