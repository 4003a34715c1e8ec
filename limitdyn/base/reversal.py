"""The gradient of a loop, by a small program whose memory does not depend on the number of steps.

The carry after k steps is kept in the slot whose number is that of k's non-zero digits in base four. No later
step overwrites it while it is a prefix of the step to be reversed, so each carry is found again from a near
one. Reversing n steps takes about 1.5·log₄(n) times n.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, PyTree

from .control import largest_lane, select
from .linalg import Count, Scalar, gather, put

_SLOTS = 17  # a 32-bit count has up to sixteen digits
_LOW_BITS = 0x55555555  # the lower bit of each digit

Arrays = list[Array]


class _Loop(NamedTuple):
    """A loop as three functions, of the leaves of x and of those of the carry that the result depends on."""

    start: Callable[[Arrays], Arrays]
    step: Callable[[Arrays, Arrays], Arrays]
    finish: Callable[[Arrays, Arrays], Arrays]


class _Reversal(NamedTuple):
    """The state of the backward sweep."""

    target: Count  # the carry after so many steps is the next to get its cotangent
    known: Count  # a prefix of that number, whose carry is in its slot
    slots: Arrays
    cotangents: tuple[Arrays, Arrays]  # of x so far, and of the carry after `target` + 1 steps


def gradient_of_loop(
    start: Callable[[PyTree], Any],
    step: Callable[[PyTree, Any], Any],
    finish: Callable[[PyTree, Any], Scalar],
    x: PyTree,
    count: Count,
) -> PyTree:
    """The gradient in x of `finish(x, carry)`, once `step(x, carry)` has run `count` times from `start(x)`.

    It cannot be differentiated in reverse. Under `vmap` each lane has its own `count`.
    """
    leaves, structure = jax.tree.flatten(x)
    loop = _pruned_loop(start, step, finish, x)
    most = largest_lane(count)
    first, pull_first = _with_pullback(loop.start, leaves)

    def advance(k: Count, slots: Arrays) -> Arrays:
        carry = _stored(slots, k)
        carry = select(k < count, loop.step(leaves, carry), carry)
        return [put(slot, _slot(k + 1), part) for slot, part in zip(slots, carry, strict=True)]

    def through_finish(old: _Reversal, carry: Arrays) -> tuple[Arrays, Arrays]:
        value, pull = _with_pullback(loop.finish, leaves, carry)
        return pull([jnp.ones_like(value[0])])

    def through_step(old: _Reversal, carry: Arrays) -> tuple[Arrays, Arrays]:
        of_x, of_carry = _with_pullback(loop.step, leaves, carry)[1](old.cotangents[1])
        pulled = jax.tree.map(jnp.add, old.cotangents[0], of_x), of_carry
        return select(old.target < count, pulled, old.cotangents)

    def reverse(old: _Reversal) -> _Reversal:
        slots = lax.fori_loop(old.known, old.target, advance, old.slots)
        arguments = old._replace(slots=[]), _stored(slots, old.target)
        cotangents = lax.cond(old.target == most, through_finish, through_step, *arguments)
        return _Reversal(old.target - 1, _without_last_digit(old.target), slots, cotangents)

    slots = [jnp.broadcast_to(part, (_SLOTS, *part.shape)) for part in first]
    zeros = jax.tree.map(jnp.zeros_like, (leaves, _floats(first)))
    end = lax.while_loop(lambda old: old.target >= 0, reverse, _Reversal(most, 0 * most, slots, zeros))
    return jax.tree.unflatten(structure, map(jnp.add, end.cotangents[0], *pull_first(end.cotangents[1])))


def _digits(k: Count) -> Count:
    """The lower bit of each of k's digits that is not zero."""
    return (k | k >> 1) & _LOW_BITS


def _slot(k: Count) -> Count:
    """The slot that holds the carry after k steps."""
    return lax.population_count(_digits(k))


def _without_last_digit(k: Count) -> Count:
    """k with zero for its last digit that is not zero."""
    digits = _digits(k)
    return k & ~(3 * (digits & -digits))


def _stored(slots: Arrays, k: Count) -> Arrays:
    return [gather(slot, _slot(k)) for slot in slots]


def _floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


def _with_pullback(function: Callable[..., Arrays], *arguments: Arrays) -> tuple[Arrays, Callable]:
    """The results of `function` and its pullback, as from `jax.vjp`. An integer's cotangent is None."""
    numbers, others = eqx.partition(arguments, eqx.is_inexact_array)

    def of_numbers(*numbers: Arrays) -> tuple[Arrays, Arrays]:
        results = function(*eqx.combine(numbers, others))
        return _floats(results), results

    _, pull, results = jax.vjp(of_numbers, *numbers, has_aux=True)
    return results, pull


def _pruned_loop(start: Callable, step: Callable, finish: Callable, x: PyTree) -> _Loop:
    """The loop without what only feeds parts of the carry that are never read.

    Each function is traced once.
    """
    of_start, carry = jax.make_jaxpr(start, return_shape=True)(x)
    of_step, of_finish = (jax.make_jaxpr(function)(x, carry) for function in (step, finish))
    size = len(jax.tree.leaves(x))

    def read_by(program: Any, wanted: list[bool]) -> np.ndarray:
        return np.array(dce_jaxpr(program.jaxpr, wanted)[1][size:])

    live = read_by(of_finish, [True])
    while (more := read_by(of_step, live.tolist()) & ~live).any():
        live |= more

    def pruned(program: Any, wanted: list[bool], given: list[bool]) -> Callable[..., Arrays]:
        jaxpr = dce_jaxpr(program.jaxpr, wanted, instantiate=[True] * size + given)[0]
        return lambda *parts: jax.core.eval_jaxpr(jaxpr, program.consts, *itertools.chain(*parts))

    read = live.tolist()
    return _Loop(pruned(of_start, read, []), pruned(of_step, read, read), pruned(of_finish, [True], read))
