"""A problem as a list of entries: what the file readers and the sparse generators produce."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Inexact, Int

from .blocks import Layout
from .sdp import SDP, sparse_problem

Indices = Int[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True)
class Entries:
    """Entries of C (matrix 0) and of A₁, …, A_m. Each adds `value` at (row, column) alone."""

    matrix: Indices
    block: Indices
    row: Indices
    column: Indices
    value: Inexact[np.ndarray, " entries"]

    @classmethod
    def concatenate(cls, parts: list["Entries"]) -> "Entries":
        names = [field.name for field in dataclasses.fields(cls)]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


def build(entries: Entries, b: Any, layout: Layout, convention: str, dtype: DTypeLike | None) -> SDP:
    """The problem whose matrices are the symmetric parts of those that `entries` describe.

    𝒜𝒜* is not yet factored.
    """
    here = layout.listed_position(entries.block, entries.row, entries.column)
    mirrored = layout.listed_position(entries.block, entries.column, entries.row)
    indices = np.tile(entries.matrix, 2), np.concatenate([here, mirrored])
    rows = sp.csr_array((np.tile(entries.value / 2, 2), indices), shape=(len(b) + 1, layout.size))
    rows.eliminate_zeros()
    return sparse_problem(rows[:1], rows[1:], b, layout.blocks, convention, dtype)


def unpack_columns(
    columns: sp.coo_array, first_matrix: int, layout: Layout, blocks: range, svec: bool
) -> Entries:
    """Columns that stack `blocks`, each PSD block as an svec or with all its entries."""
    sizes = np.array([layout.blocks[index].size for index in blocks], np.int64)
    square = np.array([layout.blocks[index].kind == "psd" for index in blocks], bool)
    lengths = np.where(square, sizes * (sizes + 1) // 2 if svec else sizes**2, sizes)
    which = np.searchsorted(np.cumsum(lengths), columns.row, side="right")
    within = columns.row - (np.cumsum(lengths) - lengths)[which]
    row, column = _svec_positions(within) if svec else np.divmod(within, sizes[which])
    row, column = np.where(square[which], row, within), np.where(square[which], column, within)
    value = columns.data * np.where(svec & (row != column), np.sqrt(2), 1)
    return Entries(columns.col.astype(np.int64) + first_matrix, which + blocks.start, row, column, value)


def _svec_positions(index: Indices) -> tuple[Indices, Indices]:
    """The row and column of each index into an upper triangle that is stacked column by column."""
    index = np.asarray(index, np.int64)
    column = ((np.sqrt(8.0 * index + 1) - 1) / 2).astype(np.int64)
    return index - column * (column + 1) // 2, column
