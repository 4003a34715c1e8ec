"""Choosing how to form M from the pattern of a sparse 𝒜. Host side; `assembly` carries the plan out.

A *piece* is the part of one constraint that lies in one block. For each piece P we need WPW only at the
places that other pieces of its block use. With k entries in a block of order n there are three ways to it:

    pairs   entry by entry, from four elements of W        k × places
    thin    as a product of an n × k and a k × n matrix    kn², or less if the entries share rows
    dense   as two full products                           n³

Pieces are sorted by size and cut into batches that share a way. A batch meets only itself and the lighter
ones; symmetry gives the rest. Fujisawa, Kojima and Nakata make the same choice row by row.

Entrywise weights w rule out the first way, and add two full products to each of the others.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.arrays import is_traced, on_device
from ..base.memo import remembered
from ..problem.blocks import Group, Layout
from ..problem.operator import Operator, SparseOperator

# Costs are in the flops of a large matrix product.
_INDEXED, _STREAMED = 50, 15  # one number that is gathered or scattered; one that is read in order
_BATCH = 2e7  # one more batch, mostly for the time to compile it
_CHUNK = 2**18  # numbers in flight at once: about what the cache holds
DENSE_COPY = 2**23  # the most numbers in dense rows of 𝒜 that are held at once

Indices = Int[np.ndarray, " entries"]


class Slots(NamedTuple):
    """Entries (p, q) of a block, padded to a table. Padding has `share` zero."""

    entry: Int[Array, "*table"]  # in the operator's lists
    p: Int[Array, "*table"]
    q: Int[Array, "*table"]
    share: Float[Array, "*table"]


class Batch(eqx.Module):
    sources: Slots  # chunks × width × entries of a piece
    lines: Int[Array, "chunks width lines"] | None  # each piece's distinct p, padded with −1, if they are few
    blocks: Int[Array, "chunks width"]  # the row of `targets` for each piece
    targets: Slots  # blocks × places
    members: Int[Array, " blocks"]  # of the group, for each row of `targets`
    group: int = eqx.field(static=True)
    way: str = eqx.field(static=True)


class Plan(eqx.Module):
    """Without `batches`, M is formed from dense rows, which needs no knowledge of the pattern."""

    batches: tuple[Batch, ...] | None


class _Pattern(NamedTuple):
    """The entries of one group, sorted by piece."""

    entry: Indices
    block: Indices
    p: Indices
    q: Indices
    piece: Indices
    size: Indices  # of the entry's piece


@remembered
def plan_for(A: Operator, layout: Layout, m: int, weighted: bool = False) -> tuple[Plan, float]:
    """The cheapest plan that the pattern allows, if it is known, and its cost."""
    products = (8 if weighted else 4) * layout.work
    by_rows = m * (products + 4 * _STREAMED * layout.size + min(_application_costs(A, layout, m)))
    if not isinstance(A, SparseOperator) or is_traced(A.rows, A.upper) or by_rows < _BATCH / 4:
        return Plan(None), by_rows
    patterns = [_pattern(np.asarray(A.rows), np.asarray(A.upper), group, m) for group in layout.groups]
    choices = [
        _cheapest_cuts(pattern, g.n, m, weighted) for pattern, g in zip(patterns, layout.groups, strict=True)
    ]
    cost = sum(cost - len(cuts) * 0.9 * _BATCH for cost, cuts in choices)
    if cost >= by_rows:
        return Plan(None), by_rows
    batches = [
        _batch(patterns[index], index, layout.groups[index].n, m, *cut, A.values.dtype)
        for index, (_, cuts) in enumerate(choices)
        for cut in cuts
    ]
    return Plan(tuple(batches)), cost


def is_quicker_dense(A: Operator, layout: Layout, m: int) -> bool:
    """Whether to apply 𝒜 to m matrices as one dense product. The shapes alone decide."""
    sparse, dense = _application_costs(A, layout, m)
    return dense < sparse


def _application_costs(A: Operator, layout: Layout, m: int) -> tuple[float, float]:
    dense = 2 * m * layout.size
    if not isinstance(A, SparseOperator):
        return dense, dense
    return 3 * _INDEXED * len(A.values), dense if m * layout.size <= DENSE_COPY else math.inf


def _pattern(rows: Indices, upper: Indices, group: Group, m: int) -> _Pattern:
    entry = np.flatnonzero((group.start <= upper) & (upper < group.stop))
    block, within = np.divmod(upper[entry].astype(np.int64) - group.start, group.n**2)
    _, piece, sizes = np.unique(block * m + rows[entry], return_inverse=True, return_counts=True)
    order = np.argsort(piece, kind="stable")
    return _Pattern(
        *(part[order] for part in (entry, block, *np.divmod(within, group.n), piece, sizes[piece]))
    )


def _cheapest_cuts(
    pattern: _Pattern, n: int, m: int, weighted: bool
) -> tuple[float, list[tuple[int, int, str]]]:
    """The cost, and for each batch the bounds (least, most] on the size of its pieces and its way."""
    octaves = np.ceil(np.log2(pattern.size))
    bounds = [0, *(int(pattern.size[octaves == octave].max()) for octave in np.unique(octaves))]
    lighter = [pattern.size <= bound for bound in bounds]
    entries = [int(mask.sum()) for mask in lighter]
    pieces = [float(np.sum(1 / pattern.size[mask])) for mask in lighter]
    places = [int(np.bincount(pattern.block[mask]).max(initial=0)) for mask in lighter]

    @functools.cache
    def cheapest(top: int) -> tuple[float, list]:
        options = []
        for low in range(top):
            count, k, spread = (
                pieces[top] - pieces[low],
                bounds[top],
                3 * _INDEXED * places[top] + 3 * _STREAMED * m,
            )
            costs = {
                "pairs": (entries[top] - entries[low]) * (spread + 2 * _INDEXED * places[top]),
                "thin": count * (spread + (2 * k + _STREAMED) * n**2 + 2 * _STREAMED * k * n),
                "dense": count * (spread + (4 * n + 2 * _STREAMED) * n**2 + _INDEXED * k),
            }
            if weighted:
                costs = {
                    way: costs[way] + count * (4 * n + 3 * _STREAMED) * n**2 for way in ("thin", "dense")
                }
            way, (below, cuts) = min(costs, key=costs.__getitem__), cheapest(low)
            options.append((below + costs[way] + _BATCH, [*cuts, (bounds[low], k, way)]))
        return min(options, default=(0.0, []))

    return cheapest(len(bounds) - 1)


def _batch(
    pattern: _Pattern, group: int, n: int, m: int, least: int, most: int, way: str, dtype: np.dtype
) -> Batch:
    own = (least < pattern.size) & (pattern.size <= most)
    members = np.unique(pattern.block[own])
    met = (pattern.size <= most) & np.isin(pattern.block, members)
    # Two pieces of this batch meet twice, once as the source of each other.
    targets = _table(met, pattern.block[met], np.where(own[met], 0.5, 1))
    sources = _table(own, np.flatnonzero(own) if way == "pairs" else pattern.piece[own], 1.0)
    blocks = np.searchsorted(members, pattern.block[sources[0][:, 0]])

    count, each = len(blocks), targets[0].shape[1] + m + (n if way == "pairs" else n**2)
    chunks = -(-count // max(_CHUNK // each, 4 if each < 4 * _CHUNK else 1))
    width = -(-count // chunks)

    def chunked(table: np.ndarray) -> np.ndarray:
        padding = np.zeros((chunks * width - count, *table.shape[1:]), table.dtype)
        return np.concatenate([table, padding]).reshape(chunks, width, *table.shape[1:])

    def slots(position: np.ndarray, share: np.ndarray) -> Slots:
        indices = (on_device(part[position], np.int32) for part in (pattern.entry, pattern.p, pattern.q))
        return Slots(next(indices), next(indices), next(indices), on_device(share, dtype))

    lines = _distinct(pattern.p[sources[0]], sources[1] > 0)
    few = way == "thin" and 2 * lines.shape[1] <= sources[0].shape[1]
    return Batch(
        slots(*map(chunked, sources)),
        on_device(chunked(lines), np.int32) if few else None,
        on_device(chunked(blocks), np.int32),
        slots(*targets),
        on_device(members, np.int32),
        group,
        way,
    )


def _distinct(table: np.ndarray, used: np.ndarray) -> np.ndarray:
    """The distinct values among the `used` ones of each row, padded with −1."""
    ordered = np.sort(np.where(used, table, -1), axis=1)
    firsts = np.sort(np.where(np.diff(ordered, axis=1, prepend=-1) > 0, ordered, -1), axis=1)
    return firsts[:, (firsts >= 0).any(axis=0)]


def _table(chosen: np.ndarray, labels: Indices, shares: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the `chosen` entries and their shares, a row for each of the ascending `labels`."""
    _, starts, row, counts = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    column = np.arange(len(labels)) - starts[row]
    position, share = np.zeros((len(counts), counts.max()), np.int64), np.zeros((len(counts), counts.max()))
    position[row, column], share[row, column] = np.flatnonzero(chosen), shares
    return position, share
