"""Rounding dust: what a cancellation leaves where the author meant a zero."""

import numpy as np
from jaxtyping import Bool

from ..base.backend import namespace
from ..base.linalg import AnyArray, Vector

DUST = 256  # times eps: the most that rounding leaves of a cancellation, against the data beside it
_EPS = float(np.finfo(float).eps)


def is_dust(sizes: Vector) -> Bool[AnyArray, " size"]:
    """Which whole rows or variables of 𝒜 are what rounding left of zeros. Far smaller ones must be meant."""
    xp = namespace(sizes)
    return (sizes > _EPS / 1024) & (sizes <= 16 * _EPS * xp.minimum(xp.max(sizes, initial=0), 16))
