"""Applying a splitting's equations to a problem, with any function in the place of the projection."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.control import fori_loop
from ..base.derivatives import held
from ..base.errors import InputError
from ..base.krylov import damped_solve
from ..base.linalg import Count, Scalar, Vector, norm, ratio
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .splitting import Operations, Splitting, StatefulSplitting, Triple

_POWER_STEPS = 40  # the norm comes out at most a few per cent low, and PDHG has a third to spare
_MOST_CG_STEPS = 2000


class Projected(NamedTuple):
    """The one projection of an update: V = X − σS."""

    V: Vector
    X: Vector
    S: Vector
    sigma: Scalar
    extra: Any


class Equations(eqx.Module):
    """A splitting's equations, bound to one problem."""

    sdp: SDP
    splitting: Splitting
    diagonal: Multipliers

    def __init__(self, sdp: SDP, splitting: Splitting):
        self.sdp = sdp
        self.splitting = splitting
        self.diagonal = _diagonal(sdp)

    def update(
        self,
        state: Triple,
        sigma: Scalar,
        project: Callable[[Vector], tuple[Vector, Any]],
        linear: bool = False,
    ) -> tuple[Triple, Projected]:
        """The next point, and its projection.

        `project` may return something extra beside X. With `linear`, b and C are zero.
        """
        calls: list[Projected] = []
        new = self.splitting.update(self._operations(project, calls, linear), *state, sigma)
        return self._checked(new, state, calls, "update")

    def advance(
        self,
        point: Triple,
        sigma: Scalar,
        project: Callable[[Vector], tuple[Vector, Any]],
        k: Count,
        kept: Any,
    ) -> tuple[Triple, Projected, Any]:
        """The next point, its projection, and the next state of a splitting that has `kept` some, or None."""
        if not isinstance(self.splitting, StatefulSplitting):
            return *self.update(point, sigma, project), None
        calls: list[Projected] = []
        pair = self.splitting.advance(self._operations(project, calls, False), point, sigma, k, kept)
        if not isinstance(pair, tuple) or len(pair) != 2 or _shapes(pair[1]) != _shapes(kept):
            raise InputError(
                f"{type(self.splitting).__name__}.advance must return the point and a state like that of init"
            )
        following = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), pair[1], kept)
        return *self._checked(pair[0], point, calls, "advance"), following

    def first_state(self, point: Triple) -> Any:
        """The splitting's state at its start, as arrays. Its floats have the problem's precision."""
        if not isinstance(self.splitting, StatefulSplitting):
            return None
        xp = namespace(*point)

        def as_array(leaf: Any) -> Any:
            dtype = jnp.result_type(leaf)
            return xp.array(leaf, self.sdp.dtype if jnp.issubdtype(dtype, jnp.floating) else dtype)

        return jax.tree.map(as_array, self.splitting.init(point))

    def _operations(
        self, project: Callable[[Vector], tuple[Vector, Any]], calls: list[Projected], linear: bool
    ) -> Operations:
        """The problem's operations, for the splitting to use. Each projection is added to `calls`."""
        sdp = self.sdp

        def split(V: Vector, weight: Scalar) -> tuple[Vector, Vector]:
            X, extra = project(V)
            calls.append(Projected(V, X, (X - V) / weight, weight, extra))
            return X, calls[-1].S

        b, C = (namespace(part).zeros_like(part) if linear else part for part in (sdp.b, sdp.c))
        return Operations(b, C, sdp.A, sdp.A.adjoint, sdp.gram.solve, split, self.diagonal)

    def _checked(
        self, new: Any, old: Triple, calls: list[Projected], method: str
    ) -> tuple[Triple, Projected]:
        """The new point and its one projection.

        It raises `InputError` if the splitting broke its contract.
        """
        name = f"{type(self.splitting).__name__}.{method}"
        if len(calls) != 1:
            raise InputError(f"{name} calls ops.project {len(calls)} times; it must call it once")
        if not isinstance(new, tuple | list) or list(map(jnp.shape, new)) != [part.shape for part in old]:
            raise InputError(f"{name} must return (X, y, S) in the shapes that it was given")
        X, y, S = (part.astype(self.sdp.dtype) for part in new)
        return (X, y, S), calls[0]

    def fitted_y(self, V: Vector) -> Multipliers:
        """The y whose 𝒜*y is nearest to V."""
        sdp = self.sdp
        weights = self.sdp.gram.weights
        if sdp.gram.is_factored:
            return sdp.gram.solve(sdp.A(V))

        def gram(u: Multipliers) -> Multipliers:
            return weights * sdp.A(sdp.A.adjoint(weights * u))

        def solve(product: Callable, r: Multipliers) -> Multipliers:
            return damped_solve(product, r, 0, epsilon(r.dtype) ** 0.9 * norm(r), _MOST_CG_STEPS)

        if namespace(V) is np:
            return weights * solve(gram, weights * sdp.A(V))
        return weights * lax.custom_linear_solve(gram, weights * sdp.A(V), solve, symmetric=True)


def _shapes(tree: Any) -> tuple:
    leaves, structure = jax.tree.flatten(tree)
    return structure, list(map(jnp.shape, leaves))


def _diagonal(sdp: SDP) -> Multipliers:
    """The stand-in for (𝒜𝒜*)⁻¹ that `Operations.diagonal` describes.

    The norm comes from the power method, from a start that no problem is likely to be orthogonal to.
    """
    A = held(sdp.A)
    weights = held(sdp.gram.weights)

    def multiply(_: Any, u: Multipliers) -> Multipliers:
        return weights * A(A.adjoint(weights * ratio(u, norm(u))))

    xp = namespace(weights)
    start = xp.sin(xp.arange(1, sdp.m + 1, dtype=sdp.dtype) ** 2) + 0.5
    return ratio(weights**2, norm(fori_loop(_POWER_STEPS, multiply, start)))
