"""`auto` at sizes where the form of the system matters."""

import types

import numpy as np
import pytest
import scipy.sparse as sp
from checks import assert_solved
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import limitdyn as ld
from limitdyn.newton import path, plan
from limitdyn.problem.gram import DenseInverse

pytestmark = pytest.mark.filterwarnings("ignore:dropped redundant:limitdyn.InputWarning")


@pytest.mark.parametrize(
    ("name", "form", "optimum"), [("banded-100", "sparse", 100), ("moment-5-12", "sparse null space", -12)]
)
def test_the_form_follows_from_the_problem_and_is_reported(name, form, optimum):
    sdp = ld.load(name)
    run = ld.run(sdp, method="auto", tol=1e-7)
    assert_solved(sdp, run.solution, 1e-7)
    assert run.report["form"] == form
    assert_allclose(run.solution.objective, optimum, rtol=1e-5)


def test_no_path_is_begun_that_the_time_limit_would_cut(monkeypatch, admm_first):
    monkeypatch.setattr(plan, "_flops_in_a_second", lambda: 1.0)
    with pytest.warns(ld.InputWarning, match="time limit does not leave"):
        report = ld.run("partition-9", method="auto", max_iters=500, time_limit=1e4).report
    assert (report["iterations"], report["newton_steps"], report["form"]) == (500, 0, None)


def test_after_a_dear_path_that_fails_admm_carries_on(monkeypatch, admm_first):
    monkeypatch.setattr(path, "MOST_STEPS", 1)
    monkeypatch.setattr("limitdyn.solving.phases._POLISH_PRICE", 0)
    solution = ld.solve(ld.load("partition-9"), method="auto", max_iters=600)
    assert (solution.status.name, solution.iterations, solution.newton_steps) == ("max_iters", 600, 1)
    assert solution.r_max < solution.history.r_max[np.argmax(solution.history.newton) - 1]


def test_a_wide_linear_program_ends_at_its_best_point():
    rng = np.random.default_rng(0)
    A = sp.vstack([sp.random_array((9, 30_000), density=0.1, rng=rng), np.ones((1, 30_000))])
    c, b = rng.random(30_000), A @ rng.random(30_000)
    solution = ld.solve(ld.SDP.from_sparse(c, A, b, [("nonneg", 30_000)]), tol=1e-11, method="newton")
    assert solution.status == "converged" and solution.r_max == solution.history.r_max.min()
    assert_allclose(solution.objective, linprog(c, A_eq=A, b_eq=b).fun, rtol=1e-8)


def test_a_gram_matrix_that_fills_in_is_inverted_densely():
    rng, m, n = np.random.default_rng(0), 1200, 70
    places = np.repeat(np.arange(m), 6), rng.integers(n * n // 2, size=6 * m)
    A = sp.csr_array((rng.normal(size=6 * m), places), shape=(m, n * n // 2))
    sdp = ld.SDP.from_sparse(np.ones(A.shape[1]), A, np.ones(m), [("nonneg", A.shape[1])])
    assert isinstance(sdp.gram.inverse, DenseInverse)
    assert_allclose(A @ (A.T @ np.asarray(sdp.gram.solve(np.ones(m)))), 1, atol=1e-9)


def test_reading_counts_against_the_time_limit(monkeypatch):
    clock = [0.0]

    def slowly(problem):
        clock[0] += 100
        return ld.load(problem), problem

    monkeypatch.setattr("limitdyn.runs.job.as_problem", slowly)
    monkeypatch.setattr("limitdyn.runs.driver.time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    report = ld.run("maxcut-6", method="newton", time_limit=50).report
    assert (report["status"], report["iterations"], report["seconds"]) == ("time_limit", 0, 100)


def test_auto_hands_over_while_there_is_still_time(monkeypatch, admm_first):
    monkeypatch.setattr(plan.Plan, "seconds", 1e4)
    monkeypatch.setattr("limitdyn.solving.pace._TRIAL", np.inf)  # so ADMM's pace alone never would
    report = ld.run("partition-9", method="auto", tol=1e-6, time_limit=1.5e4, stride=7).report
    assert report["status"] == "converged" and 0 < report["newton_steps"] < report["iterations"]
