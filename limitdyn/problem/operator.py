"""The constraint operator 𝒜 and its adjoint, on flat vectors."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..base.arrays import on_device
from ..base.linalg import Vector, gather, matmul, scatter_add
from .blocks import Layout

Multipliers = Float[Array, " m"]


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

    @abc.abstractmethod
    def scale_rows(self, factors: Multipliers) -> "Operator": ...

    @abc.abstractmethod
    def to_scipy(self) -> sp.csr_array:
        """The m × size matrix whose rows are the flat Aᵢ."""


class DenseOperator(Operator):
    matrix: Float[Array, "m size"]

    def __call__(self, X: Vector) -> Multipliers:
        return matmul(self.matrix, X)

    def adjoint(self, y: Multipliers) -> Vector:
        return matmul(y, self.matrix)

    def scale_rows(self, factors: Multipliers) -> "DenseOperator":
        return DenseOperator(self.matrix * factors[:, None])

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
        return 2 * scatter_add(jnp.zeros(self.shape[0], terms.dtype), self.rows, terms)

    def adjoint(self, y: Multipliers) -> Vector:
        return self.add_adjoint(jnp.zeros(self.shape[1], jnp.result_type(self.values, y)), y)

    def add_adjoint(self, V: Vector, y: Multipliers) -> Vector:
        terms = self.values * gather(y, self.rows)
        return scatter_add(scatter_add(V, self.upper, terms), self.lower, terms)

    def scale_rows(self, factors: Multipliers) -> "SparseOperator":
        return eqx.tree_at(lambda operator: operator.values, self, self.values * factors[self.rows])

    def to_scipy(self) -> sp.csr_array:
        values, rows = np.tile(np.asarray(self.values, np.float64), 2), np.tile(np.asarray(self.rows), 2)
        return sp.csr_array((values, (rows, np.concatenate([self.upper, self.lower]))), shape=self.shape)
