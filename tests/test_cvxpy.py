import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import symmetric

import limitdyn as ld
from limitdyn.cvxpy import Solver


def make_problem():
    rng = np.random.default_rng(0)
    X, x = cp.Variable((4, 4), symmetric=True), cp.Variable(3)
    pencil = np.eye(3) + sum(x[i] * symmetric(rng, 3) for i in range(3))
    constraints = [X >> 0, cp.trace(X) == 2, pencil >> 0, x <= 0.4, x >= -1, X[0, 1] >= x[0]]
    return cp.Problem(cp.Maximize(cp.trace(symmetric(rng, 4) @ X) + rng.normal(size=3) @ x + 7), constraints)


def test_values_and_duals_are_those_of_scs():
    ours, theirs = make_problem(), make_problem()
    ours.solve(solver=Solver(), tol=1e-10)
    theirs.solve(solver=cp.SCS, eps=1e-10)
    assert ours.status == theirs.status == cp.OPTIMAL
    assert_allclose(ours.value, theirs.value, atol=1e-7)
    for a, b in zip(ours.variables(), theirs.variables(), strict=True):
        assert_allclose(a.value, b.value, atol=1e-6)
    for a, b in zip(ours.constraints, theirs.constraints, strict=True):
        assert_allclose(a.dual_value, b.dual_value, atol=1e-6)


def test_infeasible_and_unbounded():
    X = cp.Variable((2, 2), PSD=True)
    infeasible = cp.Problem(cp.Minimize(X[0, 0]), [cp.trace(X) == -1])
    unbounded = cp.Problem(cp.Maximize(X[0, 0]), [X[1, 1] == 1])
    assert infeasible.solve(solver=Solver()) == np.inf and infeasible.status == cp.INFEASIBLE
    assert unbounded.solve(solver=Solver()) == np.inf and unbounded.status == cp.UNBOUNDED


def test_diagnose_takes_a_cvxpy_problem():
    problem = make_problem()
    diagnosis = ld.diagnose(problem)
    assert diagnosis.verdict == "converged"
    assert_allclose(7 - diagnosis.report["objective"], problem.solve(solver=cp.SCS, eps=1e-10), atol=1e-7)


def test_other_cones_and_integers_are_refused_by_name():
    x = cp.Variable(2)
    with pytest.raises(ld.InputError, match="exponential cones"):
        ld.from_cvxpy(cp.Problem(cp.Minimize(cp.sum(cp.exp(x))), [x >= 0]))
    with pytest.raises(ld.InputError, match="integer variables"):
        ld.from_cvxpy(cp.Problem(cp.Minimize(cp.Variable(integer=True))))


def test_the_method_is_auto_unless_an_option_is_admms(tmp_path):
    def method(folder, **options):
        make_problem().solve(solver=Solver(**options), out=tmp_path / folder)
        return ld.load_run(tmp_path / folder).report["method"]

    assert method("default") == "auto" and method("sigma", sigma=1.0) == "admm"
    assert method("earlier", method="admm", tol=1e-3) == method("earlier", resume=True) == "admm"


@pytest.mark.parametrize("frequency", [1.0, 1e2, 1e4])
def test_a_model_in_physical_units(frequency):
    """The H∞ norm of a second-order low-pass filter, by the bounded real lemma."""
    damping, P, square = 0.25, cp.Variable((2, 2), PSD=True), cp.Variable((1, 1))
    A = np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])
    PB = P[:, 1:] * frequency**2
    lemma = cp.bmat([[A.T @ P + P @ A + np.diag([1.0, 0]), PB], [PB.T, -square]])
    problem = cp.Problem(cp.Minimize(square[0, 0]), [lemma << 0])
    assert_allclose(problem.solve(solver=Solver()), 1 / (4 * damping**2 * (1 - damping**2)), rtol=1e-6)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize(("bound", "value"), [(1e3, 2.0), (1e12, 2.0), (np.inf, 2.0), (-np.inf, -np.inf)])
def test_loose_and_infinite_bounds(bound, value):
    X = cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Maximize(X[0, 1]), [cp.diag(X) == [1, 4], X[0, 1] <= bound])
    assert_allclose(problem.solve(solver=Solver()), value, rtol=1e-7)


def test_a_small_margin_is_still_a_margin():
    P = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [P >> 1e-9 * np.eye(2), cp.trace(P) <= 1e-9])
    problem.solve(solver=Solver())
    assert problem.status == cp.INFEASIBLE
