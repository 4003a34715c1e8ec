"""Sums of products that keep their digits where the terms cancel, in NumPy or JAX."""

import numpy as np
from jaxtyping import Float, Int

from .backend import namespace
from .derivatives import held
from .linalg import AnyArray, gather, scatter_add

Terms = Float[AnyArray, " terms"]


def accurate_sums(
    left: Terms, right: Terms, groups: Int[AnyArray, " terms"], count: int
) -> Float[AnyArray, " count"]:
    """The sum of `left * right` within each of `count` groups, with half as many digits again as the type.

    Leading halves multiply exactly, and their products add exactly once they lie on a common grid. Rounding
    has the derivative zero, so the derivative is that of the plain sum.
    """
    xp = namespace(left, right)
    digits = np.finfo(right.dtype).nmant
    zeros = xp.zeros(count, right.dtype)
    left_head = _rounded(left, left, digits // 2)
    right_head = _rounded(right, right, digits // 2)
    heads = left_head * right_head
    on_grid = _rounded(heads, gather(scatter_add(zeros, groups, abs(heads)), groups), digits - 1)
    rest = (heads - on_grid) + left_head * (right - right_head) + (left - left_head) * right
    return scatter_add(zeros, groups, on_grid) + scatter_add(zeros, groups, rest)


def _rounded(values: Terms, sizes: Terms, digits: int) -> Terms:
    """`values`, rounded to multiples of the last of the first `digits` binary digits of `sizes`."""
    xp = namespace(values, sizes)
    values, sizes = held((values, sizes))
    exponents = xp.maximum(xp.frexp(sizes)[1] - digits, np.finfo(values.dtype).minexp)
    grid = xp.ldexp(xp.ones_like(values), exponents)
    return xp.round(values / grid) * grid
