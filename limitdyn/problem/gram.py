"""The solve with 𝒜𝒜*, as it is applied. `factorise` builds it."""

import abc
import functools
import operator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.backend import namespace
from ..base.control import fori_loop
from ..base.errors import InputError
from ..base.linalg import Count, Vector, gather, matmul, put, scatter_add
from .operator import Multipliers

_WRITTEN_OUT = 4


class Inverse(eqx.Module):
    """The inverse of a Gram matrix with unit diagonal."""

    @abc.abstractmethod
    def __call__(self, r: Multipliers) -> Multipliers: ...


class Identity(Inverse):
    """The inverse for mutually orthogonal constraints."""

    def __call__(self, r: Multipliers) -> Multipliers:
        return r


class Unfactored(Inverse):
    """The stand-in for the inverse in a problem that was built with `factor=False`."""

    def __call__(self, r: Multipliers) -> Multipliers:
        raise InputError("this needs a solve with 𝒜𝒜*, and the problem has no factor; use sdp.factored()")


class DenseInverse(Inverse):
    matrix: Float[Array, "m m"]

    def __call__(self, r: Multipliers) -> Multipliers:
        return matmul(self.matrix, r)


class TracedInverse(DenseInverse):
    """The inverse for an 𝒜 that was traced, so that nothing has looked for its dependent rows."""


class ComponentInverse(Inverse):
    """The inverse of a Gram matrix with small connected components: a stack of inverses for each size."""

    members: tuple[Int[Array, "count size"], ...]
    inverses: tuple[Float[Array, "count size size"], ...]
    slots: Int[Array, " m"]

    def __call__(self, r: Multipliers) -> Multipliers:
        parts = [
            _products(inverse, gather(r, members)).reshape(-1)
            for members, inverse in zip(self.members, self.inverses, strict=True)
        ]
        return gather(namespace(*parts).concatenate(parts), self.slots)


def _products(
    matrices: Float[Array, "count size size"], vectors: Float[Array, "count size"]
) -> Float[Array, "count size"]:
    """Each matrix times its vector. Tiny ones are written out, since XLA's batched product is slow there."""
    size = vectors.shape[-1]
    if size > _WRITTEN_OUT:
        return matmul(matrices, vectors[..., None])[..., 0]
    return functools.reduce(operator.add, (matrices[..., j] * vectors[:, j, None] for j in range(size)))


class FactoredInverse(Inverse):
    """A sparse LDLᵀ factor, applied without leaving compiled code.

    The entries of L are cut into equal slices within which no entry needs another's result, so each
    substitution is a loop of gathers and scatters. Near the root of the elimination tree each column needs
    the one before, so that part is inverted as one dense block.
    """

    rows: Int[Array, "slices width"]
    columns: Int[Array, "slices width"]
    values: Float[Array, "slices width"]
    pivots: Multipliers
    top: Int[Array, " top"]
    top_inverse: Float[Array, "top top"]

    def __call__(self, r: Multipliers) -> Multipliers:
        def eliminate(x: Vector, targets: Array, sources: Array, number: Count) -> Vector:
            terms = gather(self.values, number) * gather(x, gather(sources, number))
            if namespace(x, terms) is np:  # in place: a copy for each slice would cost more than the slice
                np.subtract.at(x, targets[number], terms)
                return x
            return scatter_add(x, gather(targets, number), -terms)

        slices = len(self.values)
        x = r.copy() if namespace(r) is np else r
        x = fori_loop(slices, lambda i, x: eliminate(x, self.rows, self.columns, i), x)
        x = put(x / self.pivots, self.top, matmul(self.top_inverse, gather(x, self.top)))
        return fori_loop(slices, lambda i, x: eliminate(x, self.columns, self.rows, slices - 1 - i), x)


class UpdatedInverse(Inverse):
    """(M + U D Uᵀ)⁻¹ by Woodbury's identity, for the few entries of X that many constraints share."""

    base: Inverse
    rows: Int[Array, " nnz"]
    columns: Int[Array, " nnz"]
    values: Float[Array, " nnz"]
    core: Float[Array, "rank rank"]  # (D⁻¹ + UᵀM⁻¹U)⁻¹

    def __call__(self, r: Multipliers) -> Multipliers:
        terms = self.values * gather(self.base(r), self.rows)
        weights = matmul(self.core, scatter_add(0 * self.core[0], self.columns, terms))
        return self.base(scatter_add(r, self.rows, -self.values * gather(weights, self.columns)))


class Rows(tuple[int, ...]):
    """Row numbers that are hashed once, and not at each call of a compiled function."""

    @functools.cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:
        return self._hash


class Gram(eqx.Module):
    """(𝒜𝒜*)⁻¹ on the independent constraints. The multipliers of `redundant` ones stay zero."""

    row_norms: Multipliers
    weights: Multipliers  # 1/‖Aᵢ‖, or zero for a redundant constraint
    inverse: Inverse
    redundant: tuple[int, ...] = eqx.field(static=True)

    def solve(self, r: Multipliers) -> Multipliers:
        return self.weights * self.inverse(self.weights * r)

    @property
    def is_factored(self) -> bool:
        return not isinstance(self.inverse, Unfactored)

    def or_diagonal(self) -> "Gram":
        return self if self.is_factored else Gram(self.row_norms, self.weights, Identity(), self.redundant)

    def scale_rows(self, factors: Multipliers) -> "Gram":
        return Gram(self.row_norms * factors, self.weights / factors, self.inverse, self.redundant)
