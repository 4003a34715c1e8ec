"""Spectra and projections of flat vectors, in NumPy."""

import numpy as np
from jaxtyping import Float

from .blocks import Layout

Flat = Float[np.ndarray, " size"]
Values = Float[np.ndarray, " order"]


def conic_stacks(layout: Layout, V: Flat) -> list[Float[np.ndarray, "count n n"]]:
    """Views of V's groups of blocks, but for the free variables."""
    return [V[g.start : g.stop].reshape(g.number, g.n, g.n) for g in layout.groups if not g.free]


def free_part(layout: Layout, V: Flat) -> Flat:
    return V[layout.groups[-1].start if layout.groups[-1].free else len(V) :]


def eigenvalues(layout: Layout, V: Flat) -> Values:
    """The eigenvalues of all conic blocks together, ascending."""
    return np.sort(
        np.concatenate([[], *(np.linalg.eigvalsh(stack).ravel() for stack in conic_stacks(layout, V))])
    )


def onto_cone(layout: Layout, V: Flat, dual: bool = False) -> Flat:
    """The nearest point of K, or of K*, which is zero on free variables."""
    nearest = V.copy()
    for stack in conic_stacks(layout, nearest):
        values, Q = np.linalg.eigh(stack)
        negative = (Q * np.minimum(values, 0)[:, None, :]) @ Q.mT
        stack -= (negative + negative.mT) / 2
    free_part(layout, nearest)[:] *= not dual
    return nearest


def blocks_of(layout: Layout, V: Flat) -> list[np.ndarray]:
    """Views of V's blocks, as the problem lists them."""
    pairs = zip(layout.blocks, layout.offsets, strict=True)
    return [V[start : start + block.entries].reshape(block.shape) for block, start in pairs]
