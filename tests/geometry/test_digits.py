"""What `regularity` and `diagnose` find in more digits, on problems whose answer is planted."""

import subprocess
import sys

import numpy as np
import pytest
from oracles import rotate, rotation

import limitdyn as ld
from limitdyn.geometry import deep
from limitdyn.geometry.exact import rounds_to_proof
from limitdyn.presolve.step import DUAL, PRIMAL
from limitdyn.problem.sdp import on_host

QUICK = {"max_iters": 3000, "explain": False, "escape": False, "forecast": False, "bounds": False}


def nearly_degenerate(least, seed=0):
    """The only solution has X = diag(1, `least`, 0, 0) and S = diag(0, 0, 1, 1), in a random basis."""
    rng = np.random.default_rng(seed)
    X, S = np.diag([1, least, 0, 0]), np.diag([0.0, 0, 1, 1])
    A = rng.normal(size=(4, 4, 4))
    A += A.mT
    inward = np.eye(4) - 4 * X / np.trace(X)
    A -= np.tensordot(A, inward, 2)[:, None, None] * inward / np.sum(inward**2)
    A[0] = np.eye(4)
    Q = rotation(rng, 4)
    return ld.SDP.from_dense(rotate(Q, S), rotate(Q, A), np.tensordot(A, X, 2))


def test_a_thin_interior_is_proved_with_its_margin(tmp_path):
    diagnosis = ld.diagnose("thin-9", out=tmp_path, **QUICK)
    cause = diagnosis.cause
    assert (cause["kind"], cause["side"], cause["proved"]) == ("thin_interior", "X", True)
    assert 0.97 < cause["margin"] / (2.0**-40 / 9 / 10) <= 1  # the least eigenvalue over 1 + tr X
    assert (
        "Cause: thin_interior (proved)" in str(diagnosis) and ld.load_run(tmp_path).report["cause"] == cause
    )
    facts = ld.regularity(ld.load("thin-9"))
    assert facts.primal_margin > 0 and facts.dual_attained and facts.has_strict_pair


def test_a_thin_interior_of_s():
    # S = diag(2⁻⁴⁰ − y₁, y₁, 1 − y₂), in a basis of integers that keeps the data exact.
    T = np.array([[2.0, 1, 1], [1, 2, 1], [1, 1, 2]])
    C, *A = (T @ np.diag(diagonal) @ T for diagonal in ([2.0**-40, 0, 1], [1, -1, 0], [0, 0, 1]))
    sdp = ld.SDP.from_dense(C, np.stack(A), np.ones(2))
    facts = ld.regularity(sdp)
    assert 0 < facts.dual_margin < 1e-11 and facts.dual_certificate is None


def test_a_tiny_eigenvalue_is_told_from_one_that_vanishes():
    tiny, none = (ld.regularity(nearly_degenerate(least)) for least in (1e-8, 0))
    assert (tiny.has_strict_pair, tiny.primal_rank, tiny.dual_rank) == (True, 2, 2)
    assert (none.has_strict_pair, none.primal_rank, none.dual_rank) == (False, 1, 2)


def test_an_interior_that_rounding_could_have_made_is_no_cause():
    cause = ld.diagnose("chain-2", **QUICK).cause
    assert (cause["kind"], cause["proved"]) == ("no_strict_pair", False)
    assert any("margin of" in sentence for sentence in cause["evidence"])


def test_digits_that_are_too_dear_are_said_to_be(monkeypatch):
    monkeypatch.setattr(deep, "step_seconds", lambda sdp: 100.0)
    diagnosis = ld.diagnose("thin-9", **QUICK)
    assert not diagnosis.cause["proved"] and "X may have a thin interior" in diagnosis.cause["evidence"][-1]
    assert [entry["test"] for entry in diagnosis.report["left_out"]] == ["digits"]
    facts = ld.regularity(ld.load("thin-9"))
    assert "primal_margin" in facts.estimated and "would take about 4,000 s" in " ".join(facts.doubts)
    assert ld.diagnose("thin-9", test_time=np.inf, **QUICK).cause["proved"]
    assert ld.regularity(ld.load("thin-9"), time_limit=5000).primal_margin > 0


@pytest.mark.parametrize(
    ("side", "right", "wrong"), [(PRIMAL, [1, 0], [1, 0.5]), (DUAL, [1, 1, 1, 1], [1, 2, 2, 1])]
)
def test_only_an_exact_certificate_passes(side, right, wrong):
    v = np.array([[1.0, -1], [-1, 1]])
    rows = np.stack([v / 3, np.diag([1.0, -1])])
    exact, off = (on_host(ld.SDP.from_dense(v + dust, rows, np.array([dust, 1]))) for dust in (0, 2.0**-50))
    assert rounds_to_proof(side, exact, np.array(right) + 1e-9)
    assert not rounds_to_proof(side, exact, np.array(wrong, float))
    assert not rounds_to_proof(side, off, np.array(right, float))


def test_flint_is_not_imported_where_float64_suffices():
    program = (
        "import sys, jax, limitdyn as ld; jax.config.update('jax_enable_x64', True)\n"
        "for name in ('maxcut-10', 'partition-9', 'sdp1'): ld.regularity(ld.load(name))\n"
        "print('flint' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
