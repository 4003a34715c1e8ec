"""The second-order limit map φ, by two routes that share no solver."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..admm.splitting import ADMM, Splitting, as_splitting, speeds
from ..base import arrays
from ..base.backend import namespace
from ..base.control import fori_loop, while_loop
from ..base.derivatives import (
    differentiated_as,
    filled,
    held,
    moving_like,
    nan_where,
    undefined_where,
    valid_or,
    with_derivative,
)
from ..base.errors import InputError
from ..base.linalg import Flag, Scalar, Vector, norm, ratio
from ..base.status import CODES, Status
from ..base.text import shown, summary
from ..problem.blocks import Matrix, shown_size
from ..psd.derivatives import zero_tolerance
from .chain import Limit, chain_route
from .cones import Cone, membership_tolerance, project_sides
from .frame import STALL
from .jump import jump_at
from .local import Expansion, step_derivative
from .point import KKTPoint
from .routes import expect_work, routed

METHODS = ("polar", "iterate")
_FORECAST_TOL = 1e-3  # the relative error at which a splitting's own dynamics stop, in a forecast's step
_FORECAST_ITERS = 2**14


class Drift(eqx.Module):
    """The limit map's value φ = φ_P − σφ_D, as `Z`, `X` and `S`.

    From Z̄ + tH, ADMM's steps in Z, X and S approach t²/2 times them. Its residuals approach t² times `r_p`
    and `r_d`, which do not depend on σ. `error` estimates the error of φ. `violation` is ‖δ′(Z̄; H)‖/‖H‖,
    zero on 𝒞. If an assumption fails, `status` names it and the matrices are NaN.

    `jump` is zero where φ is continuous at H. Where it is not, ADMM's steps need not follow `Z`, and `jump`
    is the distance between φ's limits as H₀₀'s zero eigenvalues move on the primal side or on the dual one.
    It is NaN where H₀₀ is singular and the theory cannot tell: without a strictly complementary pair, and
    for splittings other than `ADMM` and `SGS`.
    """

    Z: Matrix
    X: Matrix
    S: Matrix
    r_p: Scalar
    r_d: Scalar
    error: Scalar
    violation: Scalar
    status: Status
    jump: Scalar

    def __repr__(self) -> str:
        batch = np.shape(self.error)
        sizes = (
            f"‖{name}‖ {shown_size(M, len(batch))}"
            for name, M in (("φ", self.Z), ("φ_P", self.X), ("φ_D", self.S))
        )
        numbers = (f"{name} {shown(getattr(self, name))}" for name in ("r_p", "r_d", "error"))
        return summary("Drift", batch, self.status.counted, *self._doubts(), *sizes, *numbers)

    def _doubts(self) -> list[str]:
        if arrays.is_traced(self) or not eqx.is_inexact_array(self.jump):
            return []
        jump, error = jax.device_get((self.jump, self.error))
        return [
            f"discontinuous at H with a jump of {shown(jump)}" if np.any(jump > 0) else "",
            "perhaps discontinuous at H" if np.any(np.isnan(jump) & ~np.isnan(error)) else "",
        ]


def limit_map(
    point: KKTPoint,
    H: Matrix,
    method: str = "polar",
    *,
    rtol: ArrayLike | None = None,
    tol: ArrayLike | None = None,
    max_iters: int = 2**15,
    throw: bool = True,
    splitting: Splitting | None = None,
) -> Drift:
    """The limit map φ(Z̄; H), for H ∈ 𝒞.

    It can be differentiated in H and in the point, along paths on which H stays in 𝒞 and H₀₀ keeps its rank.

    Args:
        method: "polar" projects −𝓔⊥ and −𝓔 onto the two sides of 𝒦°. "iterate" runs the second-order
            dynamics, which needs no strictly complementary pair but may converge only as 1/k.
        rtol: eigenvalues of H₀₀ below `rtol`·‖H‖ count as zero. φ may jump where one does, or
            nearly does; the result's `jump` says whether.
        tol, max_iters: for "iterate", the error relative to ‖Ψ‖ at which to stop, and the most steps.
        throw: whether a failed assumption raises. Under `jit` and `vmap` it never does.
        splitting: the iteration whose drift is wanted. For `ADMM` and `SGS`, "polar" scales plain ADMM's.
            "iterate", which every other splitting takes, runs its own second-order dynamics.
    """
    if method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}, not {method!r}")
    rtol = point.direction_rtol if rtol is None else arrays.as_tolerance(rtol, "rtol", point.sdp.dtype)
    tol = arrays.as_tolerance(zero_tolerance(point.sdp.dtype) if tol is None else tol, "tol", point.sdp.dtype)
    splitting = as_splitting(splitting, point.sdp.dtype)
    most = arrays.check_count(max_iters, "max_iters", 1)
    drift = _limit_map(
        point,
        point.sdp.flatten(H, "H"),
        method if speeds(splitting) else "iterate",
        rtol,
        tol,
        most,
        splitting,
    )
    if throw and not arrays.is_traced(drift):
        raise_for(
            drift.status,
            point,
            f"‖δ′(Z̄; H)‖/‖H‖ is {drift.violation:.1e}; point.cone.project(H) is the nearest direction in 𝒞.",
        )
    return drift


def raise_for(status: Status, point: KKTPoint, outside_detail: str) -> None:
    """Raise `InputError` if `status` names a failed assumption. `outside_detail` is for an H outside 𝒞."""
    if status == "outside_cone":
        raise InputError(f"{status.message} {outside_detail}")
    if status == "not_a_splitting":
        raise InputError(status.message)
    if status.name not in ("ok", "max_iters"):
        hint = ' limit_map(..., method="iterate") needs no such pair.' if status == "no_strict_pair" else ""
        raise InputError(point.explain_status() + hint)


def polar_route(
    point: KKTPoint, H: Vector, rtol: Any, force: Vector | float = 0.0, slow: Any = 0.0
) -> tuple[Vector, Vector, Scalar, Flag]:
    """φ_P and −σφ_D with `force` added to Ψ, an estimate of their error, and whether they converged."""
    frame, eigenvalues = point.split.frame.refine(H, rtol, slow)
    terms = Expansion.in_frame(point.sdp, frame, eigenvalues, H)
    parts = project_sides(Cone(point.sdp, frame, point.split.precision, STALL), terms.targets + force)
    return parts.value[0], parts.value[1], parts.error.sum(), parts.converged.all()


def _iterated_route(
    point: KKTPoint, H: Vector, rtol: Any, tol: Any, most: int
) -> tuple[Vector, Vector, Scalar, Flag]:
    """φ_P and −σφ_D by the second-order dynamics, an estimate of their error, and whether they converged.

    The change in the step as the run doubles estimates its error, exactly so at the rate 1/k.
    """
    xp = namespace(H)
    terms = Expansion.along(point.sdp, point.split.frame, H, rtol)
    target = tol * norm(terms.flat_step(terms.flat_upsilon))

    def double(carry: tuple) -> tuple:
        W, previous, _, k = carry
        count = xp.minimum(xp.maximum(k, 16), most - k)
        expect_work(point.sdp, count)
        W = fori_loop(count, lambda _, V: V + terms.flat_step(V), W)
        step = terms.flat_step(W)
        return W, step, norm(step - previous) * xp.maximum(k / count, 1).astype(H.dtype), k + count

    start = terms.flat_upsilon, xp.zeros_like(H), xp.asarray(xp.inf, H.dtype), 0
    _, step, error, _ = while_loop(lambda carry: (carry[2] > target) & (carry[3] < most), double, start)
    primal = terms.flat_theta(step)
    return primal, step - primal, error, error <= target


def _iterated_like_polar(
    point: KKTPoint, H: Vector, rtol: Any, tol: Any, most: int
) -> tuple[Vector, Vector, Scalar, Flag]:
    """The results of `_iterated_route`, with the derivatives of the polar route.

    Those are NaN without a strictly complementary pair.
    """
    primal, dual, error, converged = _iterated_route(*held((point, H, rtol, tol)), most)
    models = [jnp.where(point.status == "ok", 1, jnp.nan) * part for part in polar_route(point, H, rtol)[:2]]
    return (
        moving_like(primal, models[0].astype(H.dtype)),
        moving_like(dual, models[1].astype(H.dtype)),
        error,
        converged,
    )


def _route(
    point: KKTPoint, H: Vector, method: str, rtol: Any, tol: Any, most: int, splitting: Splitting | None
) -> Limit:
    """The limit for this method and splitting, by the route that suits them."""
    sdp = point.sdp
    factors = speeds(splitting)
    if splitting is not None and (method == "iterate" or factors is None):
        return chain_route(point, H, splitting, rtol, tol, most)
    if method == "polar":
        primal, dual, error, converged = polar_route(point, H, rtol)
    else:
        route = differentiated_as(_iterated_like_polar, _iterated_route)
        primal, dual, error, converged = route(point, H, rtol, tol, most)
    a, b = factors or (1, 1)
    r_d = norm(primal) / point.sigma
    # Under relaxation 𝒜*y + S − C takes on a share of ΔS.
    if splitting is not None:
        relaxation = b if isinstance(splitting, ADMM) else 1
        r_d = norm(primal + (1 - relaxation) * dual) / point.sigma
    return Limit(
        a * primal,
        b * dual,
        norm(sdp.A(dual)),
        r_d,
        namespace(H).maximum(a, b).astype(H.dtype) * error,
        converged,
        0 * error,
    )


def _leaves_cone(slack: Scalar, at: tuple, zero: Scalar, moves: tuple) -> Scalar:
    """A tangent that is NaN if the point moves and H does not follow 𝒞, and otherwise zero.

    A move of H alone is not checked, since a Jacobian may be asked for by columns.
    """
    leak, dH, turns = filled(moves, at)
    turn = sum(norm(dQ) for dQ in turns)
    return nan_where((turn > 0) & (norm(leak) > slack * (norm(dH) + turn * norm(at[1]))), zero)


_staying_inside = with_derivative(_leaves_cone, lambda _, parts, *__: jax.tree.map(lambda _: None, parts[0]))


@routed
def _limit_map(
    point: KKTPoint, H: Vector, method: str, rtol: Any, tol: Any, most: int, splitting: Splitting | None
) -> Drift:
    xp = namespace(H)
    sdp = point.sdp
    slack = membership_tolerance(point.split.precision)
    leak = step_derivative(sdp, point.split.frame, H)
    violation = held(ratio(norm(leak), norm(H)))
    usable = (point.status == "ok") | ((point.status == "no_strict_pair") & (method == "iterate"))
    inside = usable & (violation <= slack)
    limit = _route(point, valid_or(inside, H, 0), method, rtol, tol, most, splitting)
    fits = ~(limit.misfit > 100 * slack)
    jump = jump_at(*held((point, valid_or(inside, H, 0), rtol, speeds(splitting))))
    jump = undefined_where(jump > 0, jump, (point, H))
    turns = [basis.Q for basis in point.split.frame.bases]
    doubt = _staying_inside((leak, H, turns), 0 * violation, 100 * slack)
    primal, dual, r_p, r_d, error, jump = (
        valid_or(inside & fits, value + doubt, xp.nan) for value in (*limit[:5], jump)
    )
    code = xp.where(
        fits, xp.where(limit.converged, CODES["ok"], CODES["max_iters"]), CODES["not_a_splitting"]
    )
    code = xp.where(inside, code, CODES["outside_cone"])
    return Drift(
        Z=sdp.wrap(primal + dual),
        X=sdp.wrap(primal),
        S=sdp.wrap(-dual / point.sigma),
        r_p=r_p / (2 * (1 + norm(sdp.b))),
        r_d=r_d / (2 * (1 + norm(sdp.c))),
        error=error + violation * norm(primal + dual),
        violation=violation,
        status=Status(xp.where(usable, code, point.status.code).astype(xp.int32)),
        jump=jump,
    )


def stalled_step(
    point: KKTPoint, H: Vector, rtol: Any, force: Vector, slow: Any, splitting: Splitting | None
) -> tuple[Vector, Flag]:
    """φ/2 for a forecast, and whether it converged. `force` and `slow` are as for `polar_route`."""
    factors = speeds(splitting)
    if splitting is not None and factors is None:
        limit = chain_route(point, H, splitting, rtol, _FORECAST_TOL, _FORECAST_ITERS)
        return (limit.primal + limit.dual) / 2, limit.converged
    a, b = factors or (1, 1)
    primal, dual, _, converged = polar_route(point, H, rtol, force, slow)
    return (a * primal + b * dual) / 2, converged
