"""Rules for the penalty σ, as plug-ins of the loop."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base import arrays
from ..base.backend import namespace
from ..base.control import select
from ..base.linalg import Count, Scalar
from .feedback import Feedback
from .schedules import Schedule

# In a stall, the powers of σ that these measures follow.
LAW = {"dX": 1.0, "dS": -1.0, "r_p": 0.0, "r_d": 0.0}


class SigmaRule(eqx.Module):
    """The base class of rules for σ. Subclass it for a rule of your own. A change of σ keeps X and S."""

    @abc.abstractmethod
    def init(self) -> tuple[Scalar, Any]:
        """The first σ, and any state that the rule keeps."""

    @abc.abstractmethod
    def update(self, state: Any, feedback: Feedback) -> tuple[Scalar, Any]:
        """σ and the state for the next iteration."""


class Fixed(SigmaRule):
    """The rule that keeps σ constant."""

    sigma: Scalar

    def init(self) -> tuple[Scalar, None]:
        return self.sigma, None

    def update(self, state: None, feedback: Feedback) -> tuple[Scalar, None]:
        return self.sigma, None


class Scheduled(SigmaRule):
    """The rule σ = schedule(k) for the step from iterate k, as optax counts."""

    schedule: Callable[[Count], Any]

    def init(self) -> tuple[Scalar, None]:
        return jnp.asarray(self.schedule(jnp.asarray(0, int))), None

    def update(self, state: None, feedback: Feedback) -> tuple[Scalar, None]:
        # optax computes in the width of its counter: an int32 would round σ to float32.
        return jnp.asarray(self.schedule(feedback.k.astype(int))), None


class Geometric(SigmaRule):
    """The rule in which log σ runs linearly between `knots`, and then stays at the last.

    The knots lie `spacing` iterations apart.
    """

    knots: Float[Array, " knots"]
    spacing: Scalar

    def __init__(self, knots: Any, spacing: Any):
        xp = jnp if arrays.is_traced(knots) else np
        knots = xp.atleast_1d(xp.asarray(knots)) * 1.0
        arrays.check_positive(spacing, "the spacing")
        arrays.check_positive(knots.min(), "sigma")
        self.knots, self.spacing = jax.device_put((knots, spacing))

    def init(self) -> tuple[Scalar, None]:
        return self.knots[0], None

    def update(self, state: None, feedback: Feedback) -> tuple[Scalar, None]:
        grid = jnp.arange(len(self.knots), dtype=feedback.sigma.dtype)
        return jnp.exp(
            jnp.interp(feedback.k.astype(grid.dtype) / self.spacing, grid, jnp.log(self.knots))
        ), None


class Wins(NamedTuple):
    """The counts of iterations in which r_p was the smaller residual, and in which it was not."""

    primal: Count
    dual: Count


class Balanced(SigmaRule):
    """The paper's rule: move σ towards r_p = r_d, ever more rarely, and not at all after `until`."""

    sigma: Any = 1.0
    until: int = 20_000

    def __check_init__(self) -> None:
        arrays.check_positive(self.sigma, "sigma")

    def init(self) -> tuple[Scalar, Wins]:
        return self.sigma, Wins(*np.zeros(2, np.int32))

    def update(self, state: Wins, feedback: Feedback) -> tuple[Scalar, Wins]:
        k = feedback.k
        primal_won = feedback.r_p < feedback.r_d
        primal, dual = state.primal + primal_won, state.dual + ~primal_won
        period = jnp.where(k <= 200, 50, jnp.where(k <= 1000, 100, jnp.where(k <= 5000, 200, 1000)))
        review = (k % period == 1) & (k > 1) & (k <= self.until)
        up, down = review & (20 * primal > 27 * dual), review & (20 * dual > 27 * primal)
        sigma = feedback.sigma
        moved = jnp.clip(jnp.where(up, sigma * 1.2, sigma / 1.2), 1e-3, 1e3)
        return jnp.where(up | down, moved, sigma), Wins(jnp.where(up, 0, primal), jnp.where(down, 0, dual))


class Epoch(NamedTuple):
    """The state of `Adaptive`: a sum of log(dual error / primal error), its count, and the epoch's end."""

    log_ratios: Scalar
    samples: Count
    end: Count


class Adaptive(SigmaRule):
    """The rule for accelerated runs: rare, large moves of σ that also weigh the duality gap.

    In a stall r_p and r_d hardly respond to σ, so steps of 20% achieve nothing, and each costs the
    accelerator its memory. The stalled side's drift does scale with σ. So once per epoch, a tenth of the
    run so far, σ moves by up to a factor 3 to speed the side that holds r_max, be it through the gap.
    """

    sigma: Any = 1.0

    def __check_init__(self) -> None:
        arrays.check_positive(self.sigma, "sigma")

    def init(self) -> tuple[Scalar, Epoch]:
        return self.sigma, Epoch(np.float32(0), np.int32(0), np.int32(50))

    def update(self, state: Epoch, feedback: Feedback) -> tuple[Scalar, Epoch]:
        k = feedback.k
        sigma = feedback.sigma
        floor = arrays.epsilon(feedback.sigma.dtype)
        primal, dual = jnp.maximum(feedback.r_p, feedback.gap_p), jnp.maximum(feedback.r_d, feedback.gap_d)
        total = state.log_ratios + jnp.where(
            feedback.jumped, 0, jnp.log((dual + floor) / (primal + floor))
        ).astype(jnp.float32)
        samples = state.samples + ~feedback.jumped
        mean = (total / samples).astype(sigma.dtype)
        review = k >= state.end
        moved = jnp.clip(sigma * jnp.clip(jnp.exp(mean / 2), 1 / 3, 3), 1e-6, 1e6)
        following = Epoch(0 * total, 0 * samples, k + jnp.maximum(40, k // 100 * 10))
        return jnp.where(review & (jnp.abs(mean) > 1), moved, sigma), select(
            review, following, Epoch(total, samples, state.end)
        )


def first_sigma(rule: SigmaRule, like: Array) -> tuple[Scalar, Any]:
    """`rule.init()` as arrays `like` this one. A user's rule may well return plain numbers."""
    xp = namespace(like)
    sigma, state = rule.init()
    return xp.asarray(sigma, like.dtype), jax.tree.map(
        lambda leaf: xp.asarray(leaf, jnp.result_type(leaf)), state
    )


def as_rule(sigma: Any, dtype: np.dtype) -> SigmaRule:
    """A number, an optax schedule or a rule, as a rule."""
    if type(sigma) in (Balanced, Adaptive):  # whose numbers, as arrays, can change without compiling
        return jax.tree.map(lambda leaf: leaf if eqx.is_array(leaf) else np.asarray(leaf), sigma)
    if isinstance(sigma, SigmaRule):
        return _with_floats_as_arrays(sigma, dtype)
    if not callable(sigma):
        arrays.check_positive(sigma, "sigma")
        return Fixed(arrays.on_device(sigma, dtype))
    first = jnp.asarray(0, int)
    arrays.check_positive(sigma(first), "the schedule's first sigma")
    # Traced values inside the schedule must become leaves for `vmap` and `grad` to see them. Other
    # schedules stay as they are, so that a second call finds the compiled loop.
    converted = eqx.filter_closure_convert(sigma, first)
    return Scheduled(converted if arrays.is_traced(converted) else Schedule(sigma))


def _with_floats_as_arrays(rule: SigmaRule, dtype: np.dtype) -> SigmaRule:
    """`rule` with its floats as arrays, so that they can change without compiling.

    A rule that needs them as Python's own numbers stays as it is.
    """
    widest = dtype == jax.dtypes.canonicalize_dtype(float)  # or an array would widen the rule's arithmetic
    if not (widest and any(isinstance(leaf, float) for leaf in jax.tree.leaves(rule))):
        return rule
    lifted = jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, float) else leaf, rule)
    try:
        eqx.filter_eval_shape(_iterated, lifted, np.dtype(dtype))
    except TypeError:  # it branches on one, or its state changes type
        return rule
    return lifted


@eqx.filter_jit
def _iterated(rule: SigmaRule, dtype: np.dtype) -> Any:
    sigma, state = first_sigma(rule, jnp.zeros((), dtype))
    feedback = Feedback(jnp.int32(1), sigma, sigma, sigma, sigma, sigma, jnp.array(False), *[sigma] * 4)
    return jax.lax.fori_loop(0, 1, lambda _, old: rule.update(old, feedback)[1], state)
