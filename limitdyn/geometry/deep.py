"""A survey that goes on in more digits where float64 ends too early.

Float64 cannot tell an interior thinner than about 1e-10 from none, nor an eigenvalue of 1e-7 from one that
vanishes as √μ. python-flint is imported only when such a question comes up, and its price is allowed.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Protocol, TypeVar

from ..base.errors import OutOfTime
from ..precise.price import step_seconds
from ..presolve.step import DUAL, PRIMAL
from ..problem.sdp import SDP, from_host, with_factor
from .exact import rounds_to_proof
from .shape import Shape
from .slater import Side, Thickness
from .survey import Survey

Result = TypeVar("Result")
Stop = Callable[[], bool]

DEFAULT_SECONDS = 240.0  # the greatest price of a path in more digits, unless the user sets a time
THIN = 1e-7  # the margin below which an interior is of no use to ADMM
_MARGIN_STEPS = 40  # about as many as a path to a margin takes, for its price
_SHAPE_STEPS = 100  # the same for a path's shape, with the steps on the perturbed data
_LEAST_DEPTH_GAIN = 100.0  # times a smaller μ, for a path in more digits to replace the one in float64
_NAMES = "X", "S"


class Allowance(Protocol):
    """A judge of whether dear work may start, which also tells it when to stop."""

    def __call__(self, price: float, work: Callable[[Stop], Result]) -> Result:
        """`work(stop)`, if its price in seconds is allowed. It raises `OutOfTime` if not, or once stopped."""


class Seconds:
    """An `Allowance` of a time limit from now, or else of `DEFAULT_SECONDS` for each price."""

    def __init__(self, time_limit: float | None):
        self._deadline = None if time_limit is None else time.monotonic() + time_limit

    def __call__(self, price: float, work: Callable[[Stop], Result]) -> Result:
        deadline = self._deadline
        if price > (DEFAULT_SECONDS if deadline is None else deadline - time.monotonic()):
            raise OutOfTime
        return work(lambda: deadline is not None and time.monotonic() >= deadline)


class DeepSurvey(Survey):
    """A `Survey` whose sides are settled exactly or in more digits, and whose path can be deepened.

    Attributes:
        path_note: what became of `deepen`, if the path needed it.
        is_deep: whether its findings rest on a path in more digits.
    """

    def __init__(self, sdp: SDP, allowance: Allowance, stop: Stop = bool):
        super().__init__(sdp, stop)
        self._allowance = allowance
        self._settled: dict[int, Side] = {}
        self.path_note: str | None = None
        self.is_deep = False

    def side(self, side: int) -> Side:
        if side not in self._settled:
            self._settled[side] = self._settle(side, super().side(side))
        return self._settled[side]

    @property
    def thin_side(self) -> int | None:
        """A side with an interior that is thin, and yet thicker than the rounding of the data."""
        margins = ((side, self.side(side).thickness) for side in (PRIMAL, DUAL))
        return next((side for side, own in margins if own and own.blur < own.lower < THIN), None)

    @property
    def strict(self) -> bool | None:
        """Whether a strictly complementary pair exists. Without an objective, an interior point is one."""
        thin = None if self.path.is_plain else self.thin_side
        return True if thin is not None and self.path.homogeneous[1 - thin] else super().strict

    def deepen(self) -> None:
        """Replace the path by one in more digits, if it leaves a doubt that they can remove."""
        path = self.path
        if self.path_note or path.misled or path.status.endswith("infeasible") or self._is_settled():
            return
        self.path_note = self._deepened()
        if not self.is_deep and self.thin_side is not None:
            self.path = dataclasses.replace(path, misled="the central path in float64 misses a thin interior")

    def _deepened(self) -> str:
        """Try the path in more digits, and return the words for how that went."""
        try:
            deeper = self._in_digits(_SHAPE_STEPS, _shape)
        except OutOfTime as refusal:
            confirmed = self._confirmed_on_face()
            self.is_deep = confirmed is not None
            return confirmed or f"the central path {refusal}"
        if deeper is None or not (deeper.has_settled or deeper.mu[-1] * _LEAST_DEPTH_GAIN < self.path.mu[-1]):
            return "more digits show no more of the central path, whose end the data's rounding decides"
        self.path = self.in_whole(deeper)
        self.is_deep = True
        return f"the central path was followed in more digits, to μ = {deeper.mu[-1]:.0e}"

    def _is_settled(self) -> bool:
        """Whether the path in float64 shows all that there is to see."""
        path = self.path
        growth = [None if path.flaw else path.grows(side) for side in (PRIMAL, DUAL)]
        if growth == [False, False] and path.strict:
            return True
        for side in (PRIMAL, DUAL):
            found = self.side(side)
            if found.certificate is not None and growth[1 - side]:
                return True
            if (own := found.thickness) and own.blur > 0 and own.lower <= own.blur:
                return True  # the data's rounding makes or removes an interior, and so decides the path's end
        return False

    def _confirmed_on_face(self) -> str | None:
        """The words for the finding that a sieved face has no strictly complementary pair, or None.

        If the face has none, the whole problem has none.
        """
        if self.path.strict is not False or not self.sieves or self.thin_side is not None:
            return None
        reduced = from_host(with_factor(next(iter(self.sieves.values())).reduced))
        face = DeepSurvey(reduced, self._allowance, self._stop)
        face.deepen()
        if not face.is_deep or face.path.strict is not False:
            return None
        return f"on the face that the signs of the data force, {face.path_note}; the fractional powers last"

    def _settle(self, side: int, found: Side) -> Side:
        """What float64 `found`, once a missing or thin interior has been looked into."""
        if (found.margin or 0) >= THIN:
            return found
        if self._has_no_interior(side, found):
            return found._replace(exact=True)
        if self.contradiction or self._bare_path.status.endswith("infeasible"):
            return found
        try:
            thickness = self._in_digits(_MARGIN_STEPS, functools.partial(_thickness, side))
        except OutOfTime as refusal:
            note = f"{_NAMES[side]} may have a thin interior: the search for one {refusal}"
            return found if found.margin else found._replace(note=note)
        if thickness is None:
            return found._replace(note=f"the search for a thin interior of {_NAMES[side]} did not settle")
        if thickness.lower > thickness.blur:
            return Side(thickness.lower, feasible=True, thickness=thickness)
        return found._replace(thickness=thickness, note=_lack_of_interior(side, thickness))

    def _has_no_interior(self, side: int, found: Side) -> bool:
        """Whether the data's signs, or a certificate of small fractions, rule out a side's interior."""
        if side in self.sieves and self.sieves[side].removed.any():
            return True
        if found.certificate is None:
            return False
        as_given = found.certificate * (self.units.rows if side == PRIMAL else self.units.entries)
        return rounds_to_proof(side, self.host, as_given) or rounds_to_proof(
            side, self.sdp, found.certificate
        )

    def _in_digits(self, steps: int, work: Callable[[SDP, Stop], Result]) -> Result:
        """The result of `work`, a path of so many steps, if its price is allowed.

        Otherwise an `OutOfTime` says why there is none, in a phrase without a subject.
        """
        price = steps * step_seconds(self.in_blocks)
        if price == math.inf:
            raise OutOfTime("in more digits is too dear at this size")
        try:
            return self._allowance(price, functools.partial(work, self.in_blocks))
        except OutOfTime:
            raise OutOfTime(f"in more digits would take about {max(price, 1):,.0f} s, too long") from None


def _thickness(side: int, sdp: SDP, stop: Stop) -> Thickness | None:
    from .digits import thickness_of

    return thickness_of(sdp, side, stop)


def _shape(sdp: SDP, stop: Stop) -> Shape | None:
    from .digits import shape_in_digits

    return shape_in_digits(sdp, stop)


def _lack_of_interior(side: int, thickness: Thickness) -> str:
    """The words for a margin that is not clearly positive."""
    lower, upper = thickness[:2]
    name = _NAMES[side]
    if lower > 0:
        return (
            f"in the data as loaded {name} has an interior, with a margin of {lower:.0e}. Rounding the data "
            "can make so thin a one, so it counts as none"
        )
    if upper < 0:
        return f"in the data as loaded {name} is just infeasible, with a margin of {upper:.0e}"
    return f"a path in more digits leaves {name} a margin of {upper:.0e} at most"
