"""The order of the stages, from the cheapest to the dearest, on a problem that exact steps have reduced."""

from typing import NamedTuple

from ..presolve.blocks import InvariantBlocks
from ..presolve.sieve import SieveOfS, SieveOfX
from ..presolve.step import DUAL, PRIMAL, Point
from ..problem.sdp import SDP
from .candidates import from_path, from_point
from .digits import from_more_digits
from .faces import on_exact_face
from .prover import Prover
from .tally import Effort, Tally

SIEVES = {PRIMAL: SieveOfX, DUAL: SieveOfS}

_MOST_FACES = 3  # one within the other


class Reduced(NamedTuple):
    """A problem in which one side has the same optimal value as before, and a point cut down to it."""

    sdp: SDP
    point: Point
    infeasible: bool = False  # whether the sieve has proved that side infeasible

    @classmethod
    def of(cls, sdp: SDP, point: Point, side: int) -> "Reduced":
        """The problem after this side's sieve and the invariant blocks.

        Both steps read only signs and zeros, and copy the numbers that they keep.
        """
        if sieve := SIEVES[side].find(sdp):
            if sieve.contradiction:
                return cls(sdp, point, True)
            sdp, point = sieve.reduced, sieve.start(point)
        if blocks := InvariantBlocks.find(sdp):
            sdp, point = blocks.restriction.problem(), blocks.start(point)
        return cls(sdp, point)


def in_more_digits(provers: list[Prover]) -> None:
    """Run the last stage, on the smallest face first, until the tally is closed."""
    for each in reversed(provers):
        if not each.tally.is_closed:
            from_more_digits(each)


def in_float64(prover: Prover, point: Point, faces: int = _MOST_FACES) -> list[Prover]:
    """Run the stages in float64. It returns this prover and those of the faces that it went on to."""
    tally = prover.tally
    provers = [prover]
    from_point(prover, point.X, point.y)
    if not tally.is_closed:
        from_path(prover)
    for side in prover.sides:
        wanted = faces and not tally.is_closed and side not in prover.interior
        if wanted and (face := _face(prover, point, side)):
            # The other side is relaxed there, so its bounds need not hold here.
            provers += in_float64(Prover(face.sdp, tally, prover.effort, (side,)), face.point, faces - 1)
    return provers


def _face(prover: Prover, point: Point, side: int) -> Reduced | None:
    """A smaller problem whose feasible points on this side give some here, with no worse an objective."""
    sieved = Reduced.of(prover.given, point, side)
    if sieved.infeasible:
        return None
    if sieved.sdp.layout != prover.given.layout:
        return sieved
    sdp = on_exact_face(prover, side)
    return None if sdp is None else Reduced(sdp, origin_of(sdp))


def origin_of(sdp: SDP) -> Point:
    return Point(0 * sdp.c, 0 * sdp.b, 0 * sdp.c)


def new_prover(sdp: SDP, tol: float, effort: Effort) -> Prover:
    """A prover with a tally of its own."""
    prover = Prover(sdp, Tally(tol), effort)
    prover.tally.unit = min(prover.unscaled(1.0), 1.0)
    return prover
