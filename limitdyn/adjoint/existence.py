"""The optimum as a function of the data, whose derivative is NaN where it does not exist.

At a strictly complementary solution, the Jacobian's null space runs along the set of solutions. A derivative
exists if three things hold: the singular system is consistent; its null space does not show in the result;
and the result stays the same when the solution moves along that set.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..base.arrays import epsilon
from ..base.derivatives import filled, held, nan_where, with_derivative
from ..base.linalg import Flag, Scalar, Vector, inner
from ..presolve.equilibration import Equilibration
from ..problem.origin import Doubt, Reader
from .conditions import Data, Optimum, pull, push
from .jacobian import Jacobian, Triple


class Linearisation(NamedTuple):
    """In the `units` of the data that it is used with. Its `reader` sees the original ones."""

    jacobian: Jacobian
    null: Triple  # a random direction along the set of solutions, with entries up to one; or zero
    sound: Flag  # whether the solution is settled and strictly complementary
    units: Equilibration
    reader: Reader


def has_derivative(at: Linearisation, parts: tuple[Data, Data], optimum: Optimum) -> Flag:
    """Whether the value, and X or y, have derivatives in all of the first part of the data.

    If that is empty, only the way to the solution changes, and both X and y must be unique.
    """
    unsure = _unsure_of_optimum(at, Optimum(*at.null, 0 * optimum.value), 1)
    flat, unravel = ravel_pytree(optimum)
    X, y, _, value = unravel(jax.random.normal(jax.random.key(1), flat.shape, flat.dtype))
    many_X, many_y = (jnp.any(part != 0) for part in at.null[:2])
    # A regular solution gets zeros, for which there is nothing to solve.
    X, y = X * (many_y & ~many_X & ~unsure.X), y * (many_X & ~many_y & ~unsure.y)
    weights = Optimum(X, y, 0 * X, value * (many_X | many_y))
    gradient = ravel_pytree(_backward(at, parts, optimum, weights))[0]
    neither = unsure.X.any() & unsure.y.any() if jax.tree.leaves(parts[0][:-1]) else many_X | many_y
    return jnp.isfinite(gradient).all() & ~neither


def _forward(at: Linearisation, data: Data, optimum: Optimum, moves: Data) -> Optimum:
    change, bend, unmet = jax.jvp(
        lambda point: push(at.jacobian, data, point, moves), (optimum[:3],), (at.null,), has_aux=True
    )
    size, bend = held((_largest((change, moves[:-1])), bend))
    ambiguous = _unsure_of_optimum(at, Optimum(*at.null, 0 * size), 1)
    return jax.tree.map(
        lambda part, *unsure: nan_where(_fails(at, unmet) | unsure[0] | unsure[1], part),
        *(change, ambiguous, _unsure_of_optimum(at, bend, size)),
    )


def _backward(at: Linearisation, parts: tuple[Data, Data], optimum: Optimum, weights: Optimum) -> Data:
    moving, fixed = parts
    weights, (X, y) = filled(weights, optimum), held(optimum[:2])
    # The reader judges the gradient in b and C together, even if only one of them is asked for.
    data = eqx.combine(*parts)
    wider = moving._replace(b=data.b, c=data.c), fixed._replace(b=None, c=None)
    gradient, bend, unmet = jax.jvp(
        lambda point: pull(at.jacobian, wider, point, weights), (optimum[:3],), (at.null,), has_aux=True
    )

    def value_gradient(X: Vector, y: Vector) -> Data:
        def lagrangian(data: Data) -> Scalar:
            return inner(data.c, X) + inner(data.b, y) - inner(eqx.combine(data.A, fixed.A)(X), y)

        return jax.grad(lagrangian)(held(wider[0]))

    kinks = jax.jvp(value_gradient, (X, y), at.null[:2])[1]
    size, bend = held((_largest((gradient, weights)), bend))
    both = _unsure_of_data(at, kinks, 1 + _largest(y)), _unsure_of_data(at, bend, size)
    in_C, in_b, in_A = (_fails(at, unmet) | first | second for first, second in zip(*both, strict=True))
    masks = Data(in_A, in_b, in_C, _fails(at, unmet), _fails(at, unmet))
    return Data(*map(_masked, masks, gradient, moving))


optimum_of = with_derivative(_forward, _backward)


def _masked(unsure: Any, gradient: Any, wanted: Any) -> Any:
    return None if wanted is None else jax.tree.map(lambda part: nan_where(unsure, part), gradient)


def _fails(at: Linearisation, unmet: Scalar) -> Flag:
    return ~at.sound | ~(unmet <= epsilon(unmet.dtype) ** 0.4)


def _unsure_of_optimum(at: Linearisation, change: Optimum, size: Scalar | float) -> Optimum:
    noise = _noise(change.value, size)
    noises = at.units.restore(*(jnp.full_like(part, noise) for part in change[:3]))
    X, y, S = map(Doubt, at.units.restore(*change[:3]), noises)
    return Optimum(*at.reader.unsure_of_point(X, y), S.entries.any(), Doubt(change.value, noise).entries)


def _unsure_of_data(at: Linearisation, change: Data, size: Scalar) -> tuple:
    """A change of units is diagonal, so it takes a gradient back as it takes the data there."""
    sdp, noise = at.jacobian.sdp, _noise(size, size)

    def original(gradient: Data) -> list[Vector | None]:
        known = sdp.wrap(gradient.c), eqx.combine(gradient.A, sdp.A), gradient.b
        A, b, c = at.units.data(eqx.tree_at(lambda sdp: (sdp.C, sdp.A, sdp.b), sdp, known))
        return [c, b, jax.tree.leaves(A)[-1] if jax.tree.leaves(gradient.A) else None]

    pairs = zip(original(change), original(jax.tree.map(lambda part: 0 * part + noise, change)), strict=True)
    C, b, A = (Doubt(*pair) for pair in pairs)
    return at.reader.unsure_of_data(C, b, None if A.change is None else A)


def _noise(like: Scalar, size: Scalar | float) -> Scalar:
    return jnp.asarray(epsilon(like.dtype) ** (1 / 3) * size, like.dtype)


def _largest(tree: Any) -> Scalar:
    return jnp.max(jnp.abs(ravel_pytree(tree)[0]), initial=0)
