"""A tree of cliques that covers a block's pattern, merged for as long as a Newton step gets cheaper.

The vertices are eliminated in turn. Each makes a clique with its *separator*, the later
vertices that it then meets. A separator of s vertices costs s(s + 1)/2 *links*, the equations by which a
clique agrees with its parent. Sets of vertices are the bits of Python's integers, whose unions are quick.
"""

import dataclasses
import functools
import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.graphs import minimum_degree
from ..problem.sdp import SDP

Indices = Int[np.ndarray, " count"]

_PROMISING = 0.7  # of the whole block's price; a second order rarely brings a dearer tree down far enough


class Load(NamedTuple):
    """What a clique's price depends on."""

    order: int
    rows: float  # the constraints that it holds
    entries: float  # of those, in one triangle
    inner: int  # links to its children
    outer: int  # links to its parent


class Price(NamedTuple):
    """The flops of a Newton step: for a whole problem on the host, and the share of one clique."""

    of_problem: Callable[[SDP], float]
    of_clique: Callable[[Load], float]


class Pattern(NamedTuple):
    """The entries (p, q) with p ≤ q of a block of order n. C counts as row −1 of 𝒜."""

    n: int
    row: Indices
    p: Indices
    q: Indices


@dataclasses.dataclass(frozen=True)
class CliqueTree:
    """Cliques with children before parents. Each lists its own vertices, and then its separator.

    All list their vertices in the same order, that of `vertices`. A root has the parent −1.
    """

    members: Indices  # of all cliques, end to end
    sizes: Indices
    widths: Indices  # the number of a clique's own vertices
    parents: Indices

    @functools.cached_property
    def cliques(self) -> list[Indices]:
        return np.split(self.members, np.cumsum(self.sizes)[:-1])

    @functools.cached_property
    def vertices(self) -> Indices:
        """The order of elimination."""
        return np.concatenate(
            [clique[:width] for clique, width in zip(self.cliques, self.widths, strict=True)]
        )

    @functools.cached_property
    def owners(self) -> Indices:
        """For each vertex, the clique that has it as its own."""
        return np.repeat(np.arange(len(self.widths)), self.widths)[np.argsort(self.vertices)]

    def place(self, clique: Indices, vertex: Indices) -> Indices:
        """Where each vertex stands in each clique, or −1 if it is no member."""
        return self._places[clique, vertex] - 1 if len(vertex) else vertex

    @functools.cached_property
    def _places(self) -> sp.csr_array:
        clique = np.repeat(np.arange(len(self.sizes)), self.sizes)
        counted = np.concatenate([np.arange(1, size + 1) for size in self.sizes])
        return sp.csr_array((counted, (clique, self.members)))


@dataclasses.dataclass(eq=False)
class _Clique:
    """A clique during merging. One that its parent has taken in has no vertices of its own."""

    own: list[int]  # by their turns
    separator: int
    load: Load
    price: float
    above: "_Clique | None" = None  # its parent, or a clique that the parent has taken in

    @property
    def parent(self) -> "_Clique | None":
        parent = self.above
        while parent and not parent.own:
            parent = parent.above
        self.above = parent
        return parent


def clique_tree(pattern: Pattern, price: Price) -> tuple[CliqueTree, float]:
    """The tree for a block, and an estimate of its price as a share of the whole block's.

    Minimum degree suits most patterns. On long meshes a band order has thinner separators.
    """
    n, row, p, q = pattern
    graph = sp.csc_array((np.ones(2 * len(p)), (np.r_[p, q], np.r_[q, p])), (n, n))
    whole = price.of_clique(Load(n, len(np.unique(row[row >= 0])), int(np.sum(row >= 0)), 0, 0))
    best = _cover(pattern, minimum_degree(graph), price)
    if best.price < _PROMISING * whole:
        banded = _cover(pattern, np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)), price)
        best = min(best, banded, key=lambda cover: cover.price)
    return _numbered(best.cliques, np.argsort(best.turns)), best.price / whole


class _Cover(NamedTuple):
    """The merged cliques for one order of elimination."""

    turns: Indices
    cliques: list[_Clique]
    price: float


def _cover(pattern: Pattern, turns: Indices, price: Price) -> _Cover:
    n, row, p, q = pattern
    first = np.minimum(turns[p], turns[q])
    last = np.maximum(turns[p], turns[q])
    rows, entries = _shares(row[row >= 0], first[row >= 0], n)
    cliques = _merged(_eliminated(_later_neighbours(first, last, n), rows, entries, price), price)
    return _Cover(turns, cliques, sum(clique.price for clique in cliques))


def _shares(row: Indices, vertex: Indices, n: int) -> tuple[list[float], list[float]]:
    """Each vertex's share of the constraints, which is that of their entries, and its count of entries."""
    piece, sizes = np.unique(row, return_inverse=True, return_counts=True)[1:]
    return np.bincount(vertex, 1 / sizes[piece], n).tolist(), np.bincount(vertex, minlength=n).tolist()


def _later_neighbours(first: Indices, last: Indices, n: int) -> list[int]:
    bits = np.zeros((n, n // 8 + 1), np.uint8)
    np.bitwise_or.at(bits, (first, last // 8), ((last > first) << (last % 8)).astype(np.uint8))
    return [int.from_bytes(line.tobytes(), "little") for line in bits]


def _eliminated(
    neighbours: list[int], rows: list[float], entries: list[float], price: Price
) -> list[_Clique]:
    """A clique for each vertex. Those with one separator form a chain, since a star's links would fill M."""
    waiting: list[dict[int, _Clique]] = [{} for _ in neighbours]  # for each vertex, by their separators
    cliques = []
    for vertex, separator in enumerate(neighbours):
        children = list(waiting[vertex].values())
        for child in children:
            separator |= child.separator ^ (1 << vertex)
        lowest = (separator & -separator).bit_length() - 1
        siblings = waiting[lowest] if separator else {}
        if separator in siblings:
            children.append(siblings[separator])
        size = separator.bit_count()
        inner = sum(child.load.outer for child in children)
        load = Load(size + 1, rows[vertex], entries[vertex], inner, size * (size + 1) // 2)
        clique = siblings[separator] = _Clique([vertex], separator, load, price.of_clique(load))
        for child in children:
            child.above = clique
        cliques.append(clique)
    return cliques


def _merged(cliques: list[_Clique], price: Price) -> list[_Clique]:
    """The cliques that are left once none is cheaper within its parent.

    Merges that save the greatest share go first. In the tree's own order, one clique would swallow a chain.
    """
    while True:
        queue = [(_offer(clique, price).share, number) for number, clique in enumerate(cliques)]
        heapq.heapify(queue)
        while queue and queue[0][0] < 1:
            promised, number = heapq.heappop(queue)
            offer = _offer(cliques[number], price)
            if offer.share > promised:  # a neighbour has merged since
                heapq.heappush(queue, (offer.share, number))
            else:
                _merge(cliques[number], offer)
        if all(clique.own for clique in cliques):
            return cliques
        cliques = [clique for clique in cliques if clique.own]


class _Offer(NamedTuple):
    """A clique and its parent as one."""

    load: Load
    price: float
    share: float  # of their price apart


def _offer(child: _Clique, price: Price) -> _Offer:
    parent = child.parent
    if parent is None:
        return _Offer(child.load, child.price, math.inf)
    joint = Load(
        parent.load.order + len(child.own),
        parent.load.rows + child.load.rows,
        parent.load.entries + child.load.entries,
        parent.load.inner + child.load.inner - child.load.outer,
        parent.load.outer,
    )
    together = price.of_clique(joint)
    return _Offer(joint, together, together / (parent.price + child.price))


def _merge(child: _Clique, offer: _Offer) -> None:
    parent = child.parent
    assert parent
    parent.load = offer.load
    parent.price = offer.price
    parent.own += child.own
    child.own = []


def _numbered(cliques: list[_Clique], vertex_at: Indices) -> CliqueTree:
    """The tree in the block's own numbering, given the vertex of each turn."""
    places = np.argsort(np.concatenate([clique.own for clique in cliques]))
    numbers: dict[_Clique | None, int] = {clique: number for number, clique in enumerate(cliques)}
    members = []
    for clique in cliques:
        packed = np.frombuffer(clique.separator.to_bytes(len(places) // 8 + 1, "little"), np.uint8)
        separator = np.flatnonzero(np.unpackbits(packed, bitorder="little"))
        members += [np.array(clique.own), separator[np.argsort(places[separator])]]
    return CliqueTree(
        vertex_at[np.concatenate(members)],
        np.array([clique.load.order for clique in cliques]),
        np.array([len(clique.own) for clique in cliques]),
        np.array([numbers.get(clique.parent, -1) for clique in cliques]),
    )
