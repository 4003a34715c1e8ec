"""Results as a notebook shows them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from oracles import project
from problems import mixed_sdp, random_sdp

import limitdyn as ld


class Constant(ld.SigmaRule):
    def init(self):
        return 1.0, 0

    def update(self, state, feedback):
        return 1.0, state + 1


@pytest.fixture(scope="module")
def batch():
    return jax.vmap(lambda sigma: ld.solve(random_sdp(), sigma, max_iters=300))(np.array([1.0, 1e4]))


def test_solutions_print_their_numbers_also_batched_and_traced(batch):
    assert "1 converged and 1 max_iters" in repr(batch) and str(batch) == repr(batch)
    assert f"objective {batch.objective[0]:.9g}" in repr(batch[0]) and repr(batch[0]).count("\n") <= 1
    printed = []
    jax.eval_shape(lambda solution: printed.append(f"{solution} {solution.history}"), batch)
    assert "objective <traced>" in printed[0]
    assert "Solution" in repr(jax.eval_shape(lambda: batch)) and "Solution" in repr(
        jax.tree.map(lambda _: None, batch)
    )
    assert "m = 7" in repr(mixed_sdp()) and "4 PSD blocks of order 1, 2, 3, 4 nonneg, 2 free" in repr(
        mixed_sdp()
    )


def test_a_batch_can_be_indexed_and_unpacked(batch):
    first, last = batch
    assert len(first.history) == first.iterations < last.iterations == batch[-1].iterations
    assert_array_equal(batch[::-1].X[0], last.X)
    with pytest.raises(TypeError, match="no batch"):
        first[0]


def test_the_theory_prints_and_plots(batch):
    example, ax = ld.sdp3(1.6, 1e-3), Figure().subplots()
    point = ld.KKTPoint(example.sdp, example.X, example.S, strict=(example.X_strict, example.S_strict))
    drift, path = ld.limit_map(point, example.H), ld.limit_dynamics(point, example.start(1e-4), 1000)
    assert "rank X 1, 0ᴾ 2, 0ᴰ 2, rank S 1" in repr(point) and f"‖φ‖ {np.linalg.norm(drift.Z):.3g}" in repr(
        drift
    )
    assert "spikes at [307]" in repr(path) and path.plot(ax) is batch.plot("angle", ax=ax) is ax
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "limit dynamics",
        "spike",
        "run 0",
        "run 1",
    ]
    assert_allclose(ax.lines[0].get_ydata()[0], 1e-8 / 2 * np.linalg.norm(drift.Z), rtol=0.02)
    with pytest.raises(ld.InputError, match="accept the point with tol="):
        ld.KKTPoint(
            example.sdp, example.X + 1e-6 * np.eye(6), example.S, strict=(example.X_strict, example.S_strict)
        )


def test_block_matrices():
    sdp = mixed_sdp()
    Z, H = sdp.C, sdp.adjoint(np.ones(7))
    assert_allclose(Z.inner(H), np.vdot(Z.to_dense(), H.to_dense()))
    assert_allclose(Z.norm(), np.linalg.norm(Z.to_dense()))
    X = ld.project_psd(Z)
    assert_allclose(X[0], project(Z[0]), atol=1e-13)
    assert_array_equal(X[1], Z[1])  # free
    assert (X + ld.project_nsd(Z) - Z).norm() < 1e-13
    assert (ld.psd_derivative(Z, H) - (ld.project_psd(Z + 1e-7 * H) - X) / 1e-7).norm() < 1e-5
    assert (ld.psd_second_derivative(Z, H, H) + ld.nsd_second_derivative(Z, H, H) - H).norm() < 1e-12
    with pytest.raises(ld.InputError, match="only by a number"):
        H * H


def test_a_rule_may_return_plain_numbers():
    sdp = random_sdp()
    assert_allclose(ld.solve(sdp, Constant(), 0, 20).Z, ld.solve(sdp, 1.0, 0, 20).Z, atol=1e-13)


def test_a_stack_of_problems_is_told_to_use_vmap():
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), random_sdp(), random_sdp(seed=1))
    with pytest.raises(ld.InputError, match="jax.vmap"):
        ld.solve(stack)
    assert "SDP × (2,)" in repr(stack)
