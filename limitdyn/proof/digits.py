"""Bounds from the central path in more digits. It imports python-flint only once that path is affordable."""

import itertools

from ..precise.price import step_seconds
from ..presolve.step import DUAL, PRIMAL
from .prover import Prover

_START_SIZE = 1e40  # from a smaller start, the path creeps where the optimum is far out
_USUAL_STEPS = 60  # by which the path is priced
_MOST_STEPS = 200
_STEPS_BETWEEN_PROOFS = 8  # while the gap is wide; a proof costs about a step
_LAST_GAP = 1e-3  # of the tolerance, at which the path has no more to give


def from_more_digits(prover: Prover) -> None:
    """Follow the path in more digits if its price allows.

    Prove a bound on each side that becomes feasible.
    """
    if not prover.effort.affords("the path in more digits", _USUAL_STEPS * step_seconds(prover.sdp)):
        return
    prover.effort.check()
    from ..precise import data, enclosure, independent, path

    kept = independent.Independent.of(prover.sdp)
    sdp = data.PreciseSDP.of(kept.restriction.problem())
    sides = [side for side in prover.sides if kept.exact[side]]
    if not sides or sdp.layout.order == sdp.layout.free:
        return
    unproved = None

    def prove(point: path.Iterate) -> None:
        for side in (side for side in sides if point.remaining[side] == 0):
            if (bound := enclosure.proved_objective(sdp, point, side)) is not None:
                prover.add(side, bound)

    for number, point in enumerate(
        itertools.islice(path.follow(sdp, _START_SIZE, prover.effort.stop), _MOST_STEPS)
    ):
        gap = prover.unscaled(point.mu * sdp.layout.order)
        side = DUAL if point.remaining[DUAL] == 0 else PRIMAL
        value = sdp.b @ point.y if side == DUAL else sdp.c @ point.X
        slack = prover.tally.slack(prover.unscaled(float(value)))
        unproved = point
        if gap < slack or number % _STEPS_BETWEEN_PROOFS == 0:
            prove(point)
            unproved = None
        if prover.tally.is_closed or gap < _LAST_GAP * slack:
            return
    if unproved:
        prove(unproved)
