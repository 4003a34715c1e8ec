"""The derivative of a concrete problem is found in NumPy."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import symmetric

import limitdyn as ld

RNG = np.random.default_rng(0)
C, WEIGHTS = symmetric(RNG, 7), symmetric(RNG, 7)
CUT = ld.SDP.from_dense(C, np.eye(7)[:, None] * np.eye(7)[:, :, None], np.ones(7))


@contextlib.contextmanager
def counted(event):
    """A list that gains an entry at each of JAX's events of this name."""
    seen = []

    def note(name, seconds, **details):
        if name.endswith(event):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def solution(C, b, method="auto"):
    return ld.solve(CUT.replace(C=C, b=b), method=method, tol=1e-11).X


def both_modes(C, method="auto"):
    """The derivative of ⟨WEIGHTS, X⟩ along WEIGHTS and b, by `jvp` and by `vjp`."""
    at, along = jax.device_put(((C, CUT.b), (WEIGHTS, CUT.b)))
    change = jax.jvp(lambda *data: solution(*data, method), at, along)[1]
    gradients = jax.vjp(lambda *data: solution(*data, method), *at)[1](along[0])
    return np.vdot(WEIGHTS, change), sum(map(np.vdot, gradients, along))


def test_an_eager_derivative_compiles_nothing():
    with counted("jaxpr_to_mlir_module_duration") as programs:
        slopes = both_modes(C)
        assert not programs
        jax.jit(lambda x: x + 1)(1.0)
        assert programs
    up, down = (np.vdot(WEIGHTS, solution(C + h * WEIGHTS, np.full(7, 1 + h))) for h in (1e-4, -1e-4))
    assert_allclose(slopes, (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("method", ["admm", "newton"])
def test_the_second_eager_derivative_traces_nothing(method):
    both_modes(C, method)
    with counted("jaxpr_trace_duration") as traces:
        forward, backward = both_modes(C + WEIGHTS / 8, method)
    assert not traces
    assert_allclose(forward, backward, rtol=1e-9)


def test_traced_weights_reach_the_host_in_double_precision_also_within_a_context():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            pull = jax.vjp(lambda C: solution(C, CUT.b), jnp.asarray(C))[1]
            weights = jnp.stack([WEIGHTS, C])
            together = jax.block_until_ready(jax.jit(jax.vmap(pull))(weights)[0])
            assert_allclose(together, [pull(part)[0] for part in weights], rtol=0, atol=1e-12)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_single_precision_stays_single():
    single = ld.SDP.from_dense(C, CUT.A.matrix.reshape(7, 7, 7), np.ones(7), dtype=np.float32)
    pull = jax.vjp(lambda C: ld.solve(single.replace(C=C), method="auto").X, single.C)[1]
    (gradient,) = pull(WEIGHTS.astype(np.float32))
    assert gradient.dtype == np.float32
    assert_allclose(gradient, jax.vjp(lambda C: solution(C, CUT.b), C)[1](WEIGHTS)[0], atol=2e-3)
