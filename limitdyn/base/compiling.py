"""`jit` with the compiler options that suit a program. No global setting is touched.

XLA takes options only for a whole program, so under a caller's own transformation these are plain `jit`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from .arrays import is_traced, under_trace

Function = TypeVar("Function", bound=Callable)

# The older CPU code generator compiles our loops faster, to code as fast. Later versions drop it.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_UNOPTIMISED = OLDER_EMITTERS | {"xla_backend_optimization_level": 0}
_SMALL = 50_000  # numbers in the arguments, up to which optimising takes longer than it saves


def long_running(function: Function, **options: Any) -> Function:
    """For loops that may run for hours."""
    return _choosing(function, options, lambda _: False)


def brief(function: Function) -> Function:
    """For work that on a small problem is over sooner than the optimiser would be."""
    return _choosing(function, {}, lambda leaves: sum(getattr(leaf, "size", 0) for leaf in leaves) <= _SMALL)


def once(function: Function) -> Function:
    """For a few passes over the data at the start or end of a run, whose tables may be large."""
    return _choosing(function, {}, lambda _: True)


def _choosing(function: Function, options: dict, is_quick: Callable[[list], bool]) -> Function:
    nested, full, quick = (
        eqx.filter_jit(function, **options, **flags)
        for flags in ({}, {"compiler_options": OLDER_EMITTERS}, {"compiler_options": _UNOPTIMISED})
    )

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        if is_traced(leaves) or under_trace() or jax.default_backend() != "cpu":
            return nested(*arguments, **keywords)
        return (quick if is_quick(leaves) else full)(*arguments, **keywords)

    return cast(Function, call)
