"""Rounding dust and idle bounds change no answer. Data that are truly tiny, or truly huge, still count."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import eigvalsh
from numpy.testing import assert_allclose
from oracles import symmetric

import limitdyn as ld

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
KINDS, N, BOXED = ["psd", "nonneg", "free"], 3, 12
METHODS = pytest.mark.parametrize("method", ["newton", "auto"])


def primal_form(seed, bound):
    """λ_min(M) as min ⟨M, X⟩ with tr X = 1 and ±Xᵢⱼ ≤ bound. One row and one free variable are empty."""
    M, (i, j) = symmetric(np.random.default_rng(seed), N), np.triu_indices(N)
    A, slacks = np.zeros((BOXED + 2, N, N)), np.eye(BOXED + 2, BOXED)
    for row, (p, q, sign) in enumerate(zip([*i, *i], [*j, *j], np.repeat([1, -1], len(i)), strict=True)):
        A[row, p, q] = A[row, q, p] = sign * (1 if p == q else 0.5)
    A[BOXED] = np.eye(N)
    C, b = [M, np.zeros(BOXED), np.zeros(1)], np.r_[np.full(BOXED, bound), 1, 0]
    return C, [A, slacks, np.zeros((BOXED + 2, 1))], b, eigvalsh(M)[0]


def dual_form(seed, bound):
    """The same with y as the entries of X, as CVXPY writes it. One equation is 0 = 0."""
    M, (i, j) = symmetric(np.random.default_rng(seed), N), np.triu_indices(N)
    A = np.zeros((len(i), N, N))
    A[range(len(i)), i, j] = A[range(len(i)), j, i] = -1
    box, equations = np.hstack([np.eye(len(i)), -np.eye(len(i))]), np.stack([i == j, 0 * i], axis=1) * 1.0
    C = [np.zeros((N, N)), np.full(BOXED, bound), np.array([1.0, 0])]
    return C, [A, box, equations], np.tensordot(A, M, 2), -eigvalsh(M)[0]


def dusty(array, rng, size, square=False):
    dust = size * rng.integers(-2, 3, array.shape) * (rng.random(array.shape) < rng.choice([0.2, 1]))
    return array + ((dust + dust.mT) / 2 if square else dust)


def with_dust(C, A, b, where, rng):
    """None on the bounds' own variables: times a slack of 1e30, that would be another problem."""
    size = rng.choice([1e-17, 1e-16, 3e-16])
    C = [dusty(part, rng, size * ("C" in where and j != 1), j == 0) for j, part in enumerate(C)]
    A = [dusty(part, rng, size * ("A" in where and j != 1), j == 0) for j, part in enumerate(A)]
    return ld.SDP.from_blocks(C, A, dusty(b, rng, size * ("b" in where)), KINDS)


def check(sdp, optimum, **options):
    solution = ld.solve(sdp, **options)
    assert solution.status == "converged"
    assert_allclose(solution.objective, optimum, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["admm", "newton", "auto"])
@pytest.mark.parametrize("form", [primal_form, dual_form])
@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), where=st.sets(st.sampled_from("bCA")), power=st.integers(0, 30))
def test_dust_and_idle_bounds_change_nothing(form, method, seed, where, power):
    rng = np.random.default_rng(seed)
    C, A, b, optimum = form(seed, 2.0 if method == "admm" else 2 * 10.0**power)  # plain ADMM keeps the units
    check(with_dust(C, A, b, where, rng), optimum, method=method)


@pytest.mark.parametrize("method", ["admm", "newton", "auto"])
def test_dust_does_not_make_a_face_infeasible(method):
    A = np.eye(2)[:, None] * np.eye(2)
    check(ld.SDP.from_dense(np.eye(2), A, np.array([1, -1e-17])), 1, method=method)


@METHODS
@pytest.mark.parametrize("size", [1e-10, 1e-13, 1e-22, 1e-40])
def test_a_tiny_row_counts(method, size):
    A = np.eye(2)[:, None] * np.eye(2) * np.array([1, size])[:, None, None]
    check(ld.SDP.from_dense(np.eye(2), A, np.array([1, 2 * size])), 3, method=method)


@METHODS
@pytest.mark.parametrize("others", [(1, 1e-11), (1e3, 1e14), (1e-6, 1e6)])
def test_a_row_of_the_size_of_dust_counts_among_rows_of_all_sizes(method, others):
    sizes = np.array([*others, 1e-15])
    A = np.eye(3)[:, None] * np.eye(3) * sizes[:, None, None]
    check(ld.SDP.from_dense(np.eye(3), A, sizes * [1, 2, 4]), 7, method=method)


@METHODS
@pytest.mark.parametrize("form", [primal_form, dual_form])
@pytest.mark.parametrize("bound", [1e6, 1e9, 1e12, 1e20])
def test_a_huge_bound_that_binds_is_no_ray(method, form, bound):
    C, A, b, _ = form(0, bound)
    if form is primal_form:  # X₀₀ − X₁₁ = 1 in place of the trace, and X₂₂ is to be large
        A[0][BOXED], C[0] = np.diag([1.0, -1, 0]), np.diag([1.0, 1, -1])
    else:
        A[2][:, 0], b = [1, 0, 0, -1, 0, 0], np.array([-1.0, 0, 0, -1, 0, 1])
    solution = ld.solve(ld.SDP.from_blocks(C, A, b, KINDS), method=method)
    assert not solution.status.name.endswith("infeasible")
    if bound <= 1e9 or solution.status == "converged":
        assert_allclose(abs(solution.objective), bound - 1, rtol=1e-6)


@METHODS
@pytest.mark.parametrize("form", [primal_form, dual_form])
def test_an_idle_bound_hides_no_contradiction(method, form):
    C, A, b, _ = form(0, 1e20)
    (b if form is primal_form else C[2])[-2] = -1  # the trace
    status = ld.solve(ld.SDP.from_blocks(C, A, b, KINDS), method=method).status
    assert status == ("primal_infeasible" if form is primal_form else "dual_infeasible")
