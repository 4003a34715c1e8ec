"""An eigenbasis of Z̄ in which every index set of the theory is a mask.

Each basis vector has a level, and the levels ascend along the basis:

    ±4  the range of X̄ (+) or of S̄ (−)
    ±3  in 0ᴾ (+) or 0ᴰ (−), where H₀₀ is not zero
    ±2  the same, but so near zero that ADMM is slow to feel it; only `explain` uses this level
    ±1  the rest of 0ᴾ (+) or 0ᴰ (−)

and 0 while the null space is not yet split. The patterns of the paper's cones then read: an entry is
primal if its two levels add up to more than zero, and dual if to less. In that sum 1 counts as 2.
"""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..base.backend import namespace, pytree
from ..base.derivatives import differentiated_as, held, moving_like
from ..base.eigen import eigh
from ..base.linalg import (
    Scalar,
    Vector,
    compose,
    from_basis,
    matmul,
    norm,
    ratio,
    submatrix,
    symmetrise,
    to_basis,
)
from ..problem.blocks import Layout, Stack
from ..psd.derivatives import snap

RANGE, MOVING, SLOW, NULL = 4, 3, 2, 1

Values = Float[Array, "count n"]
Levels = Int[Array, "count n"]


@pytree
class Basis:
    """The frame of one stack of blocks. A free variable always counts as part of X̄'s range."""

    Q: Stack
    values: Values
    levels: Levels
    D: Stack | None = None  # zero; it carries the derivative of Z̄ within each of its two ranges


@pytree
class Frame:
    """An eigenbasis of Z̄ with the level of each vector, as one `Basis` for each stack of blocks."""

    bases: tuple[Basis, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, layout: Layout, Z: Vector, rtol: Any) -> "Frame":
        """The frame of Z. Eigenvalues below `rtol` times the largest in any block count as zero."""
        xp = namespace(Z)
        spectra = [eigh(stack) for stack in layout.split(Z)]
        threshold = rtol * xp.max(xp.stack([xp.max(xp.abs(values)) for values, _ in spectra]))
        bases = []
        for group, (values, Q) in zip(layout.groups, spectra, strict=True):
            values = xp.ones_like(values) if group.free else snap(values, threshold)
            bases.append(Basis(Q, values, RANGE * xp.sign(values).astype(xp.int32)))
        return cls(tuple(bases), layout)

    def stretched(self, positive: Scalar | float, negative: Scalar | float) -> "Frame":
        """The frame with the eigenvalues of each sign multiplied by a factor."""
        bases = []
        for b in self.bases:
            xp = namespace(b.values, positive, negative)
            factors = xp.where(b.values < 0, negative, positive).astype(b.values.dtype)
            bases.append(
                Basis(b.Q, b.values * factors, b.levels, None if b.D is None else b.D * factors[..., None])
            )
        return Frame(tuple(bases), self.layout)

    def stacks(self, V: Vector) -> list[Stack]:
        """V in this frame."""
        pairs = zip(self.bases, self.layout.split(V), strict=True)
        return [symmetrise(to_basis(basis.Q, stack)) for basis, stack in pairs]

    def restore(self, stacks: Any) -> Vector:
        """The inverse of `stacks`."""
        return self.layout.join(
            from_basis(basis.Q, stack) for basis, stack in zip(self.bases, stacks, strict=True)
        )

    def apply(self, function: Callable[[Basis, Stack], Stack], V: Vector) -> Vector:
        """`function` of each stack of V, taken in this frame."""
        return self.restore(map(function, self.bases, self.stacks(V)))

    def weigh(self, weights: Any, V: Vector) -> Vector:
        """The entrywise product with `weights`, one array for each stack, taken in this frame."""
        return self.restore(map(operator.mul, weights, self.stacks(V)))

    def projector(self, *levels: int) -> Vector:
        """The orthogonal projector onto the basis vectors at these levels."""
        xp = namespace(*jax.tree.leaves(self))
        chosen = (xp.isin(basis.levels, xp.array(levels)).astype(basis.Q.dtype) for basis in self.bases)
        return self.layout.join(map(compose, (basis.Q for basis in self.bases), chosen))

    def count(self, *levels: int) -> Int[Array, ""]:
        xp = namespace(*jax.tree.leaves(self))
        return xp.sum(xp.stack([xp.sum(basis.levels == level) for basis in self.bases for level in levels]))

    def smallest(self, values: Any, *levels: int) -> Scalar:
        """The least of `values`, one array for each stack, at these levels. Infinite if there is none."""
        xp = namespace(*jax.tree.leaves((self, values)))
        pairs = list(zip(self.bases, values, strict=True))
        minima = [
            xp.min(part, where=basis.levels == level, initial=xp.inf)
            for basis, part in pairs
            for level in levels
        ]
        return xp.min(xp.stack(minima))

    @property
    def gap(self) -> Scalar:
        """The smallest modulus of a non-zero eigenvalue of Z̄."""
        moduli = [
            abs(b.values) + (np.inf if g.free else 0)
            for b, g in zip(self.bases, self.layout.groups, strict=True)
        ]
        return self.smallest(moduli, RANGE, -RANGE)

    def diagonalise(self, V: Vector, level: Array | int) -> tuple["Frame", tuple[Values, ...]]:
        """The frame turned within one level so that V's block there is diagonal, and that diagonal.

        The diagonal ascends, and has zeros at the other levels. Neither it nor the turn has a derivative.
        """
        bases, diagonals = [], []
        for basis, stack in zip(self.bases, self.stacks(V), strict=True):
            values, U = block_eigh(held(stack), basis.levels, level)
            bases.append(Basis(matmul(basis.Q, U), basis.values, basis.levels, basis.D))
            diagonals.append(values)
        return Frame(tuple(bases), self.layout), tuple(diagonals)

    def relabel(self, label: Callable[[Levels, Values], Levels], diagonals: Any) -> "Frame":
        """The frame with the levels `label(levels, diagonal)` in each stack."""
        pairs = zip(self.bases, diagonals, strict=True)
        return Frame(
            tuple(Basis(b.Q, b.values, label(b.levels, d).astype(np.int32), b.D) for b, d in pairs),
            self.layout,
        )

    def refine(self, H: Vector, rtol: Any, slow: Any = 0.0) -> tuple["Frame", tuple[Values, ...]]:
        """The frame for H ∈ 𝒞, and the eigenvalues of H₀₀ in it. Those below `rtol`·‖H‖ count as zero.

        0ᴾ and 0ᴰ turn separately: an eigensolver would mix them where H₀₀ is singular on both. Under
        differentiation the ranks are held, and the null space of H₀₀ follows H.
        """
        frame, values = self._refined(held(H), held(rtol), held(slow))
        return _following(frame, values, H), values

    def _refined(self, H: Vector, rtol: Any, slow: Any) -> tuple["Frame", tuple[Values, ...]]:
        xp = namespace(H)
        frame, primal = self.diagonalise(H, NULL)
        frame, dual = frame.diagonalise(H, -NULL)
        threshold = rtol * norm(H)
        values = tuple(
            snap(xp.maximum(p, 0) + xp.minimum(d, 0), threshold) for p, d in zip(primal, dual, strict=True)
        )

        def label(levels: Levels, eta: Values) -> Levels:
            return levels * xp.where(eta == 0, 1, xp.where(xp.abs(eta) < slow * norm(H), SLOW, MOVING))

        return frame.relabel(label, values), values


def _turning(frame: Frame, values: tuple[Values, ...], H: Vector) -> Frame:
    """The frame, with the first derivative of its basis in H.

    Only a turn between the null space of H₀₀ and the rest of its side matters.
    """
    bases = []
    for basis, eta, stack in zip(frame.bases, values, frame.stacks(H), strict=True):
        null = jnp.abs(basis.levels) == NULL
        side = jnp.where(basis.values == 0, jnp.sign(basis.levels), 0)
        across = (null[:, :, None] != null[:, None, :]) & (side[:, :, None] * side[:, None, :] > 0)
        turn = jnp.where(across, ratio(stack, eta[:, None, :] - eta[:, :, None]), 0)
        bases.append(
            Basis(moving_like(basis.Q, basis.Q + matmul(basis.Q, turn)), basis.values, basis.levels, basis.D)
        )
    return Frame(tuple(bases), frame.layout)


_following = differentiated_as(_turning, lambda frame, *_: frame)


def block_eigh(stack: Stack, levels: Levels, level: Array | int) -> tuple[Values, Stack]:
    """Eigenvalues and vectors of the diagonal block at `level`, padded with zeros and with the identity."""
    xp = namespace(stack)
    inside = levels == level
    identity = xp.eye(stack.shape[-1], dtype=stack.dtype)
    block = submatrix(stack, inside, inside)
    # Padding that lies beyond the block's spectrum on either side keeps its eigenvalues in their places.
    size = xp.linalg.norm(block, axis=(-2, -1), keepdims=True)
    padding = xp.where(size > 0, 2 * size, 1) * xp.sign(levels - level)[:, None, :].astype(stack.dtype)
    values, U = eigh(block + padding * identity)
    return xp.where(inside, values, 0), xp.where(inside[:, :, None] & inside[:, None, :], U, identity)


@pytree
class Pattern:
    """The entries that a side of a cone may have. As data, the choice lets the cones share a program."""

    tangent: Bool[np.ndarray, ""]

    def __call__(self, levels: Levels) -> Bool[Array, "count n n"]:
        """The mask of the entries that the primal side may have. Negate the levels for the dual one."""
        xp = namespace(levels)
        merged = xp.where(xp.abs(levels) == NULL, SLOW * levels, levels)
        primal = levels > 0
        stalled = merged[:, :, None] + merged[:, None, :] > 0
        return xp.where(self.tangent, primal[:, :, None] & primal[:, None, :], stalled)


STALL = Pattern(np.array(False))  # of 𝒞, or of 𝒦° in a refined frame
TANGENT = Pattern(np.array(True))  # of 𝒯
