"""How far a step may go before it leaves the cones."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from ..base import lapack
from ..base.backend import namespace
from ..base.control import fori_loop
from ..base.linalg import AnyArray, Count, Scalar, matmul, put, ratio
from ..problem.blocks import Stack

Rows = Float[AnyArray, "count 1 n"]

_LANCZOS_STEPS = 20
_SAMPLE = 16  # matrices


def is_estimated(stack: Stack) -> bool:
    """Whether Lanczos' steps replace LAPACK. On the host they cost more, and LAPACK can skip the vectors."""
    return stack.shape[-1] >= (128 if namespace(stack) is np else 48)


def least_eigenvalue(stack: Stack) -> Scalar:
    """The least eigenvalue of any matrix in a stack. If it `is_estimated`, the caller must check it."""
    if is_estimated(stack):
        return lanczos(lambda rows: matmul(rows, stack), stack).min()
    if stack.shape[-1] > 2:
        return lapack.least_eigenvalues(_candidates(stack)).min()
    a = stack[:, 0, 0]
    b = stack[:, 0, -1]
    c = stack[:, -1, -1]
    return (a if stack.shape[-1] == 1 else (a + c) / 2 - namespace(stack).hypot((a - c) / 2, b)).min()


def cholesky(stack: Stack) -> Stack:
    """The lower Cholesky factors, which have NaN unless every matrix is positive definite."""
    return (
        namespace(stack).where(stack > 0, stack, np.nan) ** 0.5
        if stack.shape[-1] == 1
        else lapack.cholesky(stack)
    )


def _candidates(stack: Stack) -> Stack:
    """The matrices that may hold the least eigenvalue. The host drops those that cannot beat a sample."""
    if namespace(stack) is not np or len(stack) < 4 * _SAMPLE:
        return stack
    n = stack.shape[-1]
    mean = np.einsum("bii->b", stack) / n
    bounds = mean - np.sqrt((n - 1) * abs(np.einsum("bij,bij->b", stack, stack) / n - mean**2))
    likely = np.argpartition(bounds, _SAMPLE)[:_SAMPLE]
    return stack[np.r_[likely, np.flatnonzero(~(bounds >= lapack.least_eigenvalues(stack[likely]).min()))]]


def lanczos(
    times: Callable[[Rows], Rows], like: Stack, steps: int = _LANCZOS_STEPS
) -> Float[Array, " count"]:
    """The least Ritz values of symmetric maps, lowered by the likely distance to their eigenvalues.

    `times` applies each map to its own row. Their matrices have the shape and type of `like`.
    """
    xp = namespace(like)
    count, n, _ = like.shape

    def extend(j: Count, carry: tuple) -> tuple:
        V, H, v, _ = carry
        V = put(V, j, v[:, 0])
        w = times(v)
        basis = V.swapaxes(0, 1)
        products = matmul(w, basis.mT)
        w -= matmul(products, basis)
        # A second pass that removes most of w shows that w was rounding: the subspace is invariant.
        cleaned = w - matmul(matmul(w, basis.mT), basis)
        before, after = (matmul(row, row.mT) ** 0.5 for row in (w, cleaned))
        length = after * (2 * after > before)
        return V, put(H, j, products[:, 0]), ratio(1.0, length) * cleaned, length

    start = np.random.default_rng(0).normal(size=n)
    V, H = (xp.zeros((steps, count, size), like.dtype) for size in (n, steps))
    v = xp.asarray(np.tile(start / np.linalg.norm(start), (count, 1, 1)), like.dtype)
    _, H, _, length = fori_loop(steps, extend, (V, H, v, 0 * v[..., :1]))
    values, vectors = lapack.eigh(H.swapaxes(0, 1))
    residual = abs(length.ravel() * vectors[:, -1, 0])
    return values[:, 0] - xp.minimum(residual, ratio(residual**2, values[:, 1] - values[:, 0]))
