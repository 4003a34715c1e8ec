"""`singular_points` against the paper's points, planted ones, and real ADMM."""

import jax
import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from oracles import phi_sdp1, phi_sdp2, phi_sdp3, rotate, rotation
from problems import mixed_sdp, random_sdp

import limitdyn as ld


def search(sdp, seed=0, **options):
    return ld.singular_points(sdp, jax.random.key(seed), **options)


def constraints(sdp):
    return sdp.A.to_scipy().toarray().reshape(-1, sdp.n, sdp.n)


def in_basis(sdp, T):
    """The problem whose solutions are TXTᵀ and T⁻ᵀST⁻¹."""
    inverse = np.linalg.inv(T).T
    return ld.SDP.from_dense(rotate(inverse, np.asarray(sdp.C)), rotate(inverse, constraints(sdp)), sdp.b)


def flat(matrix):
    return np.ravel(np.asarray(jax.tree.leaves(matrix)[0]))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("make", "closed_form", "args"),
    [(ld.sdp1, phi_sdp1, (1, 1)), (ld.sdp2, phi_sdp2, (1, 1, 1)), (ld.sdp3, phi_sdp3, (1, 0.5))],
)
def test_the_papers_points_have_the_papers_drift_in_any_orthonormal_basis(make, closed_form, args, seed):
    example = make(*args)
    Q = rotation(np.random.default_rng(seed), example.sdp.n)
    point = search(in_basis(example.sdp, Q), seed, sigma=2.0)[0]
    drift = ld.limit_map(point, rotate(Q, np.asarray(example.H)))
    assert_allclose(drift.Z, rotate(Q, closed_form(*args, 2.0)), rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "make",
    [
        ld.sdp1,
        ld.sdp2,
        ld.sdp3,
        ld.degenerate,
        lambda: ld.degenerate(12, 15),  # the optimal X's are many
        lambda: ld.degenerate(12, 65),  # and here the optimal S's
        lambda: ld.degenerate(12, 39, 2, trap=1e-3),
    ],
)
def test_known_points_are_found_in_an_oblique_basis(make):
    example, rng = make(), np.random.default_rng(1)
    n = example.sdp.n
    T = rotation(rng, n) * np.geomspace(1, 4, n) @ rotation(rng, n)
    point = search(in_basis(example.sdp, T))[0]
    assert_allclose(rotate(np.linalg.inv(T), np.asarray(point.X)), example.X, atol=1e-9)
    assert_allclose(rotate(T.T, np.asarray(point.S)), example.S, atol=1e-9)


def test_blocks_and_units_far_apart():
    example = jax.device_get(ld.degenerate((4, 6)))
    point = search(example.sdp.replace(b=1e-6 * example.sdp.b, C=1e6 * example.sdp.C))[0]
    assert_allclose(1e6 * flat(point.X), flat(example.X), atol=1e-9)
    assert_allclose(1e-6 * flat(point.S), flat(example.S), atol=1e-9)


def test_free_and_nonnegative_variables_follow():
    """SDP-II with a free u = X₁₁ − 3 and a slack v = 2 − X₁₁."""
    sdp, corner = ld.sdp2().sdp, np.diag([1.0, 0, 0])
    A = [np.stack([*constraints(sdp), corner, corner]), -np.eye(4)[:, 2:3], np.eye(4)[:, 3:]]
    wider = ld.SDP.from_blocks([sdp.C, [0.0], [0.0]], A, [1.0, 0, 3, 2], ["psd", "free", "nonneg"])
    (point,) = search(wider)
    assert_allclose(jax.device_get(point.X).to_dense(), np.diag([1, 0, 0, -2, 1]), atol=1e-10)


def test_admm_stalls_at_every_point_as_predicted():
    sdp, t = ld.sdp3().sdp, 1e-5
    points = search(sdp, 1)
    assert len(points) > 2 and len({tuple(map(int, point.sizes)) for point in points}) > 2
    for seed, point in enumerate(points):
        H = point.sample(jax.random.key(seed))
        Z = ld.solve(sdp, 1.0, 0, 1000, point.Z + t * H, scale=False).Z
        phi = ld.limit_map(point, H).Z
        assert norm(phi) > 1e-4
        assert norm(2 * (ld.admm_step(sdp, Z, 1.0) - Z) / t**2 - phi) < 0.02 * norm(phi)


@pytest.mark.parametrize(
    "make",
    [
        *(lambda seed=seed: random_sdp(6, 9, seed) for seed in range(4)),
        mixed_sdp,
        lambda: ld.load("maxcut-10"),
    ],
)
def test_a_unique_strictly_complementary_solution_gives_none(make):
    assert search(make()) == []


@pytest.mark.parametrize("tilt", [0, 1e-2, 1e-5])
def test_a_near_miss_is_no_point(tilt):
    """The optimal X's are diag(x, 1 − x). Only e₁ and e₂ are ever null, and the one coupling is (tilt, 1)."""
    coupling = np.array([[0, 0, tilt], [0, 0, 1], [tilt, 1, 0]])
    A = np.stack([np.eye(3), coupling, [[0, 1, 0], [1, 0, 0], [0, 0, 0]]])
    points = search(ld.SDP.from_dense(np.diag([0.0, 0, 1]), A, [1.0, 0, 0]))
    assert [np.diag(point.X).round(10).tolist() for point in points] == ([] if tilt else [[1, 0, 0]])


@pytest.mark.parametrize(
    ("name", "words"), [("chain-2", "no strictly complementary"), ("weak-4", "central path")]
)
def test_a_problem_outside_the_theory_says_so(name, words):
    with pytest.warns(ld.InputWarning, match=words):
        assert search(ld.load(name)) == []


def test_what_it_cannot_take_is_named():
    sdp = ld.sdp2().sdp
    for words, call in {
        "float64": lambda: search(ld.sdp2(dtype="float32").sdp),
        "up to order 100": lambda: search(ld.load("maxcut-101")),
        "starts": lambda: search(sdp, starts=0),
        "sigma": lambda: search(sdp, sigma=-1),
        "random key": lambda: ld.singular_points(sdp, 0),
        "under jit": lambda: jax.jit(search)(sdp),
    }.items():
        with pytest.raises(ld.InputError, match=words):
            call()


def test_points_and_cones_print_their_dimensions():
    """On SDP-II, H has the free entries h₁₂ and h₂₂ in 𝒯, and h₂₃ on the dual side of 𝒞."""
    example = ld.sdp2()
    point = ld.KKTPoint(example.sdp, example.X, example.S)
    assert "dim 𝒞 3, dim 𝒯 2, 𝒞 ≠ 𝒯" in " ".join(repr(point).split())
    assert repr(point.cone) == "Cone: 𝒞, dimension 3 (2 primal and 1 dual), 𝒞 ≠ 𝒯"
    assert repr(point.tangent_cone.primal.span) == (
        "Cone: the span of 𝒯, primal side, dimension 2, 𝒞 = 𝒯 on this side"
    )
    assert repr(point.polar_cone(example.H)) == "Cone: 𝒦°, dimension 3 (2 primal and 1 dual)"
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), point)
    assert "dim" not in repr(batch) + repr(jax.eval_shape(lambda given: given, point))


def test_a_sample_says_where_the_cones_coincide():
    example = ld.sdp2()
    point = ld.KKTPoint(example.sdp, example.X_strict, example.S)
    assert "𝒞 = 𝒯" in repr(point)
    with pytest.warns(ld.InputWarning, match="𝒞 = 𝒯.*no drift.*singular_points"):
        H = point.sample(jax.random.key(0))
    assert norm(ld.limit_map(point, H).Z) < 1e-12
