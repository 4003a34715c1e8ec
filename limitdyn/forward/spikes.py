"""Spikes of the angle between steps, foreseen so that no long stride hides one, and found as they come."""

from typing import NamedTuple

from jaxtyping import Array, Int

from ..base.backend import namespace
from ..base.eigen import eigh
from ..base.linalg import Count, Scalar, Vector, matmul, norm
from ..problem.blocks import Layout

MOST_SPIKES = 64
_RISE = 10.0
_FALL = 2.0
_FORGETTING = 2  # the power of k at which an old, low angle stops counting as the background


class SpikeDetector(NamedTuple):
    """The spikes so far. One rises tenfold above the angles before it, and is known once it has fallen."""

    background: Scalar
    top: Scalar  # zero unless the angle has risen
    top_iteration: Count
    found: Int[Array, " most"]  # the latest first, and padded with −1

    @classmethod
    def start(cls, zero: Scalar) -> "SpikeDetector":
        xp = namespace(zero)
        return cls(zero + xp.pi, zero, xp.zeros((), int), xp.full(MOST_SPIKES, -1))

    def see(self, angle: Scalar, floor: Scalar, k: Count, length: Count | int) -> "SpikeDetector":
        """The detector after one more `angle`, the mean over the `length` iterations up to k.

        An angle up to `floor` may be an artefact.
        """
        xp = namespace(angle)
        higher = (angle > _RISE * xp.maximum(self.background, floor)) & (angle > self.top)
        over = angle < self.top / _FALL
        aged = self.background * (1 + xp.asarray(length / k, angle.dtype)) ** _FORGETTING
        return SpikeDetector(
            xp.where(over, angle, xp.minimum(aged, xp.maximum(angle, floor))),
            xp.where(over, 0, xp.where(higher, angle, self.top)),
            xp.where(higher, k - length // 2, self.top_iteration),
            xp.where(over, xp.append(self.top_iteration, self.found[:-1]), self.found),
        )

    def time_to_next(self, layout: Layout, Z: Vector, step: Vector) -> Scalar:
        """Iterations until an eigenvalue of Z reaches zero at its present speed, if that makes a spike.

        Π₊ has a kink there, which changes the next step by that speed.
        """
        xp = namespace(Z)
        least = _RISE / 2 * self.background * norm(step)
        times = [xp.full((), xp.inf, Z.dtype)]
        for pool in layout.pools:
            if not pool.free:
                values, Q = eigh(pool.stack(Z))
                change = pool.stack(step)
                speeds = -xp.sign(values) * xp.sum(Q * matmul(change, Q), axis=-2)
                times.append(xp.min(xp.abs(values) / speeds, where=speeds > least, initial=xp.inf))
        return xp.min(xp.stack(times))
