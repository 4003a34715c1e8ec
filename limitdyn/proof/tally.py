"""The best bounds so far, and what the search for better ones may spend."""

import dataclasses
import math
from collections.abc import Callable

from ..base.errors import OutOfTime
from ..presolve.step import DUAL, PRIMAL

SIGNS = {PRIMAL: 1, DUAL: -1}  # a feasible X bounds ⟨C, X⟩ from above, and a feasible y from below

_NEAR_ZERO = 0.01  # of the objective's unit; below it the tolerance is absolute


@dataclasses.dataclass
class Effort:
    """The limits on a search.

    A stage starts only if its price is at most `seconds`, and all end once `stop()` holds.
    """

    stop: Callable[[], bool]
    seconds: float
    notes: list[str] = dataclasses.field(default_factory=list)  # on the stages that were left out

    def check(self) -> None:
        if self.stop():
            raise OutOfTime

    def affords(self, stage: str, seconds: float) -> bool:
        """Whether a stage may start at this price. The first refusal of each is noted."""
        if seconds <= self.seconds and seconds < math.inf:
            return True
        if not any(stage in note for note in self.notes):
            slow = f"{stage} would take about {max(seconds, 1):.0f} s, which a larger time limit allows"
            self.notes.append(slow if seconds < math.inf else f"the problem is too large for {stage}")
        return False


@dataclasses.dataclass
class Tally:
    """The bound that each side has proved on min ⟨C, X⟩. With an infinite `tol`, any one bound is enough."""

    tol: float
    unit: float = 1.0  # of the objective, if that is small
    bounds: list[float] = dataclasses.field(default_factory=lambda: [math.inf, -math.inf])

    def has(self, side: int) -> bool:
        return math.isfinite(self.bounds[side])

    def improves(self, side: int, value: float) -> bool:
        return math.isfinite(value) and SIGNS[side] * value < SIGNS[side] * self.bounds[side]

    def add(self, side: int, bound: float) -> None:
        if self.improves(side, bound):
            self.bounds[side] = bound

    def slack(self, value: float) -> float:
        """How far apart bounds near this value may be."""
        return self.tol * max(abs(value), _NEAR_ZERO * self.unit)

    @property
    def is_closed(self) -> bool:
        """Whether the bounds meet the tolerance, so that the search can end."""
        if self.tol == math.inf:
            return self.has(PRIMAL) or self.has(DUAL)
        upper, lower = self.bounds
        return self.has(PRIMAL) and self.has(DUAL) and upper - lower <= self.slack(min(upper, lower, key=abs))
