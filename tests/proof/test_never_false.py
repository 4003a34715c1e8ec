"""No bound is ever false, as exact fractions judge it."""

import dataclasses
import math

import numpy as np
import pytest
from planted import planted

import limitdyn as ld
from limitdyn.proof.bounds import bounds_of

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")

# Octaves of scaling, and the power of two on b and C.
IN_RANGE = (0, 0), (8, 0), (60, 0), (4, -300)
OUT_OF_RANGE = (4, -530), (0, -1040), (4, 510), (4, 900)


def shaken(values, size, rng):
    with np.errstate(all="ignore"):
        return values * (1 + size * rng.normal(size=values.shape))


def spoiled(sdp, solution, rng):
    """The solution, and others that are slightly off, far off, not finite, or claim a ray."""
    X = np.asarray(sdp.layout.unwrap(solution.X))
    y = np.asarray(solution.y)
    size = rng.choice([1e-12, 1e-6, 1, 1e200, np.nan, np.inf])
    X, y = shaken(X, size, rng), shaken(y, size, rng)
    off = dataclasses.replace(solution, X=sdp.wrap(X), y=y)
    status = ld.Status.named(rng.choice(["primal_infeasible", "dual_infeasible"]))
    ray = dataclasses.replace(solution.certificate, X=sdp.wrap(X), y=y)
    return solution, off, dataclasses.replace(solution, status=status, certificate=ray)


def closed_share(seeds, octaves, shift):
    """Check every bound, and return the share of the searches that met the tolerance."""
    closed = []
    for seed in seeds:
        sdp, value, X, y = planted(seed, octaves, shift)
        good = ld.solve(sdp, method="newton")
        # With a tolerance that rounding does not allow, each point is pushed to the very boundary.
        rng = np.random.default_rng(seed)
        solutions = spoiled(sdp, good, rng)
        edge = dataclasses.replace(good, X=sdp.wrap(shaken(X, 1e-14, rng)), y=shaken(y, 1e-14, rng))
        found = [bounds_of(sdp, solution, 1e-15, seconds=0) for solution in (*solutions, edge)]
        found.append(ld.verify(sdp, solutions[seed % len(solutions)], tol=1e-6 if seed % 3 else 1e-10))
        for bounds in found:
            assert bounds.lower <= value <= bounds.upper, (seed, bounds)
            assert bounds.reason or math.isfinite(bounds.upper - bounds.lower)
        closed.append(found[-1].reason is None)
    return np.mean(closed)


@pytest.mark.parametrize(("number", "scaling"), list(enumerate(IN_RANGE)))
def test_bounds_hold(number, scaling):
    assert closed_share(range(3 * number, 3 * number + 3), *scaling) > 0.5


@pytest.mark.parametrize(("seed", "scaling"), list(enumerate(OUT_OF_RANGE, 1)))
def test_bounds_hold_where_the_value_is_beyond_float64(seed, scaling):
    closed_share([seed], *scaling)


@pytest.mark.slow
@pytest.mark.parametrize("scaling", IN_RANGE + OUT_OF_RANGE)
def test_bounds_hold_on_many_problems(scaling):
    assert closed_share(range(100, 140), *scaling) > 0.5 or scaling in OUT_OF_RANGE
