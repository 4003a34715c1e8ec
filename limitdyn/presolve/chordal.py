"""Chordal conversion: a sparse block becomes one small block for each clique of its pattern.

The data see X only on the pattern of C and 𝒜. On a chordal pattern, those entries belong to a PSD matrix if
and only if each clique's part is PSD. New constraints, the *links*, make neighbouring cliques agree.
"""

import dataclasses
import functools
import operator
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..base.linalg import Vector
from ..problem.blocks import Diagonal, Layout
from ..problem.sdp import SDP, host_problem
from .clique_layout import CliqueLayout
from .cliques import CliqueTree, Indices, Load, Pattern, Price, clique_tree
from .completion import Square, completed, split
from .equilibration import equilibrate
from .step import Point, Rays, Step

_LEAST_ORDER = 128  # a smaller block is solved so soon that the search would show in the time
_MOST_DENSITY = 0.25  # share of a block's entries beyond which no cliques are small enough to pay
_MOST_PRICE_SHARE = 0.5  # of the whole's price; the converted problem takes more steps, and more set-up
# A step may cost this many times the bare work on the whole blocks, which is 100 iterations of ADMM on them.
_MOST_PRICE_OVER_BARE = 20
_LINK_RANGE = 2.0**30  # of a link's weight about the usual one, so that no link is taken for rounding dust


@dataclasses.dataclass(frozen=True, eq=False)
class Chordal(Step):
    """The step that replaces sparse blocks by their cliques.

    The changed problem has the cliques, then the blocks that stay. Its links follow the other constraints.
    """

    blocks: Indices  # of `sdp`, for each clique, ascending
    members: Indices  # this and the next three: the fields of each block's `CliqueTree`, end to end
    sizes: Indices
    widths: Indices
    parents: Indices
    units: Diagonal  # of the changed problem's variables: powers of two, alike for the copies of one

    name = "chordal"
    may_hinder = True  # at low rank the links are nearly dependent, which can cost the last digits
    hinders_admm = True  # whose iterations carry agreement only from one clique to the next

    @classmethod
    def find(cls, sdp: SDP, price: Price) -> "Chordal | None":
        """The conversion of the blocks that gain by it, if Newton's step then is clearly cheaper.

        There is none in float32, which lacks the digits that the links cost.
        """
        if sdp.layout.largest < _LEAST_ORDER or sdp.dtype != np.float64:
            return None
        found = (
            (block, clique_tree(pattern, price, _MOST_PRICE_SHARE))
            for block, pattern in _sparse_patterns(sdp)
        )
        trees = {block: tree for block, tree in found if tree}
        if not trees:
            return None
        step = cls.of(sdp, trees)
        bare = sum(g.number * price.of_clique(Load(g.n, 0, 0, 0, 0)) for g in sdp.layout.groups if g.n > 1)
        most = min(_MOST_PRICE_SHARE * price.of_problem(sdp), _MOST_PRICE_OVER_BARE * bare)
        return step._in_own_units() if price.of_problem(step.reduced) < most else None

    @classmethod
    def of(cls, sdp: SDP, trees: dict[int, CliqueTree]) -> "Chordal":
        """The conversion by a tree for each of some blocks, in ascending order, with units of one."""
        blocks = np.repeat(list(trees), [len(tree.sizes) for tree in trees.values()])
        members, sizes, widths, parents = map(
            np.concatenate, zip(*map(dataclasses.astuple, trees.values()), strict=True)
        )
        return cls(sdp, blocks, members, sizes, widths, parents, np.ones(sdp.n + np.sum(sizes - widths)))

    def apply(self) -> SDP:
        sdp = self.sdp
        layout = self._places.new
        data = sp.vstack([sp.csr_array(sdp.c[None]), sdp.A.to_scipy()], "coo")
        data.eliminate_zeros()
        places = self._places.moved(data.row, data.col)
        moved = sp.csr_array((data.data, (data.row, places)), (sdp.m + 1, layout.size))
        A = sp.vstack([moved[1:], self._link_rows(moved[1:])], "csr")
        b = np.r_[sdp.b, np.zeros(A.shape[0] - sdp.m)]
        return host_problem(moved[:1].toarray()[0], A, b, layout, sdp)

    def start(self, point: Point) -> Point:
        S = point.S[self._places.origins]
        for block, tree in self._places.trees.items():
            whole = _block_of(self.sdp.layout, point.S, block) * self._block_units(block)
            for span, part in zip(self._places.spans(block), split(tree, whole), strict=True):
                S[span] = part.ravel() / self._entry_units[span]
        y = np.r_[point.y, np.zeros(self.reduced.m - self.sdp.m)]
        y[self.sdp.m :] = self._link_multipliers(self.reduced.c - self.reduced.A.adjoint(y) - S)
        return Point(point.X[self._places.origins], y, S)

    def restore(self, point: Point, tol: float) -> Point:
        S = np.bincount(self._places.origins, point.S, self.sdp.layout.size)
        return Point(self._completed(point.X), point.y[: self.sdp.m], S)

    def restore_ray(self, rays: Rays) -> Rays:
        X = self._completed(rays.X) if rays.X.any() else np.zeros(self.sdp.layout.size)
        return Rays(rays.y[: self.sdp.m], X)

    def _completed(self, flat: Vector) -> Vector:
        """The original problem's X, by PSD completion of the cliques in the changed problem's `flat` X."""
        X = np.zeros(self.sdp.layout.size)
        X[self._places.origins] = flat
        scaled = flat / self._entry_units
        for block, tree in self._places.trees.items():
            spans = zip(self._places.spans(block), tree.sizes, strict=True)
            whole = completed(tree, [scaled[span].reshape(n, n) for span, n in spans])
            np.multiply(whole, self._block_units(block), out=_block_of(self.sdp.layout, X, block))
        return X

    def _in_own_units(self) -> "Chordal":
        """This step with each variable in the mean of the units that equilibration gives its copies."""
        logs = np.log2(np.asarray(equilibrate(self.reduced).diagonal))
        if not logs.any():
            return self
        variable = np.unique(self._places.new.diagonal(self._places.origins), return_inverse=True)[1]
        means = np.bincount(variable, logs) / np.bincount(variable)
        return dataclasses.replace(self, units=np.exp2(np.round(means))[variable])

    def _link_rows(self, A: sp.csr_array) -> sp.csr_array:
        """The links as rows of constraints.

        Each is as long as a usual row of 𝒜 in the problem's own units, so that r_max weighs their errors
        alike.
        """
        layout = self._places.new
        below, above, _ = self._places.links
        squares = A.power(2) @ self._entry_units**2
        usual = np.exp2(np.round(np.median(np.log2(squares[squares > 0])) / 2)) if squares.any() else 1.0
        halves = usual / np.clip(self._entry_units[below], 1 / _LINK_RANGE, _LINK_RANGE) / 2
        places = np.r_[below, layout.mirror(below), above, layout.mirror(above)]
        rows = np.tile(np.arange(len(below)), 4)
        return sp.csr_array(
            (np.r_[halves, halves, -halves, -halves], (rows, places)), (len(below), layout.size)
        )

    def _link_multipliers(self, residual: Vector) -> Vector:
        """The links' multipliers that carry a dual `residual` from each separator up to the parent.

        `residual` is overwritten.
        """
        below, above, bounds = self._places.links
        for span in map(slice, bounds[:-1], bounds[1:]):
            residual[above[span]] += residual[below[span]]
        links = self.reduced.A.to_scipy()[self.sdp.m :]
        return residual[below] / np.maximum.reduceat(links.data, links.indptr[:-1])

    def _block_units(self, block: int) -> Square:
        """The unit of each entry of a converted block."""
        tree = self._places.trees[block]
        units = np.empty(len(tree.vertices))
        for clique, span in zip(tree.cliques, self._places.spans(block), strict=True):
            units[clique] = np.sqrt(self._entry_units[span][:: len(clique) + 1])
        return np.outer(units, units)

    @functools.cached_property
    def _entry_units(self) -> Vector:
        return self._places.new.outer(operator.mul, self.units)

    @functools.cached_property
    def _places(self) -> CliqueLayout:
        blocks, firsts = np.unique(self.blocks, return_index=True)
        members = np.split(self.members, np.cumsum(self.sizes)[firsts[1:] - 1])
        fields = [np.split(field, firsts[1:]) for field in (self.sizes, self.widths, self.parents)]
        trees = zip(blocks.tolist(), map(CliqueTree, members, *fields), strict=True)
        return CliqueLayout(self.sdp.layout, dict(trees))


def _block_of(layout: Layout, flat: Vector, block: int) -> Square:
    """A PSD block of a flat vector, as a view."""
    n = layout.blocks[block].size
    return flat[layout.offsets[block] :][: n * n].reshape(n, n)


def _sparse_patterns(sdp: SDP) -> Iterator[tuple[int, Pattern]]:
    """The large blocks in which the data leave most entries zero, each with its pattern."""
    blocks = _sparse_blocks(sdp)
    if not blocks:
        return
    entries = sdp.A.to_scipy().tocoo()
    kept = np.flatnonzero(entries.data)
    kept = kept[np.argsort(entries.col[kept], kind="stable")]
    places = entries.col[kept]
    for block in blocks:
        n = sdp.blocks[block].size
        start = sdp.layout.offsets[block]
        at = slice(*np.searchsorted(places, [start, start + n * n]))
        costs = np.flatnonzero(_block_of(sdp.layout, sdp.c, block) != 0)
        row = np.r_[np.full(len(costs), -1), entries.row[kept[at]]]
        p, q = np.divmod(np.r_[costs, places[at] - start], n)
        yield block, Pattern(n, row[p <= q], p[p <= q], q[p <= q])


def _sparse_blocks(sdp: SDP) -> list[int]:
    """The indices of the PSD blocks that are large and sparse enough to search for cliques."""
    A = sdp.A.to_scipy()
    used = sdp.c != 0
    used[A.indices[A.data != 0]] = True
    large = [block for block, (kind, n) in enumerate(sdp.blocks) if kind == "psd" and n >= _LEAST_ORDER]
    counts = {block: np.count_nonzero(_block_of(sdp.layout, used, block)) for block in large}
    return [block for block in large if counts[block] <= _MOST_DENSITY * sdp.blocks[block].entries]
