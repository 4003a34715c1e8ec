"""The order in which to eliminate a sparse system, and the supernodes of its factor. No numbers are needed.

M is a sum of cliques. Rows that lie in the same cliques stay together as one *class*, so the analysis runs
on a much smaller graph. Classes are ordered by minimum degree, and each extra unknown follows the last of
its rows.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...base.graphs import minimum_degree
from .panels import Indices, Supernode, ranges, supernode_cost

_MOST_EDGES = 5e7  # between classes; beyond that the factor is as good as dense
_CALLS = supernode_cost(0, 0)


class Structure(NamedTuple):
    nodes: Indices  # the place of each row, and then of each extra unknown
    supernodes: list[Supernode]

    @property
    def cost(self) -> float:
        """The calls of one supernode are counted with those of a step."""
        return max(supernode_cost(*self._shapes).sum() - _CALLS, 0)

    @property
    def stored(self) -> float:
        widths, heights = self._shapes
        return widths @ (widths / 2 + heights)

    @property
    def _shapes(self) -> np.ndarray:
        return (
            np.array([(width, len(border)) for width, border, _ in self.supernodes], float).reshape(-1, 2).T
        )


@dataclasses.dataclass
class _Front:
    members: list[int]
    width: int
    border: Indices
    height: int  # of the border, in rows
    needed: float  # the cost of its members, without their zeros or their calls


def dense_structure(m: int, extra: int) -> Structure:
    nodes = np.arange(m + extra)
    supernodes = Supernode(m, nodes[m:], False), Supernode(extra, nodes[:0], True)
    return Structure(nodes, [supernode for supernode in supernodes if supernode.width])


def sparse_structure(cliques: sp.csr_array, columns: sp.csr_array, last: Indices) -> Structure:
    """The order and the supernodes of a sparse factor.

    Row j of `cliques` marks a clique's rows of M, and row j of `columns` those of an extra unknown.

    The extra unknowns in `last` come after all rows. The others must lie within a clique.
    """
    m, extra = cliques.shape[1], columns.shape[0]
    cliques = _without_idle(cliques)
    labels = _classes(cliques)
    to_classes = sp.csr_array((np.ones(m), (np.arange(m), labels)))
    cliques, columns = cliques @ to_classes, columns @ to_classes
    if np.sum(np.diff(cliques.indptr).astype(float) ** 2) > _MOST_EDGES:
        return dense_structure(m, extra)
    ranks = minimum_degree(sp.csc_array(cliques.T @ cliques))
    entries = columns.tocoo()
    after = np.zeros(extra)
    np.maximum.at(after, entries.row, ranks[entries.col])
    after[last] = len(ranks)
    turns = np.argsort(np.argsort(np.r_[ranks, after + 0.5], kind="stable"))
    # An unknown that comes last joins each of its rows apart, so that it makes no clique of them.
    late = np.isin(entries.row, last)
    element = np.where(late, extra + np.arange(len(late)), entries.row)
    joints = np.r_[element, element], np.r_[entries.col, len(ranks) + entries.row]
    cliques.resize(cliques.shape[0], len(turns))
    elements = sp.vstack(
        [cliques, sp.csr_array((np.ones(2 * len(late)), joints), (extra + len(late), len(turns)))], "csr"
    )
    elements = sp.csr_array((elements.data, turns[elements.indices], elements.indptr), elements.shape)
    vertex = turns[np.r_[labels, len(ranks) + np.arange(extra)]]  # of each node
    weights = np.bincount(vertex)
    return _numbered(
        _fronts(elements, weights), vertex, weights, negative=np.isin(np.arange(len(turns)), vertex[m:])
    )


def _without_idle(cliques: sp.csr_array) -> sp.csr_array:
    """The cliques without those of one row that lie in larger ones. A slack's would only split a class."""
    single = np.diff(cliques.indptr) == 1
    covered = np.zeros(cliques.shape[1], bool)
    covered[cliques[~single].indices] = True
    single[single] = covered[cliques[single].indices]
    return cliques[~single]


def _classes(cliques: sp.csr_array) -> Indices:
    """A label for each row. Rows share one if random numbers on their cliques have the same sum."""
    marks = np.random.default_rng(0).integers(2**63, size=cliques.shape[0], dtype=np.uint64)
    sums = np.zeros(cliques.shape[1], np.uint64)
    np.add.at(sums, cliques.indices, np.repeat(marks, np.diff(cliques.indptr)))
    _, firsts, labels = np.unique(sums, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels]


def _fronts(elements: sp.csr_array, weights: Indices) -> list[_Front]:
    """Eliminate the vertices in turn. A front takes in its children while that saves enough calls."""
    elements.sort_indices()
    filled = np.flatnonzero(np.diff(elements.indptr))
    firsts = elements.indices[elements.indptr[filled]]
    own = sp.csr_array((np.ones(len(filled)), (firsts, filled)), (len(weights), elements.shape[0])) @ elements
    own.sort_indices()
    children: list[list[_Front]] = [[] for _ in weights]
    fronts: dict[int, _Front] = {}
    for vertex, width in enumerate(weights.tolist()):
        parts = [
            own.indices[own.indptr[vertex] : own.indptr[vertex + 1]],
            *(child.border for child in children[vertex]),
        ]
        reached = np.sort(np.concatenate(parts), kind="stable")
        border = reached[1:][reached[1:] != reached[:-1]]  # the first is the vertex itself
        height = int(weights[border].sum())
        front = fronts[vertex] = _Front(
            [vertex], width, border, height, supernode_cost(width, height) - _CALLS
        )
        left = []
        for child in sorted(children[vertex], key=lambda child: -child.height):
            if _is_worth_joining(child, front, height):
                _join(fronts, child, front)
            else:
                left.append(child)
        _join_siblings(fronts, left, weights)
        children[vertex].clear()
        if len(border):
            children[border[0]].append(front)
    return list(fronts.values())


def _is_worth_joining(first: _Front, second: _Front, height: int) -> bool:
    """Whether the zeros of a joint front with a border of this `height` cost less than half of its calls."""
    return supernode_cost(first.width + second.width, height) <= first.needed + second.needed + 1.5 * _CALLS


def _join(fronts: dict[int, _Front], earlier: _Front, later: _Front) -> None:
    """Move the members of one front into a later one, whose border must suit both."""
    del fronts[earlier.members[-1]]
    earlier.members += later.members
    later.members = earlier.members
    later.width += earlier.width
    later.needed += earlier.needed


def _join_siblings(fronts: dict[int, _Front], siblings: list[_Front], weights: Indices) -> None:
    """Join neighbouring children of one vertex. A star would otherwise have a front for each leaf."""
    for earlier, later in itertools.pairwise(sorted(siblings, key=lambda front: front.members[-1])):
        same = np.array_equal(earlier.border, later.border)
        border = later.border if same else np.union1d(earlier.border, later.border)
        height = later.height if same else int(weights[border].sum())
        if _is_worth_joining(earlier, later, height):
            _join(fronts, earlier, later)
            later.border = border
            later.height = height


def _numbered(fronts: list[_Front], vertex: Indices, weights: Indices, negative: np.ndarray) -> Structure:
    """The structure of these fronts. In each, the rows come first and the extra unknowns make a supernode."""
    owner = np.empty(len(weights), int)
    for number, front in enumerate(fronts):
        owner[front.members] = number
    order = np.lexsort((negative, owner))
    stops = np.empty_like(order)
    stops[order] = np.cumsum(weights[order])
    supernodes = []
    for front in fronts:
        border = front.border[np.argsort(stops[front.border])]
        rows = ranges(stops[border] - weights[border], stops[border])
        extra = int(negative[front.members].sum())
        stop = stops[front.members].max()
        supernodes += [
            Supernode(front.width - extra, np.r_[stop - extra : stop, rows], False),
            Supernode(extra, rows, True),
        ]
    nodes = np.argsort(np.argsort(stops[vertex], kind="stable"))
    return Structure(nodes, [supernode for supernode in supernodes if supernode.width])
