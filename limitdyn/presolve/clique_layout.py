"""Where entries lie once some blocks have been replaced by their cliques."""

import functools
from typing import NamedTuple

import numpy as np

from ..problem.blocks import Block, Layout
from .cliques import CliqueTree, Indices


class Links(NamedTuple):
    """The flat places of each separator's entries p ≤ q, clique after clique."""

    below: Indices  # in the clique
    above: Indices  # in its parent
    bounds: Indices  # of each clique's links


class CliqueLayout:
    """The map between a layout and the one in which some blocks are replaced by their cliques.

    The `new` layout has the cliques of all `trees`, and then the `old` blocks that have no tree.
    """

    def __init__(self, old: Layout, trees: dict[int, CliqueTree]):
        self.old = old
        self.trees = trees
        counts = [len(tree.sizes) for tree in trees.values()]
        self._firsts = dict(zip(trees, np.cumsum(counts) - counts, strict=True))
        self._members = np.concatenate([tree.members for tree in trees.values()])
        self._sizes = np.concatenate([tree.sizes for tree in trees.values()])
        self._starts = np.cumsum(self._sizes) - self._sizes  # of each clique among the members
        staying = np.setdiff1d(np.arange(len(old.blocks)), list(trees))
        self._sources = np.r_[np.repeat(list(trees), counts), staying]  # the old block of each new one
        cliques = (Block("psd", size) for size in self._sizes.tolist())
        self.new = Layout((*cliques, *(old.blocks[block] for block in staying)))

    def spans(self, block: int) -> list[slice]:
        """The slices of a new flat vector that hold an old block's cliques."""
        sizes = self.trees[block].sizes
        starts = self.new.offsets[self._firsts[block] :][: len(sizes)]
        return list(map(slice, starts, starts + sizes**2))

    @functools.cached_property
    def origins(self) -> Indices:
        """For each new flat place, the old one of which it is a copy."""
        block, p, q = self.new.locate(np.arange(self.new.size))
        at = block < len(self._sizes)
        p[at] = self._members[self._starts[block[at]] + p[at]]
        q[at] = self._members[self._starts[block[at]] + q[at]]
        return self.old.position(self._sources[block], p, q)

    def moved(self, row: Indices, place: Indices) -> Indices:
        """The new flat place for each entry of the data, given its row and its old place."""
        block, p, q = self.old.locate(place)
        new = np.unique(self._sources, return_index=True)[1][block]
        by_block = np.argsort(block, kind="stable")
        for index, tree in self.trees.items():
            at = by_block[slice(*np.searchsorted(block, [index, index + 1], sorter=by_block))]
            clique = _holders(tree, row[at], p[at], q[at])
            new[at] += clique
            p[at] = tree.place(clique, p[at])
            q[at] = tree.place(clique, q[at])
        return self.new.position(new, p, q)

    @functools.cached_property
    def links(self) -> Links:
        """The pairs of places that must agree between each clique and its parent."""
        below: list[Indices] = []
        above: list[Indices] = []
        for block, tree in self.trees.items():
            first = self._firsts[block]
            for clique in np.flatnonzero(tree.parents >= 0):
                width = tree.widths[clique]
                parent = tree.parents[clique]
                there = np.flatnonzero(np.isin(tree.cliques[parent], tree.cliques[clique][width:]))
                p, q = np.triu_indices(len(there))
                below.append(self.new.position(first + clique, width + p, width + q))
                above.append(self.new.position(first + parent, there[p], there[q]))
        none = np.zeros(0, int)
        bounds = np.cumsum([0, *map(len, below)])
        return Links(np.concatenate([none, *below]), np.concatenate([none, *above]), bounds)


def _holders(tree: CliqueTree, row: Indices, p: Indices, q: Indices) -> Indices:
    """The clique that takes each entry. A constraint stays in one clique where it can, to keep M sparse."""
    highest = np.minimum(tree.owners[p], tree.owners[q])
    rows, piece = np.unique(row, return_inverse=True)
    first = np.full(len(rows), len(tree.sizes))
    np.minimum.at(first, piece, highest)
    inside = (tree.place(first[piece], p) >= 0) & (tree.place(first[piece], q) >= 0)
    return np.where(inside, first[piece], highest)
