"""Equilibration, and that bad scaling never earns the word `converged`."""

import jax
import numpy as np
import pytest
from checks import assert_solved
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import capped, mixed_sdp, rescaled

import limitdyn as ld
from limitdyn.diagnosis.words import describe
from limitdyn.presolve.equilibration import equilibrate

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")


def wild(sdp, seed, decades=8):
    rng = np.random.default_rng(seed)
    rows, blocks, (b, C) = (
        10 ** (rng.uniform(-decades, decades, size) * rng.integers(2)) for size in (sdp.m, len(sdp.blocks), 2)
    )
    return rescaled(sdp, rows, blocks, b, C), b * C


def test_units_follow_a_rescaling_and_add_no_rounding():
    def data(sdp, units):
        A, b, c = units.data(sdp)
        return np.r_[A.to_scipy().toarray().ravel(), b, c]

    sdp = mixed_sdp()
    other = rescaled(sdp, np.logspace(-8, 8, 7), [1e8, 1, 1e-4, 1e3, 1e-7, 10], 1e-6, 1e7)
    units, traced = equilibrate(other), jax.jit(equilibrate)(other)
    before, after = data(sdp, equilibrate(sdp)), data(other, units)
    assert np.abs(np.log2(after / before)).max() < 7
    assert np.abs(np.log2(data(other, traced) / after)).max() <= 3
    point = other.c, other.b, 3 * other.c
    for restored, original in zip(units.restore(*units.point(*point)), point, strict=True):
        assert_array_equal(restored, original)


def test_well_scaled_data_keep_their_units():
    assert all(np.all(factors == 1) for factors in jax.tree.leaves(equilibrate(ld.load("maxcut-30"))))


def test_noise_in_a_balanced_problem_does_not_set_its_units():
    A = np.zeros((3, 3, 3))
    A[0], A[1, 1, 1], A[2, 2, 2] = np.eye(3), 1, 1
    A[1:, 0, 1:] = A[1:, 1:, 0] = 1e-7
    units = equilibrate(ld.SDP.from_dense(np.diag([0.0, 1, 2]), A, np.array([3.0, 1, 1])))
    assert np.all(units.diagonal == 1)


@pytest.mark.parametrize("cap", [1e3, 1e9, 1e13, 1e30])
def test_a_loose_cap_hides_nothing(cap):
    sdp, optimum = capped(cap)
    for options in ({}, {"accelerate": True}, {"method": "newton"}, {"method": "auto"}):
        solution = ld.solve(sdp, max_iters=2000, **options)
        if "method" in options:
            assert_solved(sdp, solution, 1e-8)
        if solution.status == "converged":
            assert_allclose(solution.objective, optimum, rtol=1e-6)


def test_the_report_says_why_a_small_r_max_is_not_enough():
    diagnosis = ld.diagnose(rescaled(mixed_sdp(), b=1e-14, C=1e-14), max_iters=3)
    assert diagnosis.report["r_max"] < 1e-10 and diagnosis.report["r_local"] > 1e-2
    assert diagnosis.verdict != "converged" and "badly scaled" in describe(diagnosis.report)


@pytest.mark.parametrize(
    "options", [{}, {"method": "newton"}, {"method": "auto"}], ids=["admm", "newton", "auto"]
)
@settings(max_examples=30)
@given(problem=st.integers(0, 3), seed=st.integers(0, 10**6))
def test_rescaling_gives_the_same_answer_or_no_verdict(options, problem, seed):
    sdp = mixed_sdp(problem)
    other, factor = wild(sdp, seed)
    solution = ld.solve(other, max_iters=2000, **options)
    assert solution.status.name in ("converged", "max_iters", "no_progress")
    if options or solution.status == "converged":
        assert_allclose(
            solution.objective / factor, ld.solve(sdp, max_iters=2000, **options).objective, rtol=1e-5
        )


@pytest.mark.parametrize("method", ["newton", "auto"])
@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-8])
def test_nothing_converges_across_a_duality_gap(method, tol):
    """X₂₂ = 0 and X₁₁ + 2X₂₃ = 1 force the cost X₁₁ + X₄₄ to be 2. The dual reaches only 1."""
    A = np.zeros((3, 4, 4))
    A[0, 1, 1] = A[1, 0, 0] = A[1, 1, 2] = A[1, 2, 1] = A[2, 3, 3] = 1
    sdp = ld.SDP.from_dense(np.diag([1.0, 0, 0, 1]), A, np.array([0.0, 1, 1]))
    solution = ld.solve(sdp, tol=tol, method=method)
    assert solution.status == "solved_on_face" and solution.objective == pytest.approx(2, abs=10 * tol)
    assert ld.solve(sdp, tol=tol, method=method, presolve=False).status == "no_progress"
