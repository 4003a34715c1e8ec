"""A diagnosis in the terms of a CVXPY model or a file."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

import limitdyn as ld
from limitdyn.cvxpy import Solver

QUICK = {"max_iters": 3000, "explain": False, "escape": False, "forecast": False}


def pinned(field):
    """A state of order 4 with no weight on a plane, which one constraint hides in a random basis."""
    rng = np.random.default_rng(0)
    G, H = rng.normal(size=(2, 4, 4)) + (1j * rng.normal(size=(2, 4, 4)) if field == "hermitian" else 0)
    plane = np.linalg.qr(G)[0][:, :2]
    rho = cp.Variable((4, 4), name="rho", **{field: True})
    spare = cp.Variable(2, nonneg=True, name="spare")
    real = cp.real if field == "hermitian" else lambda value: value
    weight = real(cp.trace(plane @ plane.conj().T @ rho))
    rules = [real(cp.trace(rho)) == 1, cp.sum(spare) <= 1, weight == 0] + [rho >> 0] * (field != "PSD")
    goal = cp.Maximize(real(cp.trace((H + H.conj().T) @ rho)) + spare[0] + 10)
    rest = np.linalg.qr(G)[0][:, 2:]
    value = np.linalg.eigvalsh(rest.conj().T @ (H + H.conj().T) @ rest)[-1] + 11
    return cp.Problem(goal, rules), rho, plane, value


@pytest.mark.parametrize("field", ["PSD", "symmetric", "hermitian"])
def test_the_directions_are_given_in_the_variables_own_field(field):
    model, rho, plane, value = pinned(field)
    facts = ld.regularity(model)
    text = " ".join(facts.findings)
    assert list(facts.vanishing) == ["rho"] and "rho must vanish in 2 of its 4 directions" in text
    assert "constraint 3 (" in text and "constraint 1" not in text and "spare" not in text
    assert_allclose(facts.vanishing["rho"].projector, plane @ plane.conj().T, atol=1e-9)
    assert facts.dual_rank == 2 and rho.value is None  # of rho, and the first entry of spare

    face = ld.reduce_face(model)
    face.write_back(ld.solve(face.sdp, method="newton"))
    assert model.status == "optimal" and model.value == pytest.approx(value, abs=1e-6)
    assert np.abs(rho.value @ face.vanishing["rho"].directions).max() < 1e-7
    with pytest.raises(ld.InputError, match="nothing was written back"):
        face.write_back(ld.solve(face.sdp, method="newton", max_iters=1))


def test_a_diagnosis_speaks_of_the_model_and_its_advice_mends_it():
    model, rho, _, value = pinned("PSD")
    model.constraints[2].label = "dark"
    diagnosis = ld.diagnose(model, **QUICK)
    cause, report, text = diagnosis.cause, diagnosis.report, " ".join(str(diagnosis).split())
    assert (cause["kind"], cause["variables"], cause["model_constraints"]) == (
        "unattained",
        ["rho"],
        ["dark"],
    )
    assert "block" not in text and f"objective {report['model_objective']:.9g}" in text
    assert report["model_objective"] == pytest.approx(value, abs=0.1) == 10 - report["objective"]

    W, Z = diagnosis.vanishing["rho"].basis, cp.Variable((2, 2), PSD=True)
    mended = cp.Problem(model.objective, [*model.constraints[:2], rho == W @ Z @ W.T])
    assert mended.solve(solver=cp.SCS, eps=1e-9) == pytest.approx(value, abs=1e-6)


def test_a_hermitian_inequality_keeps_its_field():
    t = cp.Variable(name="t")
    v, w = np.array([1, 1j]), np.array([1, -1j])
    matrix = np.outer(v, v.conj()) + t * (np.outer(v, w.conj()) + np.outer(w, v.conj()))
    found = ld.regularity(cp.Problem(cp.Minimize(t), [matrix >> 0])).vanishing["constraint 1"]
    assert_allclose(found.projector, np.outer(w, w.conj()) / 2, atol=1e-7)


def test_a_matrix_inequality_and_zero_entries_are_named():
    x = cp.Variable(3, nonneg=True)
    t = cp.Variable(name="t")
    inequality = cp.bmat([[x[0] + x[1], t], [t, 1]]) >> 0
    facts = ld.regularity(cp.Problem(cp.Minimize(t + x[2]), [x[2] >= 1, inequality, x[0] + x[1] == 0]))
    assert facts.vanishing[x.name()].tolist() == [True, True, False]
    assert_allclose(facts.vanishing["constraint 2"].projector, np.diag([1, 0]), atol=1e-9)
    assert f"variable 2 ({x.name()}, 3)" in " ".join(facts.findings)


def test_variables_that_run_off_are_named():
    near, far = cp.Variable(name="near"), cp.Variable(name="far")
    model = cp.Problem(cp.Minimize(near), [cp.bmat([[near, 1], [1, far]]) >> 0])
    assert ld.regularity(model).findings == (
        "Along a direction that changes far, the model stays feasible at the same cost.",
    )


def test_a_run_reports_the_models_own_objective():
    x = cp.Variable()
    model = cp.Problem(cp.Maximize(3 - cp.abs(x - 1)), [x >= 2])
    report = ld.run(model, method="newton").report
    assert report["model_objective"] == pytest.approx(2) == model.solve(solver=Solver())
    assert ld.run("sdp1", method="newton").report["model_objective"] is None


def test_a_files_blocks_keep_their_numbers(tmp_path):
    """A long second-order cone comes before a bisection, and becomes three blocks of ours."""
    cut = ld.load("partition-9")
    A = np.zeros((11, 12 + 81))
    A[0, 0] = 1
    A[1:, 12:] = cut.A.to_scipy().toarray()
    data = {"A": A, "b": np.r_[1, cut.b], "c": np.r_[np.ones(12), np.ravel(cut.C)], "K": {"q": 12, "s": 9}}
    scipy.io.savemat(tmp_path / "cones.mat", data)
    sdp = ld.load(tmp_path / "cones.mat")
    evidence = ld.diagnose(sdp, bounds=False, **QUICK).cause["evidence"]
    assert "constraint 11 forces X to be singular in block 2," in evidence[0]
    assert len(sdp.blocks) == 4 and "block 2: matrix of order 9" in " ".join(str(sdp).split())


def test_a_model_without_an_interior_is_bounded_as_it_was_written():
    X = cp.Variable((3, 3), PSD=True)  # the only feasible point has −½ off the diagonal
    bounds = ld.verify(cp.Problem(cp.Maximize(X[0, 1] + 10), [cp.diag(X) == 1, cp.sum(X) == 0]))
    assert bounds.lower <= 9.5 <= bounds.upper < 9.5001
