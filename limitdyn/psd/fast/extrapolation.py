"""Predicting the next of a sequence of arrays from its backward differences."""

import functools
import itertools

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.linalg import Count, Flag

Differences = Float[Array, "order *shape"]  # the latest array, and estimates of its differences

ORDER = 4  # a cubic
_MEMORY = 0.85


def predict(differences: Differences) -> Float[Array, "*shape"]:
    return functools.reduce(jnp.add, differences)


def observe(
    differences: Differences, actual: Float[Array, "*shape"], seen: Count, noisy: Flag
) -> Differences:
    """The differences once `actual` has come, after `seen` earlier arrays beyond the first.

    Exact differences would magnify noise eightfold. So if the surprise is `noisy`, they take in only part of
    it: these are the gains of a filter whose memory fades by a constant factor a step.
    """
    memory = jnp.where(noisy & (seen >= ORDER), _MEMORY, 0).astype(actual.dtype)
    fade = 1 - memory
    gains = 1 - memory**3, fade**3 + 3 * fade**2 * memory, fade**3
    expected = list(itertools.accumulate(differences[::-1]))[::-1]
    surprise = actual - expected[0]
    higher = [
        jnp.where(seen >= order, expected[order + 1] + gain * surprise, 0) for order, gain in enumerate(gains)
    ]
    return jnp.stack([actual, *higher])
