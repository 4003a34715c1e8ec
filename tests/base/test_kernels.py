"""Loops that drop what is not read, and sums that share a kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from limitdyn.base.linalg import inners, largest, norm
from limitdyn.base.pruning import pruned_while


def relay(loop, start, step):
    """The first part reads the second, which reads the third. Nothing reads the sines."""

    def body(carry):
        first, second, third, sines, count = carry
        return first + second, third, third + step, sines + jnp.sin(first), count + 1

    return loop(lambda carry: carry[4] < 5 * start, body, (start, start, start, start, 0))


@pytest.mark.parametrize("part", range(5))
def test_a_pruned_loop_gives_each_part_as_the_whole_one_does(part):
    def results(loop):
        return jax.jit(jax.vmap(lambda start, step: relay(loop, start, step)[part]))(starts, starts**2)

    starts = np.array([0.0, 1.0, 2.5])
    assert_allclose(results(pruned_while), results(lax.while_loop), rtol=1e-15)


def test_only_our_loops_lose_what_nobody_reads():
    def program(loop, part):
        return jax.jit(lambda start: relay(loop, start, 1.0)[part]).lower(1.0).as_text()

    assert "stablehlo.sine" not in program(pruned_while, 0)
    assert "stablehlo.sine" in program(pruned_while, 3)
    assert "stablehlo.sine" in program(lax.while_loop, 0)


def test_a_pruned_loop_keeps_its_effects():
    seen = []

    def body(carry):
        jax.debug.callback(lambda value: seen.append(int(value)), carry[1])
        return carry[0] + 1, 2 * carry[1]

    jax.jit(lambda: pruned_while(lambda carry: carry[0] < 3, body, (0, 1))[0])()
    jax.effects_barrier()
    assert sorted(seen) == [1, 2, 4]


@pytest.mark.parametrize("size", [0, 5, 36, 2000])
def test_shared_sums_are_numpy_s(size):
    u, v = np.random.default_rng(size).normal(size=(2, size))
    pairs = (u, v), (u[:3], v[:3]), (v, v)
    assert_allclose(jax.jit(inners)(*pairs), [a @ b for a, b in pairs], rtol=1e-12)
    assert_allclose(jax.jit(inners)((u, -u)), [-u @ u], rtol=1e-12)
    assert jax.jit(largest)(u - 1) == np.abs(u - 1).max(initial=0)


def test_the_norm_has_its_derivatives_and_none_at_zero():
    u = np.random.default_rng(0).normal(size=36)
    length = np.linalg.norm(u)
    hessian = (np.eye(36) - np.outer(u, u) / length**2) / length
    assert_allclose(jax.jit(jax.hessian(norm))(u), hessian, atol=1e-15)
    assert_array_equal(jax.jit(jax.grad(norm))(0 * u), 0)
    assert np.isnan(jax.jit(norm)(np.r_[u, np.nan])) and np.isnan(jax.jit(largest)(np.r_[u, np.nan]))
