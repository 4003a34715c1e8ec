"""Explaining a stall from the iterate alone. It picks ranks from the data, so it runs on the host."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax

from ..admm.iteration import starting_pair
from ..admm.operations import Equations
from ..admm.splitting import Splitting, Triple, as_splitting
from ..admm.steps import as_sigma, project_cone, step_from_parts
from ..base.arrays import epsilon, is_traced, on_device
from ..base.compiling import jit_by_size
from ..base.errors import InputError
from ..base.linalg import Scalar, Vector
from ..base.placement import beside_inputs
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from ..psd.derivatives import null_block, zero_tolerance
from .anchor import (
    find_anchor,
    gap_thresholds,
    missing_gap,
    onto_optimal_faces,
    relative_moduli,
    widest_thresholds,
)
from .cones import Cone, generic, membership_tolerance, project_flat, project_pattern
from .forecast import Path, step_by_step
from .limit_map import stalled_step
from .local import Expansion, step_derivative
from .point import KKTPoint
from .routes import routed

_MOST_GAPS = 3  # of Z's spectrum, at each of which an anchor is sought
_MOST_TRANSIENT = 0.1  # share of Z − Z̄ outside 𝒞; with more, first-order terms still act
_SETTLING_ITERS = 200  # of a splitting, in which what Z leaves open of its state settles
_SAMPLES = 16
_LEAST_HOLDING_SHARE = 0.01  # of ‖H‖: a smaller part outside 𝒯 does not hold the stall


class NoAnchor(Exception):
    """No KKT point near Z can anchor the theory. The message says why."""


@dataclasses.dataclass(frozen=True)
class Explanation:
    """Why an iterate Z stalls. If no anchor was found, `point` is None and `reason` says why.

    Attributes:
        point: the rank-deficient KKT point near Z.
        step: the predicted ΔZ = φ(Z̄; H)/2, where H is the part of Z − Z̄ in 𝒞.
        actual_step: the step that ADMM takes from Z.
        mismatch: ‖step − actual_step‖/‖actual_step‖.
        tangent, primal, dual: H's part in 𝒯, and its parts in 𝒞_P and 𝒞_D beyond that.
        transient: the rest of Z − Z̄, outside 𝒞.
        side: "primal", "dual", "both" or "neither": which parts hold the stall.
        sigma_advice: "raise" if the primal solution is unique, "lower" if the dual is, else None.
        next_spike: iterations until the next spike, or None if the forecast has none.
    """

    reason: str
    actual_step: Matrix
    point: KKTPoint | None = None
    step: Matrix | None = None
    mismatch: float | None = None
    tangent: Matrix | None = None
    primal: Matrix | None = None
    dual: Matrix | None = None
    transient: Matrix | None = None
    side: str | None = None
    sigma_advice: str | None = None
    forecast: Path | None = None
    next_spike: int | None = None

    @property
    def found(self) -> bool:
        return self.point is not None

    def __repr__(self) -> str:
        if self.point is None or self.forecast is None:
            return f"No anchor was found: {self.reason}."
        held = {"both": "Both sides hold", "neither": "Neither side holds"}.get(
            self.side or "", f"The {self.side} side holds"
        )
        advice = {
            "raise": "The primal solution is unique, so a larger σ should help.",
            "lower": "The dual solution is unique, so a smaller σ should help.",
            None: "Uniqueness points to no direction for σ.",
        }[self.sigma_advice]
        spike = f"The next spike is due in {self.next_spike} iterations."
        calm = f"No spike is due within {np.asarray(self.forecast.iterations)[-1]:.0f} iterations."
        if self.forecast.status != "ok":
            calm = "The forecast could not be followed to its end, so a spike may yet come."
        return (
            f"{self.reason[0].upper()}{self.reason[1:]}. Its limit map predicts the step to within "
            f"{100 * (self.mismatch or 0):.2g}%. {held} the stall. {advice} "
            f"{calm if self.next_spike is None else spike}"
        )


@beside_inputs
def explain(
    sdp: SDP,
    Z: Matrix,
    sigma: Any,
    *,
    horizon: int | None = None,
    strict: tuple[Matrix, Matrix] | None = None,
    splitting: Splitting | None = None,
    check: Callable[[], object] = bool,
) -> Explanation:
    """Find the KKT point that holds the iterate Z = X − σS, and predict ADMM's course from it.

    σ is that of `admm_step`, on the data as given. The forecast covers `horizon` iterations; by default
    as many as Z needs to drift by its distance from the anchor.

    `strict` is a pair (X, S) near a strictly complementary solution, such as `method="newton"` returns. If
    Z's spectrum alone leads to no anchor, the pair shows where to look, and splits the anchor's null space.

    `splitting` is the iteration that made Z. Z does not fix its whole state, so its actual step is taken
    from a run that has settled.

    `check` is called between the steps of the work, and may raise to end it.
    """
    sdp = sdp.factored()
    splitting = as_splitting(splitting, sdp.dtype)
    flat = sdp.flatten(Z, "Z")
    sigma = as_sigma(sigma, sdp)
    if is_traced(sdp, flat, sigma):
        raise InputError("explain chooses ranks from the data, so it cannot run under jit or vmap")
    # The glue between the compiled pieces works on NumPy copies, which need no compiling.
    flat = jax.device_get(flat)
    if splitting is None:
        actual = sdp.wrap(jax.device_get(_plain_step(sdp, flat, sigma)))
    else:
        actual = sdp.wrap(jax.device_get(_settled_step(sdp, flat, sigma, splitting)))
    moduli = relative_moduli(sdp, flat)
    reasons = []
    for threshold in gap_thresholds(moduli)[:_MOST_GAPS]:
        try:
            return _predict(
                _anchor(sdp, flat, sigma, threshold, flat, check), flat, actual, horizon, splitting, check
            )
        except NoAnchor as reason:
            reasons.append(str(reason))
    if strict is not None and (point := _anchor_by_pair(sdp, flat, sigma, strict, check)) is not None:
        return _predict(point, flat, actual, horizon, splitting, check)
    return Explanation(reasons[0] if reasons else missing_gap(moduli), jax.device_put(actual))


@routed
def _plain_step(sdp: SDP, Z: Vector, sigma: Scalar) -> Vector:
    Z = sdp.layout.symmetrise(Z)
    X = project_cone(sdp, Z)
    return sdp.layout.symmetrise(step_from_parts(sdp, X, Z - X, sigma))


@jit_by_size
def _settled_step(sdp: SDP, Z: Vector, sigma: Scalar, splitting: Splitting) -> Vector:
    """The splitting's step from Z, once what Z leaves open has settled. The drift on the way is taken out."""
    equations = Equations(sdp, splitting)
    X, S = starting_pair(sdp, Z, sigma)

    def advance(state: Triple, _: None) -> tuple[Triple, None]:
        return equations.update(state, sigma, lambda V: (project_cone(sdp, V), None))[0], None

    def settle(state: Triple, _: None) -> tuple[Triple, Vector]:
        state = lax.scan(advance, state, length=_SETTLING_ITERS)[0]
        following = advance(state, None)[0]
        return state, following[0] - state[0] - sigma * (following[2] - state[2])

    early, late = lax.scan(settle, (X, equations.fitted_y(sdp.c - S), S), length=2)[1]
    return 2 * early - late


def _anchor_by_pair(
    sdp: SDP, Z: Vector, sigma: Scalar, strict: tuple[Matrix, Matrix], check: Callable
) -> KKTPoint | None:
    """An anchor that is sought within the faces of a strictly complementary pair, or None."""
    check()
    X, S = jax.device_get((sdp.flatten(strict[0], "the strict X"), sdp.flatten(strict[1], "the strict S")))
    inner = X - float(sigma) * S
    pair = tuple(map(sdp.wrap, jax.device_get(find_anchor(sdp, inner, sigma, on_device(0, sdp.dtype))[:2])))
    start = on_device(onto_optimal_faces(sdp, Z, inner), sdp.dtype)
    for threshold in widest_thresholds(relative_moduli(sdp, start))[:_MOST_GAPS]:
        with contextlib.suppress(NoAnchor):
            if not (anchor := _anchor(sdp, Z, sigma, threshold, start, check, pair)).strictly_complementary:
                return anchor
    return None


def _size(V: Vector) -> float:
    return float(np.linalg.norm(V))


def _anchor(
    sdp: SDP,
    Z: Vector,
    sigma: Scalar,
    threshold: float,
    start: Vector,
    check: Callable,
    strict: tuple | None = None,
) -> KKTPoint:
    """The anchor for one gap, or `NoAnchor`."""
    check()
    X, S, root = jax.device_get(find_anchor(sdp, start, sigma, on_device(threshold, sdp.dtype)))
    size = _size(Z)
    distance = _size(root.x - Z)
    cost = _size(jax.device_get(sdp).c)
    if distance <= 1000 * epsilon(sdp.dtype) * size and root.residual <= 1000 * epsilon(sdp.dtype) * size:
        raise NoAnchor("Z is itself a KKT point, up to rounding")
    if not root.residual <= epsilon(sdp.dtype) ** 0.8 * (size + float(sigma) * cost):
        raise NoAnchor(
            f"no KKT point has the ranks that Z's spectrum suggests (residual {root.residual / size:.0e})"
        )
    # At a singular root Gauss–Newton converges only linearly, and is still about one step from it.
    precision = 4 * float(root.last_step) / size if root.steps > 6 else 0.0
    check()
    point = KKTPoint(sdp, sdp.wrap(X), sdp.wrap(S), sigma, strict, precision=precision, throw=False)
    if distance > 0.2 * jax.device_get(point.split.frame).gap:
        raise NoAnchor(
            f"the nearest KKT point of these ranks is {distance:.0e} away, too far for a local expansion"
        )
    if point.status != "ok":
        raise NoAnchor(
            f"a KKT point lies {distance:.0e} away, outside the theory. {point.explain_status()[:-1]}"
        )
    return point


def _blurred(point: KKTPoint, angle: float) -> KKTPoint:
    """The point, with subspaces that meet within `angle` taken to meet."""
    precision = on_device(max(float(point.split.precision), min(angle, 0.01)), point.sdp.dtype)
    return eqx.tree_at(lambda exact: exact.split.precision, point, precision)


@routed
def _second_order_step(
    point: KKTPoint, H: Vector, offset: Vector, rtol: Scalar, reach: Scalar, splitting: Splitting | None
) -> tuple[Vector, Vector]:
    """H with the eigenvalues of H₀₀ made right to second order, and the step φ(Z̄; H)/2.

    Whether such an eigenvalue has reached zero decides φ, and it shows only at second order. One that is
    below √t has not had time to settle the entries beside it, so those keep their present first-order
    force δ′(Z − Z̄). Otherwise that force is orthogonal to 𝒦° and drops out.
    """
    sdp = point.sdp
    frame = point.split.frame
    schur = offset - Expansion.along(sdp, frame, H, rtol).flat_upsilon / 2
    H = project_pattern(point.cone, H + frame.apply(lambda basis, V: null_block(basis.values, V), schur - H))
    return H, stalled_step(point, H, rtol, 2 * step_derivative(sdp, frame, schur), reach**0.5, splitting)[0]


def _project(cone: Cone, V: Vector, signed: bool = True) -> Vector:
    """The projection of V onto the cone, or unless `signed` onto its span. One program serves all cones."""
    return jax.device_get(project_flat(dataclasses.replace(cone, signed=np.array(signed)), V).value)


def _dual_part(sdp: SDP, V: Vector) -> Vector:
    return jax.device_get(_project_range(sdp, V))


_project_range = routed(lambda sdp, V: sdp.project_range(V))


def _stalled_part(point: KKTPoint, offset: Vector, reach: float) -> tuple[KKTPoint, Vector]:
    """The part of Z − Z̄ in 𝒞, and the point whose 𝒞 that is."""
    H = _project(point.cone, offset)
    if _size(offset - H) > min(30 * reach, _MOST_TRANSIENT) * _size(offset):
        # The anchors may form a continuum, with a larger 𝒞 at special points. Z fixes its anchor only up to
        # its own distance, which tilts 𝒞 by as much.
        wider = _project(_blurred(point, 3 * reach).cone, offset)
        if _size(offset - wider) < _size(offset - H) / 2:
            return _blurred(point, 3 * reach), wider
    return point, H


def _sigma_advice(point: KKTPoint) -> str | None:
    """The advice on σ: "raise" if only X is unique, "lower" if only S is, and otherwise None.

    A side's solution is unique if a random matrix has no part in that side of the span of 𝒯.
    """
    sdp = point.sdp
    probe = jax.device_get(generic(point.sdp))
    part = _project(point.tangent_cone, probe, signed=False)
    dual = _dual_part(sdp, part)
    small = membership_tolerance(jax.device_get(point.split.precision))
    unique = tuple(_size(side) <= small * _size(probe) for side in (part - dual, dual))
    return "raise" if unique == (True, False) else "lower" if unique == (False, True) else None


def _holding_side(primal: Vector, dual: Vector, H: Vector) -> str:
    held = [
        name
        for name, part in (("primal", primal), ("dual", dual))
        if _size(part) > _LEAST_HOLDING_SHARE * _size(H)
    ]
    return "both" if len(held) == 2 else held[0] if held else "neither"


def _found(point: KKTPoint, distance: float) -> str:
    sizes = jax.device_get(point.sizes)
    return (
        f"a KKT point with rank X = {sizes.positive} and rank S = {sizes.negative}, "
        f"{sizes.primal_null + sizes.dual_null} short of strict complementarity, lies {distance:.1e} away"
    )


def _predict(
    point: KKTPoint,
    Z: Vector,
    actual: Matrix,
    horizon: int | None,
    splitting: Splitting | None,
    check: Callable,
) -> Explanation:
    """The explanation of Z by this anchor, with the predicted step and the forecast."""
    sdp = point.sdp
    anchor = sdp.layout.unwrap(jax.device_get(point.Z))
    offset = Z - anchor
    real = sdp.layout.unwrap(actual)
    reach = _size(offset) / float(jax.device_get(point.split.frame).gap)
    rtol = on_device(max(reach**2, zero_tolerance(sdp.dtype)), sdp.dtype)
    check()
    point, H = _stalled_part(point, offset, reach)
    if (share := _size(offset - H) / _size(offset)) > _MOST_TRANSIENT:
        return Explanation(
            f"first-order terms still act: {share:.0%} of the offset from the singular point is outside 𝒞",
            jax.device_put(actual),
        )
    check()
    corrected, step = jax.device_get(
        _second_order_step(point, H, offset, rtol, on_device(reach, sdp.dtype), splitting)
    )
    drifting = min(_size(H) / max(_size(step), np.finfo(sdp.dtype).tiny), 1e9)
    iters = drifting if horizon is None else horizon
    start = anchor + corrected
    forecast = step_by_step(_blurred(point, 10 * reach), start, iters, _SAMPLES, rtol, splitting, check)
    tangent = _project(point.tangent_cone, H)
    dual = _dual_part(sdp, H - tangent)
    primal = H - tangent - dual
    parts = {"step": step, "tangent": tangent, "primal": primal, "dual": dual, "transient": offset - H}
    return Explanation(
        reason=_found(point, _size(offset)),
        actual_step=jax.device_put(actual),
        point=point,
        mismatch=_size(step - real) / _size(real) if _size(real) else 0.0,
        side=_holding_side(primal, dual, H),
        sigma_advice=_sigma_advice(point),
        forecast=forecast,
        next_spike=int(forecast.spikes[0]) if len(forecast.spikes) else None,
        **{name: jax.device_put(sdp.wrap(part)) for name, part in parts.items()},
    )
