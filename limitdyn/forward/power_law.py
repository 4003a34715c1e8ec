"""The law δ ≈ tᵖD of the step on the slow manifold near Z̄ + tH, from samples at ever smaller t.

The slow manifold curves away from the ray by O(t²), and the modes that lead to it can be slow too: only a
factor t faster than the drift. So each sample lets the point move by t^(3/2) first, which lies between the
two scales, and by as much again as H may be wrong.
"""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from numpy.polynomial.polynomial import polyfit

from .slow_manifold import Course, Flat, SlowManifold, Unsettled

CURVATURE = 3.0  # an H read from an iterate at the distance t is taken to be wrong by this times t/gap
_FARTHEST = 0.35  # the largest t, relative to the gap in Z̄'s spectrum
_NEAREST = 1e-6  # the least
_FALL = 8.0  # of the step, from one sample to the next
_MOST_REACH = 0.7  # of t; at 1 the point could reach Z̄ itself
_SPACING = 0.01  # of t, between the points of a course
_WINDOW = 4  # samples for one estimate and its error
_CLEAR = 100  # a step this many times its rounding can be measured
_WHOLE = 0.2  # a slope within this of a whole number may be that order
_ROUGHEST = 0.1  # the largest relative error at which a law counts as found


class PowerLaw(NamedTuple):
    """The law δ ≈ t^order·coefficient for a unit H. It holds along a direction that is `shift` from H."""

    order: int
    coefficient: Flat
    error: float
    shift: float


class NoLaw(Exception):
    """No power law was found, for the reason in the message."""


class NoMotion(NoLaw):
    """Near the point, every step is lost in rounding."""


class Sample(NamedTuple):
    t: float
    course: Course
    distances: np.ndarray  # of the course's points, along H

    def slope_from(self, other: "Sample") -> float:
        steps = norm(self.course.steps[0]) / norm(other.course.steps[0])
        return float(np.log(steps) / np.log(self.distances[0] / other.distances[0]))

    def coefficient(self, order: int, noise: float) -> tuple[Flat, float]:
        """δ/tᵖ where the course began, and its error."""
        values = self.course.steps / self.distances[:, None] ** order
        bend = norm(values[0] - 2 * values[1] + values[2])
        return self._at_start(values), float(bend + noise / self.t**order)

    def shift(self, Z: Flat, H: Flat) -> Flat:
        return self._at_start((self.course.Z - Z) / self.distances[:, None]) - H

    def _at_start(self, values: np.ndarray) -> Flat:
        return polyfit(self.course.strides, values, 1)[0]


def power_law(manifold: SlowManifold, H: Flat, gap: float, doubt: float, nearest: float = 0.0) -> PowerLaw:
    """The law for a unit H that may be wrong by `doubt`, or `NoLaw`. No t below `nearest` is used."""
    Z = manifold.Z
    with np.errstate(all="ignore"), manifold.plan.threads():
        samples = _samples(manifold, H, gap, doubt, max(nearest, _NEAREST * gap))
    if len(samples) < _WINDOW:
        raise NoLaw(f"{Z.dtype} resolves the step at {len(samples)} distances, and a power needs {_WINDOW}")
    slopes = _limiting_slopes(samples)
    order = round(slopes[-1])
    agreeing = int(np.cumprod(np.abs(slopes[::-1] - order) < _WHOLE).sum())
    windows = (samples[-i - _WINDOW :][:_WINDOW] for i in range(agreeing - 1))
    laws = (_extrapolated(window, order, manifold.noise, Z, H) for window in windows)
    best = min(laws, key=lambda law: law.error, default=None)
    if best is None or not best.error < _ROUGHEST * norm(best.coefficient):
        raise NoLaw(
            f"the step falls about as t^{slopes[-1]:.2f}, but has not settled on a whole power where "
            f"{Z.dtype} ends"
        )
    if best.shift > doubt + 2 * _SPACING:
        raise NoLaw(f"the order is {order} along a direction {best.shift:.0%} from H, but unclear along H")
    return best


def _samples(manifold: SlowManifold, H: Flat, gap: float, doubt: float, nearest: float) -> list[Sample]:
    """The samples nearest to Z̄ that show a steady drift."""
    samples: list[Sample] = []
    Z = manifold.Z
    t = _FARTHEST * gap
    slope = 7.0
    failed = False
    while t > nearest:
        reach = min(doubt + (t / gap) ** 0.5, _MOST_REACH)
        try:
            course = manifold.follow(Z + t * H, reach * t, min(_SPACING, reach / 4) * t)
        except Unsettled:
            course = None
            failed = True
        else:
            # A step that should still be plain to see has vanished, so those before were transients.
            if course is None and samples and _expected(samples[-1], t, slope) > 1e3 * manifold.noise:
                samples = []
                failed = False
        if course is not None and _is_steady(sample := Sample(t, course, (course.Z - Z) @ H), manifold.noise):
            slope = sample.slope_from(samples[-1]) if samples else slope
            samples.append(sample)
        # Failures are dear, and after a run of samples they mostly mean that rounding has taken over.
        t /= (4 if len(samples) > 2 else 2) if course is None else _FALL ** (1 / np.clip(slope, 2, 15))
    if not samples and not failed:
        raise NoMotion(
            f"every step is lost in rounding: nothing moves, or the order is too high for {Z.dtype}"
        )
    return samples


def _expected(sample: Sample, t: float, slope: float) -> float:
    return float(norm(sample.course.steps[0]) * (t / sample.t) ** slope)


def _is_steady(sample: Sample, noise: float) -> bool:
    first, middle, last = sample.course.steps
    smooth = norm(first - 2 * middle + last) < 0.05 * norm(last)
    return bool(smooth and norm(last) > _CLEAR * noise and np.all(sample.distances > 0))


def _limiting_slopes(samples: list[Sample]) -> np.ndarray:
    """The slopes of log ‖δ‖ against log t, from each three samples in a row, without the term in t."""
    slopes = np.array([new.slope_from(old) for old, new in itertools.pairwise(samples)])
    t = np.array([(old.t + new.t) / 2 for old, new in itertools.pairwise(samples)])
    return (t[:-1] * slopes[1:] - t[1:] * slopes[:-1]) / (t[:-1] - t[1:])


def _extrapolated(window: list[Sample], order: int, noise: float, Z: Flat, H: Flat) -> PowerLaw:
    """The law at t = 0, by a parabola through the last three samples. The first three show its error."""
    t = np.array([sample.t for sample in window]) / window[0].t
    values, errors = map(np.array, zip(*(sample.coefficient(order, noise) for sample in window), strict=True))
    early, late = (polyfit(nodes, np.eye(3), 2)[0] for nodes in (t[:-1], t[1:]))
    error = norm(late @ values[1:] - early @ values[:-1]) + norm(late * errors[1:])
    shift = norm(late @ [sample.shift(Z, H) for sample in window[1:]])
    return PowerLaw(order, late @ values[1:], float(error), float(shift))
