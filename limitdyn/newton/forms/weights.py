"""The weighting 𝒲 of some blocks of one order, in the terms that the assembly of M reads."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..metric import Metric
from .panels import Indices

Stack = Float[np.ndarray, "count n n"]
Square = Float[np.ndarray, "n n"]


class Weights(NamedTuple):
    """The factors in Mᵢⱼ = ⟨T(Aᵢ), T(Aⱼ)⟩, for T(A) = root ∘ (leftᵀ·A·right). A `Metric` has R as both."""

    left: Stack
    right: Stack
    root: Stack | None = None
    squares: tuple[Stack, Stack] | None = None  # left·leftᵀ and right·rightᵀ, if the two sides differ

    def of_blocks(self, blocks: Indices | slice) -> "Weights":
        squares = self.squares and (self.squares[0][blocks], self.squares[1][blocks])
        root = None if self.root is None else self.root[blocks]
        return Weights(self.left[blocks], self.right[blocks], root, squares)

    def sides(self) -> list[tuple[Square, Square]]:
        """The pairs (U, V) for which 𝒲(A) is the mean of UAV, on the first block and without `root`."""
        if self.squares is None:
            W = self.left[0] @ self.left[0].T
            return [(W, W)]
        X, Z = (stack[0] for stack in self.squares)
        return [(X, Z), (Z, X)]


def weights_of(metric: Metric) -> list[Weights]:
    """The weights of each group of blocks, in float64."""
    factors = (R.astype(float, copy=False) for R in metric.R)
    return [Weights(R, R, root) for R, root in zip(factors, metric.roots, strict=True)]
