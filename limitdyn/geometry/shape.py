"""The shape of a central path: whether it stays bounded, and at which power of μ each eigenvalue vanishes.

On the path the eigenvalues of X and S pair up, with products near μ. If xᵢ ∼ μ^a then sᵢ ∼ μ^(1−a). A
strictly complementary limit has only a = 0 and a = 1. Singularity degree d brings a down to 2^(1−d).
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..newton.plan import Plan
from ..newton.trace import PathPoint, follow_path
from ..problem.sdp import SDP
from ..problem.spectra import eigenvalues

_DEEPEST_ERROR = 1e-12  # r_max; below it rounding starts to bend the path
_SHALLOWEST_ERROR = 1e-5  # r_max that a path must reach for its end to say anything
_MOST_LIMIT_ERROR = 1e-6  # the most that r_max times a norm may be, for a point to be near a true one
_WINDOW = 3.0  # decades of μ over which a power is fitted
_WHOLE_WITHIN = 0.1  # a power within this of 0 or 1 is whole
_MODERATE_SIZE = 1e4  # across an interior of margin ε, one side has an eigenvalue below √ε or above 1/√ε
_LASTING_WITHIN = 0.07  # the largest power at which an eigenvalue clearly lasts; stricter, so as to err low
_STEADY_SLOPE = 0.05  # decades of a norm for each decade of the error, below which it is bounded
_GROWING_SLOPE = 0.15  # the same, above which it is unbounded


@dataclasses.dataclass(frozen=True)
class Shape:
    """The spectra and norms of X and S along the part of a path that rounding has not touched."""

    end: PathPoint
    earlier: PathPoint  # by a window
    status: str
    homogeneous: tuple[bool, bool]  # b = 0 and C = 0: then zero is optimal for that side
    mu: Float[np.ndarray, " steps"]
    errors: Float[np.ndarray, " steps"]
    x: Float[np.ndarray, "steps order"]  # descending
    s: Float[np.ndarray, "steps order"]  # ascending
    sizes: Float[np.ndarray, "steps 2"]  # ‖X‖ and ‖S‖
    misled: str | None = None  # why the end is known to be wrong, whatever its residuals

    @classmethod
    def of(cls, sdp: SDP, plan: Plan, stop: Callable[[], bool]) -> "Shape":
        """The shape of a problem's path in float64, followed until rounding starts to bend it."""
        points = []
        for point in follow_path(sdp, plan, stop):
            points.append(point)
            if point.error < _DEEPEST_ERROR:
                break
        errors = np.array([point.error for point in points])
        floor = _DEEPEST_ERROR if errors[-1] < _DEEPEST_ERROR else 10 * np.nanmin(errors)
        kept = points[: np.argmax(errors <= floor) + 1]
        spectra = [[eigenvalues(sdp.layout, V) for V in (point.X, point.S)] for point in kept]
        return cls.through(sdp, kept, np.array(spectra), points[-1].status)

    @classmethod
    def through(
        cls, sdp: SDP, points: list[PathPoint], spectra: Float[np.ndarray, "steps 2 order"], status: str
    ) -> "Shape":
        """The shape of these points. `spectra` has the ascending eigenvalues of X and S at each."""
        return cls(
            end=points[-1],
            earlier=[points[0], *(old for old in points if old.mu >= 10**_WINDOW * points[-1].mu)][-1],
            status=status,
            homogeneous=(not sdp.b.any(), not sdp.c.any()),
            mu=np.array([point.mu for point in points]),
            errors=np.array([point.error for point in points]),
            x=spectra[:, 0, ::-1],
            s=spectra[:, 1],
            sizes=np.array([[np.linalg.norm(point.X), np.linalg.norm(point.S)] for point in points]),
        )

    @property
    def flaw(self) -> str | None:
        """Why nothing can be read from this path, if so."""
        if self.status.endswith("infeasible"):
            return "the problem is infeasible or unbounded"
        if self.misled:
            return self.misled
        if self.end.error > _SHALLOWEST_ERROR or len(self.mu) < 3:
            return f"the central path could be followed only to r_max = {self.end.error:.0e}"
        return None

    def grows(self, side: int) -> bool | None:
        """Whether X (side 0) or S (side 1) is unbounded along the path. None if it is unclear."""
        late, earlier = (-_slope(self.errors, self.sizes[:, side], 1.5, skip) for skip in (0, 1.5))
        # Among many solutions the norm wanders a little, which a longer window evens out.
        steady = (
            self.homogeneous[side] or min(late, -_slope(self.errors, self.sizes[:, side], 3)) < _STEADY_SLOPE
        )
        return False if steady else True if min(late, earlier) > _GROWING_SLOPE else None

    def has_limit(self, side: int) -> bool:
        """Whether X or S tends to a point. Far out, a small residual shows no feasible point nearby."""
        error = max(self.end.error, np.finfo(float).eps) * self.sizes[-1, side]
        return not self.flaw and self.grows(side) is False and bool(error < _MOST_LIMIT_ERROR)

    def growth(self, side: int) -> float:
        """The power of μ at which a side's norm grows."""
        return float(_slope(self.mu, self.sizes[:, side], _WINDOW))

    def rank(self, side: int) -> int | None:
        """How many eigenvalues of a bounded side do not vanish."""
        powers = _slope(self.mu, (self.x, self.s)[side], _WINDOW)
        doubtful = (powers > _WHOLE_WITHIN) & (powers < 2 * _WHOLE_WITHIN)
        return None if doubtful.any() else int(np.sum(powers <= _WHOLE_WITHIN))

    @functools.cached_property
    def powers(self) -> Float[np.ndarray, "2 order"]:
        """The power a of each pair, in the last window and the one before.

        It is fitted to xᵢ/sᵢ, in which poor centring cancels.
        """
        ratios = np.abs(self.x) / np.maximum(np.abs(self.s), np.finfo(float).tiny ** 0.5)
        return np.array([(1 + _slope(self.mu, ratios, _WINDOW, skip)) / 2 for skip in (0, _WINDOW)])

    def lasting(self, side: int) -> int:
        """How many eigenvalues of a side clearly do not vanish. Unlike `rank`, it errs low."""
        return int(np.sum(np.abs(self.powers[0] - side) < _LASTING_WITHIN))

    @property
    def fractional(self) -> Bool[np.ndarray, " order"]:
        """Pairs that vanish together in both windows. A path that is only turning shows them in one."""
        return np.all(np.abs(self.powers - 0.5) < 0.5 - _WHOLE_WITHIN, axis=0)

    @property
    def strict(self) -> bool | None:
        """Whether the limit of a bounded path is strictly complementary. None if it is unclear."""
        if np.all(np.abs(self.powers[0] - 0.5) >= 0.5 - _WHOLE_WITHIN):
            return True
        # A true power holds steady, and ½ is always among them.
        steady = np.abs(self.powers[0] - self.powers[1]) < 2 * _WHOLE_WITHIN
        return False if np.any(steady & (np.abs(self.powers.mean(axis=0) - 0.5) < 0.2)) else None

    @property
    def has_settled(self) -> bool:
        """Whether the path is deep, and has had only whole powers in its last two windows."""
        deep = self.end.error < _DEEPEST_ERROR
        return bool(deep and np.all(np.abs(np.abs(self.powers - 0.5) - 0.5) < _WHOLE_WITHIN))

    @property
    def is_plain(self) -> bool:
        """Whether the path ends at a strictly complementary pair with no eigenvalue huge or tiny."""
        larger = np.maximum(self.x[-1], self.s[-1])
        moderate = np.all((larger > 1 / _MODERATE_SIZE) & (larger < _MODERATE_SIZE))
        return bool(moderate and self.has_limit(0) and self.has_limit(1) and self.strict)

    @property
    def degree(self) -> int:
        """The singularity degree that the slowest power suggests."""
        slowest = np.min(0.5 - np.abs(self.powers.mean(axis=0) - 0.5), where=self.fractional, initial=1)
        return 1 + round(-np.log2(slowest))


def _slope(clock: np.ndarray, values: np.ndarray, decades: float, skip: float = 0) -> np.ndarray:
    """The slope of log `values` on log `clock`, over the `decades` that end `skip` decades before its end."""
    height = np.log10(clock / clock[-1])
    last = np.flatnonzero(height >= min(skip, height.max()))[-1]
    first = min([max(last - 1, 0), *np.flatnonzero(height[:last] >= height[last] + decades)[-1:]])
    window = slice(first if height[first] >= height[last] + decades else 0, max(last, 1) + 1)
    centred = height[window] - height[window].mean()
    spread = centred @ centred or np.nan  # a clock that stands still shows no slope
    return centred @ np.log10(np.maximum(np.abs(values[window]), np.finfo(float).tiny)) / spread
