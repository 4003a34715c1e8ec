"""A problem cut down to some principal submatrices of X and some constraints, and the way back."""

import functools

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ..base.backend import namespace
from ..base.linalg import Vector, gather, put
from ..problem.blocks import Block, Layout
from ..problem.operator import Multipliers
from ..problem.sdp import SDP, host_problem
from .step import Point, Rays


class Restriction:
    """The part of `sdp` that is kept. Its maps work in NumPy and in JAX.

    Args:
        labels: for each conic row of the whole matrix, the new block that it joins, or −1 to leave it out.
        free: the places of the entries that are free variables afterwards, one for each symmetric pair.
        constraints: those that are kept.
    """

    def __init__(
        self,
        sdp: SDP,
        labels: Int[np.ndarray, " conic"],
        free: Int[np.ndarray, " free"],
        constraints: Int[np.ndarray, " kept"],
    ):
        self.sdp = sdp
        self.free = free
        self.constraints = constraints
        kept = np.flatnonzero(labels >= 0)
        orders = np.bincount(labels[kept])[labels[kept]]
        self.rows = kept[np.lexsort((labels[kept], orders))]  # as the new whole matrix has them
        self._orders, self._counts = np.unique(orders, return_counts=True)

    @functools.cached_property
    def layout(self) -> Layout:
        blocks: list[Block] = []
        for n, rows in zip(self._orders.tolist(), self._counts.tolist(), strict=True):
            blocks += [Block("nonneg", rows)] if n == 1 else [Block("psd", n)] * (rows // n)
        if len(self.free):
            blocks.append(Block("free", len(self.free)))
        return Layout(tuple(blocks or [Block("nonneg", 1)]))  # a problem needs a variable, if an idle one

    @functools.cached_property
    def places(self) -> Int[np.ndarray, " kept"]:
        """Where the entries of the new flat vector lie in the old one."""
        groups = np.split(self.rows, np.cumsum(self._counts))
        stacks = (rows.reshape(-1, n) for rows, n in zip(groups, self._orders, strict=False))
        parts = [self.sdp.layout.place(rows[:, :, None], rows[:, None, :]).ravel() for rows in stacks]
        return np.concatenate([*parts, self.free])

    def problem(self) -> SDP:
        """The restricted problem, on the host."""
        copies = np.ones(len(self.places))
        copies[len(copies) - len(self.free) :] += self.free != self._mirrors
        A = self.sdp.A.to_scipy()[self.constraints][:, self.places] @ sp.diags_array(copies)
        A.resize(len(self.constraints), self.layout.size)
        c = np.r_[self.sdp.c[self.places] * copies, np.ones(self.layout.size - len(copies))]
        return host_problem(c, A, self.sdp.b[self.constraints], self.layout, self.sdp)

    def cut(self, V: Vector) -> Vector:
        """The kept entries of a flat matrix."""
        return gather(V, self.places) if len(self.places) else 0 * V[:1]

    def pad(self, V: Vector) -> Vector:
        """The inverse of `cut`, with zeros in the other entries."""
        kept = V[: len(self.places)]
        whole = put(namespace(V).zeros(self.sdp.layout.size, V.dtype), self.places, kept)
        return put(whole, self._mirrors, kept[len(kept) - len(self.free) :])

    def pad_multipliers(self, y: Multipliers) -> Multipliers:
        return put(namespace(y).zeros(self.sdp.m, y.dtype), self.constraints, y)

    def cut_point(self, point: Point) -> Point:
        return Point(self.cut(point.X), gather(point.y, self.constraints), self.cut(point.S))

    def pad_point(self, point: Point) -> Point:
        return Point(self.pad(point.X), self.pad_multipliers(point.y), self.pad(point.S))

    def pad_rays(self, rays: Rays) -> Rays:
        return Rays(self.pad_multipliers(rays.y), self.pad(rays.X))

    @functools.cached_property
    def _mirrors(self) -> Int[np.ndarray, " free"]:
        return self.sdp.layout.place(*self.sdp.layout.indices(self.free)[::-1])
