"""Set-up work that is done once for given data, and forgotten with them."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from .arrays import is_traced

Function = TypeVar("Function", bound=Callable)


def remembered(function: Function) -> Function:
    """For a pure function of pytrees, whose result holds none of their arrays.

    JAX's arrays cannot change, so their identity stands for their values. With NumPy's, nothing is kept.
    """
    results: dict[Any, tuple[Any, list[weakref.ref]]] = {}

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [leaf for leaf in leaves if hasattr(leaf, "shape")]
        if not arrays or is_traced(arrays) or not all(isinstance(array, jax.Array) for array in arrays):
            return function(*arguments, **keywords)
        key = structure, tuple((id(leaf),) if hasattr(leaf, "shape") else leaf for leaf in leaves)
        if known := results.get(key):
            return known[0]
        result = function(*arguments, **keywords)
        if not is_traced(result):
            results[key] = result, [weakref.ref(array, lambda _: results.pop(key, None)) for array in arrays]
        return result

    return cast(Function, call)
