"""Quadratic models at any scale, through `Solver` and `Layer`, against their closed forms."""

import json

import cvxpy as cp
import jax
import numpy as np
import pytest
import squares
from numpy.testing import assert_allclose
from releases import Release

import limitdyn as ld
from limitdyn.cvxpy import Layer, Solver

RELEASE = Release("third-release")


def assert_near(found, right):
    """Along a curved boundary, a variable has about half the digits of the objective."""
    assert_allclose(found, right, rtol=0, atol=3e-4 * np.abs(right).max())


def layer_of(model, **options):
    p = cp.Parameter(nonneg=True)
    problem, variable, *_ = model(p, 1.0)
    return Layer(problem, [p], [variable], **options)


@pytest.mark.parametrize("model", squares.MODELS)
def test_the_solver_is_right_at_any_scale(model):
    for scale in (1e-8, 1e-3, 1e8):
        problem, variable, value, solution = model(scale, scale)
        problem.solve(solver=Solver())
        assert problem.status == cp.OPTIMAL
        assert_allclose(problem.solution.opt_val, value, rtol=1e-6)
        assert_near(variable.value, solution)


@pytest.mark.parametrize("model", [squares.nearest, squares.ridge, squares.regularised])
def test_a_layer_is_right_at_any_scale_and_starts_from_its_own_solution(model):
    layer = layer_of(model)
    for scale in (1e-8, 1e7):
        *_, value, solution = model(scale, scale)
        result = layer.solve(scale)
        assert result.status == "converged"
        assert_allclose(result.objective, value, rtol=1e-6)
        assert_near(result.variables[0], solution)
    assert layer.solve(scale, init=result.solution).solution.iterations < result.solution.iterations


@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e7])
def test_dual_variables_are_those_of_the_model(scale):
    problem, *_ = squares.budget(scale, scale)
    problem.solve(solver=Solver())
    assert_allclose(problem.constraints[0].dual_value, -2 * scale / 1.75, rtol=3e-4)
    x = cp.Variable(2)
    t = cp.Variable()
    cone = cp.SOC(t + 1, cp.hstack([t - 1, 2 * x]))  # t ≥ ‖x‖², written out
    cp.Problem(cp.Minimize(t), [cone, x == [scale, 0]]).solve(solver=Solver())
    head, tail = (np.ravel(part) for part in cone.dual_value)
    assert_allclose(head, (1 + scale**2) / 2, rtol=3e-4)
    assert_allclose(tail[1], -scale, rtol=3e-4)
    assert_allclose(tail[0], (1 - scale**2) / 2, atol=3e-4 * head[0])


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_a_ball_that_is_missed_or_only_just_met(scale):
    x = cp.Variable(2)
    for reach, status in ((1.01, cp.INFEASIBLE), (0.99, cp.OPTIMAL)):
        problem = cp.Problem(cp.Minimize(0), [cp.sum_squares(x) <= scale**2, x[0] >= reach * scale])
        problem.solve(solver=Solver())
        assert problem.status == status


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "largest"),
    # Beyond 10⁶, the active bounds of `clipped` cannot be told from degenerate ones.
    [(squares.nearest, 1e8), (squares.ridge, 1e8), (squares.regularised, 1e8), (squares.clipped, 1e6)],
)
def test_values_and_gradients_under_jit_and_vmap(model, largest):
    layer = layer_of(model)
    scales = np.array([1e-8, 1e-4, 1.0, 1e4, largest])

    def outputs(scale):
        result = layer.solve(scale)
        figures = jax.numpy.stack([result.objective, result.variables[0].ravel()[0]])
        return figures, (figures, result.status)

    def right(scale):
        *_, value, solution = model(scale, scale)
        return np.array([value, solution.ravel()[0]])

    slopes, (figures, status) = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(scales)
    assert list(status.name) == ["converged"] * len(scales)
    for scale, found, slope in zip(scales, figures, slopes, strict=True):
        size = np.abs(right(scale))
        change = (right(scale * (1 + 1e-5)) - right(scale * (1 - 1e-5))) / 2e-5
        assert_allclose(found / size, right(scale) / size, atol=3e-4)
        assert_allclose(scale * slope / size, change / size, atol=1e-4)


def test_a_traced_layer_finds_the_units_of_an_eager_one():
    model = layer_of(squares.nearest_among_outliers)._model
    scales = np.array([1e-8, 1.0, 3e7])
    traced = jax.vmap(lambda scale: model.fit(model.at([scale])[0]).units.dual)(scales)
    assert_allclose(
        np.log2(traced), [np.log2(model.fit(model.at([s])[0]).units.dual) for s in scales], atol=1
    )


def test_plain_admm_is_overruled_where_it_is_wrong_and_the_bare_sdp_warns():
    problem, variable, value, solution = squares.nearest(1e-6, 1e-6)
    problem.solve(solver=Solver(method="admm"))
    assert_allclose(problem.solution.opt_val, value, rtol=1e-6)
    assert_near(variable.value, solution)
    with pytest.warns(ld.InputWarning, match="far from unit scale"):
        ld.from_cvxpy(problem)


@pytest.mark.parametrize("steps", [20, 30])
def test_a_solution_that_grows_geometrically_from_data_of_order_one(steps):
    turn = 2 * np.array([[0.6, -0.8], [0.8, 0.6]])
    X = [cp.Variable((2, 2), PSD=True) for _ in range(steps + 1)]
    start = cp.trace(X[0]) <= 1
    chain = [after << turn @ before @ turn.T for before, after in zip(X, X[1:], strict=False)]
    value = cp.Problem(cp.Maximize(cp.trace(X[-1])), [start, *chain]).solve(solver=Solver(method="newton"))
    assert_allclose([value, start.dual_value], 4.0**steps, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("method", ["auto", "admm"])
def test_a_stored_run_of_the_third_release_resumes(tmp_path, method):
    """Its checkpoint is tied to the cones as CVXPY writes them. Plain ADMM must also keep its iterates."""
    problem, _, value, _ = squares.budget(16.0, 16.0)
    folder = RELEASE.unpacked(f"cvxpy-{method}", tmp_path)
    before = ld.load_run(folder).solution.history.r_max
    if method == "admm":
        problem.solve(solver=Solver(method="admm"), max_iters=len(before))
        assert_allclose(problem.solver_stats.extra_stats["solution"].history.r_max, before, rtol=1e-9)
    problem.solve(solver=Solver(), out=folder, resume=True, max_iters=100)
    assert np.array_equal(ld.load_run(folder).solution.history.r_max[: len(before)], before)
    if method == "auto":
        assert_allclose(problem.value, value, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_rescaled_run_is_stored_in_the_units_of_the_model_and_resumes(tmp_path):
    problem, _, value, solution = squares.budget(1e6, 1e6)
    problem.solve(solver=Solver(), out=tmp_path, max_iters=3)
    before = ld.load_run(tmp_path).solution.history.r_max
    problem.solve(solver=Solver(), out=tmp_path, resume=True)
    stored = ld.load_run(tmp_path)
    assert np.array_equal(stored.solution.history.r_max[:3], before)
    assert_allclose(json.loads((tmp_path / "report.json").read_text())["objective"], value, rtol=1e-6)
    assert_near(stored.variables.y[1:], solution)


def test_a_point_that_is_its_own_projection_has_a_gradient():
    M, X = cp.Parameter((4, 4), symmetric=True), cp.Variable((4, 4), PSD=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - M)), [cp.diag(X) == 1]), [M], [X])
    inside = 0.8 * np.eye(4) + 0.2
    weights = np.add.outer(np.arange(4.0), np.arange(4.0))
    gradient = jax.grad(lambda M: (weights * layer(M)[0]).sum())(inside)
    assert_allclose(gradient, weights * (1 - np.eye(4)), atol=1e-6)
