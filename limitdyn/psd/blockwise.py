"""Letting a function of matrices take block-diagonal ones, whose layout is no concern of this package."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from ..base.errors import InputError

Arguments = ParamSpec("Arguments")


def blockwise(passes_free: bool) -> Callable[[Callable[Arguments, Any]], Callable[Arguments, Any]]:
    """On free variables the result is the last matrix given, as for the identity's derivatives, or zero."""

    def decorate(function: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Any:
            bound = signature.bind(*arguments, **options)
            blocked = [hasattr(matrix, "map_stacks") for matrix in bound.args]
            if not any(blocked):
                return function(*arguments, **options)
            if not blocked[0]:
                raise InputError("Z must be a BlockMatrix if the other matrices are")
            conic = functools.partial(function, **bound.kwargs)
            return bound.args[0].map_stacks(conic, lambda *stacks: passes_free * stacks[-1], *bound.args[1:])

        return wrapped

    return decorate
