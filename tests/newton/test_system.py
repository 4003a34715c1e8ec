"""The system of order m against dense NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import symmetric
from problems import mixed_sdp

import limitdyn as ld
from limitdyn.newton import memory, plan
from limitdyn.newton.assembly import assemble
from limitdyn.newton.boundary import least_eigenvalue
from limitdyn.newton.metric import Metric
from limitdyn.newton.system import Constraints, System


def random_metric(sdp, rng):
    groups = sdp.layout.groups
    R = tuple(np.eye(g.n) + rng.normal(size=(g.number, g.n, g.n)) / 4 / g.n**0.5 for g in groups)
    return Metric(tuple(map(jnp.asarray, R)), sdp.layout)


def dense_T(sdp, metric):
    """Row i is RᵀAᵢR."""
    return (
        sdp.A.to_scipy()
        @ sp.block_diag([np.kron(R, R) for stack in metric.R for R in np.asarray(stack)]).toarray()
    )


def uneven_problem(rng, m=90):
    """Rows of one entry, of a few and of very many, over blocks of every kind."""
    blocks = [("psd", 24), ("nonneg", 30), ("psd", 6), ("free", 4), ("psd", 6), ("psd", 6)]
    rows = []
    for row in range(m):
        parts = []
        for kind, n in blocks:
            share = 1.0 if row < 2 else rng.choice([0, 0.5 / n**2, 4 / n**2])
            if kind == "psd":
                mask = rng.random((n, n)) < share
                parts.append((symmetric(rng, n) * (mask | mask.T)).ravel())
            else:
                parts.append(rng.normal(size=n) * (rng.random(n) < 0.1))
        rows.append(np.concatenate(parts))
    A = np.array(rows)
    A[np.arange(m), rng.permutation(m) % 24 * 25] += 1
    A[np.arange(m), 24**2 + np.arange(m) % 30] += rng.normal(size=m)
    return ld.SDP.from_sparse(np.zeros(A.shape[1]), A, np.ones(m), blocks)


@pytest.mark.parametrize("way", ["pairs", "thin", "dense", "chosen", "rows", "dense rows"])
def test_every_way_forms_the_same_matrix(way, monkeypatch):
    rng = np.random.default_rng(1)
    sdp = uneven_problem(rng)
    monkeypatch.setattr(plan, "_BATCH", 1.0)
    monkeypatch.setattr(plan, "_CHUNK", 5000)
    monkeypatch.setattr(plan, "DENSE_COPY", 10**6 if way == "dense rows" else 0)
    monkeypatch.setattr("limitdyn.newton.assembly.DENSE_COPY", 20_000)
    batches = None
    assert plan.is_quicker_dense(sdp.A, sdp.layout, sdp.m) == (way == "dense rows")
    if "rows" not in way:
        cuts = plan._cheapest_cuts
        forced = lambda *given: (0, [(0, 3, way), (3, 10**6, way)][: 1 + (given[0].size.max() > 3)])  # noqa: E731
        monkeypatch.setattr(plan, "_cheapest_cuts", cuts if way == "chosen" else forced)
        batches = plan.plan_for(sdp.A, sdp.layout, sdp.m)[0].batches
        assert len(batches) > len(sdp.layout.groups)
        assert way != "thin" or {batch.lines is None for batch in batches} == {True, False}
    metric = random_metric(sdp, rng)
    T = dense_T(sdp, metric)
    assert_allclose(eqx.filter_jit(assemble)(sdp.A, metric, plan.Plan(batches), sdp.m), T @ T.T, atol=1e-11)


def test_one_dense_row_does_not_make_the_others_dear():
    n = 300
    A = sp.vstack([sp.eye_array(n * n, format="csr")[:: n + 1], np.ones((1, n * n))])
    sdp = ld.SDP.from_sparse(np.eye(n), A, np.ones(n + 1))
    chosen, cost = plan.plan_for(sdp.A, sdp.layout, sdp.m)
    assert [batch.way for batch in chosen.batches] == ["pairs", "dense"] and cost < 10 * n**3


@pytest.mark.parametrize("by_qr", [False, True])
def test_solve_with_free_variables_matches_the_saddle_point_system(by_qr):
    sdp, rng = mixed_sdp(), np.random.default_rng(0)
    metric, constraints = random_metric(sdp, rng), Constraints(sdp.A, jnp.ones(sdp.m, bool), plan.Plan(None))
    h, r = sdp.layout.symmetrise(jnp.asarray(rng.normal(size=sdp.layout.size))), rng.normal(size=sdp.m)

    @jax.jit
    def solve(h, r):
        system = (
            System.by_qr(constraints, metric)
            if by_qr
            else System.by_cholesky(constraints, metric, jnp.array(1e-15))[0]
        )
        return system.solve(h, r, jnp.array(0.0))

    T, conic = dense_T(sdp, metric), np.arange(len(h)) < len(h) - 2
    saddle = np.block([[np.diag(1.0 * conic), -T.T], [T, np.zeros((sdp.m, sdp.m))]])
    answer = solve(h, r)
    assert_allclose(np.r_[answer.x, answer.y], scipy.linalg.solve(saddle, np.r_[h, r]), atol=1e-10)
    assert answer.error < 1e-13


def test_lanczos_finds_the_least_eigenvalue():
    rng = np.random.default_rng(0)
    for A in (symmetric(rng, 80), -np.eye(80), np.diag(np.r_[-3.0, np.ones(79)])):
        assert_allclose(jax.jit(least_eigenvalue)(A[None]), np.linalg.eigvalsh(A)[0], rtol=0.03)


def test_order_fifteen_thousand_takes_a_third_of_24_gigabytes():
    sdp = ld.load("maxcut-600")
    assert 15_000**2 * 8 < memory.cholesky_bytes(sdp.layout, 15_000, sdp.dtype) < 8 * 2**30
