"""The system of order m against dense NumPy."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracles import symmetric
from problems import mixed_sdp

import limitdyn as ld
from limitdyn.newton.boundary import least_eigenvalue
from limitdyn.newton.forms import assembly, cholesky, panels
from limitdyn.newton.forms.dense import DenseForm
from limitdyn.newton.forms.null_space import NullSpaceForm
from limitdyn.newton.forms.pieces import DENSE, PAIRS, THIN
from limitdyn.newton.forms.qr import QRForm
from limitdyn.newton.forms.support import Support
from limitdyn.newton.forms.weights import Weights
from limitdyn.newton.metric import Metric
from limitdyn.newton.system import Constraints
from limitdyn.problem.sdp import on_host


def random_metric(sdp, rng):
    groups = sdp.layout.groups
    R = tuple(np.eye(g.n) + rng.normal(size=(g.number, g.n, g.n)) / 4 / g.n**0.5 for g in groups)
    return Metric(R, sdp.layout)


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


def saddle_point(sdp, metric, free, h, r):
    T = dense_T(sdp, metric) * (1 if metric.root is None else metric.root)
    conic = np.arange(len(h)) < len(h) - free
    return scipy.linalg.solve(
        np.block([[np.diag(1.0 * conic), -T.T], [T, np.zeros((sdp.m, sdp.m))]]), np.r_[h, r]
    )


def assert_solves(sdp, make_form, weighted=False, host=True):
    """Without refinement, which would mend a wrong matrix."""
    rng, layout = np.random.default_rng(0), sdp.layout
    metric = random_metric(sdp, rng)
    metric = Metric(
        metric.R, layout, layout.symmetrise(rng.uniform(0.5, 2, layout.size)) if weighted else None
    )
    h, r = layout.symmetrise(rng.normal(size=layout.size)), rng.normal(size=sdp.m)

    def solve(sdp, metric, h, r):
        system, _ = make_form(Constraints.of(sdp, weighted)).factor(metric, 0 * h[0] + 1e-16)
        return system.solve(h, r, None)

    found = solve(on_host(sdp), metric, h, r) if host else jax.jit(solve)(sdp, metric, h, r)
    assert_allclose(
        np.r_[found.x, found.y], saddle_point(sdp, metric, layout.free * (not weighted), h, r), atol=1e-7
    )


@pytest.mark.parametrize(
    ("way", "weighted"), [(DENSE, False), (DENSE, True), (THIN, False), (THIN, True), (PAIRS, False)]
)
@pytest.mark.parametrize("small_clique", [10, 96])
def test_every_way_on_the_host_forms_the_same_matrix(way, weighted, small_clique, monkeypatch):
    monkeypatch.setattr(cholesky, "cheapest_ways", lambda sizes, *_: (np.full(sizes.shape[0], way), 0.0))
    monkeypatch.setattr(assembly, "SMALL_CLIQUE", small_clique)
    monkeypatch.setattr(assembly, "_CACHED", 5000)
    monkeypatch.setattr(panels, "_WIDEST", 17)
    sdp = uneven_problem(np.random.default_rng(1))
    assert_solves(sdp, lambda constraints: cholesky.CholeskyForm(constraints, weighted), weighted)


@pytest.mark.parametrize("way", [DENSE, THIN, PAIRS])
def test_every_way_forms_the_matrix_of_two_different_sides(way, monkeypatch):
    monkeypatch.setattr(cholesky, "cheapest_ways", lambda sizes, *_: (np.full(sizes.shape[0], way), 0.0))
    rng = np.random.default_rng(1)
    sdp = on_host(uneven_problem(rng))
    sides = list(zip(random_metric(sdp, rng).R, random_metric(sdp, rng).R, strict=True))
    weights = [Weights(L, F, squares=(L @ L.mT, F @ F.mT)) for L, F in sides]
    T = sdp.A.to_scipy() @ sp.block_diag(
        [np.kron(*pair) for L, F in sides for pair in zip(L, F, strict=True)]
    )
    solve, _ = cholesky.CholeskyForm(Constraints.of(sdp, True), False).solver(weights, np.float64(1e-16))
    r = rng.normal(size=sdp.m)
    assert_allclose(T @ (T.T @ solve(r, r[:0])[0]), r, atol=1e-8)


@pytest.mark.parametrize(
    ("way", "weighted"), [("pairs", False), ("rows", False), ("rows", True), ("entries", True)]
)
def test_every_way_in_jax_forms_the_same_matrix(way, weighted, monkeypatch):
    def form(constraints):
        dense = DenseForm(constraints, weighted)
        dense._by_pairs, dense._by_entries = way == "pairs", way == "entries"
        return dense

    monkeypatch.setattr("limitdyn.newton.forms.dense._AT_ONCE", 20_000)
    assert_solves(uneven_problem(np.random.default_rng(1)), form, weighted, host=False)


@pytest.mark.parametrize("host", [True, False])
def test_qr_matches_the_saddle_point_system(host):
    assert_solves(mixed_sdp(), QRForm, host=host)


@pytest.mark.parametrize("weighted", [False, True])
def test_congruences_on_few_entries_match_the_full_ones(weighted):
    rng = np.random.default_rng(0)
    masks = rng.random((2, 9, 70, 70)) < 0.001
    A = [(mask | mask.mT) * symmetric(rng, 70) for mask in masks] + [rng.normal(size=(9, 3))]
    sdp = on_host(ld.SDP.from_blocks([0 * part[0] for part in A], A, np.ones(9)))
    layout = sdp.layout
    root = layout.symmetrise(rng.uniform(0.5, 2, layout.size)) if weighted else None
    metric = Metric(random_metric(sdp, rng).R, layout, root)
    support = Support(sdp.A.to_scipy(), layout)
    x = layout.symmetrise(rng.normal(size=layout.size))
    V = sdp.A.adjoint(rng.normal(size=9))
    assert np.count_nonzero(support.from_scaled(metric, x)) < layout.size / 32
    assert_allclose(sdp.A(support.from_scaled(metric, x)), sdp.A(metric.from_scaled(x)), atol=1e-13)
    assert_allclose(support.to_scaled(metric, V), metric.to_scaled(V), atol=1e-13)


def test_refinement_makes_up_for_a_shift():
    sdp, rng = on_host(mixed_sdp()), np.random.default_rng(0)
    metric, h, r = random_metric(sdp, rng), np.zeros(sdp.layout.size), rng.normal(size=sdp.m)
    system, _ = cholesky.CholeskyForm(Constraints.of(sdp), False).factor(metric, np.float64(1e-4))
    assert system.solve(h, r, np.inf).error > 1e-6 and system.solve(h, r, 0.0).error < 1e-13


def test_one_dense_row_does_not_make_the_others_dear():
    n = 300
    A = sp.vstack([sp.eye_array(n * n, format="csr")[:: n + 1], np.ones((1, n * n))])
    sdp = on_host(ld.SDP.from_sparse(np.eye(n), A, np.ones(n + 1)))
    assert cholesky.CholeskyForm(Constraints.of(sdp), False).flops < 10 * n**3


def chained_problem(rng, length=40, n=4, dense=0):
    """Each row meets two neighbouring blocks, and some a free variable. `dense` scalars meet all."""
    m, free = 6 * (length - 1), length // 2
    A = [np.zeros((m, n, n)) for _ in range(length)]
    for row in range(m):
        A[row // 6][row], A[row // 6 + 1][row] = symmetric(rng, n), symmetric(rng, n)
    local = rng.normal(size=(m, free)) * (np.arange(m)[:, None] // 9 == np.arange(free))
    A += [np.c_[np.eye(m)[:, :3], rng.normal(size=(m, dense))], np.c_[local, rng.normal(size=(m, dense))]]
    kinds = ["psd"] * length + ["nonneg", "free"]
    return ld.SDP.from_blocks([np.zeros(part.shape[1:]) for part in A], A, np.ones(m), kinds)


@pytest.mark.parametrize(("dense", "weighted"), [(0, False), (2, False), (2, True)])
def test_the_sparse_factor_matches_the_saddle_point_system(dense, weighted, monkeypatch):
    for module, name in ((cholesky, "_WORTH_ORDERING"), (cholesky, "_DENSE_COLUMN"), (panels, "CALL")):
        monkeypatch.setattr(module, name, 100)

    def form(constraints):
        sparse = cholesky.CholeskyForm(constraints, weighted)
        assert sparse.name == "sparse" and sparse.bytes < 2 * len(constraints.kept) ** 2
        return sparse

    assert_solves(chained_problem(np.random.default_rng(0), dense=dense), form, weighted)


def test_the_leaves_of_a_star_share_supernodes():
    count, rng = 900, np.random.default_rng(0)
    own = sp.kron(sp.eye_array(count), np.eye(2).reshape(1, 4))
    hubs = np.array([np.concatenate([symmetric(rng, 2).ravel() for _ in range(count)]) for _ in range(2)])
    sdp = ld.SDP.from_sparse(
        np.zeros(4 * count), sp.vstack([own, hubs]), np.ones(count + 2), [("psd", 2)] * count
    )
    form = cholesky.CholeskyForm(Constraints.of(on_host(sdp)), False)
    assert form.name == "sparse" and len(form.structure.supernodes) < 20
    metric, r = random_metric(sdp, rng), rng.normal(size=sdp.m)
    x = form.factor(metric, np.float64(1e-16))[0].solve(np.zeros(4 * count), r, None).x
    assert_allclose(sdp.A.to_scipy() @ metric.from_scaled(x), r, atol=1e-9)


def equated_problem(rng, n=7):
    """Most rows equate two entries or define a scalar. A few are dense."""
    i, j = np.triu_indices(n)
    pairs = rng.permutation(len(i))[:19]
    A, scalars, free = np.zeros((25, n, n)), np.zeros((25, 3)), np.zeros((25, 2))
    for row, (first, second) in enumerate(zip(pairs[1:], pairs[:-1] * (np.arange(18) % 3 > 0), strict=True)):
        A[row, i[first], j[first]] += 1
        A[row, i[second], j[second]] -= 2
    A += A.mT
    A[18:] = [symmetric(rng, n) for _ in range(7)]
    scalars[18:21], free[20:] = np.eye(3), rng.normal(size=(5, 2))
    C = [np.zeros((n, n)), np.zeros(3), np.zeros(2)]
    return ld.SDP.from_blocks(C, [A, scalars, free], np.ones(25), ["psd", "nonneg", "free"])


@pytest.mark.parametrize("weighted", [False, True])
def test_the_null_space_form_matches_the_saddle_point_system(weighted):
    def form(constraints):
        null_space = NullSpaceForm(constraints, weighted)
        assert 0 < len(null_space.left) < 5
        return null_space

    assert_solves(equated_problem(np.random.default_rng(0)), form, weighted)


def test_the_least_eigenvalue_of_many_matrices_is_exact():
    stack = np.stack([symmetric(np.random.default_rng(seed), 5) for seed in range(300)])
    assert least_eigenvalue(stack) == np.linalg.eigvalsh(stack).min()


def test_lanczos_finds_the_least_eigenvalue():
    rng = np.random.default_rng(0)
    for A in (symmetric(rng, 80), -np.eye(80), np.diag(np.r_[-3.0, np.ones(79)])):
        assert_allclose(jax.jit(least_eigenvalue)(A[None]), np.linalg.eigvalsh(A)[0], rtol=0.03)


def test_the_dense_system_is_formed_and_factored_within_twelve_bytes_an_entry():
    sdp = on_host(ld.load("hamming-7-2"))
    form, metric = (
        cholesky.CholeskyForm(Constraints.of(sdp), False),
        random_metric(sdp, np.random.default_rng(0)),
    )
    tracemalloc.start()
    form.factor(metric, np.float64(1e-16))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4 * sdp.m**2 < peak < 12 * sdp.m**2 + 2**23
