"""Reading a history: the stall, its angle, its spikes, and the slopes of a σ ramp."""

import dataclasses
import math

import numpy as np

from ..admm.history import History
from ..admm.sigma import LAW
from .report import Law

SLOPE_TOLERANCE = 0.25
STRAIGHT = 1e-2  # the largest angle of a drift
_SHORTEST_STALL = 1000  # iterations for each decade of ‖ΔZ‖
_SHORTEST_RUN = 200
_SPIKE_FACTOR = 10.0
_BEND_ITERATIONS = 5  # within which the bend after a change of σ reaches its height
_CLIMB = 4.0  # by which a fading bend may swing back, as it passes between the step's length and its angle


@dataclasses.dataclass(frozen=True)
class Trend:
    """How the second half of a run went."""

    decade: float  # iterations for each tenfold fall of ‖ΔZ‖; NaN if the records are too few to tell
    angle: float
    angle_floor: float
    stalled: bool


def trend_of(history: History) -> Trend:
    """The pace and the angle of a run's second half, and whether it has stalled.

    It has if ‖ΔZ‖ fell less than tenfold in that half, and needs over 1000 iterations to fall tenfold.
    A second-order drift decays like a power of k, at most 1/k², and so passes; linear convergence does not.
    """
    if not len(history):
        return Trend(math.nan, math.nan, math.nan, False)
    end = history.iteration[-1]
    late = history[2 * history.iteration >= end]
    steps = _log_steps(late)
    rate = (
        -np.polyfit(late.iteration, steps, 1)[0] if len(late) > 2 and np.isfinite(steps).all() else math.nan
    )
    decade = math.inf if rate <= 0 else 1 / rate
    stalled = end >= _SHORTEST_RUN and decade > max(end / 2, _SHORTEST_STALL)
    return Trend(decade, float(np.median(late.angle)), float(np.median(late.angle_floor)), bool(stalled))


def rate_of(history: History) -> float:
    """The power of k at which ‖ΔZ‖ falls in the second half of a stalled run."""
    late = history[2 * history.iteration >= history.iteration[-1]]
    return float(np.polyfit(np.log10(late.iteration), _log_steps(late), 1)[0])


def _log_steps(history: History) -> np.ndarray:
    """log₁₀ of ‖ΔZ‖/√σ. This mean of ‖ΔX‖/√σ and √σ‖ΔS‖ depends much less on σ than ‖ΔZ‖ does."""
    return np.log10(np.maximum(history.dZ / np.sqrt(history.sigma), 1e-300, dtype=float))


def stall_start(history: History) -> int:
    """The iteration from which the typical angle stays small; the middle of the run if it never is."""
    crooked = np.flatnonzero(
        _typical_angle(history) > np.maximum(STRAIGHT, _SPIKE_FACTOR * history.angle_floor)
    )
    first = crooked[-1] + 1 if len(crooked) else 0
    return int(min(history.iteration[min(first, len(history) - 1)], history.iteration[-1] // 2))


def spikes_of(history: History, since: int = 0) -> list[int]:
    """The iterations at which the angle leaps tenfold above its surroundings and its rounding floor."""
    level = _SPIKE_FACTOR * np.maximum(_typical_angle(history), _SPIKE_FACTOR * history.angle_floor)
    high = np.flatnonzero(history.peak_angle > level)
    own = np.where(history.peak_angle > _largest_bend(history), history.peak_angle, 0)
    bursts = np.split(high, np.flatnonzero(np.diff(high) > 3) + 1)
    tops = [burst[np.argmax(own[burst])] for burst in bursts if own[burst].any()]
    return [int(k) for k in history.peak_iteration[tops] if k >= since]


def _largest_bend(history: History) -> np.ndarray:
    """For each record, the largest angle that the last change of σ, or the start, could account for.

    A change by a factor ρ scales one of the step's two orthogonal parts, which turns it by at most
    |log ρ|/2; we allow twice that. From then on the bend only fades, because ADMM is nonexpansive and
    nearly linear until an eigenvalue of Z changes sign. So an angle that climbs again is a new event.
    """
    faded = np.array(history.angle)
    for ahead in range(1, _BEND_ITERATIONS + 1):
        soon = history.peak_iteration[ahead:] <= history.iteration[:-ahead] + _BEND_ITERATIONS
        faded[:-ahead] = np.maximum(faded[:-ahead], soon * history.peak_angle[ahead:])
    changes = np.abs(np.diff(np.log(history.sigma), prepend=np.inf))
    largest = np.empty(len(history))
    bend = np.inf
    for record, change in enumerate(changes):
        largest[record] = bend = bend + change
        bend = min(bend, _CLIMB * faded[record])
    return largest


def slopes_of(ramp: History) -> dict[str, float]:
    """The slopes of ‖ΔX‖, ‖ΔS‖, r_p and r_d against σ, on logarithmic axes."""

    def slope(values: np.ndarray) -> float:
        usable = np.isfinite(values) & (values > 0)
        if usable.sum() < 3:
            return math.nan
        return float(np.polyfit(np.log(ramp.sigma[usable]), np.log(values[usable]), 1)[0])

    return {name: slope(getattr(ramp, name)) for name in LAW}


def follows_law(slopes: dict[str, float]) -> bool:
    """Whether all four slopes are near those of the σ law."""
    return all(abs(slopes[name] - expected) <= SLOPE_TOLERANCE for name, expected in LAW.items())


def sides_of_law(slopes: dict[str, float]) -> Law:
    """The sides whose steps respond to σ as the theory says."""
    keeps = [abs(slopes[name] - LAW[name]) <= SLOPE_TOLERANCE for name in ("dX", "dS")]
    return "both" if all(keeps) else "X" if keeps[0] else "S" if keeps[1] else "neither"


def _typical_angle(history: History) -> np.ndarray:
    from scipy.ndimage import median_filter  # slow to import, and `solve` has no use for it

    return median_filter(history.angle, size=max(len(history) // 20, 5) | 1, mode="mirror")
