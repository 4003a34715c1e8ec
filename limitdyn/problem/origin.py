"""The way back from an SDP to the variables of the file that it was made from."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..base.arrays import on_device
from ..base.backend import namespace
from ..base.linalg import AnyArray, Vector, gather, scatter_add

Shapes = tuple[tuple[int, ...], ...]
Mask = Bool[AnyArray, "*entries"]  # for a whole array, or for each of its entries


class Variables(NamedTuple):
    """A point as its file has it. `x` lists the cones in the file's order, with matrices by columns."""

    x: Inexact[AnyArray, " variables"]
    y: Inexact[AnyArray, " constraints"]
    shapes: Shapes

    @property
    def blocks(self) -> list[AnyArray]:
        """`x` as one vector or matrix for each cone."""
        parts = namespace(self.x).split(self.x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return [part.reshape(shape).T for part, shape in zip(parts, self.shapes, strict=False)]


# The shapes are no leaves, so that a compiled function can return it.
jax.tree_util.register_pytree_node(
    Variables,
    lambda point: (point[:2], point.shapes),
    lambda shapes, parts: Variables._make([*parts, shapes]),
)


class LinearMap(eqx.Module):
    """A sparse matrix, perhaps complex, as real arrays that can travel with a problem."""

    rows: Int[Array, " nnz"]
    columns: Int[Array, " nnz"]
    parts: Float[Array, "parts nnz"]
    shape: tuple[int, int] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: sp.sparray, dtype: np.dtype) -> "LinearMap":
        entries = sp.coo_array(matrix)
        parts = [entries.data.real, *[entries.data.imag] * bool(entries.data.imag.any())]
        rows, columns = on_device(entries.row, np.int32), on_device(entries.col, np.int32)
        return cls(rows, columns, on_device(parts, dtype), (int(entries.shape[0]), int(entries.shape[1])))

    def __call__(self, vector: Vector) -> Inexact[AnyArray, " length"]:
        xp = namespace(vector)
        rows, columns, parts = (xp.asarray(part) for part in (self.rows, self.columns, self.parts))
        zeros = xp.zeros(self.shape[0], vector.dtype)
        entries = gather(vector, columns)
        real, *imaginary = (scatter_add(zeros, rows, part * entries) for part in parts)
        return real + 1j * imaginary[0] if imaginary else real

    def times(self, factors: Vector) -> "LinearMap":
        """The product with diag(`factors`), which acts first."""
        parts = self.parts * gather(factors, self.columns)
        return LinearMap(self.rows, self.columns, parts, self.shape)

    @property
    def transposed(self) -> "LinearMap":
        return LinearMap(self.columns, self.rows, self.parts, self.shape[::-1])

    def carry(self, doubt: "Doubt") -> "Doubt":
        return Doubt(self(doubt.change), self.moduli(doubt.noise))

    @property
    def moduli(self) -> "LinearMap":
        return LinearMap(self.rows, self.columns, abs(self.parts).sum(0, keepdims=True), self.shape)


class Doubt(NamedTuple):
    """A change that a derivative leaves open, and for each entry the size up to which that is rounding."""

    change: Vector
    noise: Vector

    @property
    def flat(self) -> "Doubt":
        return Doubt(self.change.reshape(-1), self.noise.reshape(-1))

    @property
    def entries(self) -> Bool[Array, " size"]:
        return ~(abs(self.change) <= self.noise)


class Reader(eqx.Module):
    """What a user sees of a problem. A derivative is NaN only for a doubt that shows there."""

    @property
    def shows_status(self) -> bool:
        """Whether the user sees the status, which otherwise need not tell of a missing derivative."""
        return True

    def unsure_of_point(self, X: Doubt, y: Doubt) -> tuple[Mask, Mask]:
        return X.entries.any(), y.entries.any()

    def unsure_of_data(self, C: Doubt, b: Doubt, A: Doubt | None) -> tuple[Mask, Mask, Mask]:
        """The parts of a gradient that are in doubt. That in C is like an X, and that in b like a y."""
        in_C, in_b = self.unsure_of_point(C, b)
        return in_C, in_b, in_C | in_b


class Origin(Reader):
    """A lifted cone has many X for each of the file's x. That is not a doubt which a user could see."""

    x: LinearMap  # from a flat X
    y: LinearMap
    shapes: Shapes = eqx.field(static=True)
    # Whether the data are in the units of their solution, and the congruence that they still lack for that.
    fitted: bool = eqx.field(static=True, default=False, kw_only=True)
    congruence: Vector | None = eqx.field(default=None, kw_only=True)

    def unsure_of_point(self, X: Doubt, y: Doubt) -> tuple[Mask, Mask]:
        return self.x.carry(X).entries.any(), self.y.carry(y).entries.any()
