"""A rational function that equals |x| on [−1, 1] to within rounding."""

import functools

import numpy as np
from jaxtyping import Float

Terms = Float[np.ndarray, " poles"]


@functools.cache
def modulus_terms(error: float) -> tuple[Terms, Terms]:
    """Heights t and weights w for which Σ w·x²/(x² + t²) is within about `error` of |x| on [−1, 1].

    This is Newman's form x·tanh(Σ artanh(x/ξ)), in partial fractions. Its poles lie at ±it, where the
    phase Σ arctan(t/ξ) is an odd multiple of π/2.
    """
    nodes = _nodes(error)
    phases = np.pi * (np.arange(len(nodes) // 2) + 0.5)
    low, high = np.full_like(phases, error**2), np.full_like(phases, len(nodes))
    for _ in range(64):
        heights = np.sqrt(low * high)
        short = np.arctan(heights[:, None] / nodes).sum(axis=1) < phases
        low, high = np.where(short, heights, low), np.where(short, high, heights)
    return heights, 2 / (nodes / (nodes**2 + heights[:, None] ** 2)).sum(axis=1)


def _nodes(error: float) -> Float[np.ndarray, " nodes"]:
    """Points ξ to interpolate at, each put where the error 2x·Π|x − ξ|/(x + ξ) peaks.

    Two of them make a pole, and the poles should fill whole vector registers.
    """
    x = error ** (np.linspace(0, 1, 4000) ** 2)
    bound = 2 * x
    nodes: list[float] = []
    while bound.max() > error or len(nodes) % 16:
        nodes.append(x[bound.argmax()])
        bound = bound * np.abs(x - nodes[-1]) / (x + nodes[-1])
    return np.array(nodes)
