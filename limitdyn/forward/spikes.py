"""Spikes of the angle between steps, foreseen so that no long stride hides one, and found as they come."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..base.eigen import eigh
from ..base.linalg import Count, Scalar, Vector, matmul, norm
from ..problem.blocks import Layout

MOST_SPIKES = 64
_RISE, _FALL = 10.0, 2.0
_FORGETTING = 2  # the power of k at which an old, low angle stops counting as the background


class Watch(NamedTuple):
    """A spike rises tenfold above the angles before it, and is known once it has fallen again."""

    background: Scalar
    top: Scalar  # zero unless the angle has risen
    top_iteration: Count
    found: Int[Array, " most"]  # the latest first, and padded with −1

    @classmethod
    def start(cls, dtype: np.dtype) -> "Watch":
        return cls(
            jnp.full((), jnp.pi, dtype), jnp.zeros((), dtype), jnp.zeros((), int), jnp.full(MOST_SPIKES, -1)
        )

    def see(self, angle: Scalar, floor: Scalar, k: Count, length: Count | int) -> "Watch":
        """`angle` is the mean over the `length` iterations up to k. Up to `floor` it may be an artefact."""
        higher = (angle > _RISE * jnp.maximum(self.background, floor)) & (angle > self.top)
        over = angle < self.top / _FALL
        aged = self.background * (1 + jnp.asarray(length / k, angle.dtype)) ** _FORGETTING
        return Watch(
            jnp.where(over, angle, jnp.minimum(aged, jnp.maximum(angle, floor))),
            jnp.where(over, 0, jnp.where(higher, angle, self.top)),
            jnp.where(higher, k - length // 2, self.top_iteration),
            jnp.where(over, jnp.append(self.top_iteration, self.found[:-1]), self.found),
        )

    def time_to_next(self, layout: Layout, Z: Vector, step: Vector) -> Scalar:
        """Iterations until an eigenvalue of Z reaches zero at its present speed, if that makes a spike.

        Π₊ has a kink there, which changes the next step by that speed.
        """
        least, times = _RISE / 2 * self.background * norm(step), [jnp.full((), jnp.inf, Z.dtype)]
        for group, stack, change in zip(layout.groups, layout.split(Z), layout.split(step), strict=True):
            if not group.free:
                values, Q = eigh(stack)
                speeds = -jnp.sign(values) * jnp.sum(Q * matmul(change, Q), axis=-2)
                times.append(jnp.min(jnp.abs(values) / speeds, where=speeds > least, initial=jnp.inf))
        return jnp.min(jnp.stack(times))
