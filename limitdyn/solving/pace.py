"""When ADMM should hand over: once, at its measured rate, the rest would cost more than a given price."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..admm import loop
from ..admm.solution import outcome_of
from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.compiling import compiled, for_long_run
from ..base.control import select, while_loop
from ..base.linalg import Count, Flag, Scalar
from ..base.status import CODES
from ..problem.sdp import SDP

_REVIEWS = 3  # over which the rate is measured; they span about the second half of the run
_PERIOD = 10  # reviews come at its multiples, where an accelerated run has settled
_TRIAL = 1 / 12  # of the price, which ADMM may spend before its rate counts
_LEAST_ALLOWED = 1 / 4  # of the price. So near its end, ADMM finishes however long it has run.


class Pace(NamedTuple):
    """The last reviews, oldest first, and the iteration of the next."""

    iterations: Int[Array, " reviews"]
    errors: Float[Array, " reviews"]
    next: Count

    @classmethod
    def start(cls, error: Scalar) -> "Pace":
        """The pace of a run that has not begun. Only what it gains below `error` will count."""
        xp = namespace(error)
        return cls(xp.zeros(_REVIEWS, xp.int32), xp.full(_REVIEWS, error), xp.int32(_PERIOD))

    def review(self, error: Scalar, tol: Scalar, price: Scalar) -> tuple["Pace", Flag]:
        """The pace with this `error`, and whether to hand over to something that costs `price` iterations."""
        k = self.next
        error = jnp.minimum(error, self.errors[-1])
        gained = jnp.log(self.errors[0] / error)
        wanted = jnp.log(error / jnp.maximum(tol, epsilon(error.dtype)))
        # A rate that keeps slowing always promises an early end. So the time already spent counts against it.
        allowed = jnp.maximum(price - k, _LEAST_ALLOWED * price)
        too_slow = ~(wanted * (k - self.iterations[0]) < allowed * gained)
        following = k + _PERIOD * jnp.maximum(1, k // (4 * _PERIOD))
        pace = Pace(jnp.append(self.iterations[1:], k), jnp.append(self.errors[1:], error), following)
        return pace, too_slow & (k >= _TRIAL * price)


@functools.partial(
    compiled,
    build_for=lambda inputs, _: for_long_run(inputs[0], inputs[0].layout.size),
    donate="all-except-first",
)
def paced(
    inputs: tuple[SDP, loop.Settings, Count, Scalar], carry: tuple
) -> tuple[loop.LoopState, Pace | None]:
    """ADMM up to an iteration. Given a `Pace`, it gives up once the rest would exceed the price."""
    sdp, settings, until, price = inputs
    if carry[1] is None:
        return loop.advance(sdp, settings, carry[0], until), None

    def stretch(carry: tuple[loop.LoopState, Pace]) -> tuple[loop.LoopState, Pace]:
        admm, pace = carry
        admm = loop.advance(sdp, settings, admm, jnp.minimum(pace.next, until))
        reviewed, too_slow = pace.review(outcome_of(sdp, settings, admm).error, settings.tol, price)
        due = admm.clock == pace.next
        code = jnp.where(
            due & too_slow & loop.is_running(admm.iterate), CODES["no_progress"], admm.iterate.code
        )
        return admm.with_code(code), select(due, reviewed, pace)

    return while_loop(lambda carry: carry[0].goes_on(until), stretch, carry)
