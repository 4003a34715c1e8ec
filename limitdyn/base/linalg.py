"""Small dense operations on vectors and on stacks of matrices, in NumPy or JAX."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .backend import namespace

AnyArray = Any  # NumPy's or JAX's
Vector = Float[AnyArray, " size"]
Square = Float[AnyArray, "n n"]
Matrices = Float[AnyArray, "*batch n n"]
Scalar = Float[AnyArray, ""]
Count = Int[AnyArray, ""]
Flag = Bool[AnyArray, ""]


def matmul(*factors: Array) -> Array:
    """The product at full precision: accelerators would round float32 factors to 8 or 11 bits."""
    if namespace(*factors) is np:
        return functools.reduce(np.matmul, factors)
    return functools.reduce(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), factors)


def inner(a: AnyArray, b: AnyArray) -> Scalar:
    return np.vdot(a, b) if namespace(a, b) is np else jnp.sum(a * b)


def norm(a: Array) -> Scalar:
    """The Frobenius norm, with gradient zero at zero instead of NaN."""
    square = inner(a, a)
    if namespace(square) is np:
        return square**0.5
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """numerator / denominator, and zero where the denominator is."""
    if isinstance(denominator, np.floating) and denominator:  # NumPy's `where` is slow on scalars
        return numerator / denominator
    xp, zero = namespace(numerator, denominator), denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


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
    return namespace(A, rows, columns).where(rows[..., :, None] & columns[..., None, :], A, 0)


def gather(array: Array, index: ArrayLike) -> Array:
    """array[index], for indices known to be in range."""
    if namespace(array, index) is np:
        return array[index]
    if isinstance(index, Array) and not index.ndim:
        return lax.dynamic_index_in_dim(array, index, keepdims=False)
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def scatter_add(vector: Vector, index: Array, terms: Array) -> Vector:
    if namespace(vector, index, terms) is np:
        np.add.at(vector := vector.copy(), index, terms)
        return vector
    return vector.at[index].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, index: Any, values: ArrayLike) -> Array:
    """A copy of `array` with these `values` at `index`."""
    if namespace(array) is np:
        (array := array.copy())[index] = values
        return array
    if isinstance(index, Array) and not index.ndim:  # a slice is written in place, where a scatter may not be
        return lax.dynamic_update_index_in_dim(array, jnp.asarray(values, array.dtype), index, 0)
    return array.at[index].set(values)


def angle_between(u: Array, u_norm: Scalar, v: Array, v_norm: Scalar) -> Scalar:
    """The angle between two arrays, accurate near zero, where arccos is not. Zero if either vanishes."""
    chord = ratio(norm(u - ratio(u_norm, v_norm) * v), u_norm)
    xp = namespace(chord)
    angle = 2 * xp.arctan2(chord, xp.sqrt(xp.maximum(4 - chord**2, 0)))
    return xp.where((u_norm == 0) | (v_norm == 0), 0, angle)
