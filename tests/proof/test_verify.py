"""What `verify` takes, and what each stage adds."""

import json
import math
import signal
import subprocess
import sys

import cvxpy as cp
import ill_posed
import jax
import numpy as np
import pytest
from problems import SDPA_TEXT, partition

import limitdyn as ld
from limitdyn.proof import search
from limitdyn.proof.bounds import bounds_of


def theta_of_pentagon(dtype=None):
    """The value is −√5."""
    edges = [np.outer(*np.eye(5)[[k, k - 1]]) for k in range(5)]
    A = np.array([np.eye(5), *(edge + edge.T for edge in edges)])
    return ld.SDP.from_dense(-np.ones((5, 5)), A, np.eye(6)[0], dtype=dtype)


def holds(bounds, value, width=1e-6):
    return bounds.lower <= value <= bounds.upper <= bounds.lower + width * max(abs(value), 0.01)


def problem(data):
    return ld.SDP.from_blocks(*data)


def test_a_regular_problem_from_nothing_and_in_float32():
    assert holds(ld.verify(theta_of_pentagon()), -(5**0.5))
    single = theta_of_pentagon(np.float32)
    assert holds(ld.verify(single, ld.solve(single, method="newton")), -(5**0.5))


def test_an_unfinished_run_gives_bounds_without_any_path(tmp_path):
    sdp = theta_of_pentagon()
    run = ld.run(sdp, max_iters=15, out=tmp_path)
    rough = bounds_of(sdp, run.solution, seconds=0)
    assert holds(rough, -(5**0.5), 0.2) and "Newton's path would take" in rough.reason
    assert ld.verify(sdp, run) == ld.verify(sdp, tmp_path)
    (tmp_path / "report.json").unlink()  # as if the run had been killed
    assert ld.verify(sdp, run) == ld.verify(sdp, tmp_path)
    with pytest.raises(ld.InputError, match="different problem"):
        ld.verify(partition(), tmp_path)


@pytest.mark.parametrize("weight", [1, 0.1])
def test_an_exact_face_bounds_a_side_without_an_interior(weight, monkeypatch):
    monkeypatch.setattr(search, "from_more_digits", lambda *_: None)
    sdp = partition()
    sdp = sdp.replace(C=weight * sdp.C)
    bounds = ld.verify(sdp)
    assert bounds.reason is None
    assert bounds.upper == pytest.approx(float(ld.solve(sdp, method="newton").objective), 1e-5)


def test_more_digits_find_an_interior_too_thin_for_float64(monkeypatch):
    """X₁₁ = X₂₂ = 1 and X₁₂ = 1 − 2⁻⁵² leave one X, whose least eigenvalue is 2⁻⁵²."""
    sdp = problem(ill_posed.single(2, {"11": 1}, [{"11": 1}, {"22": 1}, {"12": 1}], [1, 1, 2 - 2**-51]))
    assert holds(bounds_of(sdp, None), 1)
    monkeypatch.setattr(search, "from_more_digits", lambda *_: None)
    assert bounds_of(sdp, None).upper == math.inf


def test_across_a_duality_gap_the_value_is_that_of_the_primal():
    sdp = problem(ill_posed.ramana())
    assert holds(bounds_of(sdp, None), 1)
    C, A, b, _ = ill_posed.ramana()
    other = ld.SDP.from_sparse(C[0], A[0].reshape(2, -1), b, convention="sdpa")
    assert holds(bounds_of(other, None), 0)


@pytest.mark.parametrize(
    ("data", "value", "words"),
    [
        (ill_posed.single(2, {}, [{"11": 1, "22": 1}, {"12": 1}], [1, 3]), math.inf, "by a ray"),
        (ill_posed.single(2, {"12": 1}, [{"11": 1, "22": -1}], [1]), -math.inf, "unbounded"),
        (ill_posed.weak_primal(2), math.inf, "by the signs"),
        (ill_posed.weak_dual(), -math.inf, "unbounded"),
    ],
)
def test_infeasibility_is_proved(data, value, words):
    for bounds in (ld.verify(problem(data)), bounds_of(problem(data), None)):
        assert bounds.lower == bounds.upper == value and words in bounds.reason


def test_a_cvxpy_model_keeps_its_sign_and_constant():
    x = cp.Variable(2)
    assert holds(ld.verify(cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1] + 10), [cp.norm(x) <= 1])), 15)
    assert holds(ld.verify(cp.Problem(cp.Minimize(x[0] - 2), [x >= 0, cp.sum(x) == 1])), -2)
    assert ld.verify(cp.Problem(cp.Maximize(x[0]), [x >= 1, cp.sum(x) <= 1])).upper == -math.inf


def test_a_stop_returns_the_bounds_so_far():
    sdp = partition()
    value = ld.verify(sdp).lower
    calls = iter(range(10**6))
    bounds = bounds_of(sdp, None, stop=lambda: next(calls) > 12)
    assert -math.inf < bounds.lower < value and bounds.upper == math.inf and "stopped" in bounds.reason
    assert "stopped" in ld.verify(sdp, ld.solve(sdp, method="newton"), time_limit=1e-9).reason


def test_ctrl_c_returns_the_bounds_so_far(monkeypatch):
    monkeypatch.setattr(search, "from_path", lambda *_: signal.raise_signal(signal.SIGINT))
    bounds = ld.verify(partition())
    assert bounds.reason.startswith("interrupted") and math.isfinite(bounds.lower)


def test_bad_input_is_refused(tmp_path):
    sdp = theta_of_pentagon()
    solution = ld.solve(sdp, method="newton")
    for words, arguments, options in (
        ("another problem", (partition(), solution), {}),
        ("expected a Solution", (sdp, np.eye(5)), {}),
        ("batch", (sdp, jax.tree.map(lambda leaf: np.stack([leaf] * 2), solution)), {}),
        ("holds no run", (sdp, tmp_path), {}),
        ("holds no run", (tmp_path,), {}),
        ("tol", (sdp,), {"tol": -1}),
        ("time limit", (sdp,), {"time_limit": 0}),
    ):
        with pytest.raises(ld.InputError, match=words):
            ld.verify(*arguments, **options)
    with pytest.raises(ld.InputError, match="outside jit"):
        jax.jit(ld.verify)(sdp)


def test_json_tells_the_infinities_apart():
    assert ld.Bounds(-math.inf, math.inf, "why").report() == {
        "lower": None,
        "upper": None,
        "reason": "why",
    }


def test_the_command_takes_a_stored_run_and_imports_no_flint(tmp_path):
    file = tmp_path / "p.dat-s"
    file.write_text(SDPA_TEXT)
    value = float(ld.run(file, method="newton", out=tmp_path / "run").solution.objective)
    command = [sys.executable, "-X", "importtime", "-m", "limitdyn", "verify", tmp_path / "run", "--json"]
    result = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=600)
    bounds = json.loads(result.stdout)["bounds"]
    assert bounds == {"lower": pytest.approx(value), "upper": pytest.approx(value), "reason": None}
    assert "limitdyn.proof" in result.stderr and "flint" not in result.stderr
    file.unlink()
    with pytest.raises(ld.InputError, match="--run"):
        ld.verify(tmp_path / "run")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["arch0", "control3", "gpp100", "mcp100", "qap7", "theta1", "truss7", "hinf9"]
)
def test_public_instances(name, shared):
    table = (shared / "data/sdpa/optima.tsv").read_text().splitlines()
    value = next(float(line.split()[1]) for line in table if line.split()[0] == name)
    assert holds(ld.verify(shared / f"data/sdpa/{name}.dat-s"), value)
