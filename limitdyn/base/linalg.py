"""Small dense operations on vectors and on stacks of matrices."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Vector = Float[Array, " size"]
Square = Float[Array, "n n"]
Matrices = Float[Array, "*batch n n"]
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Flag = Bool[Array, ""]


def matmul(*factors: Array) -> Array:
    """The product at full precision: accelerators would round float32 factors to 8 or 11 bits."""
    return functools.reduce(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), factors)


def inner(a: Array, b: Array) -> Scalar:
    return jnp.sum(a * b)


def norm(a: Array) -> Scalar:
    """The Frobenius norm, with gradient zero at zero instead of NaN."""
    square = inner(a, a)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """numerator / denominator, and zero where the denominator is."""
    return jnp.where(denominator == 0, 0, numerator / jnp.where(denominator == 0, 1, denominator))


def symmetrise(A: Matrices) -> Matrices:
    return (A + A.mT) / 2


def to_basis(Q: Matrices, A: Matrices) -> Matrices:
    """QᵀAQ."""
    return matmul(Q.mT, A, Q)


def from_basis(Q: Matrices, A: Matrices) -> Matrices:
    """QAQᵀ, exactly symmetric."""
    return symmetrise(matmul(Q, A, Q.mT))


def compose(Q: Matrices, values: Float[Array, "*batch n"]) -> Matrices:
    """Q diag(values) Qᵀ, exactly symmetric."""
    return symmetrise(matmul(Q * values[..., None, :], Q.mT))


def submatrix(A: Matrices, rows: Bool[Array, "*batch n"], columns: Bool[Array, "*batch n"]) -> Matrices:
    """A with zeros outside rows × columns: an index set under `jit` is a mask."""
    return jnp.where(rows[..., :, None] & columns[..., None, :], A, 0)


def gather(array: Array, index: ArrayLike) -> Array:
    """array[index], for indices known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter_add(vector: Vector, index: Array, terms: Array) -> Vector:
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def angle_between(u: Array, u_norm: Scalar, v: Array, v_norm: Scalar) -> Scalar:
    """The angle between two arrays, accurate near zero, where arccos is not. Zero if either vanishes."""
    chord = ratio(norm(u - ratio(u_norm, v_norm) * v), u_norm)
    angle = 2 * jnp.arctan2(chord, jnp.sqrt(jnp.maximum(4 - chord**2, 0)))
    return jnp.where((u_norm == 0) | (v_norm == 0), 0, angle)
