"""Rounding dust: what a cancellation leaves where the author meant a zero."""

import numpy as np
from jaxtyping import Bool

from ..base.backend import namespace
from ..base.linalg import AnyArray, Vector

DUST = 256  # times eps: the most that rounding leaves of a cancellation, against the data beside it
_EPS = float(np.finfo(float).eps)
_WIDE = 1e10  # a span of sizes from which rows or variables have no one scale


def is_dust(sizes: Vector) -> Bool[AnyArray, " size"]:
    """Which whole rows or variables of 𝒜 are what rounding left of zeros. Far smaller ones must be meant.

    Only data of one scale can show dust. Where the other sizes range widely, the least are meant too.
    """
    xp = namespace(sizes)
    largest = xp.max(sizes, initial=0)
    rounding = _EPS * xp.minimum(largest, 16)
    wide = xp.any((sizes > DUST * rounding) & (sizes < largest / _WIDE))
    return (sizes > _EPS / 1024) & (sizes <= 16 * rounding) & ~wide


def against(data: Vector, beside: Vector) -> Vector:
    """|b| or |C|, each entry over the largest entry of 𝒜 `beside` it, or of all 𝒜 if that is none or dust."""
    return np.abs(data) / np.where((beside > 0) & ~is_dust(beside), beside, beside.max(initial=0) or 1)


def is_all_dust(data: Vector, beside: Vector) -> bool:
    """Whether b or C is what rounding leaves of zeros, both in itself and against 𝒜."""
    eps = float(np.finfo(data.dtype).eps)
    largest = against(data, beside).max(initial=0)
    return bool(eps / 1024 < largest <= 16 * eps and np.abs(data).max() <= DUST * eps)
