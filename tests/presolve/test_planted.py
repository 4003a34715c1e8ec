"""Presolve changes neither the status nor the value, and what comes back is a point of the original data."""

import numpy as np
import pytest
import structures as plant
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import limitdyn as ld
from limitdyn.presolve.lifting import NEVER
from limitdyn.presolve.sieve import SieveOfS
from limitdyn.problem.sdp import on_host

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
SEEDS = st.integers(0, 10**6)
SIDES = pytest.mark.parametrize("side", ["X", "S"])


def solved(planted, side, **options):
    """The run on the chosen side, its matrix there, and its value with the planted problem's sign."""
    run = ld.run(planted.sdp if side == "X" else planted.turned, method="newton", **options)
    solution = run.solution
    return run, *((solution.X, solution.objective) if side == "X" else (solution.S[0], -solution.objective))


def steps(run):
    return [step["step"] for step in run.report["presolve"]]


def assert_in_cones(sdp, solution):
    for block, X, S in zip(
        sdp.blocks, *(M if len(sdp.blocks) > 1 else [M] for M in (solution.X, solution.S)), strict=True
    ):
        if block.kind == "free":
            assert not np.any(S)
        else:
            assert all(np.linalg.eigvalsh(M)[0] >= -1e-13 * np.abs(M).max() for M in (X, S))


@SIDES
@pytest.mark.parametrize("structure", ["blocks", "sieve"])
@settings(max_examples=12)
@given(seed=SEEDS, depth=st.integers(1, 5))
def test_a_hidden_structure_is_found_and_changes_nothing(side, structure, seed, depth):
    rng = np.random.default_rng(seed)
    planted = plant.hidden(
        plant.with_blocks(rng) if structure == "blocks" else plant.with_chain(rng, depth), rng
    )
    sdp = planted.sdp if side == "X" else planted.turned
    run, X, value = solved(planted, side)
    assert run.report["status"] == "converged" and (run.report["n"], run.report["m"]) == (sdp.n, sdp.m)
    assert ("blocks" if structure == "blocks" else f"sieve_{side}") in steps(run)
    assert_allclose(value, planted.value, rtol=1e-6, atol=1e-6)
    plant.assert_feasible(planted, X)
    assert_in_cones(sdp, run.solution)
    residuals = ld.kkt_residuals(sdp, run.solution.X, run.solution.y, run.solution.S)
    assert residuals.r_max < 1e-8 and residuals.r_max == pytest.approx(run.report["r_max"], abs=1e-12)

    whole, _, same = solved(planted, side, presolve=False)
    assert steps(whole) == []
    if structure == "blocks":
        assert whole.report["status"] == "converged" and same == pytest.approx(value, rel=1e-6, abs=1e-6)


@SIDES
@settings(max_examples=12)
@given(seed=SEEDS, depth=st.integers(1, 7))
def test_the_value_is_right_without_multipliers(side, seed, depth):
    rng = np.random.default_rng(seed)
    planted = plant.hidden(plant.with_chain(rng, depth, attained=False), rng)
    run, X, value = solved(planted, side)
    assert_allclose(value, planted.value, rtol=1e-5, atol=1e-5)
    if depth > 1 or run.report["status"] != "converged":
        assert (run.report["status"], run.report["face_side"]) == ("solved_on_face", side)
    plant.assert_feasible(planted, X)


@SIDES
@settings(max_examples=12)
@given(seed=SEEDS, depth=st.integers(1, 4), weak=st.booleans())
def test_a_contradiction_is_proved_with_a_ray_where_there_is_one(side, seed, depth, weak):
    rng = np.random.default_rng(seed)
    planted = plant.hidden(plant.with_contradiction(rng, depth, weak), rng)
    run = solved(planted, side)[0]
    by_ray = "primal_infeasible" if side == "X" else "dual_infeasible"
    assert run.report["status"] in (by_ray, "infeasible_on_face") and run.report["objective"] is None
    assert weak or run.report["status"] == by_ray
    if run.report["status"] == by_ray:
        y = run.solution.certificate.y if side == "X" else -run.solution.certificate.X[1]
        image = -np.tensordot(y, planted.A, 1)
        assert (
            planted.b @ y == pytest.approx(1) and np.linalg.eigvalsh(image)[0] > -1e-7 * np.abs(image).max()
        )
    else:
        assert run.report["face_side"] == side


@SIDES
@pytest.mark.parametrize("dust", [1e-17, -1e-17])
def test_dust_makes_no_finding(side, dust):
    """Taken exactly, dust in 𝒜 would empty a row that the solution needs, and dust in b leave no X."""
    planted = plant.with_chain(np.random.default_rng(0), 1)
    in_A = planted._replace(A=planted.A + dust * (np.arange(5) == 4)[:, None, None] * plant.unit(5, 4, 4))
    for dusty in (in_A, planted._replace(b=planted.b + dust * (planted.b == 0))):
        run, _, value = solved(dusty, side)
        assert run.report["status"] == "converged" and value == pytest.approx(planted.value, abs=1e-6)


def test_the_sieve_may_leave_nothing():
    solution = ld.solve(ld.SDP.from_dense(-np.ones((3, 3)), np.eye(3)[None], np.zeros(1)), method="newton")
    assert solution.status == "converged" and solution.objective == 0 and not np.any(solution.X)
    assert np.linalg.eigvalsh(solution.S)[0] > -1e-12


def test_a_zero_on_the_diagonal_of_an_inequality_starts_a_chain():
    """S = [[0, y₁, 0], [y₁, y₂, y₃], [0, y₃, y₁]] needs y₁ = y₃ = 0, so max y₃ − y₂ is 0."""
    A = -np.stack([plant.unit(3, 0, 1) + plant.unit(3, 2, 2), plant.unit(3, 1, 1), plant.unit(3, 1, 2)])
    sdp = ld.SDP.from_dense(np.zeros((3, 3)), A, np.array([0, -1.0, 1]))
    assert SieveOfS.find(on_host(sdp)).removed_in.tolist() == [0, NEVER, 1]
    solution = ld.solve(sdp, method="newton")
    assert solution.status == "converged" and abs(solution.objective) < 1e-7
