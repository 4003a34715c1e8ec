"""The constraint operator 𝒜 and its adjoint, on flat vectors."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..base.arrays import on_device
from ..base.backend import namespace
from ..base.linalg import AnyArray, Count, Vector, gather, matmul, scatter_add
from .blocks import Layout

Multipliers = Float[AnyArray, " m"]
EntryMap = Callable[[AnyArray, AnyArray, AnyArray], AnyArray]

_DENSE_PRODUCT = 20_000  # entries, whose product takes as long as a call to SciPy's


class Operator(eqx.Module):
    @abc.abstractmethod
    def __call__(self, X: Vector) -> Multipliers:
        """𝒜X = (⟨A₁, X⟩, …, ⟨A_m, X⟩) for a symmetric X."""

    @abc.abstractmethod
    def adjoint(self, y: Multipliers) -> Vector:
        """𝒜*y = Σ yᵢAᵢ."""

    def add_adjoint(self, V: Vector, y: Multipliers) -> Vector:
        """V + 𝒜*y."""
        return V + self.adjoint(y)

    @property
    @abc.abstractmethod
    def stored(self) -> AnyArray:
        """The array of its entries, in which it can be differentiated."""

    @abc.abstractmethod
    def with_stored(self, entries: AnyArray) -> "Operator": ...

    @abc.abstractmethod
    def outer(self, y: Multipliers, X: Vector) -> AnyArray:
        """The gradient of yᵀ𝒜X in the stored entries, for a symmetric X."""

    @abc.abstractmethod
    def scale_rows(self, factors: Multipliers) -> "Operator": ...

    @abc.abstractmethod
    def map_entries(self, function: EntryMap, by_row: Multipliers, by_entry: Vector) -> "Operator":
        """Each stored entry a of Aᵢ becomes function(a, by_row[i], by_entry at its place), even a zero."""

    @abc.abstractmethod
    def largest(self) -> tuple[Multipliers, Vector]:
        """The largest modulus in each Aᵢ, and at each place over all Aᵢ."""

    @abc.abstractmethod
    def dense_rows(self, first: Count | int, count: int) -> Float[Array, "count size"]:
        """`count` consecutive Aᵢ as flat vectors. They must all exist."""

    @abc.abstractmethod
    def dense_tail(self, count: int) -> Float[Array, "m count"]:
        """The columns of the last `count` variables, which must be scalars."""

    @abc.abstractmethod
    def to_scipy(self) -> sp.csr_array:
        """The m × size matrix whose rows are the flat Aᵢ."""


class DenseOperator(Operator):
    matrix: Float[Array, "m size"]

    def __call__(self, X: Vector) -> Multipliers:
        return matmul(self.matrix, X)

    def adjoint(self, y: Multipliers) -> Vector:
        return matmul(y, self.matrix)

    @property
    def stored(self) -> Float[AnyArray, "m size"]:
        return self.matrix

    def with_stored(self, entries: Float[AnyArray, "m size"]) -> "DenseOperator":
        return DenseOperator(entries)

    def outer(self, y: Multipliers, X: Vector) -> Float[AnyArray, "m size"]:
        return y[:, None] * X

    def scale_rows(self, factors: Multipliers) -> "DenseOperator":
        return DenseOperator(self.matrix * factors[:, None])

    def map_entries(self, function: EntryMap, by_row: Multipliers, by_entry: Vector) -> "DenseOperator":
        return DenseOperator(function(self.matrix, by_row[:, None], by_entry))

    def largest(self) -> tuple[Multipliers, Vector]:
        return jnp.max(jnp.abs(self.matrix), axis=1), jnp.max(jnp.abs(self.matrix), axis=0, initial=0)

    def dense_rows(self, first: Count | int, count: int) -> Float[Array, "count size"]:
        return lax.dynamic_slice_in_dim(self.matrix, first, count)

    def dense_tail(self, count: int) -> Float[Array, "m count"]:
        return self.matrix[:, -count:]

    def to_scipy(self) -> sp.csr_array:
        return sp.csr_array(np.asarray(self.matrix, np.float64))


class SparseOperator(Operator):
    """One triangle of each Aᵢ: Aᵢ = Σ value·(E_upper + E_lower) over the entries of row i."""

    rows: Int[Array, " nnz"]
    upper: Int[Array, " nnz"]
    lower: Int[Array, " nnz"]
    values: Float[Array, " nnz"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def from_scipy(cls, A: sp.csr_array, layout: Layout, dtype: DTypeLike) -> "SparseOperator":
        entries = A.tocsc().tocoo()  # by position: neighbours that add to one row would wait for each other
        mirrored = layout.mirror(entries.col)
        keep = entries.col <= mirrored
        values = np.where(entries.col == mirrored, entries.data / 2, entries.data)[keep]
        rows, upper, lower = (
            on_device(index[keep], np.int32) for index in (entries.row, entries.col, mirrored)
        )
        return cls(rows, upper, lower, on_device(values, dtype), (int(A.shape[0]), int(A.shape[1])))

    def __call__(self, X: Vector) -> Multipliers:
        terms = self.values * gather(X, self.upper)
        return 2 * scatter_add(namespace(terms).zeros(self.shape[0], terms.dtype), self.rows, terms)

    def adjoint(self, y: Multipliers) -> Vector:
        xp = namespace(self.values, y)
        return self.add_adjoint(xp.zeros(self.shape[1], xp.result_type(self.values, y)), y)

    def add_adjoint(self, V: Vector, y: Multipliers) -> Vector:
        terms = self.values * gather(y, self.rows)
        return scatter_add(scatter_add(V, self.upper, terms), self.lower, terms)

    @property
    def stored(self) -> Float[AnyArray, " nnz"]:
        return self.values

    def with_stored(self, entries: Float[AnyArray, " nnz"]) -> "SparseOperator":
        return SparseOperator(self.rows, self.upper, self.lower, entries, self.shape)

    def outer(self, y: Multipliers, X: Vector) -> Float[AnyArray, " nnz"]:
        return 2 * gather(y, self.rows) * gather(X, self.upper)

    def scale_rows(self, factors: Multipliers) -> "SparseOperator":
        return self.with_stored(self.values * factors[self.rows])

    def map_entries(self, function: EntryMap, by_row: Multipliers, by_entry: Vector) -> "SparseOperator":
        copies = self._copies
        entries = function(self.values * copies, gather(by_row, self.rows), gather(by_entry, self.upper))
        return self.with_stored(entries / copies)

    def largest(self) -> tuple[Multipliers, Vector]:
        moduli = jnp.abs(self.values) * self._copies
        by_row, by_entry = (jnp.zeros(length, moduli.dtype) for length in self.shape)
        return by_row.at[self.rows].max(moduli), by_entry.at[self.upper].max(moduli).at[self.lower].max(
            moduli
        )

    def dense_rows(self, first: Count | int, count: int) -> Float[Array, "count size"]:
        rows = jnp.where(self.rows < first, count, self.rows - first)
        matrix = jnp.zeros((count, self.shape[1]), self.values.dtype)
        for places in (self.upper, self.lower):
            matrix = matrix.at[rows, places].add(self.values, mode="drop")
        return matrix

    def dense_tail(self, count: int) -> Float[Array, "m count"]:
        columns = self.upper - (self.shape[1] - count)
        matrix = jnp.zeros((self.shape[0], count), self.values.dtype)
        return matrix.at[self.rows, jnp.where(columns < 0, count, columns)].add(2 * self.values, mode="drop")

    @property
    def _copies(self) -> Float[Array, " nnz"]:
        """A diagonal entry is stored as two halves."""
        return 1 + (self.upper == self.lower).astype(self.values.dtype)

    def to_scipy(self) -> sp.csr_array:
        values = np.tile(np.asarray(self.values, np.float64), 2)
        rows = np.tile(np.asarray(self.rows), 2)
        return sp.csr_array((values, (rows, np.concatenate([self.upper, self.lower]))), shape=self.shape)


class HostOperator:
    """An `Operator` for NumPy arrays, with both triangles in a SciPy matrix."""

    def __init__(self, matrix: sp.csr_array):
        self.matrix = matrix

    @functools.cached_property
    def _products(self) -> tuple[Any, Any]:
        dense = math.prod(self.matrix.shape) <= _DENSE_PRODUCT + 3 * self.matrix.nnz
        matrix = self.matrix.toarray() if dense else self.matrix
        return matrix, matrix.T

    def __call__(self, X: Any) -> Any:
        return self._products[0] @ X

    def adjoint(self, y: Any) -> Any:
        return self._products[1] @ y

    def add_adjoint(self, V: Any, y: Any) -> Any:
        return V + self.adjoint(y)

    def map_entries(self, function: EntryMap, by_row: Any, by_entry: Any) -> "HostOperator":
        mapped = copy.copy(self.matrix)
        values = function(mapped.data, np.repeat(by_row, np.diff(mapped.indptr)), by_entry[mapped.indices])
        mapped.data = np.asarray(values, mapped.dtype)
        return HostOperator(mapped)

    def largest(self) -> tuple[Any, Any]:
        moduli = np.abs(self.matrix.data)
        m, size = self.matrix.shape
        by_row, by_entry = np.zeros(m, moduli.dtype), np.zeros(size, moduli.dtype)
        np.maximum.at(by_row, np.repeat(np.arange(m), np.diff(self.matrix.indptr)), moduli)
        np.maximum.at(by_entry, self.matrix.indices, moduli)
        return by_row, by_entry

    def dense_rows(self, first: int, count: int) -> Any:
        rows = self._products[0][first : first + count]
        return rows.toarray() if sp.issparse(rows) else rows

    def to_scipy(self) -> sp.csr_array:
        return self.matrix
