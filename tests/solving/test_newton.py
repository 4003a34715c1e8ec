"""The methods "newton" and "auto"."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from checks import assert_solved
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose, assert_array_equal
from problems import mixed_sdp, partition, random_data, random_sdp

import limitdyn as ld
from experiments.benchmarks.audit import audit_solution
from experiments.benchmarks.scs_peer import SCSPeer
from limitdyn.diagnosis.words import describe
from limitdyn.newton import memory, plan
from limitdyn.solving import engine
from limitdyn.solving.options import prepare
from limitdyn.solving.presolved import Presolved


@pytest.mark.parametrize("method", ["newton", "auto"])
def test_mixed_cones_agree_with_scs(method):
    for seed in range(4):
        sdp = mixed_sdp(seed)
        solution = ld.solve(sdp, tol=1e-10, method=method)
        assert_solved(sdp, solution, 1e-10)
        assert np.all(solution.S[1] == 0) and 0 < solution.newton_steps < 25
        assert_allclose(solution.objective, -SCSPeer(sdp).solve(1e-10, 10**5)["info"]["pobj"], rtol=1e-7)


def test_a_stall_ends_and_the_history_covers_every_phase(admm_first):
    sdp = partition()
    solution = ld.solve(sdp, method="auto")
    assert_solved(sdp, solution, 1e-8)
    assert ld.solve(sdp, max_iters=5000).r_max > 1e-6
    history, steps = solution.history, int(solution.newton_steps)
    assert_array_equal(history.iteration, np.arange(1, solution.iterations + 1))
    assert_array_equal(history.newton, history.iteration > solution.iterations - steps)
    assert 0 < steps < solution.iterations and history.r_max[-1] == solution.r_max
    assert_allclose(history.mu[-1], np.vdot(solution.X, solution.S) / sdp.n, rtol=0.5)


@pytest.mark.parametrize("method", ["newton", "auto"])
def test_without_progress_it_stops_at_its_best_point(method):
    sdp = partition()
    solution = ld.solve(sdp, tol=0, method=method)
    assert solution.status == "no_progress" and solution.iterations < 1000
    assert solution.r_max < 1e-9 and solution.r_max < 0.5 * solution.history.r_max[-1]
    assert_allclose(audit_solution(sdp, solution).r_max, solution.r_max, atol=1e-9)
    assert audit_solution(sdp, solution).outside < 1e-14


def test_residuals_are_on_the_original_data_in_every_phase(admm_first):
    C, A, b = random_data()
    D = np.logspace(-2, 2, 5)
    sdp = ld.SDP.from_dense(1e3 * D[:, None] * C * D, D[:, None] * A * D, b / 50)
    for max_iters in (0, 1, 7, 10, 13, 16):
        solution = ld.run(sdp, method="auto", max_iters=max_iters).solution
        assert solution.status == "max_iters" and solution.iterations == max_iters
        assert_allclose(solution.r_max, audit_solution(sdp, solution).r_max, rtol=1e-6)
    assert_allclose(ld.solve(sdp, method="auto").objective, 20 * ld.solve(random_sdp()).objective, rtol=1e-6)


def test_any_admm_iterate_is_a_start_and_a_close_one_saves_steps():
    sdp = random_sdp()
    cold, near = ld.solve(sdp, method="newton"), ld.solve(sdp, tol=1e-5)
    for init, most in (
        (near, cold.iterations // 2),
        (near.Z, 20),
        (1e6 * np.eye(5), 20),
        (np.zeros((5, 5)), 20),
    ):
        solution = ld.solve(sdp, init=init, method="newton")
        assert_solved(sdp, solution, 1e-8)
        assert solution.iterations <= most


def test_auto_returns_no_worse_a_point_than_its_start():
    sdp = mixed_sdp(0)
    for tol in (1e-1, 1e-5):
        near = ld.solve(sdp, tol=tol)
        cut_short = ld.solve(sdp, init=near, method="auto", max_iters=1)
        r_max, outside = audit_solution(sdp, cut_short)
        assert cut_short.newton_steps == 1 and outside < 1e-14
        assert r_max < 1.01 * near.r_max


def test_a_start_outside_the_cone_is_no_answer():
    """X is optimal but for the cone: it meets the constraint, and closes the gap with y = 0 and S = C."""
    sdp = ld.SDP.from_dense(np.array([[1.0, 0], [0, 0]]), np.array([[[0.0, 0], [0, 1]]]), np.ones(1))
    start = dataclasses.replace(ld.solve(sdp, method="newton"), X=np.array([[0.0, 1], [1, 1]]), S=sdp.C)
    assert_solved(sdp, ld.solve(sdp, init=start, method="auto"), 1e-8)


@pytest.mark.parametrize("method", ["newton", "auto"])
def test_lanes_of_a_vmap_end_in_their_own_ways(method):
    sdp = partition()
    lanes = [sdp.b, sdp.b.at[-1].set(5.0), sdp.b.at[0].set(-1.0), jnp.nan * sdp.b]
    batch = jax.jit(jax.vmap(lambda b: ld.solve(sdp.replace(b=b), tol=1e-7, max_iters=500, method=method)))(
        jnp.stack(lanes)
    )
    assert list(batch.status.name) == ["converged", "converged", "primal_infeasible", "not_finite"]
    for lane in range(2):
        single = jax.tree.map(lambda leaf, lane=lane: leaf[lane], batch)
        assert_solved(sdp.replace(b=lanes[lane]), single, 1e-7)
        assert_allclose(
            single.objective, ld.solve(sdp.replace(b=lanes[lane]), method=method).objective, rtol=1e-5
        )
        assert len(single.history.trimmed()) == single.iterations


def test_cholesky_hands_over_to_qr_and_a_traced_pattern_needs_no_plan(monkeypatch):
    monkeypatch.setattr(plan, "_QR_ALWAYS", 0)
    dense = partition(50)
    sdp = ld.SDP.from_sparse(dense.C, dense.A.to_scipy(), dense.b)
    assert_solved(sdp, jax.jit(lambda sdp: ld.solve(sdp, tol=1e-9, method="newton"))(sdp), 1e-9)
    # QR was needed: a Cholesky factor falls short without the host's own remedies, which JAX lacks.
    monkeypatch.setattr(plan, "_QR_AT_MOST", 0)
    for budget in ("_SPARE_FLOPS", "_SPARE_STEPS"):
        monkeypatch.setattr(f"limitdyn.newton.forms.cholesky.{budget}", 0)
    assert 1e-9 < ld.solve(sdp, tol=1e-9, method="newton").r_max < 1e-5


def test_certificates_are_checked_rays():
    C, A, b = random_data(4, 2)
    A[0] = np.diag([1.0, 2, 3, 0])
    sdp = ld.SDP.from_dense(C, A, np.array([-1.0, 1]))
    solution = ld.solve(sdp, method="newton")
    assert (
        solution.status == "primal_infeasible" and eigvalsh(sdp.adjoint(solution.certificate.y)).max() < 1e-9
    )
    assert_allclose(sdp.b @ solution.certificate.y, 1)

    A[0], A[1] = np.diag([1.0, -1, 0, 0]), A[1] - np.diag(np.diag(A[1]))
    sdp = ld.SDP.from_dense(-np.eye(4), A, np.ones(2))
    solution = ld.solve(sdp, method="newton")
    X = solution.certificate.X
    assert solution.status == "dual_infeasible" and norm(sdp.apply(X)) < 1e-9 and eigvalsh(X).min() > -1e-14
    assert_allclose(np.vdot(sdp.C, X), -1)


@pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
def test_dependent_rows_and_dependent_free_variables():
    A, blocks = sp.csr_array([[1.0, 1, 0, 0], [0, 1, 1, 1], [1, 2, 1, 1]]), [("nonneg", 2), ("free", 2)]

    def solve(c, b):
        return ld.solve(ld.SDP.from_sparse(np.array(c), A, np.array(b), blocks), method="newton")

    solved = solve([1.0, 3, 1, 1], [1.0, 2, 3])
    assert solved.status == "converged" and np.isclose(solved.objective, 3)
    contradicted = solve([1.0, 3, 1, 1], [1.0, 2, 4])
    assert contradicted.status == "primal_infeasible" and norm(A.T @ contradicted.certificate.y) < 1e-12
    assert solve([1.0, 3, 1, 2], [1.0, 2, 3]).status == "dual_infeasible"


def test_no_constraints():
    for sign, status in ((1, "converged"), (-1, "dual_infeasible")):
        sdp = ld.SDP.from_dense(sign * np.eye(2), np.zeros((0, 2, 2)), np.zeros(0))
        assert ld.solve(sdp, method="newton").status == status


def test_where_the_system_does_not_fit(monkeypatch):
    sdp = partition()
    monkeypatch.setattr(memory, "available_bytes", lambda: 1000)
    with pytest.raises(ld.InputError, match="order 13 needs .* GiB"):
        ld.solve(sdp, method="newton")
    with pytest.warns(ld.InputWarning, match="stayed with ADMM"):
        run = ld.run(sdp, method="auto", max_iters=300)
    assert (run.report["iterations"], run.report["newton_steps"]) == (300, 0) and "GiB" in run.report["note"]
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**6)
    with pytest.raises(ld.InputError, match="64 Newton systems"):
        jax.vmap(lambda b: ld.solve(sdp.replace(b=b), method="newton"))(jnp.ones((64, 13)))


def test_unfinished_plain_admm_points_to_auto():
    assert "--method auto" in describe(ld.run(partition(), max_iters=20).report)


def test_refusals():
    sdp = random_sdp()
    with pytest.raises(ld.InputError, match="method must be one of admm, auto, newton"):
        ld.solve(sdp, method="ipm")
    with pytest.raises(ld.InputError, match="acceleration is for ADMM"):
        ld.solve(sdp, method="newton", accelerate=True)
    with pytest.raises(ld.InputError, match="cannot be differentiated"):
        jax.grad(lambda b: ld.solve(sdp.replace(b=b), method="auto", adjoint="unrolled").objective)(sdp.b)
    with pytest.raises(ld.InputError, match="a diagnosis is of ADMM"):
        ld.diagnose(sdp, method="auto")


@pytest.mark.parametrize("name", ["mixed", "maxcut-40", "sos-3-3"])
def test_the_host_and_jax_take_the_same_steps(name):
    sdp = mixed_sdp() if name == "mixed" else ld.load(name)
    host = ld.solve(sdp, tol=1e-6, method="newton")
    traced = jax.jit(lambda sdp: ld.solve(sdp, tol=1e-6, method="newton"))(sdp)
    assert host.iterations == traced.iterations and isinstance(host.y, jax.Array)
    assert_allclose(host.history.mu, traced.history.trimmed().mu, rtol=1e-4)
    assert_allclose(host.objective, traced.objective, atol=1e-5)


def test_on_an_accelerator_the_stages_are_compiled_one_by_one(monkeypatch, admm_first):
    host = ld.run(partition(), method="auto", tol=1e-6).solution
    monkeypatch.setattr(engine, "on_cpu", lambda *_: False)
    monkeypatch.setattr(engine, "_WORTH_A_DEVICE", 0)
    assert not engine.Engine(Presolved(prepare(partition(), method="auto")[0])).host
    staged = ld.run(partition(), method="auto", tol=1e-6).solution
    assert staged.status == "converged" and 0 < staged.newton_steps < staged.iterations
    assert_allclose(staged.objective, host.objective, rtol=1e-3)


def test_auto_goes_straight_to_a_cheap_path():
    solution = ld.solve(partition(), method="auto")
    assert solution.status == "converged" and solution.newton_steps == solution.iterations


def test_single_precision_stays_single_on_the_host():
    solution = ld.solve(random_sdp(dtype=np.float32), method="auto")
    assert solution.status == "converged"
    assert {leaf.dtype for leaf in jax.tree.leaves(solution)} == {np.dtype("float32"), np.dtype("int32")}
