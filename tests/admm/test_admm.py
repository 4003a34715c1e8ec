import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose, assert_array_equal
from oracles import symmetric
from problems import mixed_sdp, random_sdp

import limitdyn as ld
from experiments.benchmarks.baseline import NumpyADMM


@pytest.mark.parametrize("make", [random_sdp, mixed_sdp, lambda: ld.load("sos-3-3")])
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit])
def test_one_step_and_three_step_agree(make, transform):
    sdp = make()

    def both(sigma):
        Z = X = S = 0 * sdp.C
        for _ in range(8):
            Z = ld.admm_step(sdp, Z, sigma)
            X, _, S = ld.admm_three_step(sdp, X, S, sigma)
        return jax.tree.leaves((Z, X - S * sigma, ld.solve(sdp, sigma, 0, 8, scale=False).Z))

    single, batched = transform(both)(0.7), transform(jax.vmap(both))(jnp.array([0.7, 3.0]))
    for one, three, loop in (single, batched):
        assert_allclose(one, three, rtol=0, atol=1e-12)
        assert_allclose(one, loop, rtol=0, atol=1e-12)
    assert_allclose(batched[0][0], single[0], rtol=0, atol=1e-12)


def test_records_match_an_independent_loop():
    sdp = mixed_sdp()
    history = ld.solve(sdp, 0.3, 0, 40).history
    _, _, expected = NumpyADMM(sdp).run(np.zeros(sdp.layout.size), np.zeros(sdp.layout.size), 0.3, 40)
    ours = [getattr(history, name) for name in ("r_p", "r_d", "r_g", "dZ", "dX", "dS", "angle")]
    assert_allclose(np.transpose(ours), expected, rtol=1e-7, atol=1e-13)
    assert_array_equal(history.r_max, np.max(ours[:3], axis=0))


@pytest.mark.parametrize("accelerate", [False, True])
def test_solution_satisfies_the_kkt_conditions(accelerate):
    sdp = mixed_sdp()
    solution = ld.solve(sdp, accelerate=accelerate)
    assert solution.status == "converged" and solution.history.r_max[-1] == solution.r_max
    assert ld.kkt_residuals(sdp, solution.X, solution.y, solution.S).r_max < 1e-8
    assert np.all(solution.S[1] == 0) and solution.X[2].min() >= 0 and eigvalsh(solution.S[0]).min() > -1e-12


@pytest.mark.parametrize("start", [lambda solution: solution, lambda solution: solution.Z])
def test_warm_start_carries_on(start):
    sdp = random_sdp()
    resumed = ld.solve(sdp, 2.0, 0, 10, start(ld.solve(sdp, 2.0, 0, 10)))
    assert_allclose(resumed.Z, ld.solve(sdp, 2.0, 0, 20).Z, atol=1e-12)


def test_schedule_sets_sigma_and_a_change_keeps_x_and_s():
    sdp, schedule = random_sdp(), optax.exponential_decay(1.0, 5, 10.0)
    solution = ld.solve(sdp, schedule, 0, 10, scale=False)
    assert_allclose(solution.history.sigma, 10 ** (np.arange(10) / 5), rtol=1e-6)
    X = S = np.zeros((5, 5))
    for sigma in solution.history.sigma:
        old, (X, _, S) = X - sigma * S, ld.admm_three_step(sdp, X, S, sigma)
    assert_allclose(solution.X, X, atol=1e-11)
    assert_allclose(solution.history.dZ[-1], norm(X - sigma * S - old), rtol=1e-9)


@pytest.mark.parametrize("stride", [100, 300, None])
def test_no_spike_is_lost_between_records(stride):
    example = ld.sdp3(1.6, 1e-3)
    every, thinned = (
        ld.solve(example.sdp, 1.0, 0, 9001, example.start(1e-4), False, stride=s).history for s in (1, stride)
    )
    assert len(thinned) <= 4096 and thinned.iteration[-1] == 9001
    assert_array_equal(thinned.r_max, every.r_max[thinned.iteration - 1])
    assert_array_equal(thinned.peak_angle, np.maximum.reduceat(every.angle, np.r_[0, thinned.iteration[:-1]]))
    assert 308 in thinned.peak_iteration


def test_memory_does_not_grow_with_the_run():
    def size(iterations):
        compiled = jax.jit(lambda sdp: ld.solve(sdp, max_iters=iterations)).lower(ld.load("sdp1")).compile()
        return compiled.memory_analysis().temp_size_in_bytes + compiled.memory_analysis().output_size_in_bytes

    assert size(10**6) == size(10**4)


def test_each_lane_stops_on_its_own_and_compiles_once():
    sdp, sigmas = random_sdp(), jnp.array([0.1, 1.0, -1.0, jnp.nan])

    @jax.jit
    @chex.assert_max_traces(n=1)
    def runs(sigmas):
        return jax.vmap(lambda sigma: ld.solve(sdp, sigma, max_iters=5000))(sigmas)

    runs(sigmas + 1)
    batch = runs(sigmas)
    assert list(batch.status.name) == ["converged", "converged", "invalid_sigma", "invalid_sigma"]
    for lane in range(2):
        single = ld.solve(sdp, sigmas[lane], max_iters=5000)
        assert batch.iterations[lane] == single.iterations
        assert_allclose(batch.history.r_max[lane, : single.iterations], single.history.r_max, rtol=1e-5)
        assert np.isnan(batch.history.r_max[lane, single.iterations :]).all()


def test_overflow_stops_with_a_status():
    sdp = random_sdp()
    solution = ld.solve(sdp.replace(C=1e200 * sdp.C))
    assert solution.status == "not_finite" and solution.iterations == 1 and "NaN" in solution.status.message


@pytest.mark.parametrize("accelerate", [False, True])
def test_infeasibility_comes_with_a_certificate(accelerate):
    rng = np.random.default_rng(0)
    A = np.stack([np.diag([1.0, 2, 3, 0]), symmetric(rng, 4)])
    sdp = ld.SDP.from_dense(np.eye(4), A, np.array([-1.0, 1]))
    solution = ld.solve(sdp, accelerate=accelerate)
    y = solution.certificate.y
    assert solution.status == "primal_infeasible"
    assert_allclose(sdp.b @ y, 1)
    assert eigvalsh(sdp.adjoint(y)).max() < 1e-8

    sdp = ld.SDP.from_dense(
        -np.eye(4), np.stack([np.diag([1.0, -1, 0, 0]), A[1] - np.diag(np.diag(A[1]))]), np.ones(2)
    )
    solution = ld.solve(sdp, accelerate=accelerate)
    X = solution.certificate.X
    assert solution.status == "dual_infeasible"
    assert_allclose(np.vdot(sdp.C, X), -1)
    assert norm(sdp.apply(X)) < 1e-8 and eigvalsh(X).min() > -1e-14


def test_certificates_with_free_variables():
    blocks = [("nonneg", 2), ("free", 2)]
    A = sp.csr_array([[1.0, 1, 0, 0], [0, 1, 1, -1]])
    unbounded = ld.solve(ld.SDP.from_sparse(np.array([1.0, 2, 1, 0]), A, np.ones(2), blocks))
    assert unbounded.status == "dual_infeasible"
    assert_allclose(np.concatenate(list(unbounded.certificate.X)), [0, 0, -1, -1], atol=1e-7)
    empty = ld.solve(ld.SDP.from_sparse(np.array([1.0, 2, 0, 0]), A, np.array([-1.0, 1]), blocks))
    assert empty.status == "primal_infeasible"
    assert_allclose(empty.certificate.y, [-1, 0], atol=1e-7)


@pytest.mark.parametrize("t", [1e-3, 1e-5, 1e-7])
def test_a_straight_stall_is_not_called_infeasible(t):
    example = ld.sdp3()
    assert ld.solve(example.sdp, 1.0, 0, 9001, example.start(t), False).status == "max_iters"


def test_no_constraints():
    assert ld.solve(ld.SDP.from_dense(np.eye(2), np.zeros((0, 2, 2)), np.zeros(0))).status == "converged"
    assert (
        ld.solve(ld.SDP.from_dense(-np.eye(2), np.zeros((0, 2, 2)), np.zeros(0))).status == "dual_infeasible"
    )


def test_acceleration_escapes_stalls_under_vmap():
    example = ld.degenerate(8)
    starts = jnp.stack([example.start(t) for t in (1e-3, 3e-3, 1e-2)])
    plain, fast = (
        jax.vmap(lambda Z, on=on: ld.solve(example.sdp, None, 1e-11, 1500, Z, False, on))(starts)
        for on in (False, True)
    )
    assert np.all(plain.r_max > 1e-9) and np.all(fast.status == "converged")


def test_accelerated_residuals_are_those_of_the_returned_point():
    sdp = random_sdp()
    for iterations in range(18, 44):
        solution = ld.run(sdp, tol=0, max_iters=iterations, accelerate=True).solution
        assert solution.iterations == iterations and solution.r_max <= solution.history.r_max[9::10].min()
        expected = ld.kkt_residuals(sdp, solution.X, solution.y, solution.S)
        assert_allclose([solution.r_p, solution.r_d, solution.r_g], expected, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": 0}, "sigma must be a positive"),
        ({"sigma": optax.constant_schedule(-1.0)}, "first sigma must be a positive"),
        ({"tol": -1}, "tol must be"),
        ({"max_iters": 2.5}, "whole number"),
        ({"init": np.eye(3)}, r"init must have shape \(5, 5\)"),
        ({"projection": "svd"}, "projection must be one of"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ld.InputError, match=message):
        ld.solve(random_sdp(), **options)
