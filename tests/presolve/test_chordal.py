"""Chordal conversion, against planted optima and planted rays that permuting and rescaling hide."""

import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from checks import assert_solved
from numpy.linalg import eigvalsh, norm

import limitdyn as ld
from experiments.benchmarks.audit import audit, outside_cones
from experiments.benchmarks.models import tridiagonal
from limitdyn.cvxpy import Solver
from limitdyn.newton.price import NEWTON_PRICE
from limitdyn.presolve.chordal import Chordal
from limitdyn.presolve.cliques import Pattern, clique_tree
from limitdyn.presolve.completion import completed, split
from limitdyn.presolve.step import Point, Rays
from limitdyn.problem.sdp import from_host, on_host

N = 200


def band(rng):
    return [np.arange(first, first + 4) for first in range(N - 3)]


def arrow(rng):
    return [np.array([0, 1, leaf, leaf + 1]) for leaf in range(2, N - 1)]


def ring(rng):
    """It is not chordal."""
    return [np.arange(first, first + 3) % N for first in range(N)]


def forest(rng):
    """Two trees of cliques, and two vertices alone."""
    cliques = [np.arange(4), np.arange(4, 8)]
    for first in range(8, N - 2, 2):
        cliques.append(
            np.r_[rng.choice(cliques[rng.integers(len(cliques))], 2, replace=False), first, first + 1]
        )
    return [*cliques, np.array([N - 2]), np.array([N - 1])]


def on(clique, part):
    rows, columns = np.meshgrid(clique, clique, indexing="ij")
    return sp.coo_array((part.ravel(), (rows.ravel(), columns.ravel())), (N, N)).tocsr()


@dataclasses.dataclass
class Planted:
    """One block's data, with X of rank two and a sparse S such that XS = 0."""

    A: sp.csr_array
    X: np.ndarray
    S: np.ndarray

    @classmethod
    def of(cls, shape, rng, spread=0.0):
        hidden = rng.permutation(N)
        cliques = [hidden[clique] for clique in shape(rng)]
        V = rng.normal(size=(N, 2))
        S = np.zeros((N, N))
        rows = [on([vertex], np.ones(1)) for vertex in range(N)]
        for number, clique in enumerate(cliques):
            kernel = np.linalg.svd(V[clique])[0][:, 2:]
            S[np.ix_(clique, clique)] += kernel @ kernel.T
            if number % 4 == 0 and len(clique) > 1:
                G = rng.normal(size=(len(clique),) * 2)
                rows.append(on(clique, G + G.T))
        units = 10 ** rng.uniform(-spread, spread, N)
        entries = np.outer(units, units)
        A = sp.vstack([row.reshape(1, -1) for row in rows], "csr").multiply(1 / entries.ravel())
        A = sp.diags_array(10 ** rng.uniform(-spread, spread, len(rows))) @ A
        return cls(sp.csr_array(A), (V @ V.T * entries).ravel(), (S / entries).ravel())


def planted(shape, seed=0, spread=0.0):
    """A problem, and its solution."""
    rng = np.random.default_rng(seed)
    A, X, S = dataclasses.astuple(Planted.of(shape, rng, spread))
    y = rng.normal(size=A.shape[0]) / np.sqrt(A.power(2) @ np.outer(*[X[:: N + 1]] * 2).ravel())
    return ld.SDP.from_sparse(A.T @ y + S, A, A @ X, factor=False), Point(X, y, S)


def converted(sdp):
    step = Chordal.find(on_host(sdp), NEWTON_PRICE)
    assert step and step.reduced.layout.largest < N / 2
    return step


def solved(step, tol):
    solution = ld.solve(from_host(step.reduced), tol=tol, method="newton")
    unwrap = step.reduced.layout.unwrap
    return solution, Point(*map(np.asarray, (unwrap(solution.X), solution.y, unwrap(solution.S))))


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("shape", [band, arrow, ring, forest])
def test_the_restored_point_is_as_good_as_the_converted(shape, spread):
    sdp, right = planted(shape, spread=spread)
    step = converted(sdp)
    solution, point = solved(step, 1e-8)
    restored = step.restore(point, 1e-8)
    r_max, outside = audit(sdp, *restored)
    assert solution.status == "converged" and r_max < 1e-7 and outside < 1e-14
    assert sdp.c @ restored.X == pytest.approx(float(sdp.c @ right.X), rel=1e-6)


def tree_of(shape):
    p, q = np.concatenate(
        [np.reshape(np.meshgrid(c, c), (2, -1)) for c in shape(np.random.default_rng(0))], 1
    )
    return clique_tree(Pattern(N, np.full(np.sum(p <= q), -1), p[p <= q], q[p <= q]), NEWTON_PRICE, 1)


@pytest.mark.parametrize("noise", [0, 1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("rank", [0, 1, 3])
@pytest.mark.parametrize("shape", [band, arrow, forest])
def test_completion_moves_no_entry_by_much_more_than_the_cliques_disagree(shape, rank, noise):
    rng = np.random.default_rng(1)
    tree = tree_of(shape)
    V = rng.normal(size=(N, rank)) * (rng.random((N, 1)) < 0.8)  # zero rows leave separators singular
    factors = [np.c_[V[c], noise**0.5 * rng.normal(size=(len(c), 2))] for c in tree.cliques]
    parts = [F @ F.T for F in factors]
    X = completed(tree, parts)
    moved = max(abs(X[np.ix_(c, c)] - part).max() for c, part in zip(tree.cliques, parts, strict=True))
    assert len(parts) > 3 and moved < 100 * noise + 1e-11
    assert np.array_equal(X, X.T) and eigvalsh(X)[0] >= -1e-15 * norm(X)


def test_numbers_that_are_not_finite_or_not_definite_raise_nothing():
    tree = tree_of(band)
    assert np.isnan(completed(tree, [np.full((n, n), np.nan) for n in tree.sizes])).all()
    assert all(eigvalsh(part)[0] > -1e-12 for part in split(tree, -np.eye(N)))
    assert not any(part.any() for part in split(tree, np.full((N, N), np.inf)))


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("shape", [band, arrow, forest])
def test_a_solution_starts_as_a_solution(shape, spread):
    sdp, right = planted(shape, 2, spread)
    step = converted(sdp)
    r_max, outside = audit(step.reduced, *step.start(right))
    assert r_max < 1e-10 and outside < 1e-14


def test_its_choices_make_the_step_again():
    step = converted(planted(forest, spread=3)[0])
    again = Chordal(step.sdp, **step.choices).reduced
    assert again.layout == step.reduced.layout and np.array_equal(again.c, step.reduced.c)
    assert (again.A.to_scipy() != step.reduced.A.to_scipy()).nnz == 0


def mixed():
    """Two sparse blocks among a free, a small and a non-negative one, all of which the rows couple."""
    rng = np.random.default_rng(3)
    first, second = Planted.of(band, rng, 1), Planted.of(arrow, rng, 1)
    m = first.A.shape[0] + second.A.shape[0]
    free, scalars = (sp.random_array((m, k), density=0.02, rng=rng) for k in (3, 4))
    small = sp.random_array((m, 3), density=0.02, rng=rng).tocsr()[:, [0, 1, 1, 2]]
    both = sp.block_diag([first.A, second.A], "csr")
    A = sp.hstack([free, both[:, : N * N], small, scalars, both[:, N * N :]], "csr")
    X = np.r_[1, -2, 3, first.X, 1, 1, 1, 1, 0, 0, 1, 2, second.X]
    S = np.r_[0, 0, 0, first.S, 1, -1, -1, 1, 1, 2, 0, 0, second.S]
    c = A.T @ rng.normal(size=m) + S
    blocks = [("free", 3), ("psd", N), ("psd", 2), ("nonneg", 4), ("psd", N)]
    return ld.SDP.from_sparse(c, A, A @ X, blocks, factor=False), c @ X


def test_several_blocks_beside_vectors():
    sdp, value = mixed()
    step = converted(sdp)
    restored = step.restore(solved(step, 1e-8)[1], 1e-8)
    r_max, outside = audit(sdp, *restored)
    assert r_max < 1e-7 and outside < 1e-14
    assert sdp.c @ restored.X == pytest.approx(value, rel=1e-6)
    assert audit(step.reduced, *step.start(restored)).r_max < 1e-6


def infeasible(side):
    """With a planted ray, and an interior point on the other side."""
    rng = np.random.default_rng(4)
    A, X, S = dataclasses.astuple(Planted.of(band, rng, 1))
    inside = np.diag(X[:: N + 1]).ravel()
    inverse = np.diag(1 / X[:: N + 1]).ravel()
    if side == "primal":  # with one more row, −𝒜*(y, 1) is definite and bᵀ(y, 1) = 1
        y = rng.normal(size=A.shape[0])
        b = A @ inside
        rows = sp.vstack([A, sp.csr_array(-(S + inverse + A.T @ y)[None])])
        return ld.SDP.from_sparse(inverse, rows, np.r_[b, 1 - y @ b])
    normalised = sp.diags_array(1 / (A @ X)) @ A
    rows = normalised[N:] - normalised[: A.shape[0] - N]  # 𝒜X = 0
    return ld.SDP.from_sparse(S - inverse / 10, rows, rows @ inside)


@pytest.mark.parametrize("side", ["primal", "dual"])
def test_rays_hold_on_the_original_data(side):
    sdp = infeasible(side)
    step = converted(sdp)
    solution, _ = solved(step, 1e-8)
    assert solution.status == f"{side}_infeasible"
    ray = solution.certificate
    y, X = step.restore_ray(Rays(np.asarray(ray.y), np.asarray(step.reduced.layout.unwrap(ray.X))))
    A = sdp.A.to_scipy()
    assert ld.solve(sdp, method="auto").newton_steps == solution.newton_steps  # so the door accepts the ray
    if side == "primal":
        assert sdp.b @ y == pytest.approx(1) and outside_cones(sdp, -A.T @ y) < 1e-8 and not X.any()
    else:
        assert sdp.c @ X == pytest.approx(-1) and norm(A @ X) < 1e-8 and outside_cones(sdp, X) < 1e-14
        assert not y.any()


def test_it_declines_where_it_would_not_pay():
    rng = np.random.default_rng(5)
    sdp = planted(band)[0]
    expander = sp.random_array((N, N), density=0.06, rng=rng).toarray()
    others = [
        sdp.replace(C=np.ones((N, N))),
        sdp.replace(C=expander + expander.T),
        ld.SDP.from_sparse(np.asarray(sdp.c), sdp.A.to_scipy(), sdp.b, dtype=np.float32, factor=False),
    ]
    assert all(Chordal.find(on_host(other), NEWTON_PRICE) is None for other in others)


def test_the_leaves_of_a_hub_form_a_chain():
    parents = tree_of(lambda _: [np.array([0, leaf]) for leaf in range(1, N)]).parents
    assert len(parents) > 3 and np.bincount(parents[parents >= 0]).max() <= 2


def steps_of(result):
    return [step["step"] for step in result.report["presolve"]]


@pytest.mark.parametrize("shape", [ring, arrow])
def test_auto_follows_the_path_of_the_cliques_and_a_warm_start_shortens_it(shape):
    sdp, right = planted(shape, 6, 2)
    result = ld.run(sdp, method="auto")
    cold = result.solution
    assert_solved(sdp, cold, 1e-8)
    assert steps_of(result)[-1] == "chordal" and cold.iterations == cold.newton_steps
    assert float(cold.objective) == pytest.approx(float(sdp.c @ right.X), rel=1e-6)
    warm = ld.solve(sdp, method="auto", init=cold)
    assert_solved(sdp, warm, 1e-8)
    assert warm.iterations < cold.iterations / 2


@pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")
@pytest.mark.parametrize("spread", [6, 8])
@pytest.mark.parametrize("shape", [band, arrow])
def test_units_that_reach_down_to_rounding_leave_the_problem_feasible(shape, spread):
    sdp, right = planted(shape, 5, spread)
    solution = ld.solve(sdp, method="newton")
    assert solution.status == "converged"
    assert float(solution.objective) == pytest.approx(float(sdp.c @ right.X), rel=1e-6)


def test_a_stored_run_resumes_on_the_same_cliques(tmp_path):
    sdp = planted(band, 7, 2)[0]
    straight = ld.solve(sdp, method="auto")
    assert ld.run(sdp, method="auto", max_iters=4, out=tmp_path).solution.status == "max_iters"
    resumed = ld.run(sdp, method="auto", out=tmp_path, resume=True)
    assert steps_of(resumed) == ["chordal"] and np.array_equal(resumed.solution.X, straight.X)


def test_a_failure_falls_back_on_the_whole_block(monkeypatch):
    monkeypatch.setattr("limitdyn.presolve.chordal.completed", lambda tree, parts: np.eye(N))
    sdp = planted(band, 8)[0]
    result = ld.run(sdp, method="auto")
    assert_solved(sdp, result.solution, 1e-8)
    assert steps_of(result) == []


def test_a_matrix_inequality_of_cvxpy():
    problem = tridiagonal(N)
    assert problem.solve(solver=Solver()) == pytest.approx(4 * N - 2, rel=1e-7)
    signs = (-1.0) ** np.arange(N)
    assert abs(problem.constraints[0].dual_value - np.outer(signs, signs)).max() < 1e-3
    converted(ld.from_cvxpy(problem))
