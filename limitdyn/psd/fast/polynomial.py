"""The PSD projection from matrix products alone, for hardware on which `eigh` is slow or coarse."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax

from ...base.arrays import epsilon
from ...base.linalg import Matrices, matmul, ratio, symmetrise

# Below this the stretched cubic would fold the largest eigenvalues so close to zero that rounding flips them.
_LOWEST_FOLD = 0.02


def _stretches(smallest: float, accuracy: float) -> np.ndarray:
    """Factors α for which the steps x ← αx(3 − α²x²)/2 take all of [smallest, 1] to 1 fastest."""
    stretches = []
    while 1 - smallest > accuracy:
        low = max(smallest, _LOWEST_FOLD)
        stretch = math.sqrt(3 / (1 + low + low**2))
        smallest = stretch * smallest * (3 - (stretch * smallest) ** 2) / 2
        stretches.append(stretch)
    return np.array([*stretches, 1.0])


def polynomial_positive_part(Z: Matrices) -> Matrices:
    """Π₊(Z) = (Z + Z sign Z)/2, with sign Z by a scaled Newton–Schulz iteration.

    Eigenvalues below eps·‖Z‖ keep an unsettled sign, which costs no more than their size.
    """
    eps = epsilon(Z.dtype)
    Z = symmetrise(Z)
    size = lax.stop_gradient(jnp.linalg.norm(Z, axis=(-2, -1), keepdims=True))

    def step(sign: Matrices, stretch: jnp.ndarray) -> tuple[Matrices, None]:
        sign = stretch * sign
        return symmetrise(1.5 * sign - 0.5 * matmul(sign, sign, sign)), None

    sign, _ = lax.scan(step, ratio(Z, size), jnp.asarray(_stretches(eps, eps**0.5), Z.dtype))
    return (Z + symmetrise(matmul(Z, sign))) / 2
