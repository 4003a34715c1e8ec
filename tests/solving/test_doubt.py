"""The doubt of a run that ends with one side still growing."""

import cvxpy as cp
import numpy as np
import pytest
from click.testing import CliRunner

import limitdyn as ld
from limitdyn.cli import main
from limitdyn.cvxpy import Solver


@pytest.mark.parametrize("tol", [1e-5, 1e-7])
def test_a_multiplier_that_goes_to_infinity_is_doubted(tol):
    doubt = ld.run("partition-9", method="newton", tol=tol).report["doubt"]
    assert doubt.startswith("y was still growing") and "verify" in doubt


def test_an_x_that_goes_to_infinity_is_doubted():
    # min X₁₁ with X₁₂ = 1 is 0, in the limit of a large X₂₂. The rotation hides that from the sieve.
    Q = np.array([[0.6, 0.8], [-0.8, 0.6]])
    C, A = Q @ np.diag([1.0, 0]) @ Q.T, Q @ np.array([[0, 0.5], [0.5, 0]]) @ Q.T
    sdp = ld.SDP.from_dense((C + C.T) / 2, (A + A.T)[None] / 2, np.ones(1))
    assert ld.run(sdp, method="newton", tol=1e-6).report["doubt"].startswith("X was still growing")


@pytest.mark.parametrize("name", ["maxcut-12", "stiff-6", "banded-20", "hamming-4-2", "degenerate-8"])
@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_a_problem_that_attains_both_optima_is_not(name, tol):
    report = ld.run(name, method="newton", tol=tol).report
    assert report["status"] == "converged" and report["doubt"] is None


def test_plain_admm_is_doubted_only_if_it_converged_while_drifting():
    drifting, settled = (
        ld.run(name, tol=1e-4, max_iters=10**6).report for name in ("partition-9", "maxcut-9")
    )
    assert drifting["status"] == settled["status"] == "converged"
    assert drifting["doubt"] and settled["doubt"] is None


def test_the_command_prints_the_doubt():
    text = CliRunner().invoke(main, ["solve", "partition-9", "--method", "newton", "--tol", "1e-6"]).output
    assert "Doubt: y was still growing" in text and "limitdyn verify" in " ".join(text.split())


def test_cvxpy_warns_of_it():
    X = cp.Variable((9, 9), PSD=True)
    weights = np.random.default_rng(0).random((9, 9))
    model = cp.Problem(cp.Minimize(cp.trace(weights @ X)), [cp.diag(X) == 1, cp.sum(X) == 0])
    with pytest.warns(ld.InputWarning, match="verify"):
        model.solve(solver=Solver(tol=1e-6))
    assert model.status == "optimal"
