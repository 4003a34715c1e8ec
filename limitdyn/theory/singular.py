"""Finding the KKT points at which 𝒞 ≠ 𝒯, near which ADMM can stall.

A strictly complementary pair splits the space into the ranges P and D of its X and S. A direction in 𝒞_D is
outside 𝒯 if its block B between P and D is not zero, and 𝒞_D allows that block where XB = 0. So the search
is for an optimal X that annihilates the B of some matrix in the range of 𝒜* that vanishes on P × P. The
mirror image, with S and the null space of 𝒜, gives 𝒞_P.
"""

import functools
import itertools
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..admm.steps import Sigma
from ..base import arrays
from ..base.backend import runs_on_host
from ..base.errors import InputError, InputWarning
from ..base.placement import beside_inputs
from ..forward.slow_manifold import Flat, balancing_sigma
from ..geometry.survey import Survey
from ..problem.sdp import SDP, check_problem
from .anchor import find_anchor
from .boundary import Boundary
from .cones import membership_tolerance
from .coordinates import DUAL, PRIMAL, Coordinates
from .frame import TANGENT
from .point import KKTPoint

_LARGEST_ORDER = 100  # the search takes dense matrices with about n²/2 columns
_LEAST_GAP = 1e-6  # relative; without a strictly complementary pair, the least eigenvalue of Z is about √eps
# Limits to the residual of a root. Its rounding grows with the condition of the strict pair.
_LEAST_NOISE, _MOST_NOISE = 1e-11, 1e-7
_MOST_PAIRED = 3  # of each side's singular solutions, with those of the other side


class _NoStrictPair(Exception):
    """No strictly complementary pair was found. The message says why."""


@beside_inputs
def singular_points(sdp: SDP, key: PRNGKeyArray, *, sigma: Sigma = 1.0, starts: int = 12) -> list[KKTPoint]:
    """KKT points at which 𝒞 ≠ 𝒯, first those of the lowest rank. They are exact enough for `limit_map`.

    The search is local, so an empty list proves nothing. Without a strictly complementary pair the cones
    are not defined: the list is then empty, and a warning says why. It needs concrete float64 data.

    Args:
        key: draws the starts of the search.
        sigma: the σ of the points. Whether 𝒞 = 𝒯 does not depend on it.
        starts: how many random starts to make on each side.
    """
    _check(sdp, key, sigma)
    starts = arrays.check_count(starts, "starts", 1)
    sdp = sdp.factored()
    try:
        centre = _strict_point(sdp)
    except _NoStrictPair as reason:
        warnings.warn(f"no singular points were looked for: {reason}", InputWarning, stacklevel=3)
        return []
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    X, S = (sdp.layout.unwrap(M) for M in jax.device_get((centre.X, centre.S)))
    precision = np.asarray(centre.split.precision)
    coordinates = Coordinates.of(sdp, centre.split.frame, membership_tolerance(precision))
    moves = functools.partial(_moves, coordinates, float(precision), rng, starts)
    primal = [X + move for move in moves(PRIMAL)]
    dual = [S + move / float(centre.sigma) for move in moves(DUAL)]
    pairs = [
        *itertools.product(primal[:_MOST_PAIRED], dual[:_MOST_PAIRED]),
        *itertools.product(primal, [S]),
        *itertools.product([X], dual),
    ]
    points = filter(None, (_confirmed(centre, *pair, sigma) for pair in pairs))
    return sorted(points, key=lambda point: int(point.sizes.positive) + int(point.sizes.negative))


def _confirmed(centre: KKTPoint, X: Flat, S: Flat, sigma: Sigma) -> KKTPoint | None:
    """The point, if the projections onto its cones, which share no solver with the search, find 𝒞 ≠ 𝒯."""
    sdp = centre.sdp
    point = KKTPoint(sdp, sdp.wrap(X), sdp.wrap(S), centre.sigma, (centre.X, centre.S), throw=False)
    if point.status != "ok" or point.cones_coincide:
        return None
    return point.with_sigma(sigma, sdp.wrap(0 * X))[0]


def _check(sdp: SDP, key: PRNGKeyArray, sigma: Sigma) -> None:
    check_problem(sdp)
    arrays.check_positive(sigma, "sigma")
    if not runs_on_host(sdp, key, sigma):
        raise InputError("singular_points chooses ranks from the data, so it cannot run under jit or vmap")
    if not isinstance(key, jax.Array):
        raise InputError(f"key must be a random key, such as jax.random.key(0), not {key!r}")
    if sdp.dtype != np.float64:
        raise InputError("singular_points needs float64 data, since rounding hides what it looks for")
    if sdp.n > _LARGEST_ORDER:
        raise InputError(
            f"singular_points takes problems up to order {_LARGEST_ORDER}, not {sdp.n}; limitdyn.explain "
            "finds the point near a stalled iterate at any order"
        )


def _strict_point(sdp: SDP) -> KKTPoint:
    """The end of the central path, made exact, at the σ that gives X and σS one size."""
    survey = Survey(sdp)
    if survey.path.flaw:
        raise _NoStrictPair(survey.path.flaw)
    X, _, S = survey.units.restore(*survey.path.end[:3])
    ranks = survey.path.lasting(0), survey.path.lasting(1)
    units = float(survey.units.primal) / float(survey.units.dual)
    sigma = arrays.on_device(balancing_sigma(X, S, units) if all(ranks) else units, sdp.dtype)
    X, S, _ = jax.device_get(find_anchor(sdp, X - float(sigma) * S, sigma, arrays.on_device(0, sdp.dtype)))
    pair = sdp.wrap(X), sdp.wrap(S)
    point = KKTPoint(sdp, *pair, sigma, pair, throw=False)
    gap = jax.device_get(point.split.frame).gap
    clear = gap > _LEAST_GAP * np.linalg.norm(X - float(sigma) * S)
    if survey.path.strict is False or point.status != "ok" or not (clear and point.strictly_complementary):
        raise _NoStrictPair("no strictly complementary pair of solutions was found, and the cones need one")
    return point


def _moves(
    coordinates: Coordinates, precision: float, rng: np.random.Generator, starts: int, side: int
) -> Iterator[Flat]:
    """The steps from the strictly complementary X, or σS, to optimal ones that open the other side of 𝒞."""
    layout = coordinates.frame.layout
    tolerance = coordinates.tolerance
    values = layout.join(basis.values for basis in coordinates.frame.bases)[: layout.order - layout.free]
    own, other = np.flatnonzero(side * values > 0), np.flatnonzero(side * values < 0)
    if not (own.size and other.size):
        return
    # Scaled by these, the pair is (I, I), whatever the basis of the data.
    roots = np.sqrt(np.abs(values))
    units = np.outer(roots[own], roots[own])
    on_face = coordinates.mask(TANGENT, side)
    along = coordinates.whole(coordinates.subspace(side, on_face))
    across = coordinates.whole(coordinates.subspace(-side, ~on_face))
    mixing, directions = _orthonormal(along[:, own[:, None], own], 1 / units, tolerance)
    _, couplings = _orthonormal(
        across[:, own[:, None], other], np.outer(roots[own], 1 / roots[other]), tolerance
    )
    noise = np.clip(precision * (roots.max() / roots.min()) ** 2, _LEAST_NOISE, _MOST_NOISE)
    boundary = Boundary(directions, couplings, noise, rng)
    for root in boundary.roots(starts):
        move = np.tensordot(boundary.offset(root.U) @ mixing, along, 1)  # for the free variables
        move[own[:, None], own] = (root.U - np.eye(len(own))) * units
        yield coordinates.flat(move)


def _orthonormal(parts: np.ndarray, scales: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Combinations of the matrices `parts`, and the orthonormal basis of the scaled span that they give."""
    rows = parts.reshape(len(parts), scales.size)
    left, values, _ = np.linalg.svd(rows, full_matrices=False)
    independent = left.T[values > tolerance]
    left, values, basis = np.linalg.svd(independent @ rows * scales.ravel(), full_matrices=False)
    return (left / values).T @ independent, basis.reshape(len(basis), *scales.shape)
