"""What paths in more digits show: Slater's margin of a side, and the shape of the central path.

Importing this module imports python-flint. Its problems are equilibrated and on the host.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..newton.trace import PathPoint
from ..precise.data import PreciseSDP
from ..precise.independent import Independent
from ..precise.margin import Bracket, MarginProblem
from ..precise.numbers import EXACT_BITS, precision
from ..precise.path import Iterate, follow
from ..precise.rounding import Rounding
from ..presolve.step import PRIMAL, Point
from ..problem.sdp import SDP
from .shape import Shape
from .slater import Thickness

_ROUNDINGS = 32  # that data may have suffered on their way to us
_NO_MARGIN = 1e-30  # a bound on the margin at which the search for an interior ends
_LAST_MU = 1e-30  # at which a path ends; it shows eigenvalues down to about 1e-12
_MOST_STEPS = 160
_START = 100.0  # times I; the solutions of equilibrated problems are seldom larger
_PARTING_RATIO = 1.5  # the factor between two paths' eigenvalues at which they have parted


def thickness_of(sdp: SDP, side: int, stop: Callable[[], bool]) -> Thickness | None:
    """Bounds on a side's margin, as close as it takes to know its sign. None if the path ends before that."""
    independent = Independent.of(sdp)
    problem = MarginProblem(PreciseSDP.of(independent.restriction.problem()), side)
    rounding = Rounding(problem.sdp)
    for bracket in itertools.islice(problem.brackets(stop), _MOST_STEPS):
        blur = _ROUNDINGS * _effect(rounding, bracket, side)
        width = bracket.upper - bracket.lower
        if width < max(abs(bracket.lower) / 50, blur / _ROUNDINGS / 100, _NO_MARGIN):
            proved = problem.proved(bracket) if independent.exact[side] else None
            return Thickness(*(proved or (bracket.lower, bracket.upper)), blur, proved is not None)
    return None


def shape_in_digits(sdp: SDP, stop: Callable[[], bool]) -> Shape | None:
    """The central path down to where it is plainly strict, or to where the data's rounding takes over."""
    restriction = Independent.of(sdp).restriction
    points = []
    spectra = []
    shape = None
    for iterate in itertools.islice(_as_meant(PreciseSDP.of(restriction.problem()), stop), _MOST_STEPS):
        point = restriction.pad_point(Point(*(part.astype(float) for part in iterate[:3])))
        error = max(iterate.mu, _START**2 * iterate.remaining[PRIMAL])
        points.append(PathPoint(*point, iterate.mu, error, "running"))
        spectra.append(_spectra(iterate))
        shape = Shape.through(sdp, points, np.array(spectra), "running")
        if error < _LAST_MU or shape.has_settled:
            break
    return shape


def _effect(rounding: Rounding, bracket: Bracket, side: int) -> float:
    """What one rounding of the data does to the margin, to first order."""
    point = bracket.point.astype(float)
    certificate = bracket.certificate.astype(float)
    if side == PRIMAL:
        return rounding.effect(point, certificate, of_b=bracket.tau, of_c=0)
    return rounding.effect(certificate, point, of_b=0, of_c=bracket.tau)


def _as_meant(sdp: PreciseSDP, stop: Callable[[], bool]) -> Iterator[Iterate]:
    """The path's iterates, for as long as they agree with those of data that were rounded differently."""
    rounding = Rounding(sdp)
    path = follow(sdp, _START, stop, in_step=True)
    if not rounding.rounded.any():
        yield from path
        return
    with precision(EXACT_BITS):
        twin = rounding.twin(_ROUNDINGS)
    for own, other in zip(path, follow(twin, _START, stop, in_step=True), strict=False):
        if np.abs(np.log(_spectra(own) / _spectra(other))).max() > np.log(_PARTING_RATIO):
            return
        yield own


def _spectra(iterate: Iterate) -> np.ndarray:
    return np.array([iterate.eigenvalues(side) for side in (0, 1)])
