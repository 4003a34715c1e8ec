import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import precise_derivatives, project, rotate, rotation, symmetric

import limitdyn as ld

N = 7


@st.composite
def nested_cases(draw, close=1e-13):
    """A diagonal Z with repeated, close and zero eigenvalues, and an H₀₀ with the same, in exact data."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    spectrum = st.sampled_from([-2.0, -1.0, -1.0 - close, 0.0, 0.0, 0.0, 1.0, 1.0 + close, 1.5])
    values = np.array(draw(st.lists(spectrum, min_size=N, max_size=N)))
    H, W, null = symmetric(rng, N), symmetric(rng, N), np.flatnonzero(values == 0)
    if draw(st.booleans()):
        inner = st.sampled_from([-1.0, 0.0, 0.0, 1.0, 1.0 + close])
        H[np.ix_(null, null)] = np.diag(draw(st.lists(inner, min_size=len(null), max_size=len(null))))
    if draw(st.integers(0, 3)) == 0:  # a singular third level
        H[np.ix_(null[:1], np.flatnonzero(values))] = H[np.ix_(np.flatnonzero(values), null[:1])] = 0
        W[null[:1]] = W[:, null[:1]] = 0
    return (np.diag(values), H, W), rotation(rng, N)


@given(nested_cases())
def test_derivatives_match_high_precision_differences(case):
    exact, Q = case
    first, second = (rotate(Q, D) for D in precise_derivatives(*exact))
    Z, H, W = (rotate(Q, A) for A in exact)
    assert_allclose(ld.psd_derivative(Z, H), first, rtol=0, atol=1e-10)
    assert_allclose(ld.psd_second_derivative(Z, H, W), second, rtol=0, atol=1e-10)
    assert_allclose(ld.nsd_derivative(Z, H), H - first, rtol=0, atol=1e-10)
    assert_allclose(ld.nsd_second_derivative(Z, H, W), W - second, rtol=0, atol=1e-10)


@given(nested_cases(close=1e-8))
def test_derivatives_match_autodiff(case):
    Z, H, W = (rotate(case[1], A) for A in case[0])
    first, second = ld.autodiff.psd_derivatives(Z, H, W)
    assert_allclose(ld.psd_derivative(Z, H), first, rtol=0, atol=1e-6)
    assert_allclose(ld.psd_second_derivative(Z, H, W), second, rtol=0, atol=1e-6)


RELU, SINE = ld.ScalarFunction.relu(), ld.ScalarFunction.smooth(jnp.sin)


@given(nested_cases(close=0.0))
def test_projection_is_a_case_of_the_general_formula(case):
    Z, H, W = (rotate(case[1], A) for A in case[0])
    first, second = ld.spectral_derivatives(RELU, Z, H, W)
    assert_allclose(first, ld.psd_derivative(Z, H), rtol=0, atol=1e-10)
    assert_allclose(second, ld.psd_second_derivative(Z, H, W), rtol=0, atol=1e-10)


def test_general_formula_for_a_smooth_function():
    rng = np.random.default_rng(0)
    case = np.diag([-1, -1, 0, 0.5, 0.5, 0.5, 2]), symmetric(rng, N), symmetric(rng, N)
    assert_allclose(
        ld.spectral_derivatives(SINE, *case), precise_derivatives(*case, f=mp.sin), rtol=0, atol=1e-10
    )


def test_zero_threshold_is_relative_and_can_be_set():
    Z, H = np.diag([1.0, 1e-7]), np.diag([0.0, -1.0])
    for scale in (1e-20, 1.0, 1e20):
        assert ld.psd_derivative(scale * Z, H)[1, 1] == -1
        assert ld.psd_derivative(scale * Z, H, rtol=1e-6)[1, 1] == 0
    assert ld.psd_derivative(Z.astype("f4"), H.astype("f4"))[1, 1] == 0


def test_derivatives_under_vmap():
    rng = np.random.default_rng(1)
    Z = np.stack([np.diag([1.0, 0, 0, -1]), np.diag([2.0, 2, 1, 0])])
    H, W = symmetric(rng, 4), symmetric(rng, 4)
    batched = jax.jit(jax.vmap(ld.psd_second_derivative, (0, None, None)))(Z, H, W)
    assert_allclose(batched, [precise_derivatives(one, H, W)[1] for one in Z], atol=1e-12)


def test_autodiff_of_the_projection_at_repeated_eigenvalues():
    rng = np.random.default_rng(2)
    Z, H, M = np.diag([2.0, 2, 2, -1, -1]), symmetric(rng, 5), symmetric(rng, 5)
    first, second = precise_derivatives(Z, H, 0 * H)

    def along(t):
        return jnp.vdot(M, ld.project_psd(Z + t * H))

    assert_allclose(jax.jvp(ld.project_psd, (Z,), (H,))[1], first, atol=1e-13)
    assert_allclose(jax.grad(along)(0.0), np.vdot(M, first), atol=1e-13)
    for outer, inner in [
        (jax.grad, jax.grad),
        (jax.jacfwd, jax.grad),
        (jax.grad, jax.jacfwd),
        (jax.jacfwd, jax.jacfwd),
    ]:
        assert_allclose(jax.jit(outer(inner(along)))(0.0), np.vdot(M, second), atol=1e-12)


def test_gradient_is_finite_at_a_singular_matrix():
    Z = np.diag([1.0, 0, 0, -1])
    assert_allclose(jax.grad(lambda A: jnp.sum(ld.project_psd(A) ** 2) / 2)(Z), project(Z), atol=1e-14)


def test_cross_check_covers_the_admm_step_on_mixed_blocks():
    rng = np.random.default_rng(3)
    A = [np.stack([symmetric(rng, 4) for _ in range(3)]), rng.normal(size=(3, 3)), rng.normal(size=(3, 2))]
    sdp = ld.SDP.from_blocks([np.eye(4), np.ones(3), np.ones(2)], A, np.ones(3), ["psd", "nonneg", "free"])
    Z = [rotate(rotation(rng, 4), np.diag([1.0, 0, 0, -1])), np.array([1.0, 0, -1]), np.array([0, -1.0])]
    H, W = ([symmetric(rng, 4), rng.normal(size=3), rng.normal(size=2)] for _ in range(2))
    assert max(ld.autodiff.cross_check(sdp, Z, H, W)) < 1e-6

    t = 1e-6  # and both agree with the step itself
    moved = [z + t * h for z, h in zip(Z, H, strict=True)]
    difference = (ld.admm_step(sdp, moved, 1.0) - ld.admm_step(sdp, Z, 1.0)) / t - H
    assert_allclose(difference.flat, ld.step_derivatives(sdp, Z, H, W)[0].flat, atol=1e-5)


@pytest.mark.parametrize(
    ("Z", "H", "message"),
    [
        (np.triu(np.ones((2, 2))), np.eye(2), "Z is not symmetric"),
        (np.eye(2), np.full((2, 2), np.nan), "H is not finite"),
        (np.eye(2), np.eye(3), "H must have shape"),
        (np.ones(2), np.ones(2), "square"),
    ],
)
def test_bad_matrices_are_refused(Z, H, message):
    with pytest.raises(ld.InputError, match=message):
        ld.psd_derivative(Z, H)
