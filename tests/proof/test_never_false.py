"""No bound is ever false, as exact fractions judge it."""

import dataclasses
import math

import numpy as np
import pytest
from planted import planted

import limitdyn as ld
from limitdyn.proof.bounds import bounds_of

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")

# Octaves of scaling, and the power of two on b and C. The last four values underflow or overflow.
SCALINGS = (0, 0), (8, 0), (60, 0), (4, -300), (4, -530), (0, -1040), (4, 505), (4, 900)
FLOAT64_ONLY = 0.15  # seconds: above the price of these problems' paths, and below most in more digits


def spoiled(sdp, solution, rng):
    """The solution, and others that are slightly off, far off, not finite, or claim a ray."""
    yield solution
    X = np.asarray(sdp.layout.unwrap(solution.X))
    y = np.asarray(solution.y)
    size = rng.choice([1e-12, 1e-6, 1, 1e200, np.nan, np.inf])
    with np.errstate(all="ignore"):
        X, y = (part * (1 + size * rng.normal(size=part.shape)) for part in (X, y))
    yield dataclasses.replace(solution, X=sdp.wrap(X), y=y)
    status = ld.Status.named(rng.choice(["primal_infeasible", "dual_infeasible"]))
    ray = dataclasses.replace(solution.certificate, X=sdp.wrap(X), y=y)
    yield dataclasses.replace(solution, status=status, certificate=ray)


def closed_share(seeds, octaves, shift, seconds):
    """Check every bound, and return the share of the pairs that meet the tolerance."""
    closed = []
    for seed in seeds:
        sdp, value = planted(seed, octaves, shift)
        good = ld.solve(sdp, method="newton")
        for solution in spoiled(sdp, good, np.random.default_rng(seed)):
            for tol, price in ((1e-13, 0), (1e-6, seconds)):
                bounds = bounds_of(sdp, solution, tol, seconds=price)
                assert bounds.lower <= value <= bounds.upper, (seed, bounds)
                assert bounds.reason or math.isfinite(bounds.upper - bounds.lower)
            closed.append(bounds.reason is None)
    return np.mean(closed)


@pytest.mark.parametrize(("number", "scaling"), list(enumerate(SCALINGS)))
def test_bounds_hold(number, scaling):
    share = closed_share(range(4 * number, 4 * number + 4), *scaling, FLOAT64_ONLY)
    assert share >= 0.5 or abs(scaling[1]) > 500


@pytest.mark.slow
@pytest.mark.parametrize("scaling", SCALINGS)
def test_bounds_hold_on_many_problems(scaling):
    share = closed_share(range(100, 140), *scaling, 120)
    assert share >= 0.5 or abs(scaling[1]) > 500
