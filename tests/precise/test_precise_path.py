"""The central path in more digits, against closed forms and mpmath."""

import itertools
import threading

import flint
import mpmath
import numpy as np
import pytest

import limitdyn as ld
from limitdyn.base.errors import OutOfTime
from limitdyn.precise.data import PreciseSDP
from limitdyn.precise.enclosure import proved_objective
from limitdyn.precise.margin import MarginProblem
from limitdyn.precise.numbers import Disturbed, balls, cholesky, precision, total
from limitdyn.precise.path import follow
from limitdyn.presolve.step import DUAL, PRIMAL
from limitdyn.problem.sdp import on_host


def precise(C, A, b):
    return PreciseSDP.of(on_host(ld.SDP.from_dense(np.asarray(C, float), np.asarray(A, float), np.array(b))))


def least_eigenvalue_problem():
    C = np.random.default_rng(0).normal(size=(4, 4))
    C += C.T
    with mpmath.workdps(60):
        return precise(C, [np.eye(4)], [1.0]), min(mpmath.eigsy(mpmath.matrix(C), eigvals_only=True))


def test_the_path_finds_a_least_eigenvalue_to_forty_digits():
    sdp, least = least_eigenvalue_problem()
    end = next(point for point in follow(sdp, 1e3, bool) if point.mu < 1e-45)
    with precision(end.bits), mpmath.workdps(60):
        assert abs(mpmath.mpf(total(sdp.c * end.X).mid().str(55, radius=False)) - least) < 1e-40
    assert proved_objective(sdp, end, DUAL) <= least <= proved_objective(sdp, end, PRIMAL)
    assert proved_objective(sdp, end, PRIMAL) - proved_objective(sdp, end, DUAL) < 1e-14


def test_nothing_is_proved_of_a_side_without_an_interior():
    sdp = precise(np.eye(2), [np.diag([1, 0]), np.diag([0, 1])], [0.0, 1.0])
    for point in itertools.islice(follow(sdp, 1e3, bool), 20):
        assert proved_objective(sdp, point, PRIMAL) is None


@pytest.mark.parametrize("thickness", [1e-3, 1e-20])
def test_the_margin_of_a_thin_interior_is_enclosed(thickness):
    sdp = precise(np.eye(2), [np.diag([1, 0]), np.diag([0, 1])], [thickness, 1.0])
    problem = MarginProblem(sdp, PRIMAL)
    bracket = next(found for found in problem.brackets(bool) if found.upper < 1.01 * found.lower)
    lower, upper = problem.proved(bracket)
    assert 0 < lower <= thickness / (2 + thickness) <= upper


def test_the_path_stops_when_told_to():
    with pytest.raises(OutOfTime):
        next(follow(least_eigenvalue_problem()[0], 1e3, lambda: True))


def test_a_factor_in_balls_proves_nothing_of_a_singular_matrix():
    with precision(200):
        assert cholesky(balls([[9, 3], [3, 1]]) / 7) is None
        assert cholesky(balls([[9, 3], [3, 1 + 2**-52]]) / 7) is not None


def test_a_change_of_precision_by_another_thread_is_noticed():
    before = flint.ctx.prec
    with pytest.raises(Disturbed), precision(300):
        thread = threading.Thread(target=setattr, args=(flint.ctx, "prec", before))
        thread.start()
        thread.join()
    assert flint.ctx.prec == before
