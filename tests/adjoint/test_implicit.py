"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracles import symmetric
from problems import mixed_sdp, random_sdp

import limitdyn as ld
from limitdyn.adjoint import implicit

RNG = np.random.default_rng(0)
COSTS, WEIGHTS = np.stack([symmetric(RNG, 5) for _ in range(3)]), symmetric(RNG, 5)
LEAST = ld.SDP.from_dense(COSTS[0], np.eye(5)[None], np.ones(1))  # X projects onto C's least eigenvector


def eigenvector_gradient(C):
    """Of ⟨WEIGHTS, X⟩."""
    values, Q = np.linalg.eigh(C)
    half = np.outer(Q[:, 1:] @ (Q[:, 1:].T @ WEIGHTS @ Q[:, 0] / (values[0] - values[1:])), Q[:, 0])
    return half + half.T


def loss(C, **options):
    return jnp.vdot(WEIGHTS, ld.solve(LEAST.replace(C=C), **options).X)


@pytest.mark.parametrize("way", ["cold", "warm", "accelerated", "auto"])
def test_eigenvector_perturbation(way):
    options = {
        "cold": {},
        "warm": {"init": ld.solve(LEAST)},
        "accelerated": {"accelerate": True},
        "auto": {"method": "auto"},
    }
    assert_allclose(
        jax.grad(lambda C: loss(C, **options[way]))(COSTS[0]), eigenvector_gradient(COSTS[0]), atol=1e-9
    )


@pytest.mark.slow
def test_under_jit_and_vmap_with_memory_that_does_not_grow():
    def compiled(max_iters):
        return jax.jit(jax.vmap(jax.grad(lambda C: loss(C, max_iters=max_iters)))).lower(COSTS).compile()

    short, long = compiled(10_000), compiled(10**7)
    assert_allclose(long(COSTS), list(map(eigenvector_gradient, COSTS)), atol=1e-9)
    assert long.memory_analysis().temp_size_in_bytes == short.memory_analysis().temp_size_in_bytes


def test_each_lane_under_jit_has_the_derivative_that_it_has_alone():
    """One converges, one is cut short after many iterations, and one is not finite and is masked out."""

    def value(C, sigma):
        solution = ld.solve(LEAST.replace(C=C), sigma, max_iters=1500)
        return jnp.vdot(WEIGHTS, solution.X), solution.status

    def masked(C, sigmas):
        values, status = jax.vmap(value, (None, 0))(C, sigmas)
        return jnp.sum(jnp.where(status == "invalid_sigma", 0, values)), status

    gradient, status = jax.jit(jax.grad(masked, has_aux=True))(COSTS[0], np.array([1.0, 1e-4, np.nan]))
    assert list(status.name) == ["converged", "max_iters", "invalid_sigma"]
    up, down = (value(COSTS[0] + h * COSTS[1], 1e-4)[0] for h in (1e-6, -1e-6))
    assert_allclose(
        np.vdot(gradient - eigenvector_gradient(COSTS[0]), COSTS[1]), (up - down) / 2e-6, rtol=1e-6
    )


@pytest.mark.parametrize("splitting", [None, pytest.param(ld.SGS(1.3), marks=pytest.mark.slow)])
def test_a_run_cut_short_under_jit_moves_in_its_history_and_its_start_too(splitting):
    def value(C, sigma, Z):
        run = ld.solve(LEAST.replace(C=C), ld.Balanced(sigma), 1e-14, 23, Z, stride=5, splitting=splitting)
        return jnp.vdot(WEIGHTS, run.X + run.Z) + run.y[0] + run.r_d + run.history.dZ @ np.arange(1.0, 6)

    at, along = (COSTS[0], 0.7, COSTS[1]), (COSTS[2], 1.0, WEIGHTS)
    gradients = jax.jit(jax.grad(value, (0, 1, 2)))(*at)
    for place, gradient in enumerate(gradients):
        up, down = (value(*at[:place], at[place] + h * along[place], *at[place + 1 :]) for h in (1e-6, -1e-6))
        assert_allclose(np.vdot(gradient, along[place]), (up - down) / 2e-6, rtol=1e-6)


def test_a_jit_may_hold_a_gradient_over_the_lanes_of_a_numpy_array():
    gradient = jax.grad(lambda b: ld.solve(LEAST.replace(b=b), max_iters=200).objective)
    assert jax.jit(lambda: jax.vmap(gradient)(np.ones((2, 1)))).lower().out_info.shape == (2, 1)


def test_the_second_derivative_of_the_least_eigenvalue():
    hessian = jax.hessian(lambda C: ld.solve(LEAST.replace(C=C)).objective)(COSTS[0])
    assert_allclose(np.tensordot(hessian, WEIGHTS), eigenvector_gradient(COSTS[0]), atol=1e-9)


def test_the_value_in_all_the_data_of_mixed_blocks():
    sdp = mixed_sdp()
    exact, A = ld.solve(sdp, tol=1e-12), list(sdp.wrap(sdp.A.matrix))
    value = jax.grad(lambda C, b, A: ld.solve(sdp.replace(C=C, b=b, A=A), init=exact).objective, (0, 1, 2))
    dC, db, dA = value(sdp.C, sdp.b, A)
    assert_allclose(dC.flat, exact.X.flat, atol=1e-8)
    assert_allclose(db, exact.y, atol=1e-8)
    for ours, X in zip(dA, exact.X, strict=True):
        assert_allclose(ours, -np.multiply.outer(exact.y, X), atol=1e-8)


@pytest.mark.parametrize("dearest", [1000, 0])
def test_the_values_of_a_sparse_operator_with_and_without_a_factor(dearest, monkeypatch):
    monkeypatch.setattr(implicit, "_DEAREST_FACTOR", dearest)
    sdp, rng = ld.load("maxcut-14"), np.random.default_rng(1)
    sdp, direction = sdp.replace(C=sdp.C + symmetric(rng, 14) / 4), rng.normal(size=14)

    def X(values):
        return ld.solve(sdp.replace(A=values), tol=1e-13).X

    up, down = (X(sdp.A.values + h * direction) for h in (1e-5, -1e-5))
    assert_allclose(jax.jvp(X, (sdp.A.values,), (direction,))[1], (up - down) / 2e-5, atol=1e-6)


def test_a_degenerate_solution_has_no_derivative_and_says_so():
    tie = np.diag([0.0, 0, 1, 2, 3])
    with pytest.warns(ld.InputWarning, match="degenerate"):
        assert np.isnan(jax.grad(loss)(tie)).all()

    def value(C, b):
        solution = ld.solve(LEAST.replace(C=C, b=b))
        return solution.objective, solution.status

    (dC, db), status = jax.jit(jax.grad(value, (0, 1), has_aux=True))(tie + np.eye(5), LEAST.b)
    assert status == "no_derivative" and np.isnan(dC).all()
    assert_allclose(db, 1, atol=1e-9)  # y is unique, though X is not


def test_the_start_matters_only_where_the_solution_is_not_unique():
    def change(C, **options):
        start = np.diag([0.5, 0.5, 0, 0, 0]) - C
        return jax.jvp(lambda Z: ld.solve(LEAST.replace(C=C), init=Z, **options).X, (start,), (along,))[1]

    along, tie = np.diag([1.0, -1, 0, 0, 0]), np.diag([0.0, 0, 1, 2, 3])
    assert not change(COSTS[0]).any()
    assert_allclose(change(tie), along, atol=1e-9)
    with pytest.warns(ld.InputWarning, match="degenerate"):
        assert np.isnan(change(tie, adjoint="implicit")).all()


def test_a_kink_has_no_derivative():
    """At b = 0 the least eigenvector has no weight, and X and S share a null vector."""
    with pytest.warns(ld.InputWarning, match="degenerate"):
        assert np.isnan(jax.grad(lambda b: ld.solve(LEAST.replace(b=b)).X[0, 0])(np.zeros(1))).all()


@pytest.mark.parametrize("mu", [1e-1, 1e-5])
def test_smoothing_differentiates_the_central_path(mu):
    def centre(C):
        values, Q = np.linalg.eigh(C)
        gaps = values - values[0]
        shift = scipy.optimize.brentq(
            lambda s: np.sum(mu / (gaps + s)) - 1, mu / 2, 6 * mu, xtol=1e-300, rtol=1e-15
        )
        return np.vdot(WEIGHTS, Q * (mu / (gaps + shift)) @ Q.T)

    tie, h = np.diag([0.0, 0, 1, 2, 3]), 1e-4 * mu
    expected = (centre(tie + h * COSTS[1]) - centre(tie - h * COSTS[1])) / (2 * h)
    assert_allclose(np.vdot(jax.grad(lambda C: loss(C, smoothing=mu))(tie), COSTS[1]), expected, rtol=1e-6)


def test_an_unfinished_run_keeps_the_derivative_of_its_iterations():
    sdp = random_sdp()

    def value(b, tol, **options):
        return ld.solve(sdp.replace(b=b), tol=tol, max_iters=12, **options).objective

    unrolled = jax.grad(value)(sdp.b, 0)
    assert_allclose(jax.grad(value)(sdp.b, 1e-8), unrolled, rtol=1e-12)
    with pytest.warns(ld.InputWarning, match="not converged"):
        assert np.isnan(jax.grad(lambda b: value(b, 1e-8, adjoint="implicit"))(sdp.b)).all()
    with pytest.warns(ld.InputWarning, match="not converged"):
        assert np.isnan(
            jax.grad(lambda sigma: ld.solve(sdp, sigma, max_iters=12, adjoint="implicit").r_max)(1.0)
        )


@pytest.mark.parametrize("options", [{"adjoint": "exact"}, {"smoothing": 0}, {"smoothing": 1e-3, "tol": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(ld.InputError, match=next(iter(options))):
        ld.solve(LEAST, **options)
