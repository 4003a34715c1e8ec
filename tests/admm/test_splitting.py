"""Splittings against plain NumPy loops, and their drifts against real runs."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracles import project
from problems import SDPA_TEXT, mixed_sdp, random_data

import limitdyn as ld
from limitdyn.problem import factorise

SPLITTINGS = {"admm": ld.ADMM(1.3, 1.2), "sgs": ld.SGS(1.9), "pdhg": ld.PDHG()}
each_splitting = pytest.mark.parametrize("name", SPLITTINGS)


class Lazy(ld.Splitting):
    """Plain ADMM, but averaged with standing still."""

    def update(self, ops, X, y, S, sigma):
        new = ld.ADMM().update(ops, X, y, S, sigma)
        return tuple((a + b) / 2 for a, b in zip(new, (X, y, S), strict=True))


def textbook(name, C, A, b, sigma, count):
    n, A, C = len(C), A.reshape(len(b), -1), C.ravel()
    X, y, S, G = 0 * C, 0 * b, 0 * C, A @ A.T
    rows = 1 / np.diag(G) / np.linalg.eigvalsh(G / np.sqrt(np.outer(np.diag(G), np.diag(G))))[-1]

    def cone(V):
        return project(V.reshape(n, n)).ravel()

    for _ in range(count):
        if name == "pdhg":
            V = X - sigma * (C - A.T @ y)
            X, y, S = cone(V), y + rows / sigma * (b - A @ (2 * cone(V) - X)), cone(-V) / sigma
            continue
        y = np.linalg.solve(G, (b - A @ X) / sigma + A @ (C - S))
        image = 1.2 * A.T @ y - 0.2 * (C - S) if name == "admm" else A.T @ y
        S = cone(C - image - X / sigma)
        if name == "sgs":
            y = np.linalg.solve(G, (b - A @ X) / sigma + A @ (C - S))
            image = A.T @ y
        X = X + SPLITTINGS[name].step * sigma * (image + S - C)
    return X.reshape(n, n), y, S.reshape(n, n)


@each_splitting
def test_iterates_are_the_textbooks_and_the_answer_is_in_the_cone(name):
    C, A, b = random_data()
    A[0] += 3 * A[1]  # so that the power method finds the norm to rounding
    A[2] += 3 * A[1]
    sdp = ld.SDP.from_dense(C, A, b := np.trace(A, axis1=1, axis2=2))
    options = {"sigma": 0.7, "scale": False, "splitting": SPLITTINGS[name]}
    part = ld.run(sdp, tol=0, max_iters=40, **options).solution
    for ours, theirs in zip((part.X, part.y, part.S), textbook(name, C, A, b, 0.7, 40), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)
    whole = ld.run(sdp, **options).solution
    assert whole.status == "converged" and np.linalg.eigvalsh(whole.X)[0] > -1e-14
    assert_allclose(ld.kkt_residuals(sdp, whole.X, whole.y, whole.S).r_max, whole.r_max, rtol=1e-4)


@pytest.fixture(scope="module")
def stall():
    example = ld.degenerate(8)
    return example, ld.KKTPoint(
        example.sdp, example.X, example.S, strict=(example.X_strict, example.S_strict)
    )


@pytest.mark.parametrize("splitting", [*SPLITTINGS.values(), Lazy()], ids=[*SPLITTINGS, "own"])
def test_the_predicted_drift_is_the_real_one(stall, splitting):
    (example, point), t = stall, 1e-5
    drift = ld.limit_map(point, example.H, "iterate", splitting=splitting, tol=1e-8)
    before, after = (
        ld.run(
            example.sdp,
            sigma=1.0,
            tol=0,
            max_iters=k,
            init=example.start(t),
            scale=False,
            splitting=splitting,
        ).solution
        for k in (1000, 1001)
    )
    assert drift.status == "ok"
    for real, predicted in ((after.X - before.X, drift.X), (after.S - before.S, drift.S)):
        assert np.linalg.norm(2 * real / t**2 - predicted) < 0.02 * np.linalg.norm(predicted)
    assert_allclose([after.r_p, after.r_d], t**2 * np.array([drift.r_p, drift.r_d]), rtol=0.02)
    if isinstance(splitting, ld.ADMM | ld.SGS):
        closed = ld.limit_map(point, example.H, splitting=splitting)
        for name in ("X", "S", "r_p", "r_d"):
            assert_allclose(getattr(closed, name), getattr(drift, name), atol=1e-7)


def test_explain_predicts_the_splitting_that_made_the_iterate(stall):
    example, splitting = stall[0], ld.PDHG()
    run = ld.run(
        example.sdp,
        sigma=1.0,
        tol=0,
        max_iters=1000,
        init=example.start(1e-4),
        scale=False,
        splitting=splitting,
    )
    why = ld.explain(example.sdp, run.solution.Z, 1.0, splitting=splitting, horizon=100)
    assert why.mismatch < 0.02
    assert_allclose(np.linalg.norm(why.step), run.solution.history.dZ[-1], rtol=0.02)


def test_pdhg_needs_no_factor_and_resumes_accelerated(tmp_path, monkeypatch):
    (tmp_path / "p.dat-s").write_text(SDPA_TEXT)
    options = {"splitting": ld.PDHG(), "accelerate": True, "resume": True}
    with monkeypatch.context() as patch:
        patch.setattr(factorise, "_dense", lambda *_: pytest.fail("it was factored"))
        ld.run(tmp_path / "p.dat-s", max_iters=25, out=tmp_path / "broken", **options)
        resumed, whole = (
            ld.run(tmp_path / "p.dat-s", out=tmp_path / name, **options) for name in ("broken", "whole")
        )
    assert_allclose(whole.report["objective"], 4, rtol=1e-7)
    assert_array_equal(resumed.solution.y, whole.solution.y)
    assert whole.report["splitting"] == "PDHG(step=1)"
    with pytest.raises(ld.InputError, match="different splitting"):
        ld.run(tmp_path / "p.dat-s", out=tmp_path / "whole", **options | {"splitting": ld.PDHG(0.5)})


def test_pdhg_proves_infeasibility_without_a_factor():
    sdp = ld.SDP.from_sparse(np.eye(2), sp.csr_array([[1.0, 0, 0, 1], [1, 1, 1, 0]]), [-1.0, 0], factor=False)
    solution = ld.solve(sdp, splitting=ld.PDHG())
    assert (
        solution.status == "primal_infeasible"
        and np.linalg.eigvalsh(sdp.adjoint(solution.certificate.y))[-1] < 1e-7
    )
    with pytest.raises(ld.InputError, match="sdp.factored"):
        ld.admm_step(sdp, np.eye(2), 1.0)


def test_a_sweep_over_the_step_and_its_gradient():
    sdp, steps = ld.load("sdp2"), np.array([1.0, 1.5 - 1e-6, 1.5 + 1e-6])
    grid = ld.sweep(sdp, {"splitting": [ld.ADMM(step) for step in steps]}, sigma=1.0, tol=0, max_iters=4)
    assert_allclose(grid.Z[0], ld.solve(sdp, 1.0, 0, 4).Z, atol=1e-13)
    slope = jax.jvp(lambda step: ld.solve(sdp, 1.0, 0, 4, splitting=ld.ADMM(step)).X, (1.5,), (1.0,))[1]
    assert_allclose(slope, (grid.X[2] - grid.X[1]) / 2e-6, atol=1e-8)


def test_a_diagnosis_of_another_splitting(stall):
    example, options = stall[0], {"sigma": 1.0, "scale": False, "tol": 1e-14, "cause": False, "escape": False}
    diagnosis = ld.diagnose(
        example.sdp, max_iters=2000, init=example.start(1e-4), splitting=ld.PDHG(), **options
    )
    assert diagnosis.verdict == "second_order_stall" and "by PDHG(step=1)" in str(diagnosis)
    assert diagnosis.report["anchor"]["forecast_error"] < 0.02


def test_wrong_splittings_are_named(stall):
    class Idle(ld.Splitting):
        def update(self, ops, X, y, S, sigma):
            return X, y, S

    class Leaky(ld.Splitting):
        def update(self, ops, X, y, S, sigma):
            return ld.ADMM().update(ops, 0.9 * X, y, S, sigma)

    for splitting, message in ((Idle(), "must call it once"), ("pdhg", "must be a Splitting")):
        with pytest.raises(ld.InputError, match=message):
            ld.solve(mixed_sdp(), splitting=splitting)
    with pytest.raises(ld.InputError, match="moves a solution"):
        ld.limit_map(stall[1], stall[0].H, splitting=Leaky(), max_iters=64)


@pytest.mark.slow
@each_splitting
@pytest.mark.parametrize(("problem", "objective"), [("theta1", 23.0), ("truss1", -8.999996)])
def test_published_objectives(shared, name, problem, objective):
    solution = ld.solve(ld.load(shared / f"data/sdpa/{problem}.dat-s"), tol=1e-7, splitting=SPLITTINGS[name])
    assert solution.status == "converged"
    assert_allclose(solution.objective, objective, rtol=1e-6)
