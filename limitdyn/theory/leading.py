"""The first term of ADMM's step that does not vanish: δ′, φ/2, or a higher power that is measured.

The work is done at the σ that gives X and σS one size, where rounding hides the least.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.linalg import norm

from ..base import arrays
from ..base.errors import InputError
from ..base.status import Status
from ..base.text import summary
from ..forward.power_law import CURVATURE, NoLaw, NoMotion, power_law
from ..forward.slow_manifold import Flat, SlowManifold, balancing_sigma
from ..problem.blocks import Matrix, shown_size
from ..problem.sdp import SDP, check_problem
from .cones import membership_tolerance
from .limit_map import limit_map
from .local import step_derivative
from .point import KKTPoint
from .routes import routed

_MOST_VIOLATION = 0.05  # ‖δ′(Z̄; H)‖/‖H‖ up to which any H is taken for an inexact one of 𝒞
_MOST_VIOLATION_OF_ITERATE = 0.25  # the same for an H that points to an iterate
_LEAST_SIGNAL_RATIO = 30.0  # times its error, for φ to count as not zero
_MOST_NOISE_RATIO = 100  # times the noise in δ; a smaller step counts as none


@dataclasses.dataclass(frozen=True)
class LeadingDrift:
    """The leading term of ADMM's step: near Z̄ + tH, the step is `t**order * Z`.

    Attributes:
        order: a whole number; infinite if nothing moves, and NaN if it is unknown. Then `Z` is NaN too.
        error: an estimate of the norm of the error in `Z`, with what an inexact H may add.
        status: `ok`, `no_drift`, `unknown_order`, or `uncertain_ranks` for a pair that is too inexact.
        reason: why the order is unknown, or None.
    """

    order: float
    Z: Matrix
    error: float
    status: Status
    reason: str | None = None

    def __repr__(self) -> str:
        if self.reason:
            return summary("LeadingDrift", (), str(self.status), *self.reason.split(", "))
        numbers = f"order {self.order}", f"‖Z‖ {shown_size(self.Z, 0)}", f"error {self.error:.2g}"
        return summary("LeadingDrift", (), str(self.status), *numbers)


class _Term(NamedTuple):
    """A leading term at the balanced σ, for a unit H. An error in H may change Z by the share `spread`."""

    order: float
    Z: Flat
    error: float
    spread: float = 0.0


class _UncertainRanks(NoLaw):
    """The pair is too inexact to tell which eigenvalues of Z̄ are zero."""


def leading_drift(
    sdp: SDP, X: Matrix, S: Matrix, H: Matrix, sigma: Any = 1.0, *, rtol: float | None = None
) -> LeadingDrift:
    """The order and coefficient of ADMM's step near X − σS + tH, for an optimal pair (X, S).

    Outside the cone 𝒞 the order is one, and the coefficient is δ′. Within it, transients are left out: the
    order is two with the coefficient φ/2, or higher where φ vanishes. It needs no strictly complementary
    pair.

    The order is chosen from the data, so this does not work under `jit`, `vmap` or `grad`. An order above
    two, or an inexact H, takes float64 and several hundred Newton systems of order m.

    Args:
        rtol: an H with ‖δ′(Z̄; H)‖ up to `rtol`·‖H‖ is taken for an inexact direction of 𝒞, and gets the
            order of the slowest direction within its error. By default that is 0.05, or 0.25 for an H that
            points to an iterate of ADMM. With 0, H is taken as exact.
    """
    if arrays.is_traced(sdp, X, S, H, sigma, rtol) or arrays.under_trace():
        raise InputError(
            "leading_drift chooses the order from the data, so it cannot run under jit, vmap or grad; "
            "limit_map can"
        )
    check_problem(sdp)
    arrays.check_positive(sigma, "sigma")
    arrays.check_tolerance(0 if rtol is None else rtol, "rtol")
    sdp = sdp.factored()
    X, S, H = (np.asarray(sdp.flatten(M, name)) for M, name in ((X, "X"), (S, "S"), (H, "H")))
    if not H.any():
        raise InputError("H is zero, and so no direction")
    balanced = balancing_sigma(X, S, float(sigma))
    point = KKTPoint(sdp, sdp.wrap(X), sdp.wrap(S), balanced, throw=False)
    if point.status == "not_kkt":
        raise InputError(point.explain_status())
    manifold = SlowManifold.near(sdp, X, S, balanced)
    factor = float(sigma) / balanced
    dual = manifold.dual_part(H)
    size = float(norm(direction := H - dual + dual / factor))
    try:
        term = _beyond_first(point, manifold, direction / size, rtol)
    except NoLaw as reason:
        name = "uncertain_ranks" if isinstance(reason, _UncertainRanks) else "unknown_order"
        return LeadingDrift(math.nan, sdp.wrap(np.nan * H), math.nan, Status.named(name), str(reason))
    if term is None:
        first = np.asarray(_first_order(sdp, jax.device_get(point.split.frame).stretched(1.0, factor), H))
        return LeadingDrift(
            1, sdp.wrap(first), float(point.split.precision) * float(norm(H)), Status.named("ok")
        )
    if term.order == math.inf:
        return LeadingDrift(math.inf, sdp.wrap(0 * H), 0.0, Status.named("no_drift"))
    Z, error = manifold.at_sigma(term.Z, term.error, float(sigma))
    error = error + term.spread * float(norm(Z))
    scale = size**term.order
    return LeadingDrift(term.order, sdp.wrap(scale * Z), scale * error, Status.named("ok"))


_first_order = routed(step_derivative)


def _beyond_first(point: KKTPoint, manifold: SlowManifold, H: Flat, rtol: float | None) -> _Term | None:
    """The leading term along a unit H, or None if its order is one. It raises `NoLaw` if that is unknown."""
    gap = _gap(point)
    strict = bool(point.status == "ok")
    still = _Term(math.inf, 0 * H, 0.0)
    violation = float(norm(_first_order(point.sdp, point.split.frame, H)))
    exact = violation <= membership_tolerance(np.asarray(point.split.precision))
    # Along a straight line of solutions.
    if exact and norm(manifold.step(manifold.Z + gap / 2 * H)) <= _MOST_NOISE_RATIO * manifold.noise:
        return still
    may_cross = rtol is None and violation < _MOST_VIOLATION_OF_ITERATE and not (exact and strict)
    crossing = manifold.crossing(H, gap) / gap if may_cross else 0.0
    if not (exact or crossing) and violation > (_MOST_VIOLATION if rtol is None else rtol):
        return None
    if exact and not crossing and (term := _second_order(point, H, gap)):
        return term
    try:
        # δ′ sees only a part of the error in H.
        law = power_law(manifold, H, gap, max(min(10 * violation, 2 * violation**0.5), CURVATURE * crossing))
    except NoMotion:
        if strict and H.dtype == np.float64:  # then no order lies beyond two
            return still
        raise
    if law.order < 2:
        raise NoLaw("H is nearly in the cone 𝒞, but ADMM is slow to bring it there")
    # H may be as wrong along the slow directions as it was seen to be across them.
    return _Term(law.order, law.coefficient, law.error, 2 * law.order * law.shift)


def _gap(point: KKTPoint) -> float:
    """The least modulus of an eigenvalue of Z̄ that is not zero."""
    frame = jax.device_get(point.split.frame)
    pairs = zip(frame.layout.groups, frame.bases, strict=True)
    moduli = np.concatenate([[], *(np.abs(basis.values).ravel() for group, basis in pairs if not group.free)])
    if not moduli.any():
        return 1.0
    gap = float(moduli[moduli > 0].min())
    if point.status == "uncertain_ranks" or gap < arrays.epsilon(point.sdp.dtype) ** 0.5 * moduli.max():
        raise _UncertainRanks(
            f"an eigenvalue of Z is {gap / moduli.max():.0e} times the largest, and the error in X and S "
            "could account for that"
        )
    return gap


def _second_order(point: KKTPoint, H: Flat, gap: float) -> _Term | None:
    """φ/2 for H ∈ 𝒞. None if φ may vanish although ADMM moves."""
    strict = bool(point.status == "ok")
    drift = limit_map(point, point.sdp.wrap(H), "polar" if strict else "iterate", throw=False)
    phi = point.sdp.layout.unwrap(jax.device_get(drift.Z))
    error = float(drift.error) + float(point.split.precision) / gap
    if norm(phi) > _LEAST_SIGNAL_RATIO * error:
        return _Term(2, phi / 2, error / 2)
    return _Term(math.inf, 0 * H, 0.0) if strict and drift.status == "ok" else None
