"""Every way in takes the steps that it may, and gives results on the user's data."""

import json

import cvxpy as cp
import ill_posed
import jax
import numpy as np
import pytest
import structures as plant
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import limitdyn as ld
from limitdyn.cli import main
from limitdyn.cvxpy import Layer, Solver

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
BLOCKS = plant.hidden(plant.with_blocks(np.random.default_rng(0), (3, 3)), np.random.default_rng(1), 0.5)
DEEP = plant.with_chain(np.random.default_rng(0), 7, attained=False)


def half_line(order=4):
    """The sum-of-squares bound on min x with x ≥ 0 and x² ≥ 1. It is 0, and residuals of 1e-9 allow 1."""
    bound, coefficients = cp.Variable(), [0] * (2 * order + 1)
    for size, factor in ((order + 1, {0: 1}), (order, {1: 1}), (order, {2: 1, 0: -1})):
        gram = cp.Variable((size, size), PSD=True)
        for i, j in np.ndindex(size, size):
            for power, weight in factor.items():
                coefficients[i + j + power] += weight * gram[i, j]
    target = [-bound, 1, *[0] * (2 * order - 1)]
    return cp.Problem(cp.Maximize(bound), [a == b for a, b in zip(coefficients, target, strict=True)])


def reference_admm(planted, Z, sigma, iterations):
    """The paper's one-step iteration on the whole matrix, in NumPy."""
    A = planted.A.reshape(len(planted.b), -1)
    inverse = np.linalg.pinv(A)
    for _ in range(iterations):
        values, Q = np.linalg.eigh(Z)
        X = Q * np.maximum(values, 0) @ Q.T
        shifted = Z - X + sigma * planted.C
        Z = Z - shifted + (inverse @ (planted.b - A @ (X - shifted).ravel())).reshape(Z.shape)
    return Z


def test_plain_admm_has_the_same_iterates_on_the_blocks():
    options = {"sigma": 0.7, "scale": False, "tol": 0, "max_iters": 40}
    inside = BLOCKS.C
    for start, steps in ((None, ["blocks"]), (inside, ["blocks"]), (inside + 0.1, [])):
        run = ld.run(BLOCKS.sdp, init=start, **options)
        assert [step["step"] for step in run.report["presolve"]] == steps
        expected = reference_admm(BLOCKS, 0 * inside if start is None else start, 0.7, 40)
        assert_allclose(run.solution.Z, expected, atol=1e-10)
    reduced, whole = (ld.solve(BLOCKS.sdp, **options, presolve=flag) for flag in (True, False))
    assert_allclose(reduced.history.r_max, whole.history.r_max, rtol=1e-8)
    assert_allclose([*reduced.y, reduced.r_local], [*whole.y, whole.r_local], rtol=1e-8, atol=1e-12)


def test_lanes_share_the_blocks_that_hold_them_all():
    options = {"scale": False, "tol": 0, "max_iters": 40}
    costs = [BLOCKS.C, BLOCKS.C + np.eye(6)]
    swept = ld.sweep(BLOCKS.sdp, {"C": costs}, sigma=0.7, **options)
    for C, Z in zip(costs, swept.Z, strict=True):
        assert_allclose(Z, reference_admm(BLOCKS._replace(C=C), 0 * C, 0.7, 40), atol=1e-10)
    sdp = BLOCKS.sdp
    mapped = jax.vmap(lambda sigma: ld.solve(sdp, sigma, **options).Z)(np.array([0.7, 2]))
    assert_allclose(mapped[0], swept.Z[0], atol=1e-10)


def test_a_lane_with_a_wrong_value_is_overruled():
    sdp = ld.from_cvxpy(half_line())
    whole = ld.solve(sdp, tol=1e-5, method="newton", presolve=False)
    assert whole.status == "converged" and abs(whole.objective) > 0.5
    swept = ld.sweep(sdp, {"tol": [1e-5, 1e-6]}, method="newton")
    assert np.all(swept.status == "solved_on_face") and np.abs(swept.objective).max() < 1e-7


def test_plain_admm_does_not_converge_to_a_wrong_value():
    sdp = ld.from_cvxpy(half_line())
    wrong, right = (ld.solve(sdp, tol=1e-3, presolve=flag) for flag in (False, True))
    assert wrong.status == "converged" and abs(wrong.objective) > 0.5
    assert right.status == "solved_on_face" and abs(right.objective) < 1e-7
    assert right.iterations == wrong.iterations


def test_the_derivative_in_a_zero_entry_is_that_of_the_whole_problem():
    """min ⟨C, X⟩ with tr X = 1 splits into two scalars, but X is the projector on C's least eigenvector."""
    sdp = ld.SDP.from_dense(np.diag([0.0, 1]), np.eye(2)[None], np.ones(1))
    assert ld.run(sdp, method="newton").report["presolve"][0]["largest"] == 1
    moved = jax.jvp(lambda C: ld.solve(sdp.replace(C=C), method="newton").X, (sdp.C,), (1 - np.eye(2),))[1]
    assert_allclose(moved, np.eye(2) - 1, atol=1e-7)


@pytest.mark.parametrize("planted", [BLOCKS, plant.with_chain(np.random.default_rng(0), 3), DEEP])
def test_a_run_resumes_with_its_steps(tmp_path, planted):
    sdp = planted.sdp
    unbroken = ld.run(sdp, method="newton")
    assert ld.run(sdp, method="newton", max_iters=3, out=tmp_path).report["status"] == "max_iters"
    with pytest.raises(ld.InputError, match="without presolve"):
        ld.run(sdp, method="newton", out=tmp_path, resume=True, presolve=False)
    for _ in range(2):
        ld.run(sdp, method="newton", out=tmp_path, resume=True)
        stored = ld.load_run(tmp_path)
        assert stored.report["presolve"] == unbroken.report["presolve"] != []
        assert (stored.solution.status, stored.solution.iterations) == (
            unbroken.solution.status,
            unbroken.solution.iterations,
        )
        assert_array_equal(stored.solution.X, unbroken.solution.X)
    ld.run(sdp, method="newton", out=tmp_path, overwrite=True, presolve=False)
    assert [path.name for path in tmp_path.glob("checkpoint*")] == ["checkpoint.npz"]


def test_a_warm_start_is_mapped_in():
    sdp = plant.with_chain(np.random.default_rng(0), 3).sdp
    cold = ld.solve(sdp, method="newton")
    for start in (cold, cold.Z):
        warm = ld.solve(sdp, method="newton", init=start)
        assert warm.status == "converged" and warm.iterations < cold.iterations - 2


def test_a_gap_is_never_converged_and_has_the_value_of_the_side_named():
    run = ld.run(ill_posed.ramana().sdp, method="newton")
    assert (run.report["status"], run.report["face_side"]) == ("solved_on_face", "X")
    assert run.report["objective"] == pytest.approx(1, abs=1e-7)


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_data_of_nothing_but_dust_prove_nothing(method):
    A, dust = np.array([[1.0, -1], [-1, 1]]), 0.1 + 0.2 - 0.3
    for C, b in ((np.ones(2), np.array([dust, 0])), (np.array([-dust, 0]), np.zeros(2))):
        solution = ld.solve(ld.SDP.from_blocks([C], [A], b), method=method)
        assert solution.status == "converged" and abs(solution.objective) < 1e-7
    assert (
        ld.solve(ld.SDP.from_blocks([np.ones(2)], [A], np.array([1e-12, 0])), method=method).status
        == "primal_infeasible"
    )


def test_lifting_keeps_the_value_on_the_face():
    planted = plant.with_chain(np.random.default_rng(1), 2, attained=False)
    face = ld.reduce_face(planted.turned)
    assert face.lift(ld.solve(face.sdp, method="newton")).objective == pytest.approx(-planted.value, abs=1e-6)


def test_cvxpy_gets_the_true_word():
    solver = Solver(method="newton")
    model = half_line()
    assert abs(model.solve(solver=solver)) < 1e-7 and model.status == "optimal"
    assert np.isnan(model.constraints[0].dual_value)

    X = cp.Variable((2, 2), PSD=True)
    weak = cp.Problem(cp.Minimize(X[1, 1]), [X[0, 0] == 0, X[0, 1] == 1])
    assert weak.solve(solver=solver) == np.inf and weak.status == "infeasible"
    without_ray = cp.Problem(cp.Minimize(X[0, 1]), [X[0, 0] == 1])
    assert without_ray.solve(solver=solver) == -np.inf and without_ray.status == "unbounded"


def test_a_layer_returns_variables_that_are_right_on_their_face():
    cost, X = cp.Parameter(), cp.Variable((3, 3), PSD=True)
    rules = [X[0, 0] == 0, X[1, 1] == X[0, 2], X[2, 2] == 1]
    layer = Layer(cp.Problem(cp.Minimize(cost * X[1, 2]), rules), [cost], [X], method="newton")
    assert layer.solve(1.0).status == "solved_on_face"
    assert_allclose(layer(1.0)[0], np.diag([0, 0, 1.0]), atol=1e-7)


def test_regularity_agrees_with_the_sieve():
    facts = ld.regularity(ld.from_cvxpy(half_line()))
    assert (facts.dual_margin, facts.primal_attained) == (0, False) and "optimal value is 0" in facts.doubts[
        -1
    ].replace("-0", "0")
    facts = ld.regularity(plant.with_contradiction(np.random.default_rng(0), 6, weak=True).sdp)
    assert facts.primal_attained is False and "the primal side is weakly infeasible" in facts.doubts


def test_a_diagnosis_agrees_with_the_sieve():
    sdp = plant.with_contradiction(np.random.default_rng(0), 6, weak=True).sdp
    for max_iters in (50, 3000):  # the second is enough for ADMM to meet its tolerance
        diagnosis = ld.diagnose(sdp, max_iters=max_iters)
        assert (diagnosis.verdict, diagnosis.report["status"]) == ("infeasible", "infeasible_on_face")


def test_the_command_line_lists_its_steps(tmp_path):
    ld.write_sdpa(BLOCKS.sdp, path := tmp_path / "blocks.dat-s")
    command = ["solve", str(path), "--method", "newton"]
    assert "presolve (blocks) left n = 6, m = 5" in CliRunner().invoke(main, command).output
    assert (
        json.loads(CliRunner().invoke(main, [*command, "--no-presolve", "--json"]).stdout)["presolve"] == []
    )
