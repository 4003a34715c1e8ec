"""The cause of a stall, on problems whose cause is known by construction."""

import json

import numpy as np
import pytest
from oracles import rotate, rotation
from problems import rescaled

import limitdyn as ld
from limitdyn.geometry import duality
from limitdyn.newton import plan
from limitdyn.problem import troubles

FAMILIES = {
    "partition-9": "unattained",
    "chain-2": "no_strict_pair",
    "chain-3": "no_strict_pair",
    "stiff-6": "ill_conditioned",
    "thin-9": "thin_interior",
    "gap-5": "duality_gap",
    "weak-5": "weakly_infeasible",
}


def disguised(name, seed):
    """A member of the family in a random basis, with its rows, b and C in other units."""
    sdp, rng = ld.load(f"{name}-{seed}"), np.random.default_rng(seed)
    Q, A = rotation(rng, sdp.n), sdp.A.to_scipy().toarray().reshape(-1, sdp.n, sdp.n)
    sdp = ld.SDP.from_dense(rotate(Q, sdp.C), rotate(Q, A), sdp.b)
    return rescaled(sdp, 10 ** rng.uniform(-2, 2, sdp.m), None, *10 ** rng.uniform(-1, 1, 2))


@pytest.mark.parametrize("name", FAMILIES)
def test_nine_in_ten_are_right_and_the_rest_unknown(name):
    causes = [
        ld.diagnose(
            disguised(name, seed),
            tol=1e-12,
            max_iters=3000,
            explain=False,
            escape=False,
            forecast=False,
            bounds=False,
        ).cause
        for seed in range(10)
    ]
    right = [cause for cause in causes if cause["kind"] == FAMILIES[name]]
    assert len(right) >= 9 and {cause["kind"] for cause in causes} <= {FAMILIES[name], "unknown"}
    if name.startswith("chain"):
        assert {cause["singularity_degree"] for cause in right} == {int(name[-1])}


def test_a_missing_interior_that_is_only_a_suspect_is_still_told(monkeypatch):
    basis = troubles._basis  # at the family's own condition number, no certificate is exact enough
    monkeypatch.setattr(troubles, "_basis", lambda rng, n, _: basis(rng, n, 50))
    stiff = ld.load("stiff-6")
    A = np.pad(stiff.A.to_scipy().toarray().reshape(-1, stiff.n, stiff.n), ((0, 2), (0, 0), (0, 0)))
    zeros = np.eye(stiff.m + 2)[:, -2:]  # two more variables, which the new rows hold at zero
    sdp = ld.SDP.from_blocks([stiff.C, np.ones(2)], [A, zeros], np.r_[stiff.b, 0, 0], kinds=["psd", "nonneg"])
    cause = ld.diagnose(sdp, max_iters=3000, explain=False, escape=False, forecast=False).cause
    assert cause["kind"] == "unknown" and "X has no interior" in cause["summary"]
    assert "short of full rank by at least 2" in cause["evidence"][0]


def test_the_order_of_the_drift_predicts_the_step_and_its_rate(tmp_path):
    options = {"sigma": 2.0, "max_iters": 5000, "tol": 1e-13, "escape": False, "forecast": False}
    sdp = disguised("chain-2", 1)
    diagnosis = ld.diagnose(sdp, out=tmp_path, **options)
    cause, law, text = diagnosis.cause, diagnosis.cause["drift"], " ".join(str(diagnosis).split())
    assert law["order"] == 3 and law["predicted_step"] == pytest.approx(law["step"], rel=0.05)
    # The direction turns on the way, so the rate is reached only after millions of iterations.
    sigma = ld.Scaling.of(sdp).penalty(2.0)
    far = ld.fast_forward(sdp, diagnosis.solution.X - sigma * diagnosis.solution.S, sigma, 3 * 10**7)
    late = far.iterations > 10**7
    rate = np.polyfit(np.log(far.iterations[late]), np.log(far.dZ[late]), 1)[0]
    assert rate == pytest.approx(cause["predicted_rate"], abs=0.05)
    assert "this order gives k^-1.50" in text and ld.load_run(tmp_path).report["cause"] == cause


def test_without_a_point_the_rate_comes_from_the_degree():
    cause = ld.diagnose("chain-3", max_iters=3000, tol=1e-12, escape=False, forecast=False).cause
    assert "drift" not in cause and cause["predicted_rate"] == pytest.approx(-7 / 6)


def test_a_rotated_trap_is_not_blamed_on_conditioning():
    """Its other solutions are far away. That must not pass for the distance to the nearest."""
    summaries = []
    for seed in range(10):
        sdp = ld.load(f"trap-8-18-{seed}")
        Q, A = rotation(np.random.default_rng(seed), 8), sdp.A.to_scipy().toarray().reshape(-1, 8, 8)
        sdp = ld.SDP.from_dense(rotate(Q, sdp.C), rotate(Q, A), sdp.b)
        cause = ld.diagnose(sdp, tol=1e-12, max_iters=3000, explain=False, escape=False, forecast=False).cause
        summaries += [cause["summary"]] if cause else []
    assert len(summaries) >= 5
    assert all("strictly complementary pair seems to exist" in summary for summary in summaries)


def test_an_unattained_optimum_is_named_cured_stored_and_drawn(tmp_path):
    diagnosis = ld.diagnose("partition-9", max_iters=3000, out=tmp_path)
    cause, face, text = diagnosis.cause, diagnosis.report["face"], " ".join(str(diagnosis).split())
    assert (diagnosis.verdict, cause["kind"], cause["constraints"]) == ("other_stall", "unattained", [10])
    assert abs(diagnosis.report["rate"] - cause["predicted_rate"]) < 0.25
    assert (face["status"], face["n"], face["rounds"]) == ("converged", 8, ["primal"])
    assert "constraint 10 forces X to be singular" in text and "degenerate solution:" not in text
    assert "ld.reduce_face(sdp)" in text and "--method auto" in text

    stored = ld.load_run(tmp_path)
    assert json.loads((tmp_path / "report.json").read_text())["cause"] == stored.report["cause"] == cause
    assert {"Eigenvalues along the central path", "Decay of the step"} < {
        ax.get_title() for ax in stored.plot().axes
    }


def test_a_gap_is_reported_with_both_values_and_no_cure(tmp_path):
    diagnosis = ld.diagnose("gap-5", max_iters=3000, out=tmp_path)
    assert diagnosis.verdict == "other_stall" and diagnosis.cause["values"] == pytest.approx({"X": 2, "S": 1})
    assert diagnosis.report["forecast"] is diagnosis.report["escape"] is None
    assert "2 for X, and 1 for y and S" in " ".join(str(diagnosis).split())
    assert ld.load_run(tmp_path).report["cause"] == diagnosis.cause
    facts = ld.regularity(ld.load("gap-5"))
    assert facts.has_strict_pair is False and facts.primal_rank is None and "duality gap" in str(facts)


def test_nothing_is_attained_without_a_feasible_point():
    for seed in range(3):
        facts = ld.regularity(disguised("weak-5", seed))
        assert facts.primal_attained is facts.dual_attained is False and facts.dual_margin > 0
        assert "the primal side is weakly infeasible" in facts.doubts


@pytest.mark.parametrize("name", ["gap-5", "weak-5"])
def test_an_ill_posed_problem_too_large_to_reduce_gets_no_other_word(name, monkeypatch):
    monkeypatch.setattr(duality, "MOST_ENTRIES", 0)
    for seed in range(3):
        sdp = disguised(name, seed)
        cause = ld.diagnose(sdp, max_iters=3000, explain=False, escape=False, forecast=False).cause
        assert cause["kind"] == "unknown" and ld.regularity(sdp).primal_attained is None


def test_the_least_number_of_iterations_is_a_true_bound():
    sdp = ld.load("stiff-6")
    diagnosis = ld.diagnose(sdp, sigma=1.0, scale=False, max_iters=3000, escape=False)
    exact = ld.solve(sdp, method="newton")
    steps = np.linalg.norm(exact.Z - diagnosis.solution.Z) / diagnosis.solution.history.dZ[-1]
    assert 0.5 * steps < diagnosis.cause["least_iterations"] < 1.001 * steps
    assert "What to try" not in str(diagnosis)


def test_a_path_that_cannot_end_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(plan, "_flops_in_a_second", lambda: 1.0)
    diagnosis = ld.diagnose("stiff-6", max_iters=3000, explain=False, escape=False, forecast=False)
    assert diagnosis.cause["kind"] == "unknown" and "would take about" in diagnosis.cause["summary"]
    assert diagnosis.verdict != "second_order_stall" and "--test-time" in str(diagnosis)


def test_a_diagnosis_proves_bounds_from_its_best_point():
    sdp = ld.load("stiff-6")
    diagnosis = ld.diagnose(sdp, max_iters=3000, explain=False, forecast=False)
    bounds = diagnosis.report["bounds"]
    value = float(ld.solve(sdp, method="newton").objective)
    assert bounds["lower"] - 1e-7 <= value <= bounds["upper"] + 1e-7 < bounds["lower"] + 1e-4
    assert "The optimal value is at least" in str(diagnosis)
