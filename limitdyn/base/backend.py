"""Set-up code that runs in NumPy on concrete data, where compiling would cost more than the work."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .control import when


class Backend(NamedTuple):
    """An array namespace, with control flow to match."""

    xp: Any
    fori_loop: Callable
    while_loop: Callable
    when: Callable

    def ratio(self, numerator: Any, denominator: Any) -> Any:
        """numerator / denominator, and zero where the denominator is."""
        return numerator / self.xp.where(denominator == 0, np.inf, denominator)


def _fori_loop(start: int, stop: int, body: Callable, carry: Any) -> Any:
    return functools.reduce(lambda old, number: body(number, old), range(start, stop), carry)


def _while_loop(condition: Callable, body: Callable, carry: Any) -> Any:
    while condition(carry):
        carry = body(carry)
    return carry


HOST = Backend(np, _fori_loop, _while_loop, lambda flag, update, carry: update(carry) if flag else carry)
COMPILED = Backend(jnp, lax.fori_loop, lax.while_loop, when)
