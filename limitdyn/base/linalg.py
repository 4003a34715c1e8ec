"""Small dense operations on vectors and on stacks of matrices, in NumPy or JAX."""

import functools
from collections.abc import Callable
from typing import Any

import jax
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

_MOST_SHORT_ENTRIES = 1024  # up to here, starting a kernel costs about as much as its work
_MOST_TERMS_IN_KERNEL = 32  # beyond this, XLA splits a lone sum into three kernels


def matmul(*factors: Array) -> Array:
    """The product at full precision: accelerators would round float32 factors to 8 or 11 bits."""
    if namespace(*factors) is np:
        return functools.reduce(np.matmul, factors)
    return functools.reduce(functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST), factors)


def is_short(array: AnyArray) -> bool:
    """Whether the number of kernels that touch this array matters more than their speed and memory."""
    return array.size <= _MOST_SHORT_ENTRIES


def inner(a: AnyArray, b: AnyArray) -> Scalar:
    return np.vdot(a, b) if namespace(a, b) is np else jnp.sum(a * b)


def inners(*pairs: tuple[AnyArray, AnyArray]) -> list[Scalar]:
    """The inner product of each pair. In JAX the short ones of one shape share a kernel."""
    if namespace(*(array for pair in pairs for array in pair)) is np:
        return [np.vdot(a, b) for a, b in pairs]
    return _jitted_inners(pairs)


def norm(a: Array) -> Scalar:
    """The Frobenius norm, with gradient zero at zero instead of NaN."""
    return np.vdot(a, a) ** 0.5 if namespace(a) is np else root(*inners((a, a)))


def norms(*arrays: Array) -> list[Scalar]:
    """The `norm` of each array, from one call of `inners`."""
    return [root(square) for square in inners(*((array, array) for array in arrays))]


def largest(values: AnyArray) -> Scalar:
    """The largest modulus, or zero if there is none. It is not for differentiating."""
    xp = namespace(values)
    if xp is np or values.size <= _MOST_TERMS_IN_KERNEL or not is_short(values):
        return xp.max(xp.abs(values), initial=0)
    return lax.max(*_reduced(lax.max, (values, -values)))


def root(square: Scalar) -> Scalar:
    """The square root, with gradient zero at zero."""
    return square**0.5 if namespace(square) is np else _root(square)


@jax.custom_jvp
def _root(square: Scalar) -> Scalar:
    return lax.sqrt(square)


_root.defjvps(lambda change, value, _: change * ratio(0.5, value))


@jax.jit
def _jitted_inners(pairs: tuple[tuple[Array, Array], ...]) -> list[Scalar]:
    terms = [a * b for a, b in pairs]
    sums: dict[int, Scalar] = {}
    for kind in dict.fromkeys((term.shape, term.dtype) for term in terms):
        alike = {place: term for place, term in enumerate(terms) if (term.shape, term.dtype) == kind}
        sums.update(zip(alike, _sums(*alike.values()), strict=True))
    return [sums[place] for place in range(len(terms))]


@jax.custom_jvp
def _sums(*terms: Array) -> list[Scalar]:
    """The sum of each array. A reduction of several operands stays one kernel, so a lone one gets a twin."""
    first, *others = terms
    if (
        not is_short(first)
        or first.dtype != np.float64
        or (first.size <= _MOST_TERMS_IN_KERNEL and not others)
    ):
        return [jnp.sum(term) for term in terms]
    if others:
        return list(_reduced(lax.add, terms))
    total, negated = _reduced(lax.add, (first, -first))
    return [lax.max(total, -negated)]


_sums.defjvp(lambda terms, changes: (_sums(*terms), [jnp.sum(change) for change in changes]))


def _reduced(combine: Callable, operands: tuple[Array, ...]) -> tuple[Scalar, ...]:
    """Each of the operands, which have one shape, combined to a number from zero."""
    zeros = (np.zeros((), operands[0].dtype),) * len(operands)
    return lax.reduce(operands, zeros, lambda *sides: tuple(map(combine, *sides)), range(operands[0].ndim))


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """numerator / denominator, and zero where the denominator is."""
    if isinstance(denominator, np.floating) and denominator:  # NumPy's `where` is slow on scalars
        return numerator / denominator
    xp = namespace(numerator, denominator)
    zero = denominator == 0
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
    """A copy of `vector` with `terms` added at `index`, which may repeat and must be in range."""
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
