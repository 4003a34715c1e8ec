"""NumPy arrays of python-flint's balls, with the products, solves and factors that a path needs.

A ball is a midpoint with a radius that encloses all rounding. The path uses midpoints only, and proofs use
the radii. For a ball that contains zero, `x > 0` and `x <= 0` are both false.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, ctx
from jaxtyping import Float, Int, Shaped

Balls = Shaped[np.ndarray, "*shape"]
BallMatrix = Shaped[np.ndarray, "rows columns"]
BallStack = Shaped[np.ndarray, "count n n"]

EXACT_BITS = 2304  # enough for any sum of floats to be exact
_LOCK = threading.RLock()  # python-flint's precision is global to the process

_ball = np.frompyfunc(arb, 1, 1)
midpoints = np.frompyfunc(arb.mid, 1, 1)
roots = np.frompyfunc(arb.sqrt, 1, 1)


class Disturbed(Exception):
    """Another thread changed python-flint's precision in the middle of a computation."""


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with this many bits in the block. It raises `Disturbed` if they did not last to its end."""
    with _LOCK:
        before = ctx.prec
        ctx.prec = bits
        try:
            yield
        finally:
            if ctx.prec != bits:
                raise Disturbed
            ctx.prec = before


def balls(values: Any) -> Balls:
    """These floats, exactly."""
    return np.asarray(_ball(np.asarray(values, float).astype(object)), object)


def zeros(*shape: int) -> Balls:
    return np.full(shape, arb(0), object)


def total(values: Balls) -> arb:
    return sum(values.ravel().tolist(), arb(0))


def largest(values: Balls) -> float:
    """The largest modulus, as a float."""
    return float(np.abs(values.astype(float)).max(initial=0))


def sums(groups: Int[np.ndarray, " terms"], terms: Balls, count: int) -> Balls:
    """The sum of the terms in each of `count` groups."""
    result = zeros(count)
    np.add.at(result, groups, terms)
    return result


def to_flint(matrix: BallMatrix) -> arb_mat:
    rows, columns = matrix.shape
    return arb_mat(rows, columns, matrix.ravel().tolist())


def from_flint(matrix: arb_mat) -> BallMatrix:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def product(*factors: BallStack) -> BallStack:
    """The midpoints of the products of these stacks, block by block."""
    if factors[0].shape[-1] == 1:
        return midpoints(np.prod(factors, axis=0))
    blocks = []
    for first, *others in zip(*factors, strict=True):
        matrix = to_flint(first)
        for other in others:
            matrix = (matrix * to_flint(other)).mid()
        blocks.append(from_flint(matrix))
    return np.stack(blocks)


def solved(matrix: arb_mat, right: BallMatrix) -> BallMatrix:
    """An approximate solution. It is NaN if the matrix is singular at the present precision."""
    return from_flint(matrix.solve(to_flint(right), nonstop=True, algorithm="approx").mid())


class Factor(NamedTuple):
    """Blocks as LLᵀ, where each L is triangular up to the order of its rows, with falling pivots."""

    L: BallStack
    inverse: BallStack  # of L

    @classmethod
    def of(cls, stack: BallStack) -> "Factor | None":
        """The factor of a stack, or None unless every block is definite."""
        if stack.shape[-1] == 1:
            L = midpoints(roots(stack))
            return cls(L, midpoints(1 / L)) if np.all(stack > 0) else None
        factors = []
        for block in stack:
            if (L := cholesky(block, approximate=True)) is None:
                return None
            factors.append(L)
        identity = balls(np.eye(stack.shape[-1]))
        return cls(np.stack(factors), np.stack([solved(to_flint(L), identity) for L in factors]))

    def eigenvalues(self) -> Float[np.ndarray, "count n"]:
        """The eigenvalues of LLᵀ.

        For such an L, Jacobi's method gives each to a few digits of its own size.
        """
        L = self.L.astype(float)
        if L.shape[-1] == 1:
            return L[..., 0] ** 2
        found = (scipy.linalg.lapack.dgejsv(block, joba=0, jobu=3, jobv=3, jobr=0, jobp=0) for block in L)
        return np.stack([(values * work[0] / work[1]) ** 2 for values, _, _, work, *_ in found])


def cholesky(block: BallMatrix, approximate: bool = False) -> BallMatrix | None:
    """The factor by diagonal pivoting, or None. Unless it is `approximate`, a factor proves definiteness."""
    tidy = midpoints if approximate else np.asarray
    n = len(block)
    L = zeros(n, n)
    rest = np.arange(n)
    diagonal = block.diagonal().copy()
    for column in range(n):
        pivot = rest[np.argmax(diagonal[rest].astype(float))]
        if not diagonal[pivot] > 0:
            return None
        rest = rest[rest != pivot]
        L[pivot, column] = tidy(roots(diagonal[[pivot]]))[0]
        known = L[rest, :column] @ L[pivot, :column] if column and len(rest) else 0
        L[rest, column] = tidy((block[rest, pivot] - known) / L[pivot, column])
        diagonal[rest] = tidy(diagonal[rest] - L[rest, column] * L[rest, column])
    return L
