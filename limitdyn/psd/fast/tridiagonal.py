"""The PSD projection of a tridiagonal matrix T in O(n²), without its eigenvalues.

With |x| = Σ w·x²/(x² + t²), the matrix |T| is Σ w·(I − t·Im G) for the resolvents G = (T − it)⁻¹. Off the
diagonal, G[i, j] = ρ[i]⋯ρ[j − 1]·G[j, j] for i < j, where the ratios ρ come from Gaussian elimination. So
a whole off-diagonal block of |T| is one product, over the poles, of a row factor and a column factor.
Nothing depends on gaps between eigenvalues, and no pivot vanishes, since its imaginary part is below −t.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...base.arrays import epsilon
from ...base.linalg import Square, matmul
from .rational import modulus_terms

Line = Float[Array, " n"]
# Real and imaginary parts on an axis of their own: the products over the poles need only real arithmetic.
Complex = Float[Array, "*batch 2 poles"]


class Runs(NamedTuple):
    """Consecutive runs of indices, each with its block of |T| and its factors for the blocks between runs."""

    upper: Float[Array, "runs size size"]  # the block, above its diagonal
    to_end: Float[Array, "runs size 2 poles"]  # the product of ρ from an index to the end of its run
    from_start: Float[Array, "runs size 2 poles"]  # that from the start to before j, times −w·t·G[j, j]


def tridiagonal_positive_part(diagonal: Line, beside: Float[Array, " n-1"]) -> Square:
    n, beside = len(diagonal), jnp.pad(beside, (0, 1))
    radius = jnp.max(jnp.abs(diagonal) + jnp.abs(beside) + jnp.abs(jnp.roll(beside, 1)))  # Gershgorin's
    radius = jnp.where(radius == 0, 1, radius)
    runs, middle = _single_indices(diagonal / radius, beside / radius)
    width = math.ceil(n ** (1 / 3))
    for count in (width, width, math.ceil(n / width**2)):
        runs = _merge(runs, count)
    offset = jnp.arange(n)[:, None] - jnp.arange(n)
    half = radius * runs.upper[0, :n, :n] + jnp.where(offset == -1, beside[:, None], 0)
    return jnp.where(offset == 0, radius * middle + diagonal, half + half.T) / 2


def _times(a: Complex, b: Complex) -> Complex:
    signs = np.array([[-1], [1]], a.dtype)
    return a[..., :1, :] * b + a[..., 1:, :] * (signs * b[..., ::-1, :])


def _reciprocal(a: Complex) -> Complex:
    signs = np.array([[1], [-1]], a.dtype)
    return signs * a / (a[..., :1, :] ** 2 + a[..., 1:, :] ** 2)


def _single_indices(diagonal: Line, beside: Line) -> tuple[Runs, Line]:
    """Runs of one index each, and the diagonal of |T|, for a T with no eigenvalue beyond ±1."""
    heights, weights = (terms.astype(diagonal.dtype) for terms in modulus_terms(16 * epsilon(diagonal.dtype)))
    shift = np.stack([0 * heights, -heights])
    entries = diagonal[:, None, None] * np.array([[1], [0]], diagonal.dtype)
    from_above, from_below = _eliminate(entries, beside, shift)
    ratios = -beside[:, None, None] * _reciprocal(entries + from_above + shift)
    reduced = entries + from_above + from_below
    G = _reciprocal(reduced + shift)
    # This is 1 − t·Im G, without the cancellation.
    middle = matmul(_times(reduced, G)[:, 0], jnp.asarray(weights))
    empty = jnp.zeros((len(diagonal), 1, 1), diagonal.dtype)
    return Runs(empty, ratios[:, None], (-weights * heights * G)[:, None]), middle


def _eliminate(
    entries: Float[Array, "n 2 1"], beside: Line, shift: Float[np.ndarray, "2 poles"]
) -> tuple[Complex, Complex]:
    """What eliminating all rows above, and all rows below, adds to each diagonal entry of T − it."""

    def step(added: Complex, row: tuple[Array, Array]) -> tuple[Complex, Complex]:
        entry, square = row
        return -square * _reciprocal(entry + shift + added), added

    squares = jnp.stack([beside, jnp.roll(beside, 1)[::-1]], axis=1)[..., None, None] ** 2
    rows = jnp.stack([entries, entries[::-1]], axis=1), squares
    _, added = lax.scan(step, jnp.zeros((2, *shift.shape), beside.dtype), rows)
    return added[:, 0], added[::-1, 1]


def _merge(runs: Runs, count: int) -> Runs:
    """Join every `count` neighbours into one run, by appending them one at a time."""
    groups, size, poles = math.ceil(len(runs.upper) / count), runs.upper.shape[1], runs.to_end.shape[-1]

    def by_position(array: Array) -> Array:
        padded = jnp.pad(array, [(0, groups * count - len(array))] + [(0, 0)] * (array.ndim - 1))
        return padded.reshape(groups, count, *array.shape[1:]).swapaxes(0, 1)

    def append(to_end: Complex, item: tuple[Array, Runs]) -> tuple[Complex, tuple]:
        start, run = item
        # The imaginary part of a product pairs each real part with an imaginary one.
        swapped = run.from_start[:, :, ::-1].reshape(groups, size, -1)
        columns = matmul(to_end.reshape(groups, count * size, -1), swapped.mT)
        from_start = jnp.where(start == 0, run.from_start, _times(run.from_start, to_end[:, :1]))
        to_end = lax.dynamic_update_slice_in_dim(_times(to_end, run.to_end[:, :1]), run.to_end, start, 1)
        return to_end, (lax.dynamic_update_slice_in_dim(columns, run.upper, start, 1), from_start)

    nothing = jnp.zeros((groups, count * size, 2, poles), runs.upper.dtype)
    items = size * jnp.arange(count), Runs(*map(by_position, runs))
    to_end, (columns, from_start) = lax.scan(append, nothing, items)
    upper = jnp.moveaxis(columns, 0, 2).reshape(groups, count * size, -1)
    return Runs(upper, to_end, from_start.swapaxes(0, 1).reshape(nothing.shape))
