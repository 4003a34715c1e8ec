import gc
import pickle

import cvxpy as cp
import jax
import numpy as np
import pytest
from jax._src import compiler
from numpy.testing import assert_allclose
from oracles import symmetric

import limitdyn as ld
from limitdyn.cvxpy import Solver, _status, _Unsolved
from limitdyn.formats.conic import from_conic, with_room
from limitdyn.formats.conic_cones import Cones


def make_problem():
    rng = np.random.default_rng(0)
    X, x = cp.Variable((4, 4), symmetric=True), cp.Variable(3)
    pencil = np.eye(3) + sum(x[i] * symmetric(rng, 3) for i in range(3))
    constraints = [
        X >> 0,
        cp.trace(X) == 2,
        pencil >> 0,
        x <= 0.4,
        x >= -1,
        X[0, 1] >= x[0],
        cp.SOC(1.2 + x[1], cp.vec(X[:, :2], "F")),
    ]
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
        assert_allclose(
            *(np.concatenate(jax.tree.leaves(c.dual_value), axis=None) for c in (a, b)), atol=1e-6
        )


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
    with pytest.raises(cp.SolverError, match="exponential cones"):
        cp.Problem(cp.Maximize(cp.log_det(cp.diag(x))), [x <= 1]).solve(solver=Solver())
    with pytest.raises(ld.InputError, match="no option 'eps'; the tolerance is tol"):
        make_problem().solve(solver=Solver(), eps=1e-6)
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


def test_a_norm_stays_small_and_complex_variables_come_back():
    rng = np.random.default_rng(0)
    M = symmetric(rng, 6) + 1j * (lambda B: B - B.T)(rng.normal(size=(6, 6)))
    X, (values, Q) = cp.Variable((6, 6), hermitian=True), np.linalg.eigh(M)
    problem = cp.Problem(cp.Minimize(cp.norm(X - M, "fro")), [X >> 0])
    assert_allclose(
        problem.solve(solver=Solver(method="admm")), np.linalg.norm(np.minimum(values, 0)), rtol=1e-7
    )
    assert_allclose(X.value, Q * np.maximum(values, 0) @ Q.conj().T, atol=1e-6)
    assert ld.from_cvxpy(problem).layout.largest == 12


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_limit_is_reported_and_a_warm_start_carries_on():
    problem = make_problem()
    problem.solve(solver=Solver(method="admm"), max_iters=30)
    assert problem.status == cp.USER_LIMIT and problem.solver_stats.extra_stats["solution"].iterations == 30
    counts = []
    for warm_start in (False, True):
        problem.solve(solver=Solver(method="admm"), warm_start=warm_start)
        counts.append(problem.solver_stats.num_iters)
    assert problem.status == cp.OPTIMAL and counts[1] < counts[0] / 10


@pytest.mark.parametrize(("r_local", "status"), [(1e-6, cp.OPTIMAL_INACCURATE), (1e-4, None)])
def test_inaccurate_needs_real_closeness(r_local, status):
    report = {"status": "no_progress", "face_side": None, "tol": 1e-8, "r_max": 1e-7, "r_local": r_local}
    assert _status(ld.sdp3().sdp, ld.Run(None, report)) == status


def test_an_objective_that_nothing_holds():
    X, x = cp.Variable((2, 2), PSD=True), cp.Variable(name="slope")
    for rules, status in (
        ([X[0, 0] == -1], cp.INFEASIBLE),
        ([X[0, 0] == 1], cp.UNBOUNDED),
        ([], cp.UNBOUNDED),
    ):
        problem = cp.Problem(cp.Minimize(x), rules)
        with pytest.warns(ld.InputWarning, match="does not determine all of slope"):
            problem.solve(solver=Solver(method="admm"))
        assert problem.status == status


def test_quasiconvex_bisection():
    y = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(y) / (y + 1)))
    assert_allclose(problem.solve(solver=Solver(), qcp=True), 0.5, atol=1e-5)


def test_a_computed_marginal_is_feasible_despite_its_rounding():
    marginal = np.array([[0.6 + 1e-17j, 0.1 + 0.2j], [0.1 - 0.2j, 0.4 - 2e-17j]])
    rho = cp.Variable((4, 4), hermitian=True)
    problem = cp.Problem(cp.Minimize(0), [rho >> 0, cp.partial_trace(rho, [2, 2], 1) == marginal])
    problem.solve(solver=Solver())
    assert problem.status == "optimal"


@pytest.mark.parametrize("bound", [1e8, 1e30])
def test_an_idle_box_changes_nothing(bound):
    C, X = np.diag([1.0, 2, 3]) + 1, cp.Variable((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 1, cp.abs(X) <= bound])
    assert_allclose(problem.solve(solver=Solver()), np.linalg.eigvalsh(C)[0], rtol=1e-6)
    assert problem.status == "optimal"


def moving_zeros(n):
    """One completion problem, with another mask each time."""
    rng = np.random.default_rng(0)
    mask, X, v = cp.Parameter((n, n)), cp.Variable((n, n), PSD=True), rng.normal(size=(n, 2))
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [cp.multiply(mask, X - v @ v.T) == 0])
    for share in (0.6, 0.7, 0.8):
        half = np.triu(rng.random((n, n)) < share)
        mask.value = 1.0 * (half | half.T)
        yield problem


@pytest.mark.parametrize(("n", "options"), [(8, {}), (14, {"method": "admm", "tol": 1e-6})])
def test_moving_zeros_compile_nothing_new_and_keep_no_arrays(n, options, monkeypatch):
    programs, build, after_each = [], compiler.compile_or_get_cached, []
    monkeypatch.setattr(
        compiler, "compile_or_get_cached", lambda *a, **k: programs.append(1) or build(*a, **k)
    )
    for problem in moving_zeros(n):
        value = problem.solve(solver=Solver(**options))
        gc.collect()
        after_each.append((len(programs), len(jax.live_arrays())))
    assert after_each[0] == after_each[1] == after_each[2]
    assert value == pytest.approx(problem.solve(solver=cp.SCS, eps=1e-8), rel=1e-4)


def test_room_for_zeros_leaves_the_matrix_as_it_was():
    data = next(moving_zeros(14)).get_problem_data(Solver())[0]
    plain = from_conic(data, Cones.as_written(data))
    roomy = with_room(plain, data)
    assert roomy.A.values.size > plain.A.values.size
    for part in ("data", "indices", "indptr"):
        assert np.array_equal(*(getattr(sdp.A.to_scipy(), part) for sdp in (plain, roomy)))


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
def test_a_warm_start_of_another_shape_is_dropped():
    x = cp.Variable(6)
    P = cp.Parameter((6, 6), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P)), [x >= 1])
    for rank in (6, 3, 2, 5):
        P.value = np.diag(1.0 * (np.arange(6) < rank))
        assert_allclose(problem.solve(solver=Solver()), rank, rtol=1e-6)


def test_errors_survive_pickling():
    x = cp.Variable(2)
    problem = make_problem()
    problem.solve(solver=Solver())
    errors = [_Unsolved(problem.solver_stats.extra_stats["solution"])]
    for cost, options in ((cp.exp(x[0]), {}), (cp.norm(x), {"eps": 1}), (cp.norm(x), {"tol": -1})):
        with pytest.raises(ld.InputError) as caught:
            cp.Problem(cp.Minimize(cost)).solve(solver=Solver(), **options)
        errors.append(caught.value)
    copies = pickle.loads(pickle.dumps(errors))
    assert [(type(error), str(error)) for error in copies] == [(type(error), str(error)) for error in errors]
    assert np.array_equal(copies[0].solution.y, errors[0].solution.y)


def test_power_cones_are_refused_by_name_and_never_advised():
    x = cp.Variable(3)
    with pytest.raises(cp.SolverError, match="power cones"):
        cp.Problem(cp.Minimize(x[0]), [cp.PowCone3D(x[0], x[1], x[2], 0.3)]).solve(solver=Solver())
    problem = cp.Problem(cp.Minimize(cp.power(x[0], 1.37)), [x == 2])  # advice would be a warning
    assert_allclose(problem.solve(solver=Solver()), 2**1.37, rtol=1e-6)


def test_a_perspective():
    x = cp.Variable()
    s = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.square(x), s)), [x == 3, s <= 2])
    assert_allclose(problem.solve(solver=Solver()), 4.5, rtol=1e-6)
