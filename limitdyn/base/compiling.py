"""`jit` with the compiler options that suit a program. No global setting is touched.

XLA takes options only for a whole program, so under a caller's own transformation these are plain `jit`.
An option that the user has set in `XLA_FLAGS` is left alone.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from .backend import runs_on_host
from .forks import check_not_forked
from .placement import on_cpu

Function = TypeVar("Function", bound=Callable)

# Numbers in the arguments, up to which optimising takes longer than it saves.
_MOST_NUMBERS_UNOPTIMISED = 50_000
_FEW_PLACES = 100  # scattered places, up to which the older emitters are kept whatever the size
# A norm of an expression is then one kernel, not three or a library call on a temporary array.
_FUSED_SUMS = {
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


class Build(NamedTuple):
    """A choice of XLA's optimisation level and emitters."""

    level: int  # 1 already vectorises; higher ones compile half as long again, to code no faster
    newer_emitters: bool  # they compile half as long again, but the older ones scatter several times slower

    def options(self, double: bool = False) -> dict[str, Any]:
        """The compiler options of this build.

        Sums are fused only in `double` precision, where long ones are accurate enough without XLA's tree of
        partial sums.
        """
        wanted: dict[str, Any] = {"xla_backend_optimization_level": self.level}
        if jax.__version_info__ < (0, 11):  # later versions have only the newer emitters
            wanted["xla_cpu_use_fusion_emitters"] = self.newer_emitters
        if double:
            wanted |= {name: value for name, value in _FUSED_SUMS.items() if _is_known(name, value)}
        return {name: value for name, value in wanted.items() if name not in os.environ.get("XLA_FLAGS", "")}


QUICK = Build(0, False)
FULL_FOR_FEW_SCATTERS = Build(1, False)
FULL = Build(1, True)


def compiled(function: Function, build_for: Callable[..., Build], **options: Any) -> Function:
    """`function` under `jit`, with the options of the build that `build_for` chooses for each call.

    `build_for` takes the arguments of `function`. It must not look at their values.
    """
    nested = eqx.filter_jit(function, **options)

    @functools.cache
    def built(build: Build, double: bool) -> Callable:
        flags: dict[str, Any] = {"compiler_options": build.options(double)}
        return eqx.filter_jit(function, **options, **flags)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = arguments, keywords
        check_not_forked()
        if not (runs_on_host(given) and on_cpu(given)):
            return nested(*arguments, **keywords)
        return built(build_for(*arguments, **keywords), _is_double(given))(*arguments, **keywords)

    return cast(Function, call)


def _is_double(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    return any(eqx.is_array(leaf) and leaf.ndim and leaf.dtype == np.float64 for leaf in leaves)


@functools.cache
def _is_known(option: str, value: str) -> bool:
    """Whether XLA takes this option.

    Options come and go, and XLA refuses a whole program for one that it does not have.
    """
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def for_long_run(data: Any, size: int) -> Build:
    """The build for a loop over `size` unknowns. The integers in `data` are the places it scatters to."""
    places = sum(leaf.size for leaf in jax.tree.leaves(data) if eqx.is_array(leaf) and leaf.dtype.kind == "i")
    return FULL_FOR_FEW_SCATTERS if places <= max(size / 3, _FEW_PLACES) else FULL


def jit_by_size(function: Function) -> Function:
    """`function` under `jit`, without the optimiser on a small problem.

    There the work is over sooner than optimising would be.
    """

    def build_for(*arguments: Any, **keywords: Any) -> Build:
        numbers = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves((arguments, keywords)))
        return QUICK if numbers <= _MOST_NUMBERS_UNOPTIMISED else FULL

    return compiled(function, build_for)
