"""Dependent and nearly dependent constraints and free variables, against planted optima and closed forms."""

from fractions import Fraction

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import limitdyn as ld
from limitdyn.base.cancellation import accurate_sums
from limitdyn.cvxpy import Layer, Solver
from limitdyn.presolve.dependence import DependentFree, DependentRows
from limitdyn.problem.sdp import on_host

ORDER = 4
with_copies = pytest.mark.filterwarnings("ignore:dropped redundant:limitdyn.InputWarning")


def mixing(rng, count, near, gap, copies, octaves):
    """A matrix that puts `near` rows within `gap` of others, adds dependent ones, permutes and rescales."""
    T = sp.eye_array(count, format="lil")
    for row in range(near):
        T[row, row] = gap
        T[row, rng.choice(np.arange(near, count), 2, replace=False)] = [1, 2]
    T = sp.csr_array(T)
    T = sp.vstack([T, *(T[[row]] - 3 * T[[count - 1 - row]] for row in range(copies))], format="csr")
    return sp.diags_array(scales(rng, T.shape[0], octaves)) @ T[rng.permutation(T.shape[0])]


def scales(rng, count, octaves):
    return 2.0 ** rng.integers(-octaves, octaves + 1, count)


def planted(seed, rows=(0, 1, 0), columns=(0, 1, 0), *, octaves=0, m=12, free=5, density=1.0):
    """A problem and its value. Its data are integers, mixed and scaled by powers of two, so all is exact.

    `rows` and `columns` give the number that are nearly dependent, their gap, and the number of copies.
    """
    rng, scalars = np.random.default_rng(seed), 2 * m

    def sparse(width):
        return sp.csr_array(rng.integers(-4, 5, (m, width)) * (rng.random((m, width)) < density) * 1.0)

    half = sparse(ORDER**2)
    symmetric = half + half[:, np.arange(ORDER**2).reshape(ORDER, ORDER).T.ravel()]
    rest = (sparse(width) + 9 * sp.eye_array(m, width) for width in (scalars, free))
    A = sp.hstack([symmetric, *rest], format="csr")
    inside, active = np.arange(ORDER) < 2, (np.arange(scalars) >= free) & (np.arange(scalars) < m)
    x = np.r_[np.diag(inside).ravel(), active * rng.integers(1, 4, scalars), rng.integers(-2, 3, free)]
    s = np.r_[np.diag(~inside).ravel(), ~active * rng.integers(1, 4, scalars), np.zeros(free)]
    b, c = A @ x, s + rng.integers(-2, 3, m) @ A

    d = scales(rng, ORDER, octaves // 2)
    conic = sp.diags_array(np.r_[np.outer(d, d).ravel(), scales(rng, scalars, octaves)])
    left, right = mixing(rng, m, *rows, octaves), sp.block_diag([conic, mixing(rng, free, *columns, octaves)])
    blocks = [("psd", ORDER), ("nonneg", scalars), ("free", free + columns[2])]
    return ld.SDP.from_sparse(right @ c, left @ A @ right.T, left @ b, blocks), c @ x


def solved(sdp, value, step, **options):
    run = ld.run(sdp, **{"method": "newton", **options})
    solution = run.solution
    assert step in [taken["step"] for taken in run.report["presolve"]]
    assert solution.status == "converged"
    assert ld.kkt_residuals(sdp, solution.X, solution.y, solution.S).r_max < run.report["tol"]
    assert_allclose(solution.objective, value, rtol=100 * run.report["tol"])
    return solution


def minimax(gap):
    """Two nearly equal columns fit the target exactly, with x = (−1, 1)/gap."""
    x = cp.Variable(2)
    columns = np.array([[1, 1], [1, 1 + gap], [1, 1 - gap]])
    return cp.Problem(cp.Minimize(cp.norm(columns @ x - np.array([0, 1.0, -1]), "inf")))


def trend(degree, first=2000.0):
    """A polynomial that fits its data exactly."""
    years = first + np.arange(21)
    misfit = np.vander(years, degree + 1) @ cp.Variable(degree + 1) - ((years - first) / 10 - 1) ** degree
    return cp.Problem(cp.Minimize(cp.norm(misfit)))


def test_sums_keep_the_digits_that_cancel():
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(2, 3, 20))
    right[:, 0] = 1e-11 - (left * right)[:, 1:].sum(axis=1) / left[:, 0]
    exact = [
        float(sum(Fraction(a) * Fraction(b) for a, b in zip(*row, strict=True)))
        for row in zip(left, right, strict=True)
    ]

    def sums(right):
        return accurate_sums(left.ravel(), right, np.arange(3).repeat(20), 3)

    for function in (sums, jax.jit(sums)):
        assert_allclose(function(right.ravel()), exact, rtol=1e-10)
    assert_allclose(
        jax.jit(jax.grad(lambda right: sums(right).sum()))(right.ravel()), left.ravel(), rtol=1e-15
    )


@with_copies
@pytest.mark.parametrize("octaves", [0, 16])
@pytest.mark.parametrize(("near", "gap", "copies"), [(1, 2.0**-12, 0), (3, 2.0**-18, 2), (4, 2.0**-22, 3)])
def test_nearly_dependent_rows_and_columns_keep_the_optimum(near, gap, copies, octaves):
    solved(*planted(near, rows=(near, gap, copies), octaves=octaves), "dependent_rows")
    solved(*planted(near, columns=(min(near, 2), gap, copies), octaves=octaves), "dependent_free")


@pytest.mark.parametrize("side", ["rows", "columns"])
@pytest.mark.parametrize("gap", [2.0**-30, 2.0**-40])
def test_a_solution_too_large_for_its_floats_has_the_value_but_has_not_converged(side, gap):
    sdp, value = planted(0, **{side: (2, gap, 0)})
    solution = ld.solve(sdp, method="newton", tol=1e-9)
    assert solution.status == "no_progress"
    assert_allclose(solution.objective, value, rtol=1e-7 if side == "rows" else 1e-14 / gap)


@with_copies
def test_sparse_data_stay_sparse():
    sdp, value = planted(0, rows=(20, 2.0**-21, 5), m=300, density=0.004)
    host = on_host(sdp)
    reduced = DependentRows.find(host).reduced
    assert reduced.m == 300 and reduced.A.to_scipy().nnz <= host.A.to_scipy().nnz
    solved(sdp, value, "dependent_rows", tol=1e-7)


@pytest.mark.parametrize("octaves", [0, 16])
def test_sound_data_and_exact_copies_of_rows_take_no_step(octaves):
    with pytest.warns(ld.InputWarning, match="dropped redundant constraint"):
        host = on_host(planted(1, rows=(0, 1, 3), octaves=octaves)[0])
    assert DependentRows.find(host) is None and DependentFree.find(host) is None


def test_copies_of_free_variables_are_removed_and_a_warm_start_passes_through():
    sdp, value = planted(2, columns=(0, 1, 3), octaves=8)
    assert DependentFree.find(on_host(sdp)).reduced.layout.free == 5
    cold = solved(sdp, value, "dependent_free")
    assert solved(sdp, value, "dependent_free", init=cold).iterations < cold.iterations


def test_dependent_free_variables_whose_costs_disagree_give_a_ray():
    sdp = planted(3, columns=(0, 1, 2))[0]
    *conic, free = sdp.C
    sdp = sdp.replace(C=[*conic, free + np.arange(7) / 1000])
    solution = ld.solve(sdp, method="newton")
    ray = solution.certificate.X
    assert solution.status == "dual_infeasible"
    assert_allclose(sdp.apply(ray), 0, atol=1e-8)
    assert_allclose(sdp.c @ ray.flat, -1)


@with_copies
def test_copies_of_rows_that_disagree_give_a_ray_beside_nearly_dependent_ones():
    sdp = planted(4, rows=(2, 2.0**-24, 2))[0]
    sdp = sdp.replace(b=sdp.b + np.arange(sdp.m) ** 2 / 100)
    solution = ld.solve(sdp, method="newton")
    assert solution.status == "primal_infeasible"
    assert_allclose(sdp.adjoint(solution.certificate.y).flat, 0, atol=1e-8)
    assert_allclose(sdp.b @ solution.certificate.y, 1)


def test_plain_admm_takes_the_step_only_where_it_would_drop_a_row(tmp_path):
    sdp, value = planted(5, rows=(2, 2.0**-24, 0))
    ld.run(sdp, max_iters=20, tol=1e-6, out=tmp_path)
    solved(sdp, value, "dependent_rows", method="admm", tol=1e-6, out=tmp_path, resume=True)
    assert not ld.run(planted(5, rows=(2, 2.0**-14, 0))[0], max_iters=1).report["presolve"]
    with pytest.warns(ld.InputWarning, match="only nearly dependent"):
        ld.run(sdp, method="newton", presolve=False)


@pytest.mark.parametrize("gap", [2.0**-10, 2.0**-17, 2.0**-24, 2.0**-33])
def test_thin_models_get_their_values(gap):
    assert minimax(gap).solve(solver=Solver()) == pytest.approx(0, abs=1e-6)
    x = cp.Variable(2)
    first, second = x[0] + x[1], x[0] + (1 + gap) * x[1]
    box = cp.Problem(cp.Minimize(x[1]), [cp.abs(first) <= 1, cp.abs(second) <= 1])
    assert box.solve(solver=Solver()) == pytest.approx(-2 / gap, rel=1e-7)
    wedge = cp.Problem(cp.Minimize(0), [first <= 0, second >= 1])
    wedge.solve(solver=Solver())
    assert wedge.status == "optimal" and first.value < 1e-6 and second.value > 1 - 1e-6


@pytest.mark.filterwarnings("ignore:X was still growing")  # as it can along nearly dependent columns
@pytest.mark.parametrize(("degree", "first"), [(2, 2000.0), (3, 2000.0), (5, 100.0), (9, 0.0)])
def test_a_polynomial_trend_is_fitted(degree, first):
    assert trend(degree, first).solve(solver=Solver(method="newton")) == pytest.approx(0, abs=1e-6)


@pytest.mark.filterwarnings("ignore:the model does not determine")
@pytest.mark.parametrize("degree", [5, 6, 7])
def test_a_trend_that_float64_cannot_hold_is_refused(degree):
    with pytest.raises(cp.SolverError):
        trend(degree).solve(solver=Solver(method="newton"))


def test_a_layer_has_the_gradient_of_the_closed_form():
    gap, x, bounds = 2.0**-24, cp.Variable(2), cp.Parameter(2)
    rules = [x[0] + x[1] <= bounds[0], x[0] + (1 + gap) * x[1] >= bounds[1], cp.abs(x[0] + x[1]) <= 9]
    layer = Layer(cp.Problem(cp.Minimize(gap * x[1]), rules), [bounds], [x], method="newton")
    value, gradient = jax.value_and_grad(lambda bounds: layer(bounds)[0][1])(jnp.array([1.0, 3.0]))
    assert_allclose(value, 2 / gap, rtol=1e-7)
    assert_allclose(gradient, np.array([-1, 1]) / gap, rtol=1e-7)


def test_a_traced_right_hand_side_takes_the_step_and_traced_rows_claim_nothing():
    def problem(gap, b):
        """min x₂ subject to x₁ + x₂ = 1 and x₁ + (1 + gap)x₂ = b, so x₂ = (b − 1)/gap."""
        A = jnp.array([[1, 1], [1, 1 + gap]])
        return ld.SDP.from_blocks([np.array([0.0, 1])], [A], jnp.array([1, b]))

    gap = 2.0**-23
    sdp = problem(gap, 1.0)
    solution = jax.jit(lambda b: ld.solve(sdp.replace(b=b)))(jnp.array([1, 1 + gap / 4]))
    assert solution.status == "converged"
    assert_allclose(solution.objective, 0.25, rtol=1e-7)

    traced = jax.jit(lambda gap: ld.solve(problem(gap, 1 + gap / 4), method="newton"))
    assert traced(gap).status == traced(2.0**-38).status == "no_progress"
    assert traced(0.5).status == "converged"


@with_copies
def test_a_compiled_problem_that_has_lost_a_row_claims_nothing():
    def problem(gap):
        A = np.array([[1, 1], [1, 1 + gap]])
        return ld.SDP.from_blocks([np.array([0.0, 1])], [A], np.array([1, 1 + gap / 4]))

    solve = jax.jit(ld.solve)
    assert solve(problem(2.0**-38)).status == "no_progress"
    assert solve(problem(0.0)).status == "converged"
