"""The constraints as a dense matrix in a frame, where a pattern of entries is a choice of columns.

It gives the dimensions and bases of the subspaces that the projections never form. It runs on the host.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.backend import to_numpy
from ..problem.sdp import SDP
from .frame import Frame, Pattern

PRIMAL, DUAL = 1, -1

Mask = Bool[np.ndarray, " entries"]
Rows = Float[np.ndarray, "count entries"]


@dataclasses.dataclass(frozen=True)
class Coordinates:
    """Orthonormal coordinates of symmetric matrices: the upper triangles of their blocks in `frame`."""

    frame: Frame
    places: Int[np.ndarray, " entries"]  # in a flat vector
    row: Int[np.ndarray, " entries"]  # in the whole matrix
    column: Int[np.ndarray, " entries"]
    constraints: Rows  # an orthonormal basis of the range of 𝒜*
    tolerance: float  # subspaces that meet within this angle are taken to meet

    @classmethod
    def of(cls, sdp: SDP, frame: Frame, tolerance: float) -> "Coordinates":
        frame = to_numpy(frame)
        layout = sdp.layout
        row, column = layout.indices(np.arange(layout.size))
        places = np.flatnonzero(row <= column)
        row, column = row[places], column[places]
        independent = sdp.A.to_scipy()[np.asarray(sdp.gram.weights) != 0].toarray()
        turned = np.reshape([layout.join(frame.stacks(A))[places] for A in independent], (-1, len(places)))
        constraints = np.linalg.qr((turned * _lengths(row, column)).T)[0].T
        return cls(frame, places, row, column, constraints, tolerance)

    def mask(self, pattern: Pattern, side: int) -> Mask:
        """The entries that a side of a cone may have."""
        return self.frame.layout.join(pattern(side * basis.levels) for basis in self.frame.bases)[self.places]

    def dimension(self, side: int, mask: Mask) -> int:
        """The number of rows of `subspace`."""
        block = self.constraints[:, mask if side == PRIMAL else ~mask]
        rank = np.sum(np.linalg.svdvals(block) > self.tolerance)
        return int(block.shape[1 if side == PRIMAL else 0] - rank)

    def subspace(self, side: int, mask: Mask) -> Rows:
        """An orthonormal basis of the null space of 𝒜 (primal) or the range of 𝒜* (dual) within `mask`."""
        if side == DUAL:
            return null_space(self.constraints[:, ~mask].T, self.tolerance) @ self.constraints * mask
        inside = null_space(self.constraints[:, mask], self.tolerance)
        basis = np.zeros((len(inside), len(mask)))
        basis[:, mask] = inside
        return basis

    def whole(self, vectors: Rows) -> Float[np.ndarray, "count order order"]:
        """The whole block-diagonal matrices, in the frame."""
        matrices = np.zeros((len(vectors), *2 * [self.frame.layout.order]))
        entries = vectors / _lengths(self.row, self.column)
        matrices[:, self.row, self.column] = matrices[:, self.column, self.row] = entries
        return matrices

    def flat(self, whole: Float[np.ndarray, "order order"]) -> Float[np.ndarray, " size"]:
        """The blocks of a whole matrix in the frame, as a flat vector in the problem's own basis."""
        layout = self.frame.layout
        return self.frame.restore(layout.split(whole[layout.indices(np.arange(layout.size))]))


def null_space(M: Float[np.ndarray, "m n"], tolerance: float) -> Float[np.ndarray, "nullity n"]:
    """Orthonormal rows that M sends to at most `tolerance`."""
    _, values, V = np.linalg.svd(M, full_matrices=M.shape[0] < M.shape[1])
    return V[np.sum(values > tolerance) :]


def _lengths(row: np.ndarray, column: np.ndarray) -> np.ndarray:
    return np.where(row == column, 1, np.sqrt(2))
