"""A value that stays on the host, such as a sparse factor, and functions of it that can be traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from ..base.arrays import is_traced
from ..base.backend import to_numpy
from ..base.linalg import Vector


@dataclasses.dataclass(frozen=True, eq=False)
class Hosted:
    """A holder for a value that stays on the host. It is no pytree, so JAX never looks at its `value`."""

    value: Any

    def call(self, function: Callable[[Any, Vector], Vector], vector: Vector, size: int) -> Vector:
        """`function(value, vector)`, which has `size` entries. A traced vector goes through a callback."""
        dtype = vector.dtype

        def on_host(vector: Vector) -> Vector:
            with np.errstate(all="ignore"):  # as in JAX, failure shows in the numbers
                return np.asarray(function(self.value, vector), dtype)

        def on_words(words: jax.Array) -> np.ndarray:
            return on_host(np.array(words).reshape(-1).view(dtype)).view(np.uint32).reshape(shape)

        if not is_traced(vector):
            return on_host(to_numpy(vector))
        # A callback runs on one of XLA's threads. There a `with jax.enable_x64()` does not hold, and JAX
        # would round every float64 that goes in or out.
        words = lax.bitcast_convert_type(vector, np.uint32)
        shape = size, *words.shape[1:]
        like = jax.ShapeDtypeStruct(shape, np.uint32)
        return lax.bitcast_convert_type(
            jax.pure_callback(on_words, like, words, vmap_method="sequential"), dtype
        )
