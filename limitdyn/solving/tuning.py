"""Tuning σ, or a schedule for it, by gradient descent through ADMM."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..admm.sigma import Geometric
from ..base.arrays import check_count, check_positive, epsilon
from ..base.errors import InputError
from ..base.linalg import Scalar
from ..problem.sdp import SDP, stack_problems
from .solve import solve


class Tuning(NamedTuple):
    """The best `rule` seen, to pass as `sigma`, and the loss at each step. See also `rule.knots`."""

    rule: Geometric
    losses: Float[Array, " steps"]


def tune_sigma(
    problems: Sequence[SDP],
    iterations: int,
    *,
    knots: int = 1,
    sigma: float = 1.0,
    steps: int = 50,
    optimiser: Any = None,
    scale: bool = True,
) -> Tuning:
    """Minimise the mean of log₁₀ ‖(r_p, r_d, r_g)‖ after `iterations` of ADMM, over problems of one shape.

    With one knot σ is constant; with more, log σ is piecewise linear. The search starts from `sigma` and
    takes `steps` steps of an optax `optimiser`, by default Adam with a cosine decay.
    """
    import optax

    check_positive(sigma, "sigma")
    iterations, knots, steps = (
        check_count(*pair, least=1)
        for pair in ((iterations, "iterations"), (knots, "knots"), (steps, "steps"))
    )
    if optimiser is None:
        optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    optimiser = optax.with_extra_args_support(optimiser)  # a line search needs the loss itself
    family = stack_problems(problems)
    logs, losses = _descend(
        family, jnp.full(knots, jnp.log(sigma), family.dtype), optimiser, iterations, steps, scale
    )
    if not jnp.isfinite(losses[0]):
        raise InputError("ADMM does not stay finite on these problems at the first sigma")
    return Tuning(_rule(logs[jnp.nanargmin(losses)], iterations), losses)


def _rule(logs: Array, iterations: int) -> Geometric:
    return Geometric(jnp.exp(logs), jnp.asarray(iterations / max(len(logs) - 1, 1), logs.dtype))


@eqx.filter_jit
def _descend(
    family: SDP, logs: Array, optimiser: Any, iterations: int, steps: int, scale: bool
) -> tuple[Array, Array]:
    def loss(logs: Array) -> Scalar:
        runs = jax.vmap(
            lambda sdp: solve(sdp, _rule(logs, iterations), 0, iterations, scale=scale, stride=iterations)
        )(family)
        return jnp.mean(jnp.log10(runs.r_p**2 + runs.r_d**2 + runs.r_g**2 + epsilon(logs.dtype) ** 2)) / 2

    def step(carry: tuple, _: None) -> tuple[tuple, tuple]:
        logs, state = carry
        value, gradient = jax.value_and_grad(loss)(logs)
        updates, state = optimiser.update(gradient, state, logs, value=value, grad=gradient, value_fn=loss)
        return (logs + updates, state), (logs, value)

    return lax.scan(step, (logs, optimiser.init(logs)), length=steps)[1]
