"""A tree of cliques that covers a block's pattern, merged for as long as a Newton step gets cheaper.

The vertices are eliminated in turn. Each makes a clique with its *separator*, the later
vertices that it then meets. A separator of s vertices costs s(s + 1)/2 *links*, the equations by which a
clique agrees with its parent.
"""

import dataclasses
import functools
import heapq
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..base.graphs import Elimination, Indices, eliminated, members_of, minimum_degree
from ..problem.sdp import SDP

_LEAST_FLOPS_PER_VERTEX = 3e7  # of a step; from here a vain search is under 1% of a path
_MOST_THICKNESS = 2.5  # times √n; with no thicker separator a search is seldom in vain
_PROMISING_SHARE = 0.7  # of the whole's price; a second order rarely brings a dearer tree down far enough


class Load(NamedTuple):
    """What a clique's price depends on."""

    order: int
    rows: float  # the constraints that it holds
    entries: float  # of those, in one triangle
    inner: float  # links to its children
    outer: float  # links to its parent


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
    """A tree of cliques, with children before parents. Each lists its own vertices, then its separator.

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
        """The nearest ancestor that has not been merged away, or None for a root."""
        parent = self.above
        while parent and not parent.own:
            parent = parent.above
        self.above = parent
        return parent


def clique_tree(pattern: Pattern, price: Price, share: float) -> CliqueTree | None:
    """A tree for a block, if one is found whose estimated price is below this `share` of the whole block's.

    Minimum degree suits most patterns. On long meshes a band order has thinner separators.
    """
    n, row, p, q = pattern
    graph = sp.csc_array((np.ones(2 * len(p)), (np.r_[p, q], np.r_[q, p])), (n, n))
    whole = price.of_clique(Load(n, len(np.unique(row[row >= 0])), int(np.sum(row >= 0)), 0, 0))
    elimination = eliminated(pattern.p, pattern.q, minimum_degree(graph))
    if whole < _LEAST_FLOPS_PER_VERTEX * n and elimination.thickness > _MOST_THICKNESS * n**0.5:
        return None
    best = _cover(pattern, elimination, price)
    if best.price < _PROMISING_SHARE * whole:
        turns = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        best = min(best, _cover(pattern, eliminated(p, q, turns), price), key=lambda cover: cover.price)
    return _numbered(best.cliques, np.argsort(best.turns)) if best.price < share * whole else None


class _Cover(NamedTuple):
    """The merged cliques for one order of elimination."""

    turns: Indices
    cliques: list[_Clique]
    price: float


def _cover(pattern: Pattern, elimination: Elimination, price: Price) -> _Cover:
    """The cliques of an elimination, one for each vertex at first, merged while that lowers the price."""
    turns, separators, parents = elimination
    rows, entries = _shares(pattern, turns)
    sizes = [separator.bit_count() for separator in separators]
    links = [size * (size + 1) // 2 for size in sizes]
    inner = np.bincount(np.add(parents, 1), links, pattern.n + 1)[1:].tolist()
    loads = map(Load, (size + 1 for size in sizes), rows, entries, inner, links)
    cliques = [
        _Clique([turn], separators[turn], load, price.of_clique(load)) for turn, load in enumerate(loads)
    ]
    for clique, parent in zip(cliques, parents, strict=True):
        clique.above = cliques[parent] if parent >= 0 else None
    cliques = _merged(cliques, price)
    return _Cover(turns, cliques, sum(clique.price for clique in cliques))


def _shares(pattern: Pattern, turns: Indices) -> tuple[list[float], list[float]]:
    """For each turn, its share of the constraints, going by their entries, and its count of entries."""
    n, row, p, q = pattern
    turn = np.minimum(turns[p], turns[q])[row >= 0]
    piece, sizes = np.unique(row[row >= 0], return_inverse=True, return_counts=True)[1:]
    return np.bincount(turn, 1 / sizes[piece], n).tolist(), np.bincount(turn, minlength=n).tolist()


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
    """The load and price that a clique and its parent would have if they merged."""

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
        separator = members_of(clique.separator)
        members += [np.array(clique.own), separator[np.argsort(places[separator])]]
    return CliqueTree(
        vertex_at[np.concatenate(members)],
        np.array([clique.load.order for clique in cliques]),
        np.array([len(clique.own) for clique in cliques]),
        np.array([numbers.get(clique.parent, -1) for clique in cliques]),
    )
