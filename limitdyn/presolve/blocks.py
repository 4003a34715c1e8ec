"""Invariant blocks: the finest block-diagonal pattern that ADMM never leaves.

Begin with the entries of C, of the start, and of the constraints whose b is not zero. Complete each connected
component to a block, add every constraint that touches the result, and repeat. The other constraints hold
with y = 0. This is the block closure of Wang, Magron and Lasserre's TSSOS.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import connected_components

from ..base.backend import to_numpy
from ..base.linalg import Vector
from ..problem.factorise import gram_without
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .equilibration import Equilibration
from .pattern import Pattern, rounds_allowed
from .restriction import Restriction
from .step import Point, Rays, Step

_MOST_SHARE_LEFT = 0.9  # of a projection's work, or of m; a smaller gain does not pay for a second set-up


@dataclasses.dataclass(frozen=True, eq=False)
class InvariantBlocks(Step):
    """The step that restricts a problem to its invariant blocks.

    ADMM has the same iterates and residuals on these blocks as on the whole problem.
    """

    labels: Int[np.ndarray, " order"]  # of each row's block; −1 for a free variable that stays zero
    constraints: Int[np.ndarray, " kept"]

    name = "blocks"

    @classmethod
    def find(
        cls, sdp: SDP, matrices: Sequence[Vector] = (), vectors: Sequence[Multipliers] = ()
    ) -> "InvariantBlocks | None":
        """The step for `sdp`, or None if it would gain little.

        The blocks also hold the flat `matrices`, and the constraints at which `vectors` are not zero are
        kept.
        """
        filled = functools.reduce(np.logical_or, matrices, sdp.c != 0)
        if sdp.layout.largest == 1 or filled.all():
            return None
        closure = _closure(sdp, filled, functools.reduce(np.logical_or, vectors, sdp.b != 0))
        if closure is None:
            return None
        labels, active = closure
        work = np.sum(np.bincount(labels[labels >= 0]) ** 3.0)
        gains = work <= _MOST_SHARE_LEFT * sdp.layout.work or active.sum() < _MOST_SHARE_LEFT * sdp.m
        return cls(sdp, labels, np.flatnonzero(active)) if gains and active.any() else None

    @functools.cached_property
    def restriction(self) -> Restriction:
        layout = self.sdp.layout
        conic = layout.order - layout.free
        free = layout.size - layout.free + np.flatnonzero(self.labels[conic:] >= 0)
        return Restriction(self.sdp, self.labels[:conic], free, self.constraints)

    def apply(self) -> SDP:
        """The problem on the blocks. The same rows count as redundant as before, so y is the same too."""
        reduced = self.restriction.problem()
        if not self.sdp.gram.redundant:
            return reduced
        dropped = self.sdp.gram.weights[self.constraints] == 0
        return dataclasses.replace(reduced, gram=to_numpy(gram_without(reduced.A, dropped, reduced.dtype)))

    def start(self, point: Point) -> Point:
        return self.restriction.cut_point(point)

    def restore(self, point: Point, tol: float) -> Point:
        return self.restriction.pad_point(point)

    def restore_ray(self, rays: Rays) -> Rays:
        return self.restriction.pad_rays(rays)

    def units(self, whole: Equilibration) -> Equilibration:
        """The `whole` problem's units, cut down to the blocks, so that r_local is the same on both."""
        kept = self.restriction
        rows = np.r_[kept.rows, self.sdp.layout.indices(kept.free)[0]]
        return Equilibration(
            whole.rows[self.constraints], whole.diagonal[rows], whole.primal, whole.dual, kept.layout
        )


def _closure(
    sdp: SDP, filled: Bool[np.ndarray, " size"], active: Bool[np.ndarray, " m"]
) -> tuple[Int[np.ndarray, " order"], Bool[np.ndarray, " m"]] | None:
    """The label of each row of X, and the constraints that are needed. None if nothing is left out."""
    layout = sdp.layout
    labels = np.arange(layout.order)
    used = labels < layout.order - layout.free
    rows, columns = layout.indices(np.flatnonzero(filled))
    waiting = Pattern.of(sdp)
    for _ in range(rounds_allowed(waiting)):
        joining = active[waiting.constraint]
        rows = np.r_[rows, waiting.row[joining]]
        columns = np.r_[columns, waiting.column[joining]]
        waiting = waiting.where(~joining)
        used[rows] = True
        labels = _merged(labels, rows, columns)
        if used.all() and np.array_equal(labels, labels[layout.heads]):
            return None
        touching = waiting.constraint[used[waiting.row] & (labels[waiting.row] == labels[waiting.column])]
        if not len(touching):
            return np.where(used, labels, -1), active
        active[touching] = True
        rows = columns = rows[:0]
    return None


def _merged(labels: Int[np.ndarray, " order"], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The labels once each of these entries has joined the components of its row and its column."""
    first, second = labels[rows], labels[columns]
    apart = first != second
    if not apart.any():
        return labels
    links = sp.csr_array((np.ones(apart.sum()), (first[apart], second[apart])), (len(labels),) * 2)
    return connected_components(links, directed=False)[1][labels]
