"""Runs that the second release stored still open and resume. Never regenerate them.

The problem `many` has PSD blocks of orders 2 to 14, and free and non-negative ones. `large` has order 64.
"""

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from releases import Release, assert_figures

import limitdyn as ld

RELEASE = Release("second-release")
RESULTS = RELEASE.results
SWEEP = {"axes": {"sigma": [0.1, 0.3, 1.0, 3.0, 10.0, 30.0]}, "tol": 0, "max_iters": 20}


@pytest.mark.parametrize(
    ("case", "name", "options"),
    [
        ("many-plain", "many", {}),
        ("many-accelerated", "many", {"accelerate": True}),
        ("relaxed", "partition", {"splitting": ld.ADMM(1.2, 1.3)}),
        ("sgs", "partition", {"splitting": ld.SGS(1.5)}),
        ("pdhg", "partition", {"splitting": ld.PDHG()}),
    ],
)
def test_admm_resumes_to_the_same_iterate(tmp_path, case, name, options):
    solution = RELEASE.resumed(case, RELEASE.problem(name), tmp_path, tol=0, max_iters=75, **options)
    assert_figures(solution, RESULTS[case]["unbroken"], 1e-9)


def test_a_killed_run_with_a_large_block_resumes_to_the_same_iterate(tmp_path):
    with pytest.raises(ld.StorageError, match="only the checkpoint"):
        ld.load_run(RELEASE.unpacked("large-plain", tmp_path))
    options = {"out": tmp_path, "resume": True, "tol": 0}
    for max_iters, figures in ((1, "stored"), (75, "unbroken")):
        run = ld.run(RELEASE.problem("large"), max_iters=max_iters, **options)
        assert_figures(run.solution, RESULTS["large-plain"][figures], 1e-9)


@pytest.mark.parametrize(
    ("case", "name", "method", "tol"),
    [
        ("many-newton", "many", "newton", 1e-8),
        ("newton-by-cholesky", "wide", "newton", 1e-8),
        ("many-auto-on-path", "many", "auto", 1e-11),
        ("auto-before-path", "partition", "auto", 1e-8),
        ("auto-on-path", "partition", "auto", 1e-8),
    ],
)
def test_newton_and_auto_resume_to_the_tolerance(tmp_path, case, name, method, tol):
    sdp, unbroken = RELEASE.problem(name), RESULTS[case]["unbroken"]
    solution = RELEASE.resumed(case, sdp, tmp_path, method=method, tol=tol)
    assert solution.status == unbroken["status"] == "converged"
    assert ld.kkt_residuals(sdp, solution.X, solution.y, solution.S).r_max < tol
    # Without an interior, the objective is only as exact as the root of the residual.
    assert_allclose(
        solution.objective, unbroken["objective"], rtol=tol**0.5 if name == "partition" else 10 * tol
    )


@pytest.mark.parametrize(("case", "method"), [("newton-late", "newton"), ("auto-after-path", "auto")])
def test_a_run_without_a_tolerance_resumes_until_rounding_stops_it(tmp_path, case, method):
    solution, unbroken = (
        RELEASE.resumed(case, RELEASE.problem("partition"), tmp_path, method=method, tol=0),
        RESULTS[case]["unbroken"],
    )
    assert solution.status == unbroken["status"] == "no_progress" and solution.r_max < 1e-8
    assert solution.iterations > RESULTS[case]["stored"]["iterations"]
    assert_allclose(solution.objective, unbroken["objective"], rtol=1e-4)


def test_a_diagnosis_opens_plots_and_resumes(tmp_path):
    run = ld.load_run(RELEASE.unpacked("diagnosis", tmp_path))
    assert_figures(run.solution, RESULTS["diagnosis"]["stored"], 1e-14)
    assert (run.report["verdict"], run.report["cause"]["kind"]) == ("second_order_stall", "singular_point")
    assert len(run.ramp) and len(run.escape) and len(run.plot().axes) >= 4
    assert all(
        len(table[name])
        for table, name in ((run.prediction, "predicted"), (run.spectrum, "mu"), (run.forecast, "dZ"))
    )

    sdp, skipped = (
        ld.load(RELEASE.folder / "trap.dat-s"),
        dict.fromkeys(("cause", "explain", "forecast", "escape"), False),
    )
    again = ld.diagnose(sdp, max_iters=4000, stride=40, out=tmp_path, resume=True, **skipped)
    assert again.verdict == "second_order_stall" and again.slopes == pytest.approx(
        run.report["slopes"], abs=1e-3
    )
    longer = ld.diagnose(sdp, max_iters=4040, stride=40, out=tmp_path, resume=True, **skipped)
    assert_figures(longer.solution, RESULTS["diagnosis"]["unbroken"], 1e-9)


@pytest.mark.parametrize("case", ["sweep", "sweep-unfinished"])
def test_a_sweep_resumes(tmp_path, case):
    result = ld.sweep(RELEASE.problem("cut"), out=RELEASE.unpacked(case, tmp_path), resume=True, **SWEEP)
    for sweep in (result, ld.load_sweep(tmp_path)):
        assert_array_equal(sweep.axes["sigma"], SWEEP["axes"]["sigma"])
        assert sweep.X.shape == (6, 4, 4)
        for name, figures in RESULTS["sweep"].items():
            assert_allclose(getattr(sweep, name), figures, rtol=1e-9, atol=1e-13)
