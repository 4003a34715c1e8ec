"""A problem over any of the cones that files hold, and its translation into an SDP."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ..base.errors import InputError
from ..problem import limits
from ..problem.blocks import Block, Layout
from ..problem.entries import Entries, build
from ..problem.origin import LinearMap, Origin, Shapes
from ..problem.sdp import SDP
from .lifting import HEADS, lift, lifted_layout

Bounds = Float[np.ndarray, " m"]

_STORED_AS = {"soc": "free", "rotated": "free", "hermitian": "psd"}


def storage(cones: Iterable[tuple[str, int]]) -> Layout:
    """The layout in which `Entries` address these cones: as plain vectors and matrices."""
    blocks = [Block(*cone) for cone in cones]
    lifted_layout(blocks)
    return Layout.of((_STORED_AS.get(kind, kind), size) for kind, size in blocks)


@dataclasses.dataclass(frozen=True)
class Model:
    """minimise Re cᴴx subject to Re aᵢᴴx = bᵢ and x in `cones`. Matrices in x are listed by columns.

    So an entry's `row` and `column` are transposed, which matters only in a Hermitian cone.

    Attributes:
        shown: the places in x of the file's own variables, and their shapes. By default all.
        multipliers: the map from y to the file's own. By default the identity.
    """

    entries: Entries
    b: Bounds
    cones: list[Block]
    shown: tuple[Int[np.ndarray, " variables"], Shapes] | None = None
    multipliers: sp.sparray | None = None

    def to_sdp(self, convention: str, dtype: DTypeLike | None) -> SDP:
        stored = storage(self.cones)
        self._check_real()
        if self.shown is self.multipliers is None and stored.blocks == tuple(self.cones):
            return build(
                dataclasses.replace(self.entries, value=self.entries.value.real),
                self.b,
                stored,
                convention,
                dtype,
            )
        layout, (image, links) = lifted_layout(self.cones), lift(self.cones)
        image, rows = sp.csr_array(image), self._rows(stored)
        nonzeros = np.diff(image.indptr)[rows.indices].sum()
        limits.check_limit("the number of non-zeros", int(nonzeros), limits.MAX_ENTRIES)
        lifted = sp.coo_array(sp.vstack([(rows.conj() @ image).real, links]))
        entries = Entries(
            lifted.row.astype(np.int64), *layout.locate(layout.from_listed(lifted.col)), lifted.data
        )
        sdp = build(entries, np.r_[self.b, np.zeros(links.shape[0])], layout, convention, dtype)
        return dataclasses.replace(sdp, origin=self._origin(image, layout, sdp.dtype))

    def with_ranges(self, upper: Bounds) -> "Model":
        """With bᵢ ≤ aᵢᴴx ≤ upperᵢ in place of the equations. Slacks and new rows go last."""
        lower, m = self.b, len(self.b)
        if np.isposinf(lower).any() or np.isneginf(upper).any():
            raise InputError("a lower bound is +∞, or an upper bound is −∞")
        below, above = np.isfinite(lower), np.isfinite(upper)
        sided, idle = np.flatnonzero((below | above) & (lower != upper)), np.flatnonzero(~below & ~above)
        boxed = np.flatnonzero((below & above)[sided])  # their slack gets a slack of its own
        extra, signs = m + np.arange(len(boxed)), np.where(below[sided], -1.0, 1.0)
        slacks = np.r_[np.arange(len(sided)), boxed, len(sided) + np.arange(len(boxed))]
        b = np.r_[
            np.where(below, lower, np.where(above, upper, 0)), upper[sided[boxed]] - lower[sided[boxed]]
        ]
        model = self.extended(b).with_cone(
            Block("nonneg", len(sided) + len(boxed)),
            np.r_[sided, extra, extra],
            slacks,
            np.r_[signs, np.ones(2 * len(boxed))],
        )
        return model.with_cone(Block("free", len(idle)), idle, np.arange(len(idle)), -np.ones(len(idle)))

    def extended(self, b: Bounds, *entries: Entries) -> "Model":
        """With further constraints, whose multipliers the file does not know. `b` is for all."""
        limits.check_limit("the number of constraints", len(b), limits.MAX_CONSTRAINTS)
        hidden = self.multipliers is None and len(b) > len(self.b)
        multipliers = sp.eye_array(len(self.b)) if hidden else self.multipliers
        return dataclasses.replace(
            self, entries=Entries.concatenate([self.entries, *entries]), b=b, multipliers=multipliers
        )

    def with_cone(self, cone: Block, rows: np.ndarray, places: np.ndarray, values: np.ndarray) -> "Model":
        """With a further vector, which the file does not know, at these `places` of these `rows`."""
        if not cone.size:
            return self
        added = Entries(rows + 1, np.full(len(rows), len(self.cones)), places, places, values)
        return Model(
            Entries.concatenate([self.entries, added]),
            self.b,
            [*self.cones, cone],
            self._shown(),
            self.multipliers,
        )

    def _shown(self) -> tuple[Int[np.ndarray, " variables"], Shapes]:
        if self.shown is not None:
            return self.shown
        stored = storage(self.cones)
        return np.arange(stored.size), tuple(block.shape for block in stored.blocks)

    def _check_real(self) -> None:
        if np.iscomplexobj(self.entries.value):
            real = np.array([cone.kind != "hermitian" for cone in self.cones])[self.entries.block]
            if self.entries.value.imag[real].any():
                raise InputError("the data hold complex numbers outside the blocks that are Hermitian")

    def _rows(self, stored: Layout) -> sp.csr_array:
        """c and the aᵢ."""
        entries = self.entries
        places = stored.listed_position(entries.block, entries.row, entries.column)
        return sp.csr_array((entries.value, (entries.matrix, places)), (len(self.b) + 1, stored.size))

    def _origin(self, image: sp.csr_array, layout: Layout, dtype: np.dtype) -> Origin:
        places, shapes = self._shown()
        x = sp.coo_array(image[places])
        x = sp.coo_array((x.data, (x.row, layout.from_listed(x.col))), x.shape)
        y = sp.eye_array(len(self.b)) if self.multipliers is None else self.multipliers
        return Origin(LinearMap.of(x, dtype), LinearMap.of(y, dtype), shapes)


def checked_cone(kind: str, size: int, name: str) -> Block:
    if size < HEADS.get(kind, 1):
        raise InputError(f"{name} has a rotated cone of length {size}; it needs at least 2")
    return Block(kind, size)
