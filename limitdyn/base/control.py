"""Control flow that is Python's own on the host, cheap under `vmap`, and can be differentiated in reverse."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .backend import HOST_TYPES, namespace
from .linalg import Flag, is_short
from .pruning import pruned_while

Carry = TypeVar("Carry")


def largest_lane(value: Array) -> Array:
    """The largest `value` over the lanes of the enclosing vmaps.

    The result is not batched, so a `cond` on it stays a branch, and a loop on it need not mask its carry.
    """
    return value if isinstance(value, HOST_TYPES) else _largest_lane(value)


any_lane = largest_lane  # of a flag


@custom_vmap
def _largest_lane(value: Array) -> Array:
    return value


@_largest_lane.def_vmap
def _largest_lane_batched(size: int, batched: list[bool], values: Array) -> tuple[Array, bool]:
    return _largest_lane(jnp.max(values, axis=0)), False


def select(flag: Flag, chosen: Carry, otherwise: Carry) -> Carry:
    """The tree `chosen` if `flag`, else the tree `otherwise`."""
    if isinstance(flag, HOST_TYPES):
        return chosen if flag else otherwise
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(flag, a, b), chosen, otherwise)


def when(flag: Flag, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`update(carry)` if `flag`, else `carry`. Under `vmap` it is skipped unless some lane needs it."""
    if isinstance(flag, HOST_TYPES):
        return update(carry) if flag else carry
    return lax.cond(any_lane(flag), lambda old: select(flag, update(old), old), lambda old: old, carry)


def while_loop(condition: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """A while loop: JAX's if the carry has any of JAX's arrays, and otherwise Python's."""
    if namespace(*filter(eqx.is_array, jax.tree.leaves(carry))) is jnp:
        return pruned_while(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def fori_loop(count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    if namespace(*jax.tree.leaves(carry)) is jnp:
        return lax.fori_loop(0, count, body, carry)
    return functools.reduce(lambda old, number: body(number, old), range(count), carry)


def scan(body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, inputs: Any) -> tuple[Carry, Any]:
    """`lax.scan`, or Python's loop if neither the carry nor the inputs have any of JAX's arrays."""
    if namespace(*jax.tree.leaves((carry, inputs))) is jnp:
        return lax.scan(body, carry, inputs)
    outputs = []
    for number in range(len(jax.tree.leaves(inputs)[0])):
        carry, output = body(carry, jax.tree.map(operator.itemgetter(number), inputs))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def map_rows(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`lax.map`, by `scan`."""
    return scan(lambda _, row: (None, function(row)), None, inputs)[1]


def in_place(flag: Flag, update: Callable[[Any, Carry], Carry], inputs: Any, carry: Carry) -> Carry:
    """`update(inputs, carry)` if `flag`, else `carry`, without the copies of `carry` that a `cond` makes.

    It is a loop that runs at most once, so reverse-mode autodiff cannot pass through it.
    """

    def once(pair: tuple[Flag, Carry]) -> tuple[Flag, Carry]:
        # Tied to the flag, the inputs are not loop invariants that a compiler might hoist.
        flag, tied = lax.optimization_barrier((pair[0], inputs))
        return ~flag, update(tied, pair[1])

    return pruned_while(lambda pair: pair[0], once, (flag, carry))[1]


def after(value: Array, earlier: Array) -> Array:
    """`value`, made to depend on `earlier`, which must not be NaN.

    A loop copies an array that it replaces unless the new one provably comes after every use of the old.
    A short one is copied sooner than it is tied.
    """
    return value if is_short(value) else jnp.where(jnp.isnan(earlier), jnp.nan, value)


def plain_while(
    condition: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, most: int
) -> Carry:
    """`while_loop`, with the signature of `checkpointed_while`."""
    return while_loop(condition, body, carry)


def checkpointed_while(
    condition: Callable[[Carry], Flag], body: Callable[[Carry], Carry], carry: Carry, most: int
) -> Carry:
    """A loop of at most `most` steps that reverse-mode autodiff can run in O(√most) memory."""

    def repeat(update: Callable[[Carry], Carry], times: int) -> Callable[[Carry], Carry]:
        step = jax.checkpoint(lambda old, _: (when(condition(old), update, old), None), prevent_cse=False)
        return lambda old: lax.scan(step, old, length=times)[0]

    if most <= 1:
        return when(condition(carry), body, carry)
    width = math.isqrt(most - 1) + 1
    return repeat(repeat(body, width), math.ceil(most / width))(carry)
