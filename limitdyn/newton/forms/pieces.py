"""A *piece* is the part of one constraint that lies in one block. Pieces of one block make a clique of M.

For each piece P we need 𝒲(P) only where other pieces of its block have entries. With k entries in a block of
order n there are three ways to that. Fujisawa, Kojima and Nakata make the same choice row by row.

    pairs   entry by entry, from four elements of W        k × entries
    thin    as a product of an n × k and a k × n matrix    kn², or less if the entries share rows
    dense   as two full products, many blocks at once      n³

Entrywise weights w rule out the first way, and add two full products to the second.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ...problem.blocks import Layout
from ..system import CALL, INDEXED, STREAMED
from .panels import Indices

DENSE, THIN, PAIRS = range(3)
LIGHT = 8  # entries of a piece that is still taken in pairs
SMALL_CLIQUE = 96  # rows, up to which each entry of a clique has its place in a table


class Entries(NamedTuple):
    """The entries of 𝒜, so that Aᵢ = Σ value·(E_pq + E_qp). Blocks are numbered as flat vectors have them."""

    block: Indices
    row: Indices
    p: Indices
    q: Indices
    value: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, A: sp.csr_array, layout: Layout) -> "Entries":
        stored = A.tocoo()
        starts, orders, counts = np.array([(g.start, g.n, g.number) for g in layout.groups]).T
        group = np.searchsorted(starts, stored.col, side="right") - 1
        block, within = np.divmod(stored.col - starts[group], orders[group] ** 2)
        p, q = np.divmod(within, orders[group])
        values = np.where(p == q, 0.5, 1.0) * stored.data
        return cls(block + (np.cumsum(counts) - counts)[group], stored.row.astype(int), p, q, values).at(
            p <= q
        )

    def at(self, chosen: Indices | slice) -> "Entries":
        return Entries(*(part[chosen] for part in self))

    def sizes(self, layout: Layout, m: int) -> sp.csr_array:
        """For each block and row, the number of entries in that piece."""
        shape = sum(group.number for group in layout.groups), m
        return sp.csr_array((np.ones(len(self.row)), (self.block, self.row)), shape)


def block_orders(layout: Layout) -> Indices:
    return np.repeat([g.n for g in layout.groups], [g.number for g in layout.groups])


def cheapest_ways(sizes: sp.csr_array, layout: Layout, weighted: bool) -> tuple[Indices, float]:
    """The way for each block, and the cost of all."""
    n = block_orders(layout).astype(float)
    k = np.diff(sizes.indptr).astype(float)
    block = np.repeat(np.arange(len(n)), np.diff(sizes.indptr))
    light = sizes.data <= LIGHT
    entries, lines, heavy, paired = (
        np.bincount(block, terms, len(n))
        for terms in (sizes.data, np.minimum(sizes.data, n[block]), ~light, light * sizes.data)
    )
    dense, thin, pairs = way_costs(n, k, entries, lines, heavy, paired, weighted)
    costs = np.stack([dense, thin, np.where(weighted | (heavy * k > 1e7), np.inf, pairs)])
    return costs.argmin(axis=0), float(costs.min(axis=0).sum() + STREAMED * k @ k)


def way_costs(n: Any, k: Any, entries: Any, lines: Any, heavy: Any, paired: Any, weighted: bool) -> tuple:
    """The cost of each way for a block of order n with k pieces. It takes arrays, or plain numbers quickly.

    The pieces have so many `entries`, in so many `lines`. `heavy` pieces are not light, and `paired` entries
    lie in light ones.
    """
    each = (STREAMED + 4 * n * weighted) * n**2 + 2 * STREAMED * entries + CALL * (1 + 3 * (n > 90))
    thin = 3 * lines * n**2 + k * each + 40 * CALL
    pairs = 200 * paired**2 + heavy * (1.3 * thin / (k + (k == 0)) + 2 * INDEXED * k) + 60 * CALL
    return _dense_cost(n, k), thin, pairs


def congruence_cost(sizes: sp.csr_array, layout: Layout, most_numbers: int) -> float:
    """The cost of taking the dense way in every block. It is infinite if one needs over `most_numbers`."""
    n = block_orders(layout).astype(float)
    k = np.diff(sizes.indptr).astype(float)
    return float(_dense_cost(n, k).sum()) if np.all(k * n**2 <= most_numbers) else np.inf


def _dense_cost(n: Any, k: Any) -> Any:
    placing = 30 * CALL * (k > SMALL_CLIQUE) + INDEXED * k**2 * (k <= SMALL_CLIQUE)
    return k * n**2 * (3 * n + k + 4 * STREAMED) + placing
