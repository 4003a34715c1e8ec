"""The second-order dynamics of any splitting, by the chain rule.

An update u ↦ T(u) is affine but for one projection. So its derivatives are the update itself, with b and C at
zero and Π₊′ or Π₊″ in place of Π₊. Along a direction that T′ leaves alone, W ← T″(W) drifts by the limit map.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..admm.operations import Equations
from ..admm.splitting import Splitting, Triple
from ..base.derivatives import differentiated_as
from ..base.errors import InputError
from ..base.linalg import Count, Flag, Scalar, Vector, norm, ratio
from .local import Expansion, projection_derivative
from .point import KKTPoint
from .routes import expect_work

_FIRST_ROUND = 64  # iterations before the error is first estimated; after that the run doubles


class Limit(NamedTuple):
    """The drifts of X and of −σS, and the second derivatives of 𝒜X − b and of 𝒜*y + S − C, in norm."""

    primal: Vector
    dual: Vector
    primal_error: Scalar
    dual_error: Scalar
    error: Scalar
    converged: Flag
    misfit: Scalar  # how far, relatively, the splitting is from leaving the point and the direction alone


def _limit(point: KKTPoint, H: Vector, splitting: Splitting, rtol: Any, tol: Any, most: int) -> Limit:
    """The limit of the second-order dynamics W ← T″(W) along H, run for at most `most` steps."""
    sdp = point.sdp
    sigma = point.sigma
    equations = Equations(point.sdp, splitting)
    X, S = sdp.layout.unwrap(point.X), sdp.layout.unwrap(point.S)
    at = X, equations.fitted_y(sdp.c - S), S
    image, inside = equations.update(at, sigma, lambda _: (X, None))
    frame = point.split.frame.stretched(1.0, inside.sigma / sigma)
    dX = projection_derivative(frame, H)
    along = dX, equations.fitted_y((H - dX) / sigma), (dX - H) / sigma
    first, moved = equations.update(
        along, sigma, lambda V: (projection_derivative(frame, V), None), linear=True
    )
    terms = Expansion.along(sdp, frame, moved.V, rtol)

    def size(state: Triple) -> Scalar:
        return norm(jnp.concatenate([state[0], sigma * sdp.A.adjoint(state[1]), sigma * state[2]]))

    def second(W: Triple) -> tuple[Triple, Any]:
        return equations.update(
            W, sigma, lambda V: (terms.flat_theta(V - terms.flat_upsilon) + terms.flat_E, None), linear=True
        )

    def double(carry: tuple[Triple, Triple, Scalar, Count]) -> tuple[Triple, Triple, Scalar, Count]:
        """Double the length of the run. The change in the step on the way estimates its error."""
        W, previous, _, k = carry
        count = jnp.minimum(jnp.maximum(k, _FIRST_ROUND), most - k)
        W = lax.fori_loop(0, count, lambda _, V: second(V)[0], W)
        step = _minus(second(W)[0], W)
        return W, step, size(_minus(step, previous)) * jnp.maximum(k / count, 1).astype(H.dtype), k + count

    zero = jax.tree.map(jnp.zeros_like, at)
    target = tol * (norm(terms.flat_E) + norm(terms.flat_upsilon))
    start = zero, zero, jnp.asarray(jnp.inf, H.dtype), jnp.int32(0)
    W, step, error, _ = lax.while_loop(lambda carry: (carry[2] > target) & (carry[3] < most), double, start)
    (_, y, _), last = second(W)
    misfit = ratio(size(_minus(image, at)), size(at)) + ratio(size(_minus(first, along)), size(along))
    errors = norm(sdp.A(last.X)), norm(sdp.A.adjoint(y) + last.S)
    return Limit(step[0], -sigma * step[2], *errors, error, error <= target, misfit)


def _refuse(*_: Any) -> Limit:
    raise InputError(
        "the drift that a splitting's own second-order dynamics gives cannot be differentiated; that of ADMM "
        'and SGS by the method "polar" can'
    )


def chain_route(point: KKTPoint, H: Vector, splitting: Splitting, rtol: Any, tol: Any, most: int) -> Limit:
    """The drift by the splitting's own dynamics. It is always compiled, since a user's update is in JAX."""
    expect_work(point.sdp, math.inf)
    return differentiated_as(_refuse, _limit)(point, H, splitting, rtol, tol, most)


def _minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]
