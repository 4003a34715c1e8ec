"""A symmetric matrix in the storage of its own factor, which is computed in place by LAPACK.

The lower triangle is cut into panels of neighbouring columns. A panel holds only the rows in which its part
of the factor has entries. The pivots of a panel have one sign, so the factor is L·diag(±1)·Lᵀ.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import blas, lapack

from ..system import CALL, INDEXED, STREAMED

Indices = Int[np.ndarray, " rows"]
Values = Float[np.ndarray, " stored"]

_WIDEST = 256  # columns: enough for products at full speed, with little of the upper triangle stored
_SOLVES = 5  # with each factor


class Supernode(NamedTuple):
    """The next `width` columns, of one sign, and the later rows that they reach."""

    width: int
    border: Indices
    negative: bool


def supernode_cost(width: Any, border: Any) -> Any:
    """The flops of factoring a supernode of this shape, and of solving with it."""
    stored = width * (width / 2 + border)
    flops = width * (width**2 / 3 + width * border + border**2)
    return flops + INDEXED * border**2 / 2 + (2 * _SOLVES + 4) * STREAMED * stored + (20 + 6 * _SOLVES) * CALL


class Panel(NamedTuple):
    columns: slice
    below: Indices | slice
    span: slice  # in the storage
    width: int
    sign: int

    def of(self, values: Values) -> Float[np.ndarray, "height width"]:
        return values[self.span].reshape(-1, self.width)


class Strip(NamedTuple):
    """Where the columns from `start` to `stop` of a clique's matrix belong, with its rows from `start` on."""

    start: int
    stop: int
    panel: Panel
    rows: Indices | slice
    columns: Indices | slice

    def add(self, values: Values, part: Float[np.ndarray, "rows columns"]) -> None:
        if isinstance(self.columns, slice):
            self.panel.of(values)[self.rows, self.columns] += part
        else:
            rows = np.r_[self.rows] if isinstance(self.rows, slice) else self.rows
            np.add.at(
                values[self.panel.span],
                (rows[:, None] * self.panel.width + self.columns).ravel(),
                part.ravel(),
            )

    def add_square(self, values: Values, T: Float[np.ndarray, "clique inner"], factor: float) -> None:
        """Add our part of factor·TTᵀ."""
        left = T[self.start : self.stop].T
        right = T[self.start :].T
        if isinstance(self.rows, slice) and self.stop - self.start == self.panel.width:
            target = self.panel.of(values)[self.rows].T
            blas.dgemm(factor, left, right, 1.0, target, trans_a=True, overwrite_c=True)
        else:
            self.add(values, blas.dgemm(factor, left, right, trans_a=True).T)


class Panels:
    def __init__(self, supernodes: list[Supernode]):
        self.panels: list[Panel] = []
        self._rows: list[Indices] = []
        self.order = self.stored = 0
        for width, border, negative in supernodes:
            rows = np.concatenate([np.arange(self.order, self.order + width), border])
            count = -(-width // _WIDEST)
            for part in (width + np.arange(count)) // count:
                self._append(rows, int(part), -1 if negative else 1)
                rows = rows[part:]
        self.is_dense = all(len(rows) == self.order - rows[0] for rows in self._rows)

    def _append(self, rows: Indices, width: int, sign: int) -> None:
        columns = slice(self.order, self.order + width)
        span = slice(self.stored, self.stored + width * len(rows))
        self.panels.append(Panel(columns, compact(rows[width:]), span, width, sign))
        self._rows.append(rows)
        self.order, self.stored = columns.stop, span.stop

    def places(self, first: Indices, second: Indices) -> Indices:
        """Where these entries, or their mirror images, are stored."""
        row, column = np.maximum(first, second), np.minimum(first, second)
        owners, keys, starts = self._lookup
        return starts[np.searchsorted(keys, owners[column] * self.order + row)] + column

    @functools.cached_property
    def _lookup(self) -> tuple[Indices, Indices, Indices]:
        """Each column's panel; and a key for each row of each panel, with where its column 0 would lie."""
        none = np.zeros(0, int)
        pairs = list(zip(self.panels, self._rows, strict=True))
        keys = [number * self.order + rows for number, rows in enumerate(self._rows)]
        starts = [np.arange(p.span.start, p.span.stop, p.width) - p.columns.start for p, _ in pairs]
        owners = np.repeat(np.arange(len(pairs)), [panel.width for panel in self.panels])
        return owners, np.concatenate([none, *keys]), np.concatenate([none, *starts])

    def strips(self, clique: Indices) -> list[Strip]:
        """The strips into which a matrix on these ascending rows and columns falls."""
        owners = self._lookup[0][clique]
        strips = []
        starts = np.flatnonzero(np.diff(owners, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(clique)], strict=False):
            rows = np.searchsorted(self._rows[owners[start]], clique[start:])
            strips.append(
                Strip(start, stop, self.panels[owners[start]], compact(rows), compact(rows[: stop - start]))
            )
        return strips

    @functools.cached_property
    def _updates(self) -> list[list[Strip]]:
        return [self.strips(rows[panel.width :]) for panel, rows in zip(self.panels, self._rows, strict=True)]

    def factor(self, values: Values) -> bool:
        """Whether every pivot had its sign."""
        for panel, strips in zip(self.panels, self._updates, strict=True):
            block = panel.of(values)
            if panel.sign < 0:
                block *= -1
            # Transposed, these are in LAPACK's order, and are overwritten.
            top = block[: panel.width].T
            below = block[panel.width :]
            if lapack.dpotrf(top, overwrite_a=True, clean=False)[1]:
                return False
            if strips:
                blas.dtrsm(1.0, top, below.T, trans_a=True, overwrite_b=True)
            for strip in strips:
                strip.add_square(values, below, -panel.sign)
        return True

    def solver(self, values: Values) -> Callable:
        """The function that solves with the factor in `values`."""
        blocks = [(panel, panel.of(values).T) for panel in self.panels]
        steps = [(p.columns, p.below, p.sign, L[:, : p.width], L[:, p.width :]) for p, L in blocks]

        def solve(x: Float[np.ndarray, " order"]) -> Float[np.ndarray, " order"]:
            for columns, below, _, top, rest in steps:
                x[columns] = own = blas.dtrsv(top, x[columns], trans=True)
                x[below] -= own @ rest
            for columns, below, sign, top, rest in reversed(steps):
                x[columns] = blas.dtrsv(top, (x[columns] if sign > 0 else -x[columns]) - rest @ x[below])
            return x

        return solve


def ranges(starts: Indices, stops: Indices) -> Indices:
    """All of these ranges, end to end."""
    lengths = stops - starts
    return np.repeat(stops - np.cumsum(lengths), lengths) + np.arange(lengths.sum())


def compact(indices: Indices) -> Indices | slice:
    """Ascending indices as a slice where they can be, which NumPy takes without a copy."""
    if len(indices) and indices[-1] - indices[0] >= len(indices):
        return indices
    return slice(int(indices[0]), int(indices[-1]) + 1) if len(indices) else slice(0, 0)
