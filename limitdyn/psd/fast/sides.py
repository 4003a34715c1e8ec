"""Projecting one large matrix from scratch, through whichever of Z and −Z has fewer positive eigenvalues."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.control import in_place
from ...base.eigen import eigh_of_symmetric
from ...base.linalg import Count, Scalar, Square, matmul


class Spectrum(NamedTuple):
    """Z's eigenvalues, ascending, and eigenvectors as rows. Y = side·Z has `rank` ≤ n/2 positive ones."""

    side: Scalar
    rank: Count
    values: Float[Array, " n"]
    rows: Square

    @classmethod
    def of(cls, Z: Square) -> "Spectrum":
        # LAPACK works by columns, so with these transposes Z is copied once and Q not at all.
        values, Q = eigh_of_symmetric(Z.T)
        side = jnp.where(jnp.sum(values > 0) > len(Z) // 2, -1, 1).astype(Z.dtype)
        return cls(side, jnp.sum(side * values > 0, dtype=jnp.int32), values, Q.T)

    def descending(self) -> tuple[Float[Array, " n"], Square]:
        """The eigenvalues and eigenvectors of Y, largest first."""
        values, rows = (jnp.where(self.side > 0, part[::-1], part) for part in (self.values, self.rows))
        return self.side * values, rows

    def positive_part(self, width: int) -> Square:
        """Π₊(Y), if `width` is no less than the rank."""
        start = jnp.where(self.side > 0, len(self.values) - width, 0)
        values, rows = (lax.dynamic_slice_in_dim(part, start, width) for part in (self.values, self.rows))
        factor = rows * jnp.sqrt(jnp.maximum(self.side * values, 0))[:, None]
        return matmul(factor.T, factor)


def widths(n: int) -> list[int]:
    """Compiled code needs fixed shapes, so a rank is padded to the next of a few widths."""
    return sorted({min(8 * math.ceil(n * share / 8), n // 2) for share in (0.02, 0.06, 0.15, 0.29, 0.5)})


def width_index(n: int, rank: Count) -> Count:
    return jnp.sum(rank > jnp.array(widths(n)[:-1], jnp.int32), dtype=jnp.int32)


def one_sided_positive_part(Z: Square) -> Square:
    n, spectrum = len(Z), Spectrum.of(Z)
    products = [functools.partial(spectrum.positive_part, width) for width in widths(n)]
    return in_place(spectrum.side < 0, jnp.add, Z, lax.switch(width_index(n, spectrum.rank), products))
