"""Derivatives that are given by hand, and that say so where they do not exist."""

import functools
import operator
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .arrays import is_traced
from .backend import namespace, to_numpy
from .errors import InputError, InputWarning
from .linalg import Flag, Scalar
from .linear import linear

Tree = TypeVar("Tree")
Rule = Callable[[Any, PyTree, PyTree, PyTree], PyTree]


def with_derivative(forward: Rule, transposed: Rule) -> Callable[[PyTree, Tree, Any], Tree]:
    """A function of x, a value and a state, which returns the value as if it were computed from x.

    Its derivative is `forward(state, x, value, dx)`, with None in dx for what does not move. Reverse mode
    takes `transposed(state, parts, value, cotangents)`, where `parts` are x's moving leaves and its others.
    """

    @eqx.filter_custom_jvp
    def function(x: PyTree, value: Tree, state: Any) -> Tree:
        return value

    @function.def_jvp
    def rule(primals: tuple, tangents: tuple) -> tuple[Tree, Tree]:
        x, _, state = primals
        value = function(*primals)
        return value, linear(
            lambda known, dx: forward(known[0], eqx.combine(*known[1]), known[2], dx),
            lambda known, cotangents: transposed(known[0], known[1], known[2], cotangents),
            (state, eqx.partition(x, moving_leaves(tangents[0])), value),
            tangents[0],
            value,
        )

    return lambda x, value, state: function(x, *held((value, state))) if is_traced(x) else held(value)


def lane_by_lane(
    function: Callable[[Any], Tree], x: PyTree, dx: PyTree, lane: PyTree, warning: str | None = None
) -> tuple[Tree, Tree]:
    """`eqx.filter_jvp`, except that a cotangent of zero pulls back to zero, even through NaN.

    Under `vmap` that holds for each lane apart, provided that `lane` is batched. Where a concrete gradient
    stays NaN, the `warning` is given.
    """

    def cleared(_: PyTree, cotangents: tuple[PyTree, Scalar]) -> PyTree:
        gradient = _without_nan(*cotangents)
        if warning and not is_traced(gradient) and any(np.isnan(g).any() for g in jax.tree.leaves(gradient)):
            warnings.warn(warning, InputWarning, stacklevel=2)
        return gradient

    # On the way back, `used` tells the entrance whether the exit saw any cotangent.
    mark = np.zeros((), np.float32)
    dx, used = linear(lambda _, dx: (dx, jax.device_put(mark)), cleared, lane, dx, (dx, mark))
    moving, fixed = eqx.partition(x, moving_leaves(dx))
    numbers, change, counts = jax.jvp(  # the tangent of a count would have to be compiled
        lambda moving: eqx.partition(function(eqx.combine(moving, fixed)), eqx.is_inexact_array),
        (moving,),
        (dx,),
        has_aux=True,
    )
    return eqx.combine(numbers, counts), linear(
        lambda _, given: given[0], lambda _, ct: (ct, _count(ct)), lane, (change, used), change
    )


def _numpy_or_jit(function: Callable) -> Callable:
    """`function`, which compiles nothing if its arguments are concrete, and one program if they are not."""
    compiled = jax.jit(function)
    return lambda *trees: compiled(*trees) if is_traced(trees) else jax.device_put(function(*to_numpy(trees)))


@_numpy_or_jit
def _without_nan(gradient: PyTree, used: Scalar) -> PyTree:
    xp = namespace(used, *jax.tree.leaves(gradient))
    return jax.tree.map(lambda part: xp.where((used == 0) & xp.isnan(part), 0, part), gradient)


@_numpy_or_jit
def _count(cotangents: PyTree) -> Scalar:
    return any_nonzero(cotangents).astype(np.float32)


def moving_leaves(tangents: PyTree) -> PyTree[bool]:
    return jax.tree.map(lambda leaf: leaf is not None, tangents, is_leaf=lambda leaf: leaf is None)


def filled(tangents: Tree, like: Tree) -> Tree:
    """`tangents`, with zeros `like` the numbers that do not move in the place of None."""

    def fill(tangent: Any, value: Any) -> Any:
        return (
            namespace(value).zeros_like(value) if tangent is None and eqx.is_inexact_array(value) else tangent
        )

    return jax.tree.map(fill, tangents, like, is_leaf=lambda leaf: leaf is None)


def nan_where(flag: Array, value: Array) -> Array:
    """`value`, with NaN where `flag` holds.

    It is a product, since a `where` would give the NaN a derivative of zero.
    """
    return namespace(flag).where(flag, np.nan, 1).astype(value.dtype) * value


def any_nonzero(tree: PyTree) -> Flag:
    return functools.reduce(operator.or_, ((leaf != 0).any() for leaf in jax.tree.leaves(tree)), np.False_)


def undefined_where(flag: Flag | bool, value: Tree, cause: PyTree) -> Tree:
    """`value` unchanged, but if `flag`, with a derivative of NaN in every direction that moves `cause`."""
    if not is_traced(cause):
        return value
    doubt = _undefined(eqx.filter(cause, eqx.is_inexact_array), jax.tree.map(jnp.zeros_like, value), flag)
    return jax.tree.map(jnp.add, value, doubt)


def nan_if(flag: Flag, like: Tree) -> Tree:
    """Arrays `like` these, full of NaN if `flag` and otherwise of zeros."""
    xp = namespace(flag)
    return jax.tree.map(lambda leaf: xp.full(leaf.shape, xp.where(flag, np.nan, 0), leaf.dtype), like)


_undefined = with_derivative(
    lambda flag, _, value, dx: nan_if(flag & any_nonzero(dx), value),
    lambda flag, parts, _, cotangents: nan_if(flag & any_nonzero(cotangents), parts[0]),
)


def only_if(flag: Flag, tree: Tree) -> Tree:
    """`tree` unchanged, with its derivative only if `flag`. Otherwise none gets through, not even NaN."""
    return jax.tree.map(
        lambda leaf: jnp.where(flag, leaf, held(leaf)) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def held(tree: Tree) -> Tree:
    """`tree` with no derivative, as from `stop_gradient`. Leaves that are not arrays pass through."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf, tree
    )


def moving_like(value: Array, model: Array) -> Array:
    """`value`, with the derivatives of `model`."""
    return value if namespace(value, model) is np else _moving_like(value, model)


@jax.custom_jvp
def _moving_like(value: Array, model: Array) -> Array:
    return value


@_moving_like.defjvp
def _moving_like_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _moving_like(*primals), tangents[1]


def valid_or(valid: Flag, value: Array, otherwise: float) -> Array:
    """`value` if it is `valid`, and else `otherwise`.

    In that case the derivative is NaN, where a plain `where` would make it zero.
    """
    xp = namespace(valid, value)
    return moving_like(xp.where(valid, value, otherwise), nan_where(xp.logical_not(valid), value))


def differentiated_as(model: Callable, function: Callable) -> Callable:
    """`function`, but under differentiation `model`, which has the same values. Only then is that traced."""
    wrapped = eqx.filter_custom_jvp(lambda arguments: function(*arguments))
    wrapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(lambda given: model(*given), primals, tangents))
    return lambda *arguments: wrapped(arguments) if is_traced(arguments) else function(*arguments)


def refused(words: str, function: Callable = lambda tree: tree) -> Callable:
    """`function`, whose differentiation raises an error in these words."""

    def refuse(*_: Any) -> Any:
        raise InputError(words)

    return differentiated_as(refuse, function)


def only_once(tree: Tree, words: str) -> Tree:
    """`tree`, of which a second derivative is refused. JAX forgets this inside a loop, so ask before it."""
    identity = jax.custom_jvp(lambda leaf: leaf)
    identity.defjvp(lambda primals, tangents: (refused(words)(*primals), *tangents))
    return jax.tree.map(
        lambda leaf: identity(leaf) if is_traced(leaf) and eqx.is_inexact_array(leaf) else leaf, tree
    )
