"""The questions that facial reduction puts to the path in more digits, about small problems."""

import itertools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.linalg import norm

from ..presolve.step import PRIMAL
from ..problem.sdp import SDP
from ..problem.spectra import Flat
from .data import PreciseSDP
from .enclosure import proved_objective
from .independent import Independent
from .margin import MarginProblem
from .path import follow

_MOST_STEPS = 80  # several times what a well-posed problem takes
_START = 1e3  # times the size of a solution, for data of order one
_BEYOND_FIRST_ORDER = 4  # an optimum that is not attained moves by a root of the noise
_FAR_START = 1e20  # for data in any units


def complementary_pairs(
    sdp: SDP, depths: list[float], stop: Callable[[], bool]
) -> list[tuple[Flat, Float[np.ndarray, " m"]]]:
    """For b = 0, an X with 𝒜X = 0 and a y with 𝒜*y in the cone, to within each of the falling `depths`."""
    pairs: list[tuple[Flat, np.ndarray]] = []
    for bracket in itertools.islice(MarginProblem(PreciseSDP.of(sdp), PRIMAL).brackets(stop), _MOST_STEPS):
        if bracket.upper - bracket.lower < depths[len(pairs)]:
            pairs.append((bracket.point.astype(float), bracket.certificate.astype(float)))
        if len(pairs) == len(depths):
            break
    return pairs


def optimum(sdp: SDP, noise: float, stop: Callable[[], bool]) -> tuple[float, float]:
    """The optimal value, and how far `noise` in the data may move it. That may be infinite."""
    for point in itertools.islice(follow(PreciseSDP.of(sdp), _START, stop), _MOST_STEPS):
        if max(point.mu * sdp.layout.order, _START * max(point.remaining)) < noise:
            X, y, S = (part.astype(float) for part in point[:3])
            return float(sdp.c @ X), float(
                _BEYOND_FIRST_ORDER * noise * (1 + norm(X)) * (1 + norm(y) + norm(S))
            )
    return 0.0, np.inf


def is_proved_to_pass(sdp: SDP, side: int, value: float, stop: Callable[[], bool]) -> bool:
    """Whether some strictly feasible X has a cost below `value`, or such a y an objective above it."""
    independent = Independent.of(sdp)
    if not independent.exact[side]:
        return False
    precise = PreciseSDP.of(independent.restriction.problem())
    for point in itertools.islice(follow(precise, _FAR_START, stop), _MOST_STEPS):
        bound = None if point.remaining[side] else proved_objective(precise, point, side)
        if bound is not None and (bound < value if side == PRIMAL else bound > value):
            return True
    return False
