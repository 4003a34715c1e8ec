"""ADMM's step near a point once the transients have died, by implicit steps on the host.

An implicit step of length h solves Z − Z₀ = h·δ(Z). It damps each mode whose rate exceeds 1/h, and moves
along the slower ones as h iterations would. So a few short ones, on the time scale of the drift itself, land
on the slow manifold and show the step there.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from jaxtyping import Float
from numpy.linalg import norm

from ..base.arrays import epsilon
from ..base.errors import OutOfTime
from ..newton.plan import Plan, plan_resolvent
from ..newton.resolvent import Resolvent, Slopes
from ..newton.system import Constraints
from ..problem.sdp import SDP, on_host
from .flow import Flow

Flat = Float[np.ndarray, " size"]

_STRIDES = 5  # of a course
_DAMPING = 2  # of those, that only remove the transients
_MOST_NEWTON_STEPS = 12
_MOST_FAILURES = 16
_MOST_GUESSES = 8
_GROWTH = 8.0
_DIP = 0.5
_NEWTON_TOLERANCE = 1e-6
_LINEAR_TOLERANCE = 1e-10
_ROUNDING = 4.0  # of eps·‖Z‖, in δ
_RESOLVED = 10.0  # a step within this factor of its rounding says nothing


def balancing_sigma(X: Flat, S: Flat, sigma: float) -> float:
    """The σ that gives X and σS one size. If a side is zero, any will do."""
    return float(norm(X) / norm(S)) if X.any() and S.any() else sigma


class Unsettled(Exception):
    """Newton's method failed on an implicit step, or the steps show no limit."""


class Stride(NamedTuple):
    length: float  # in iterations
    Z: Flat


class Course(NamedTuple):
    """Points of the slow manifold after so many `strides`, and ADMM's step at each."""

    strides: Float[np.ndarray, " points"]
    Z: Float[np.ndarray, "points size"]
    steps: Float[np.ndarray, "points size"]


@dataclasses.dataclass(frozen=True)
class SlowManifold:
    """ADMM's slow course near the solution Z. It raises `OutOfTime` once `stop()` holds."""

    flow: Flow
    Z: Flat
    y: Float[np.ndarray, " m"]
    noise: float  # in δ
    stop: Callable[[], bool]

    @classmethod
    def near(
        cls, sdp: SDP, X: Flat, S: Flat, sigma: float, stop: Callable[[], bool] = bool
    ) -> "SlowManifold":
        host = on_host(sdp)
        y = host.gram.solve(host.A(host.c - S))
        noise = _ROUNDING * epsilon(X.dtype) * (norm(X) + sigma * max(norm(S), norm(host.c)))
        return cls(Flow(host, X.dtype.type(sigma)), X - sigma * S, y, float(noise), stop)

    @functools.cached_property
    def plan(self) -> Plan:
        return plan_resolvent(Constraints.of(self.flow.sdp, weighted=True))

    def step(self, Z: Flat) -> Flat:
        return np.asarray(self.flow.step(Z, self.y)[0])

    def dual_part(self, V: Flat) -> Flat:
        """The part of a slow direction that moves −σS. The rest moves X."""
        return np.asarray(self.flow.sdp.project_range(V))

    def at_sigma(self, step: Flat, error: float, sigma: float) -> tuple[Flat, float]:
        """A drift and its error at another σ. X's speed is proportional to σ, and that of σS stays.

        A part within the error is taken for zero, or the change could magnify it beyond the other.
        """
        dual = self.dual_part(step)
        parts = (sigma / float(self.flow.sigma), step - dual), (1.0, dual)
        kept = sum(factor * part * (norm(part) > error) for factor, part in parts)
        return np.asarray(kept), sum(factor * min(error, float(norm(part))) for factor, part in parts)

    def crossing(self, H: Flat, farthest: float) -> float:
        """The t at which Z + tH meets the slow manifold, as it does if H points to an iterate, or else 0.

        The step there is a smaller share of t than on the way. The notch can be very narrow.
        """

        def share(t: float) -> float:
            return float(norm(self.step(self.Z + t * H)) + self.noise) / t

        grid = farthest * np.geomspace(1e-5, 1, 80)
        shares = np.array([share(t) for t in grid])
        highest = np.maximum.accumulate(shares - _RESOLVED * self.noise / grid)
        i = int(np.argmax(highest / shares))
        bounds = grid[max(i - 1, 0)], grid[min(i + 1, len(grid) - 1)]
        dip = scipy.optimize.minimize_scalar(share, bounds=bounds, options={"xatol": 1e-9 * grid[i]})
        return float(dip.x) if dip.fun < _DIP * highest[i] else 0.0

    def follow(self, start: Flat, reach: float, spacing: float) -> Course | None:
        """ADMM's course from `start`, in strides that move by about `spacing`.

        Whatever motion ends within `reach` counts as a transient. None if all does, down to rounding.
        """
        strides = self._lengthened(start, Stride(0.0, start), np.inf, reach)
        speed = norm(strides[-1].Z - start) / strides[-1].length
        if speed < _RESOLVED * self.noise:
            return None
        # The drift slows down on the way, so that speed may be far too low.
        for _ in range(_MOST_GUESSES):
            length = spacing / speed
            shorter = [stride for stride in strides if stride.length <= length][-1]
            points = [self._lengthened(start, shorter, length)[-1].Z]
            points.append(self._stride(points[-1], length))
            if (speed := norm(points[1] - points[0]) / length) * length < 1.3 * spacing:
                break
        while len(points) < _STRIDES:
            points.append(self._stride(points[-1], length))
        steps = np.diff(points[_DAMPING - 1 :], axis=0) / length
        return Course(np.arange(_DAMPING, _STRIDES) + 1.0, np.array(points[_DAMPING:]), steps)

    def destination(self, start: Flat) -> tuple[Flat, float]:
        """The solution that ADMM heads for from `start`, and the error in it.

        Rounding ends the implicit steps well short of it. Their ends approach it as a power of their length,
        so Aitken's extrapolation covers the rest.
        """
        stride = Stride(0.0, start)
        ends = list[Flat]()
        with contextlib.suppress(Unsettled):
            while not ends or norm(stride.Z - start) > _RESOLVED**3 * self.noise * stride.length:
                stride = self._lengthened(start, stride, max(_GROWTH * stride.length, 1.0))[-1]
                ends.append(stride.Z)
        if len(ends) < 4:
            raise Unsettled
        moves = np.diff(ends[-4:], axis=0)
        rates = norm(moves[1:], axis=1) / norm(moves[:-1], axis=1)
        if not np.all(rates < 1):
            raise Unsettled
        early, late = ends[-2:] + moves[1:] * (rates / (1 - rates))[:, None]
        return late, float(norm(late - early))

    def _stride(self, start: Flat, length: float) -> Flat:
        return self._lengthened(start, Stride(length / 2, start), length)[-1].Z

    def _lengthened(self, start: Flat, known: Stride, length: float, reach: float = np.inf) -> list[Stride]:
        """Ever longer implicit steps from `start`, each the guess for the next, up to `length` or `reach`."""
        strides = [known]
        growth = _GROWTH
        failures = 0
        while failures < _MOST_FAILURES:
            last = strides[-1]
            moved = norm(last.Z - start)
            lost = np.isinf(length) and moved < _RESOLVED * self.noise * last.length
            if last.length >= length or moved >= reach or lost:
                return strides
            factor = min(growth, 1.5 * reach / moved) if moved else growth
            wanted = min(length, max(factor * last.length, 1.0))
            if (Z := self._newton(start, wanted, last.Z)) is not None:
                strides.append(Stride(wanted, Z))
                growth = min(2 * growth, _GROWTH)
            elif moved:
                growth = (wanted / last.length) ** 0.5
                failures = failures + 1
            else:
                strides = [Stride(wanted / _GROWTH**2, start)]
                failures = failures + 1
        raise Unsettled

    def _newton(self, start: Flat, length: float, Z: Flat) -> Flat | None:
        """The end of an implicit step from the guess Z, or None if Newton's method fails.

        −δ is monotone, so the residual bounds the error in the step.
        """
        layout = self.flow.sdp.layout
        for count in range(_MOST_NEWTON_STEPS + 1):
            if self.stop():
                raise OutOfTime
            step = (Z - start) / length
            residual = self.step(Z) - step
            if not np.isfinite(residual).all():
                return None
            if count and norm(residual) <= max(_NEWTON_TOLERANCE * norm(step), self.noise):
                return Z
            resolvent = Resolvent.of(self.plan.first, layout, Slopes.at(layout, Z), Z.dtype.type(1 / length))
            Z = layout.symmetrise(Z + resolvent.solve(residual, _LINEAR_TOLERANCE))
        return None
