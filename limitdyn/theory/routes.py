"""The two routes through the theory: NumPy for a small concrete problem, and a compiled program otherwise."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from ..base.backend import runs_on_host
from ..base.compiling import jit_by_size
from ..base.linalg import Vector
from ..base.placement import beside_inputs
from ..problem.blocks import Matrix
from ..problem.sdp import SDP, on_host

Function = TypeVar("Function", bound=Callable)

# The length of a flat vector, here that of order 32. Beyond it, calls take long enough to repay compiling.
_MOST_ENTRIES = 1024
# Each step of each loop applies 𝒫 once or twice. So many take about a third as long as compiling.
_MOST_PROJECTIONS = 5000


class _WorthCompiling(Exception):
    """The work on the host is given up, and begun again as a compiled program."""


class _HostProblem:
    """An `SDP` in NumPy for the length of one call. It counts the work, and spares equinox's look-ups."""

    def __init__(self, sdp: SDP):
        host = on_host(sdp)
        self.A = host.A
        self.b = host.b
        self.c = host.c
        self.gram = host.gram
        self.layout = sdp.layout
        self.dtype = sdp.dtype
        self.wrap = sdp.layout.wrap
        self._solve = host.gram.solve
        self.projections = 0

    def project_range(self, V: Vector) -> Vector:
        expect_work(self, 1)
        self.projections += 1
        return self.A.adjoint(self._solve(self.A(V)))


def routed(function: Function) -> Function:
    """`function` in NumPy if its arguments are concrete and the `SDP` among them is small, else compiled.

    Its results are JAX's arrays either way, but for a call from another function that is on the host.
    """
    compiled = jit_by_size(function)

    @beside_inputs
    def in_numpy(sdp: SDP, *arguments: Any) -> Any:
        host = _HostProblem(sdp)

        def down(leaf: Any) -> Any:
            return host if _is_problem(leaf) else np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

        def up(leaf: Any) -> Any:
            return sdp if leaf is host else jax.device_put(np.asarray(leaf)) if eqx.is_array(leaf) else leaf

        with np.errstate(all="ignore"):
            return jax.tree.map(up, function(*jax.tree.map(down, arguments, is_leaf=_is_problem)))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        sdp = next(filter(_is_problem, jax.tree.leaves(arguments, is_leaf=_is_problem)))
        if isinstance(sdp, _HostProblem):
            return function(*arguments)
        if sdp.layout.size <= _MOST_ENTRIES and np.ndim(sdp.b) == 1 and runs_on_host(arguments):
            with contextlib.suppress(_WorthCompiling):
                return in_numpy(sdp, *arguments)
        return compiled(*arguments)

    return cast(Function, call)


def expect_work(sdp: SDP | _HostProblem, projections: float) -> None:
    """Send the enclosing `routed` call to the compiler, if the host has no room for so many more of 𝒫."""
    if isinstance(sdp, _HostProblem) and sdp.projections + projections > _MOST_PROJECTIONS:
        raise _WorthCompiling


def _is_problem(node: Any) -> bool:
    return isinstance(node, SDP | _HostProblem)


@routed
def wrapped(sdp: SDP, flat: Vector) -> Matrix:
    """`sdp.wrap(flat)`, for which JAX would compile a program."""
    return sdp.wrap(flat)
