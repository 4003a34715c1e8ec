import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose

import limitdyn as ld


def stalled(example, iterations):
    return ld.solve(example.sdp, 1.0, 0, iterations, example.start(1e-4), scale=False).Z


@pytest.mark.parametrize(
    ("make", "side", "advice"),
    [
        (ld.sdp1, "dual", "lower"),
        (ld.sdp2, "dual", "lower"),
        (ld.sdp3, "both", None),
        (lambda: ld.degenerate(12), "both", None),
    ],
)
def test_step_is_predicted_from_the_iterate_alone(make, side, advice):
    example = make()
    Z = example.start(1e-4)
    for _ in range(5):
        Z = ld.solve(example.sdp, 1.0, 0, 200, Z, scale=False).Z
        why, real = ld.explain(example.sdp, Z, 1.0), ld.admm_step(example.sdp, Z, 1.0) - Z
        assert norm(why.step - real) < 0.05 * norm(real)
    assert (why.side, why.sigma_advice) == (side, advice)
    assert norm(why.point.Z - example.start(0)) < 1e-3
    assert_allclose(why.point.Z + why.tangent + why.primal + why.dual + why.transient, Z, atol=1e-14)


@pytest.mark.slow
def test_order_fifty():
    example = ld.degenerate(50)
    Z = stalled(example, 300)
    real = ld.admm_step(example.sdp, Z, 1.0) - Z
    assert norm(ld.explain(example.sdp, Z, 1.0, horizon=0).step - real) < 0.05 * norm(real)


def test_next_spike():
    example = ld.sdp3(1.5, 1e-3)
    assert_allclose(200 + ld.explain(example.sdp, stalled(example, 200), 1.0).next_spike, 610, rtol=0.05)


def test_no_anchor_says_why():
    sdp = ld.sdp2().sdp
    why = ld.explain(sdp, np.diag([1.0, 0.3, -1]), 1.0)
    assert why.point is None and why.step is None and "no gap" in str(why)
    assert "itself a KKT point" in str(ld.explain(sdp, ld.sdp2().start(0), 1.0))
    assert "no KKT point" in str(ld.explain(sdp, np.diag([1.0, 1, 1e-4]), 1.0))


def test_a_strict_pair_finds_the_anchor_where_the_gap_is_not_clean():
    example = ld.degenerate(12)
    Z = ld.solve(example.sdp, 1.0, 0, 100, example.start(0.2), scale=False).Z
    assert "no gap" in ld.explain(example.sdp, Z, 1.0).reason
    inner = ld.solve(example.sdp, method="newton")
    why, real = (
        ld.explain(example.sdp, Z, 1.0, horizon=0, strict=(inner.X, inner.S)),
        ld.admm_step(example.sdp, Z, 1.0) - Z,
    )
    assert why.point.sizes == (3, 3, 3, 3) and norm(why.step - real) < 0.15 * norm(real)
