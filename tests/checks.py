"""Judging a result with NumPy alone."""

from experiments.benchmarks.audit import audit_solution


def assert_solved(sdp, solution, tol):
    assert solution.status == "converged", solution.status
    r_max, outside = audit_solution(sdp, solution)
    assert r_max < tol and outside < 1e-14
