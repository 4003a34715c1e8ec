"""Published results on public data. Skipped where the data are absent."""

import numpy as np
import pytest
from checks import assert_solved
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose

import limitdyn as ld


@pytest.mark.parametrize(
    ("name", "objective", "iterations"),
    [
        ("theta1", 23.0, 418),
        ("mcp100", 226.1574, 1684),
        ("truss1", -8.999996, 508),
        ("truss4", -9.009996, 583),
        ("qap5", -436.0, 566),
    ],
)
def test_sdplib_objectives(shared, name, objective, iterations):
    solution = ld.solve(ld.load(shared / f"data/sdpa/{name}.dat-s"), tol=1e-6)
    assert_allclose(solution.objective, objective, rtol=5e-6)
    assert_allclose(solution.iterations, iterations, rtol=0.15)


def test_sdplib_infeasible(shared):
    sdp = ld.load(shared / "data/sdpa/infp1.dat-s")
    solution = ld.solve(sdp)
    assert solution.status == "primal_infeasible" and norm(sdp.apply(solution.certificate.X)) < 1e-8
    sdp = ld.load(shared / "data/sdpa/infd1.dat-s")
    solution = ld.solve(sdp)
    assert solution.status == "dual_infeasible" and eigvalsh(sdp.adjoint(solution.certificate.y)).max() < 1e-8


@pytest.mark.parametrize("name", ["sdpa/hinf1.dat-s", "sdpa/control1.dat-s", "sedumi/hinf12.mat"])
def test_badly_scaled_feasible_problems_are_not_called_infeasible(shared, name):
    assert ld.solve(ld.load(shared / "data" / name), accelerate=True).status == "max_iters"


@pytest.mark.parametrize(
    ("name", "objective"),
    [("sdpa/control1", 17.78463), ("../cases/loose-cap", 1.217672)],
)
def test_auto_reaches_published_objectives(shared, name, objective):
    sdp = ld.load(shared / f"data/{name}.dat-s")
    solution = ld.solve(sdp, tol=1e-7, method="auto")
    assert_solved(sdp, solution, 1e-7)
    assert_allclose(solution.objective, objective, rtol=5e-6)


@pytest.mark.parametrize(("name", "objective"), [("loose-cap", 1.217672), ("tiny-rows", 2.057861)])
def test_plain_admm_is_right_or_does_not_claim_to_be(shared, name, objective):
    sdp = ld.load(shared / f"cases/{name}.dat-s")
    solution = ld.solve(sdp)
    is_right = np.isclose(solution.objective, objective, rtol=1e-5)
    assert solution.status == ("converged" if is_right else "max_iters")
    # From the solution itself, ADMM must be willing to say that it has converged.
    warm = ld.solve(sdp, init=ld.solve(sdp, tol=1e-11, method="newton"))
    assert warm.status == "converged" and np.isclose(warm.objective, objective, rtol=1e-5)


def test_hamming_converges_as_in_the_paper(shared):
    diagnosis = ld.diagnose(shared / "data/svec/hamming-8-3-4.mat")
    assert diagnosis.verdict == "converged"
    assert diagnosis.report["iterations"] == 369
    assert_allclose([diagnosis.report["objective"], diagnosis.angle], [-25.6, 0.347], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sigma", "slopes"),
    [("cnhil8", 0.335, [0.84, -1.00, 0.00, -0.16]), ("cnhil10", 0.0779, [0.89, -1.04, -0.04, -0.11])],
)
def test_real_stalls(shared, name, sigma, slopes):
    diagnosis = ld.diagnose(shared / f"data/svec/{name}.mat", escape=False)
    assert diagnosis.verdict == "second_order_stall" and "no gap" in diagnosis.report["anchor"]["reason"]
    assert diagnosis.cause["kind"] == "thin_interior" and diagnosis.cause["proved"]
    assert_allclose(diagnosis.report["sigma"], sigma, rtol=0.01)
    assert_allclose(list(diagnosis.slopes.values()), slopes, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cnhil8", "cnhil10"])
def test_auto_ends_real_stalls(shared, name):
    sdp = ld.load(shared / f"data/svec/{name}.mat")
    assert_solved(sdp, ld.solve(sdp, tol=1e-7, method="auto"), 1e-7)


@pytest.mark.slow
def test_theta_102(shared):
    solution = ld.solve(ld.load(shared / "data/svec/theta-102.mat"), tol=1e-7)
    assert_allclose(solution.iterations, 812, rtol=0.15)
    assert_allclose(solution.objective, -38.39055, rtol=1e-6)


@pytest.mark.slow
def test_both_copies_of_pendulum80_give_the_same_iterates(shared):
    problems = [
        ld.load(shared / "data/sedumi/pendulum80.mat", field=f"SDP.{form}") for form in ("sedumi", "sdpt3")
    ]
    first, second = (ld.solve(sdp, max_iters=100).Z for sdp in problems)
    assert norm(first.flat - second.flat) < 1e-9 * norm(first.flat)


@pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
def test_awkward_inputs(shared):
    paths = [path for path in (shared / "inputs").iterdir() if path.suffix != ".md"]
    assert paths
    for path in paths:
        if path.name.startswith("bad-"):
            with pytest.raises(ld.InputError, match=r"lines? \d+"):
                ld.load(path)
        else:
            assert np.isclose(ld.solve(ld.load(path)).objective, 4, rtol=1e-6), path.name
