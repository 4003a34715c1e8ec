"""Refinement on the host that keeps its directions, for all the solves with one factor.

At the end of a hard path, rounding spoils the factor in some dozens of directions. Conjugate gradients would
lose each again, and seek them anew for every right-hand side. This is the method of conjugate residuals with
full orthogonalisation, which finds each once.
"""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from ...base.linalg import Scalar, Vector
from ...problem.operator import Multipliers

_LEAST_STEPS = 3  # for each solve, even once the directions are used up
_STALLED = 0.99  # of the last residual. The next residual would then give the same direction again.
_DEPENDENT = 1e-10  # what orthogonalising may leave of an image, for it to be more than rounding


class Directions:
    """Moves whose images are orthonormal. About `most` of them are ever made."""

    def __init__(self, most: int):
        self._most = most
        self._count = 0
        self._moves = self._images = np.zeros((0, 0))  # in rows, of which the first `_count` are in use

    def correction(
        self, approximate: Callable[[Multipliers], tuple[Vector, Multipliers]], r: Multipliers, enough: Scalar
    ) -> Vector | float:
        """The move whose image is nearest to r. New directions are added until it is near `enough`.

        `approximate(r)` is a move whose image is about r, and that image.
        """
        shares, r = self._split(r)
        source = r
        for _ in range(max(self._most - self._count, _LEAST_STEPS)):
            size = norm(r)
            if not size > enough or not self._add(*approximate(source)):
                break
            image = self._images[self._count - 1]
            shares = np.r_[shares, image @ r]
            r = r - shares[-1] * image
            source = r if norm(r) < _STALLED * size else image
        return self._combined(shares)

    def _add(self, move: Vector, image: Multipliers) -> bool:
        """Add the new part of a move. False if it has none."""
        shares, rest = self._split(image)
        size = norm(rest)
        if not size > _DEPENDENT * norm(image):
            return False
        self._moves = _with_row(self._moves, self._count, (move - self._combined(shares)) / size)
        self._images = _with_row(self._images, self._count, rest / size)
        self._count += 1
        return True

    def _split(self, r: Multipliers) -> tuple[Vector, Multipliers]:
        """The coordinates of r in the images, and the rest. A second pass removes the rounding."""
        if not self._count:
            return r[:0], r
        images = self._images[: self._count]
        first = images @ r
        r = r - first @ images
        second = images @ r
        return first + second, r - second @ images

    def _combined(self, shares: Vector) -> Vector | float:
        return shares @ self._moves[: self._count] if self._count else 0.0


def _with_row(table: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    """The table with this row, in a new one of twice the height if it was full."""
    if index == len(table):
        earlier = table
        table = np.empty((2 * index + 1, len(row)), row.dtype)
        table[:index] = earlier.reshape(index, len(row))
    table[index] = row
    return table
