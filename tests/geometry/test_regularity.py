"""Interiors, ranks and faces, against constructions and SCS."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from checks import assert_solved
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose
from problems import mixed_sdp, partition

import limitdyn as ld
from experiments.benchmarks.audit import audit_solution
from experiments.benchmarks.scs_peer import SCSPeer
from limitdyn.newton import path


def without_dual_interior():
    """Over (X, u, v, f): X + t·e₁e₁ᵀ and u + t stay feasible at no cost, so S₁₁ and u's slack are zero.

    Minimise X₂₂ + 2X₃₃ + v subject to X₁₁ = u, X₂₃ = 1, X₁₂ = f and v + f = 0. The optimum is 2√2.
    """
    E = np.eye(3)[:, None, :, None] * np.eye(3)[None, :, None, :]
    A = np.stack([E[0, 0], (E[1, 2] + E[2, 1]) / 2, (E[0, 1] + E[1, 0]) / 2, 0 * E[0, 0]])
    scalars, free = np.array([[-1.0, 0], [0, 0], [0, 0], [0, 1]]), np.array([[0.0], [0], [-1], [1]])
    C = [np.diag([0.0, 1, 2]), np.array([0.0, 1]), np.zeros(1)]
    return ld.SDP.from_blocks(C, [A, scalars, free], np.array([0.0, 1, 0, 0]), ["psd", "nonneg", "free"])


def test_a_regular_problem():
    sdp = mixed_sdp()
    facts, solution = ld.regularity(sdp), ld.solve(sdp, tol=1e-10)
    assert (
        facts.primal_margin > 1e-4 < facts.dual_margin
        and facts.primal_certificate is facts.dual_certificate is None
    )
    assert (
        facts.primal_attained
        and facts.dual_attained
        and facts.has_strict_pair
        and facts.singularity_degree == 0
    )
    assert facts.dual_rank == np.sum(eigvalsh(solution.S.to_dense()) > 1e-6) == sdp.n - 2 - facts.primal_rank
    assert "primal_attained" not in facts.estimated and "primal rank" in str(facts) and not facts.doubts
    face = ld.reduce_face(sdp)
    assert face.sdp is sdp and face.rounds == () and face.lift(solution) is solution


def test_no_primal_interior():
    sdp = partition()
    facts = ld.regularity(sdp)
    assert_allclose(sdp.adjoint(facts.primal_certificate), np.full((12, 12), 1 / 12), atol=1e-9)
    assert (facts.primal_margin, facts.primal_attained, facts.dual_attained) == (0, True, False)
    assert facts.dual_margin > 0 and facts.has_strict_pair is False and "dual_attained" in facts.estimated

    face = ld.reduce_face(sdp)
    reduced = ld.solve(face.sdp, tol=1e-10)
    lifted = face.lift(reduced, 1e-6)
    assert (face.rounds, face.sdp.n, face.doubt, reduced.status.name) == (("primal",), 11, None, "converged")
    assert_solved(sdp, lifted, 1e-6)
    assert lifted.r_p < 1e-10 and face.lift(reduced, 1e-13).status == "no_progress"
    assert_allclose(lifted.r_max, audit_solution(sdp, lifted).r_max, rtol=1e-2, atol=1e-9)
    assert_allclose(lifted.objective, -SCSPeer(face.sdp).solve(1e-10, 10**5)["info"]["pobj"], rtol=1e-8)
    with pytest.raises(ld.InputError, match="Solution of this face"):
        face.lift(lifted)


def test_no_dual_interior_in_several_blocks():
    sdp = without_dual_interior()
    X = ld.regularity(sdp).dual_certificate
    assert norm(sdp.apply(X)) < 1e-9 and abs(np.vdot(sdp.c, X.flat)) < 1e-9 and eigvalsh(X[0]).min() > -1e-9
    assert_allclose([X[0][0, 0], X[1][0]], 0.5**0.5, atol=1e-6)
    face = ld.reduce_face(sdp)
    lifted = face.lift(ld.solve(face.sdp, tol=1e-10))
    assert set(face.rounds) == {"dual"} and face.sdp.blocks[0] == ("psd", 2)
    assert_solved(sdp, lifted, 1e-8)
    assert_allclose(lifted.objective, 8**0.5, rtol=1e-8)


def test_a_chain_needs_a_round_for_each_degree():
    sdp = ld.load("chain-2")
    facts, face = ld.regularity(sdp), ld.reduce_face(sdp)
    assert (facts.singularity_degree, facts.has_strict_pair, facts.primal_rank) == (2, False, 3)
    assert face.rounds == ("primal", "primal") and face.sdp.n == 3
    assert_solved(sdp, face.lift(ld.solve(face.sdp, tol=1e-12)), 1e-10)


def test_auto_goes_to_the_face_when_the_path_ends_short_and_data_stay_sparse(monkeypatch):
    monkeypatch.setattr(path, "MOST_STEPS", 13)
    dense = partition(31)
    sdp = ld.SDP.from_sparse(dense.C, sp.csr_array(dense.A.to_scipy()), dense.b)
    assert ld.reduce_face(sdp).sdp.A.to_scipy().nnz <= 32 * 5**2
    assert ld.run(sdp, method="auto", tol=0).solution.r_max > 1e-7
    solution = ld.run(sdp, method="auto", tol=1e-7).solution
    assert_solved(sdp, solution, 1e-7)
    assert len(solution.history) == solution.iterations


def test_what_cannot_be_known_says_why():
    sdp = partition()
    facts = ld.regularity(sdp.replace(b=sdp.b.at[0].set(-1.0)))
    assert (
        facts.primal_margin is facts.primal_attained is facts.has_strict_pair is None
        and "infeasible" in str(facts)
    )
    with pytest.raises(ld.InputError, match="cannot run under jit"):
        jax.jit(ld.regularity)(sdp)
    with pytest.raises(ld.InputError, match="float64"):
        ld.reduce_face(ld.load("partition", dtype=np.float32))
