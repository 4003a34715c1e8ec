"""A linear map whose transpose is given by hand.

`custom_jvp` leaves reverse mode to transposition, which cannot look at a cotangent, and `custom_vjp` has no
forward mode. So this is a primitive of its own.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")


class _Map(NamedTuple):
    """A linear map and its transpose, as functions of two lists of arrays.

    The first has the `known` arrays of the state, and the second the tangents or cotangents.
    """

    forward: Callable[[list, list], list]
    transposed: Callable[[list, list], list]
    known: int
    results: tuple[jax.core.ShapedArray, ...]


def linear(forward: Callable, transposed: Callable, state: PyTree, tangents: PyTree, like: Tree) -> Tree:
    """`forward(state, tangents)`, which is linear in `tangents` and shaped as `like`.

    Reverse mode calls `transposed(state, cotangents)`, in which None stands for zero. Neither function may
    close over a traced value. Higher derivatives are those of the two functions as they are written.
    """
    numbers, fixed = eqx.partition(state, eqx.is_array)
    (known, of_state), (moves, of_tangents), (results, of_results) = map(
        jax.tree.flatten, (numbers, tangents, like)
    )

    def on_lists(function: Callable, given: Any, returned: Any) -> Callable[[list, list], list]:
        def call(known: list, values: list) -> list:
            state = eqx.combine(jax.tree.unflatten(of_state, known), fixed)
            return returned.flatten_up_to(function(state, given.unflatten(values)))

        return call

    both = on_lists(forward, of_tangents, of_results), on_lists(transposed, of_results, of_tangents)
    shapes = tuple(jax.core.ShapedArray(jnp.shape(result), jnp.result_type(result)) for result in results)
    return jax.tree.unflatten(of_results, _linear.bind(*known, *moves, of=_Map(*both, len(known), shapes)))


def deferred(function: Callable[..., Tree], like: Tree, *arguments: Any) -> Tree:
    """`function(*arguments)`, shaped as `like`. Under `jit` it is traced only if the program uses it."""
    return linear(lambda given, _: function(*given), lambda *_: (), arguments, (), like)


def _apply(*operands: Array, of: _Map) -> list[Array]:
    return of.forward(list(operands[: of.known]), list(operands[of.known :]))


def _transpose(cotangents: list, *operands: Any, of: _Map) -> list:
    given = [None if isinstance(cotangent, ad.Zero) else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in given):
        return [None] * len(operands)
    pulled = [None] * of.known + of.transposed(list(operands[: of.known]), given)
    pairs = zip(operands, pulled, strict=True)
    return [cotangent if ad.is_undefined_primal(operand) else None for operand, cotangent in pairs]


def _jvp(operands: tuple, tangents: tuple, *, of: _Map) -> tuple[list, list]:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    chosen, others = eqx.partition(list(operands), moving)
    moves = zip(moving, tangents, strict=True)
    along = [tangent if flag else None for flag, tangent in moves]
    return jax.jvp(lambda chosen: _apply(*eqx.combine(chosen, others), of=of), (chosen,), (along,))


def _batch(axis: Any, operands: tuple, axes: tuple, *, of: _Map) -> tuple[list, list]:
    """The batching rule.

    Tangents are broadcast, so that each lane's cotangent is looked at before the lanes are summed.
    """
    if all(place is None for place in axes):
        return _linear.bind(*operands, of=of), [None] * len(of.results)
    places = list(axes[: of.known])
    forward, transposed = (jax.vmap(function, (places, 0), axis_size=axis.size) for function in of[:2])
    moves = [
        jnp.broadcast_to(move, (axis.size, *jnp.shape(move)))
        if place is None
        else jnp.moveaxis(move, place, 0)
        for move, place in zip(operands[of.known :], axes[of.known :], strict=True)
    ]
    shapes = tuple(jax.core.ShapedArray((axis.size, *result.shape), result.dtype) for result in of.results)
    results = _linear.bind(*operands[: of.known], *moves, of=_Map(forward, transposed, of.known, shapes))
    return results, [0] * len(results)


_linear = Primitive("limitdyn_linear")
_linear.multiple_results = True
_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *_, of: list(of.results))
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
ad.primitive_transposes[_linear] = _transpose
ad.primitive_jvps[_linear] = _jvp
batching.fancy_primitive_batchers[_linear] = _batch
