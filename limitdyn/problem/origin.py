"""The way back from an SDP to the variables of the file that it was made from."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Inexact, Int

from ..base.arrays import on_device

Shapes = tuple[tuple[int, ...], ...]


class Variables(NamedTuple):
    """A point as its file has it. `x` lists the cones in the file's order, with matrices by columns."""

    x: Inexact[np.ndarray, " variables"]
    y: Inexact[np.ndarray, " constraints"]
    shapes: Shapes

    @property
    def blocks(self) -> list[np.ndarray]:
        """`x` as one vector or matrix for each cone."""
        parts = np.split(self.x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return [part.reshape(shape).T for part, shape in zip(parts, self.shapes, strict=False)]


class LinearMap(eqx.Module):
    """A sparse matrix, perhaps complex, as real arrays that can travel with a problem."""

    rows: Int[Array, " nnz"]
    columns: Int[Array, " nnz"]
    parts: Float[Array, "parts nnz"]
    length: int = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: sp.sparray, dtype: np.dtype) -> "LinearMap":
        entries = sp.coo_array(matrix)
        parts = [entries.data.real, *[entries.data.imag] * bool(entries.data.imag.any())]
        rows, columns = on_device(entries.row, np.int32), on_device(entries.col, np.int32)
        return cls(rows, columns, on_device(parts, dtype), int(entries.shape[0]))

    def __call__(self, vector: np.ndarray) -> np.ndarray:
        terms = np.asarray(self.parts) * vector[np.asarray(self.columns)]
        real, *imaginary = (np.bincount(np.asarray(self.rows), part, self.length) for part in terms)
        return real + 1j * imaginary[0] if imaginary else real


class Origin(eqx.Module):
    x: LinearMap  # from a flat X
    y: LinearMap
    shapes: Shapes = eqx.field(static=True)
