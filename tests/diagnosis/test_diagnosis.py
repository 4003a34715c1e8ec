import json

import jax
import numpy as np
import pytest
from jax._src import compiler
from numpy.testing import assert_allclose, assert_array_equal

import limitdyn as ld
from limitdyn.diagnosis.evidence import spikes_of


def test_default_problem_tells_the_whole_story(tmp_path, monkeypatch):
    built, build = [], compiler.compile_or_get_cached

    def building(backend, module, *arguments, **options):
        built.append(str(module.operation.attributes["sym_name"]))
        return build(backend, module, *arguments, **options)

    monkeypatch.setattr(compiler, "compile_or_get_cached", building)
    diagnosis = ld.diagnose(out=tmp_path)
    assert sum("paced" in name for name in built) == 2  # the run's loop, and the one that all probes share
    assert diagnosis.verdict == "second_order_stall" and diagnosis.spikes == []
    assert diagnosis.cause["kind"] == "singular_point"
    assert_allclose(list(diagnosis.slopes.values()), [1, -1, 0, 0], atol=0.1)
    assert_allclose(diagnosis.prediction["predicted"], diagnosis.prediction["measured"], rtol=0.01)
    assert diagnosis.report["escape"]["status"] == "converged"
    assert all(word in str(diagnosis) for word in ("Evidence", "KKT point", "--method auto"))

    stored = ld.load_run(tmp_path)
    assert (
        json.loads((tmp_path / "report.json").read_text())["slopes"]
        == stored.report["slopes"]
        == diagnosis.slopes
    )
    assert_array_equal(stored.ramp.dX, diagnosis.ramp.dX)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG") and len(stored.plot().axes) == 6


def test_sum_of_squares_family_stalls():
    tests = dict.fromkeys(("explain", "escape", "forecast", "cause", "bounds"), False)
    diagnosis = ld.diagnose("sos", max_iters=10_000, **tests)
    assert diagnosis.verdict.endswith("stall") and diagnosis.angle < 1e-3 and diagnosis.solution.r_max > 1e-8


@pytest.mark.parametrize(
    ("max_iters", "verdict"), [(40_000, "converged"), (30, "converging"), (0, "inconclusive")]
)
def test_runs_without_a_stall(max_iters, verdict, tmp_path):
    diagnosis = ld.diagnose("degenerate-12", max_iters=max_iters, out=tmp_path)
    assert (
        diagnosis.verdict == verdict
        and diagnosis.slopes is diagnosis.cause is None
        and verdict in str(diagnosis)
    )


def test_too_few_records_give_no_verdict():
    assert ld.diagnose("maxcut-30", max_iters=300, stride=200).verdict == "inconclusive"


def test_infeasible_drift_is_no_stall():
    assert ld.diagnose(ld.SDP.from_dense(np.eye(2), np.eye(2)[None], -np.ones(1))).verdict == "infeasible"


def test_stall_that_breaks_the_law_is_unexplained():
    # A weakly infeasible problem: x₁₁ = 0 and x₁₂ = 1. It has no KKT point and no certificate.
    sdp = ld.SDP.from_dense(
        np.zeros((2, 2)), np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]]]), np.array([0.0, 2])
    )
    options = {"max_iters": 4000, "explain": False, "escape": False, "forecast": False}
    assert ld.diagnose(sdp, **options).cause["kind"] == "weakly_infeasible"
    diagnosis = ld.diagnose(sdp, cause=False, **options)
    assert diagnosis.verdict == "unexplained_stall" and "unexplained" in str(diagnosis)


@pytest.mark.parametrize("stride", [1, 10])
def test_spikes_are_found_and_changes_of_sigma_are_not_spikes(stride):
    example = ld.sdp3(1.6, 1e-3)
    history = ld.solve(
        example.sdp, lambda k: 1.0 + (k >= 700), 0, 1000, example.start(1e-4), False, stride=stride
    ).history
    assert history.peak_angle[history.iteration > 700][0] > 0.1
    assert spikes_of(history) == [308]


def test_a_name_stays_text_in_the_figure(tmp_path):
    name = "$\\notacommand$ 数据\x1b[31m"
    diagnosis = ld.diagnose("degenerate-12", name=name, out=tmp_path)
    assert "\x1b" not in str(diagnosis) and "$\\notacommand$" in diagnosis.plot().get_suptitle()


@pytest.mark.parametrize("t", [1e-2, 1e-3, 1e-4])
def test_a_planted_stall_keeps_the_law_on_a_ramp_that_fits_it(t):
    verdicts = []
    for seed in range(6):
        example = ld.degenerate(6, seed=seed)
        point = ld.KKTPoint(example.sdp, example.X, example.S)
        start = point.Z + t * point.sample(jax.random.key(seed))
        options = {
            "sigma": 1.0,
            "scale": False,
            "tol": 0,
            "forecast": False,
            "escape": False,
            "bounds": False,
        }
        report = ld.diagnose(example.sdp, init=start, max_iters=round(0.4 / t) + 1000, **options).report
        if report["cause"] and report["cause"]["kind"] == "singular_point":
            assert report["verdict"] == "second_order_stall"
        verdicts.append((report["verdict"], report["law"]))
    assert "unexplained_stall" not in dict(verdicts) and ("second_order_stall", "both") in verdicts
