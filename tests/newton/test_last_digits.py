"""Planted problems to a tight tolerance, in each form of the system and in both directions."""

import numpy as np
import pytest
import scipy.sparse as sp
from checks import assert_solved
from numpy.testing import assert_allclose
from oracles import symmetric

import limitdyn as ld
from limitdyn.newton import path, plan
from limitdyn.newton.forms.recycling import Directions

pytestmark = pytest.mark.filterwarnings("ignore:dropped redundant:limitdyn.InputWarning")


def around_a_pair(rng, A, blocks):
    """The problem with these constraints whose optimum is a random strictly complementary pair."""
    X, S = [], []
    for kind, n in blocks:
        values = rng.uniform(0.5, 2, n)
        of_X = (np.arange(n) < rng.integers(1, n + 1)) | (kind == "free")
        Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
        for side, mask in ((X, of_X), (S, ~of_X)):
            side.append((Q * values * mask @ Q.T).ravel() if kind == "psd" else values * mask)
    X, S = np.concatenate(X), np.concatenate(S)
    c = S + rng.normal(size=A.shape[0]) @ A
    return ld.SDP.from_sparse(c, A, A @ X, blocks), c @ X


def banded(rng, length=120, n=4):
    """Each row meets two neighbouring blocks and two of their free variables."""
    m = 7 * (length - 1)
    cones, free = np.zeros((m, length, n, n)), np.zeros((m, length, 2))
    for row in range(m):
        cones[row, row // 7 :][:2] = symmetric(rng, n), symmetric(rng, n)
        free[row, row // 7 :][:2] = rng.normal(size=(2, 2)) * np.eye(2)[rng.permutation(2)]
    A = sp.csr_array(np.c_[cones.reshape(m, -1), free.reshape(m, -1)])
    return around_a_pair(rng, A, [("psd", n)] * length + [("free", 2 * length)])


def equated(rng, n=52):
    """Nearly all rows tie one entry to another."""
    order = rng.permutation(n * (n + 1) // 2)
    i, j = (index[order] for index in np.triu_indices(n))
    rows = np.flatnonzero(np.arange(len(i) - 1) % 20)
    places = np.r_[i[rows] * n + j[rows], i[rows + 1] * n + j[rows + 1]]
    A = sp.csr_array(
        (rng.uniform(0.5, 1, len(places)), (np.tile(np.arange(len(rows)), 2), places)), (len(rows), n * n)
    )
    return around_a_pair(rng, A + A[:, np.arange(n * n).reshape(n, n).T.ravel()], [("psd", n)])


def scattered(rng, n=130, m=150):
    """A large block with a few entries in most rows and many in one, beside every other kind of block."""
    masks = rng.random((m, n, n)) < np.r_[0.05, np.full(m - 1, 2 / n**2)][:, None, None]
    large = (masks | masks.mT) * symmetric(rng, n)
    large[np.arange(n), np.arange(n), np.arange(n)] += 3
    small = np.array([symmetric(rng, 3) for _ in range(m)])
    A = sp.csr_array(np.c_[large.reshape(m, -1), small.reshape(m, -1), rng.normal(size=(m, 7))])
    return around_a_pair(rng, A, [("psd", n), ("psd", 3), ("nonneg", 4), ("free", 3)])


def small(rng):
    A = np.array([np.r_[symmetric(rng, 6).ravel(), rng.normal(size=2)] for _ in range(12)])
    return around_a_pair(rng, sp.csr_array(A), [("psd", 6), ("free", 2)])


@pytest.fixture
def unscaled_steps(monkeypatch):
    """The HKM direction is taken at any size. The list gets the result of each such step."""
    taken, step = [], path.hkm_step
    monkeypatch.setattr(plan, "_saved_by_hkm", lambda form: 1.0)
    monkeypatch.setattr(path, "hkm_step", lambda *given: taken.append(result := step(*given)) or result)
    return taken


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "form"),
    [(banded, "sparse"), (equated, "dense null space"), (scattered, "dense"), (small, "dense")],
)
def test_every_form_reaches_the_planted_optimum(make, form, seed):
    sdp, value = make(np.random.default_rng(seed))
    run = ld.run(sdp, method="newton", tol=1e-9)
    assert run.report["form"] == form
    assert_solved(sdp, run.solution, 1e-9)
    assert_allclose(run.solution.objective, value, rtol=1e-7)


@pytest.mark.parametrize("make", [banded, scattered])
def test_the_hkm_direction_goes_most_of_the_way_and_loses_no_digit(make, unscaled_steps):
    sdp, value = make(np.random.default_rng(2))
    solution = ld.solve(sdp, method="newton", tol=1e-10, presolve=False)
    assert_solved(sdp, solution, 1e-10)
    assert_allclose(solution.objective, value, rtol=1e-8)
    accurate = sum(step is not None for step, _ in unscaled_steps)
    assert solution.history.r_max[accurate - 1] < 1e-5


def test_the_hkm_direction_finds_rays(unscaled_steps):
    sdp = ld.load("maxcut-140")
    solution = ld.solve(sdp.replace(b=np.r_[-1.0, np.ones(139)]), method="newton", presolve=False)
    y = np.asarray(solution.certificate.y)
    assert solution.status.name.endswith("_infeasible") and unscaled_steps
    assert y.max() < 1e-7 * (y[1:].sum() - y[0])


def test_a_run_resumes_from_an_unscaled_point(tmp_path, unscaled_steps):
    sdp = ld.load("maxcut-140")
    options = {"method": "newton", "presolve": False}
    ld.run(sdp, max_iters=3, out=tmp_path, **options)
    assert len(unscaled_steps) == 3
    resumed = ld.run(sdp, out=tmp_path, resume=True, **options).solution
    assert resumed.status == "converged"
    np.testing.assert_array_equal(resumed.X, ld.solve(sdp, **options).X)


@pytest.mark.parametrize("cost", [3.0, 30.0])
def test_a_ray_is_found_beside_a_dear_direction_of_the_other_side(cost):
    """x = −1 cannot hold for x ≥ 0, while X₁₁ = X₂₂ lets the block grow for ever."""
    A = [np.array([[1.0], [0.3]]), np.array([np.zeros((2, 2)), np.diag([1.0, -1])])]
    sdp = ld.SDP.from_blocks([np.ones(1), cost * np.eye(2)], A, np.array([-1 / cost, 1.0]))
    solution = ld.solve(sdp, method="newton", presolve=False)
    assert solution.status == "primal_infeasible"


def test_a_ray_in_one_block_of_badly_scaled_data(shared):
    sdp = ld.load(shared / "cases" / "local-ray.mat")
    assert ld.solve(sdp, method="newton").status == "primal_infeasible"


def test_directions_mend_a_poor_factor_once_for_all_right_hand_sides():
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    M = Q * np.r_[np.logspace(-9, -3, 30), np.ones(170)] @ Q.T
    poor = np.linalg.inv(M + 1e-3 * np.eye(200))
    calls = []
    directions = Directions(100)

    def approximate(r):
        calls.append(r)
        return poor @ r, M @ (poor @ r)

    counts = []
    for r in rng.normal(size=(2, 200)):
        assert np.linalg.norm(M @ directions.correction(approximate, r, 1e-4) - r) < 2e-4
        counts.append(len(calls))
    assert counts[1] - counts[0] < counts[0] / 2


@pytest.mark.slow
def test_a_structural_problem_gets_its_last_digits(shared):
    sdp = ld.load(shared / "data" / "sdpa" / "buck3.dat-s")
    solution = ld.solve(sdp, method="newton", tol=1e-7)
    assert_solved(sdp, solution, 1e-7)
    assert_allclose(solution.objective, 607.6055, rtol=1e-5)
