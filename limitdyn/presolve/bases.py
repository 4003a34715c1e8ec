"""Orthogonal bases that split each block into the range of a matrix and its null space, and data in them."""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..problem.blocks import Layout
from ..problem.spectra import Flat, blocks_of, eigenvalues

_ROUNDING_LEVEL = 1e-13  # relative to a unit vector or a row; a smaller entry is taken for rounding
_MOST_ENTRIES = 2e8  # of the turned constraints

Mask = Bool[np.ndarray, " size"]


@dataclasses.dataclass(frozen=True)
class Bases:
    """An orthogonal basis for each block, and which of its vectors span the range.

    `turns` holds each block's Q, or None for the identity.
    """

    layout: Layout
    turns: list[Float[np.ndarray, "n n"] | None]
    ranges: list[Bool[np.ndarray, " n"]]

    @classmethod
    def of(cls, layout: Layout, V: Flat, rank: int) -> "Bases":
        """The bases whose range is that of V's `rank` largest eigenvalues. Free variables are never in it."""
        values = np.r_[-np.inf, eigenvalues(layout, V), np.inf]
        threshold = (values[-rank - 1] + values[-rank - 2]) / 2
        turns, ranges = [], []
        for (kind, n), block in zip(layout.blocks, blocks_of(layout, V), strict=True):
            turn = None
            inside = (block > threshold) if kind == "nonneg" else np.zeros(n, bool)
            if kind == "psd":
                spectrum, vectors = np.linalg.eigh(block)
                inside = spectrum > threshold
                if 0 < inside.sum() < n:
                    turn, inside = _sparse_completion(vectors[:, inside])
            turns.append(turn)
            ranges.append(inside)
        return cls(layout, turns, ranges)

    @functools.cached_property
    def null_block(self) -> Mask:
        """The entries of a turned matrix with neither index in the range, free variables included."""
        mask = np.zeros(self.layout.size, bool)
        for block, inside in zip(blocks_of(self.layout, mask), self.ranges, strict=True):
            block[:] = np.outer(~inside, ~inside) if block.ndim == 2 else ~inside
        return mask

    def turn(self, V: Flat, back: bool = False) -> Flat:
        """QᵀVQ, or with `back` QVQᵀ."""
        V = V.copy()
        for Q, block in zip(self.turns, blocks_of(self.layout, V), strict=True):
            if Q is not None:
                image = Q @ block @ Q.T if back else Q.T @ block @ Q
                block[:] = (image + image.T) / 2
        return V

    def turn_rows(self, A: sp.csr_array) -> sp.csr_array:
        """𝒜 in these bases, with QᵀAᵢQ in each row.

        Entries that only rounding keeps from zero are dropped.
        """
        spread = max((np.count_nonzero(Q, axis=1).max() for Q in self.turns if Q is not None), default=1)
        if (entries := np.minimum(np.diff(A.indptr) * float(spread) ** 2, A.shape[1]).sum()) > _MOST_ENTRIES:
            raise InputError(
                f"on the face the constraints would have {entries:.1e} entries, above {_MOST_ENTRIES:.0e}"
            )
        right = sp.block_diag(
            [self._right_product(index) for index in np.argsort(self.layout.offsets)], "csr"
        )
        mirror = self.layout.mirror(np.arange(self.layout.size))
        turned = sp.csr_array((A @ right)[:, mirror] @ right)
        turned = sp.coo_array(turned + turned[:, mirror]) / 2
        turned.data[
            np.abs(turned.data) < _ROUNDING_LEVEL * np.sqrt(A.multiply(A).sum(axis=1))[turned.row]
        ] = 0
        turned.eliminate_zeros()
        return sp.csr_array(turned)

    def _right_product(self, index: int) -> sp.sparray:
        """The matrix that takes a flat block V to VQ."""
        Q = self.turns[index]
        block = self.layout.blocks[index]
        return (
            sp.eye_array(block.entries)
            if Q is None
            else sp.kron(sp.eye_array(block.size), sp.csr_array(Q), "csr")
        )


def gram_of(B: sp.sparray) -> Float[np.ndarray, "rows rows"]:
    """BBᵀ, by a dense product once B is not sparse enough to gain from a sparse one."""
    if B.nnz > 0.02 * B.shape[0] * B.shape[1]:
        dense = B.toarray()
        return dense @ dense.T
    return (B @ B.T).toarray()


def _sparse_completion(
    U: Float[np.ndarray, "n r"],
) -> tuple[Float[np.ndarray, "n n"], Bool[np.ndarray, " n"]]:
    """An orthogonal Q with r columns that span U, and which those are.

    Groups of indices merge in pairs, and each passes on only r vectors. So a row of Q has about r·log n
    entries, where an eigenbasis has n, and indices that U does not touch stay as they are.
    """
    n, rank = U.shape
    Q = np.eye(len(U))
    groups = [[index] for index in np.flatnonzero(np.linalg.norm(U, axis=1) > _ROUNDING_LEVEL)]
    while len(groups) > 1:
        merged = [sum(groups[start : start + 2], []) for start in range(0, len(groups), 2)]
        for columns in merged:
            if len(columns) > rank:
                Q[:, columns] = Q[:, columns] @ np.linalg.qr(Q[:, columns].T @ U, mode="complete")[0]
        groups = [columns[:rank] for columns in merged]
    return Q, np.isin(np.arange(n), groups[0])
