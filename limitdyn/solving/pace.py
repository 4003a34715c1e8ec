"""When ADMM should hand over: once, at its measured rate, the rest would cost more than a given price."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..base.arrays import epsilon
from ..base.linalg import Count, Flag, Scalar

_REVIEWS = 3  # over which the rate is measured; they span about the second half of the run
_PERIOD = 10  # reviews come at its multiples, where an accelerated run has settled
_TRIAL = 1 / 12  # of the price, which ADMM may spend before its rate counts


class Pace(NamedTuple):
    """The last reviews, oldest first, and the iteration of the next."""

    iterations: Int[Array, " reviews"]
    errors: Float[Array, " reviews"]
    next: Count

    @classmethod
    def start(cls, error: Scalar) -> "Pace":
        """Only what a run gains below `error` counts."""
        return cls(jnp.zeros(_REVIEWS, jnp.int32), jnp.full(_REVIEWS, error), jnp.int32(_PERIOD))

    def review(self, error: Scalar, tol: Scalar, price: Scalar) -> tuple["Pace", Flag]:
        """Also whether to hand over, at this `error`, to something that costs `price` iterations."""
        k, error = self.next, jnp.minimum(error, self.errors[-1])
        gained = jnp.log(self.errors[0] / error)
        wanted = jnp.log(error / jnp.maximum(tol, epsilon(error.dtype)))
        too_slow = ~(wanted * (k - self.iterations[0]) < price * gained)
        following = k + _PERIOD * jnp.maximum(1, k // (4 * _PERIOD))
        pace = Pace(jnp.append(self.iterations[1:], k), jnp.append(self.errors[1:], error), following)
        return pace, too_slow & (k >= _TRIAL * price)
