"""One source for NumPy and JAX.

A front door calls `runs_on_host`, and if so hands NumPy arrays down. Everything below takes its array
namespace, and its control flow, from the arrays that it is given. So on the host nothing is compiled.
"""

import dataclasses
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import is_traced, under_trace

Tree = TypeVar("Tree")

HOST_TYPES = np.ndarray, np.generic, float, int


def namespace(*arrays: Any) -> ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    for array in arrays:
        if not isinstance(array, HOST_TYPES):
            return jnp
    return np


def runs_on_host(*trees: Any) -> bool:
    """Whether the data are concrete, on whichever device, and no caller's `jit` is recording."""
    return not (is_traced(trees) or under_trace())


def to_numpy(tree: Tree) -> Tree:
    """`tree` with NumPy views of JAX's arrays, or copies of those on an accelerator. Other leaves stay."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


@dataclass_transform(frozen_default=True)
def pytree(cls: type[Tree]) -> type[Tree]:
    """Make a class a frozen dataclass that JAX can flatten.

    On the host that is far quicker than an equinox module.
    """
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
