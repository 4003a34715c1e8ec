"""Runs that the third release stored still open and resume. Never regenerate them.

That release had no presolve, so its checkpoints must resume with none, on problems that presolve reduces.
`split` has invariant blocks, the sieve reduces `sieved`, `band` is tridiagonal of order 64, and `free` has
dependent free variables. That release tied a sweep to the bits of its factor of 𝒜𝒜*, so the sweeps are of
`split-cut` and `sieved-cut`, whose factor is the identity on every processor.
"""

import pytest
from numpy.testing import assert_allclose
from releases import Release, assert_figures

import limitdyn as ld

RELEASE = Release("third-release")
RESULTS = RELEASE.results
BY_ADMM = {"axes": {"sigma": [0.1, 1.0, 3.0, 10.0]}, "max_iters": 20, "method": "admm"}
BY_NEWTON = {"axes": {"tol": [1e-2, 1e-3, 1e-4, 1e-5]}, "max_iters": 30, "method": "newton"}


@pytest.mark.parametrize(
    ("case", "options"),
    [("plain", {}), ("accelerated", {"accelerate": True}), ("relaxed", {"splitting": ld.ADMM(1.2, 1.3)})],
)
def test_admm_resumes_to_the_same_iterate(tmp_path, case, options):
    solution = RELEASE.resumed(case, RELEASE.problem("split"), tmp_path, tol=0, max_iters=45, **options)
    assert_figures(solution, RESULTS[case]["unbroken"], 1e-9)


@pytest.mark.parametrize(
    ("case", "name", "method"),
    [
        ("split-auto", "split", "auto"),
        ("band-auto", "band", "auto"),
        ("sieved-newton", "sieved", "newton"),
        ("free-newton", "free", "newton"),
        ("auto-before-path", "sieved", "auto"),
    ],
)
def test_newton_and_auto_resume_to_the_tolerance(tmp_path, case, name, method):
    sdp, tol = RELEASE.problem(name), 1e-7
    solution = RELEASE.resumed(case, sdp, tmp_path, method=method, tol=tol)
    assert solution.status == "converged"
    assert ld.kkt_residuals(sdp, solution.X, solution.y, solution.S).r_max < tol
    # Without an interior, the objective is only as exact as the root of the residual.
    rtol = tol**0.5 if name == "sieved" else 10 * tol
    assert_allclose(solution.objective, RESULTS[case]["unbroken"]["objective"], rtol=rtol)


def test_a_run_that_went_to_the_face_resumes_and_is_no_worse(tmp_path):
    sdp, figures = RELEASE.problem("sieved"), RESULTS["auto-on-face"]["stored"]
    assert_figures(ld.load_run(RELEASE.unpacked("auto-on-face", tmp_path)).solution, figures, 1e-14)
    assert (tmp_path / "checkpoint-face.npz").exists()
    solution = ld.run(sdp, method="auto", tol=1e-11, out=tmp_path, resume=True).solution
    assert solution.iterations >= figures["iterations"]
    assert_allclose(solution.objective, figures["objective"], rtol=1e-6)


def test_a_diagnosis_resumes_with_its_ramp(tmp_path):
    run = ld.load_run(RELEASE.unpacked("diagnosis", tmp_path))
    assert_figures(run.solution, RESULTS["diagnosis"]["stored"], 1e-14)
    assert len(run.ramp)

    sdp = RELEASE.problem("split")
    options = {"tol": 0, "stride": 10, "ramp_iters": 40, "sigma": 1e4, "out": tmp_path, "resume": True}
    options |= dict.fromkeys(("cause", "explain", "forecast", "escape"), False)
    again = ld.diagnose(sdp, max_iters=400, **options)
    assert again.verdict == run.report["verdict"]
    assert again.slopes["dS"] == pytest.approx(run.report["slopes"]["dS"], abs=1e-3)
    longer = ld.diagnose(sdp, max_iters=440, **options)
    assert_figures(longer.solution, RESULTS["diagnosis"]["unbroken"], 1e-9)


@pytest.mark.parametrize(
    ("case", "name", "options", "rtol"),
    [
        ("sweep", "split-cut", BY_ADMM, 1e-9),
        ("sweep-unfinished", "split-cut", BY_ADMM, 1e-9),
        ("sweep-newton-unfinished", "sieved-cut", BY_NEWTON, 1e-5),
    ],
)
def test_a_sweep_resumes(tmp_path, case, name, options, rtol):
    result = ld.sweep(RELEASE.problem(name), out=RELEASE.unpacked(case, tmp_path), resume=True, **options)
    for sweep in (result, ld.load_sweep(tmp_path)):
        for figure, values in RESULTS[case.removesuffix("-unfinished")].items():
            assert_allclose(getattr(sweep, figure), values, rtol=rtol, atol=1e-9)
