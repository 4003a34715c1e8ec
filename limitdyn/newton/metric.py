"""The weighting 𝒲(V) = R(w ∘ RᵀVR)Rᵀ on each block, which defines the system M = 𝒜𝒲𝒜*."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.linalg import Vector, matmul, symmetrise
from ..problem.blocks import Layout, Stack


class Metric(eqx.Module):
    """R for each group of blocks, and √w. Without `root`, w is one and 𝒲(V) = WVW for W = RRᵀ."""

    R: tuple[Stack, ...]
    layout: Layout = eqx.field(static=True)
    root: Vector | None = None

    def to_scaled(self, V: Vector) -> Vector:
        """√w ∘ RᵀVR."""
        scaled = self._congruence([R.mT for R in self.R], V)
        return scaled if self.root is None else self.root * scaled

    def from_scaled(self, V: Vector) -> Vector:
        """R(√w ∘ V)Rᵀ."""
        return self._congruence(list(self.R), V if self.root is None else self.root * V)

    def weigh(self, V: Vector) -> Vector:
        """𝒲(V)."""
        return self._congruence(self.W, V) if self.root is None else self.from_scaled(self.to_scaled(V))

    @property
    def free(self) -> int:
        """How many variables truly have an infinite weight. A w gives free ones a finite weight too."""
        return self.layout.free if self.root is None else 0

    @property
    def W(self) -> list[Stack]:
        return [product(R, R.mT) for R in self.R]

    def _congruence(self, factors: list[Stack], V: Vector) -> Vector:
        pairs = zip(factors, self.layout.split(V), strict=True)
        return self.layout.join(symmetrise(product(product(F, stack), F.mT)) for F, stack in pairs)


def product(A: Float[Array, "count n n"], B: Float[Array, "count n n"]) -> Stack:
    """AB. XLA's batched product is slow on tiny matrices, where a sum over the inner index is not."""
    return matmul(A, B) if A.shape[-1] > 4 else (A[..., None] * B[..., None, :, :]).sum(axis=-2)


def triangle(layout: Layout) -> tuple[Int[np.ndarray, " svec"], Int[np.ndarray, " svec"]]:
    """The places in a flat vector of each block's upper triangle, and of their mirror images."""
    upper, lower = [], []
    for group in layout.groups:
        starts, (i, j) = np.arange(group.start, group.stop, group.n**2)[:, None], np.triu_indices(group.n)
        upper.append((starts + i * group.n + j).ravel())
        lower.append((starts + j * group.n + i).ravel())
    return np.concatenate(upper), np.concatenate(lower)
