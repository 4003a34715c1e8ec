"""σ rules that read the step, and splittings that keep state."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import limitdyn as ld

EXAMPLE = ld.sdp3()
SDP = EXAMPLE.sdp


class Halpern(ld.StatefulSplitting):
    pull: float = 1.0
    period: int = 7

    def init(self, point):
        return {"anchor": point, "restarts": 0}

    def advance(self, ops, point, sigma, k, state):
        age = k % self.period
        anchor = jax.tree.map(lambda now, old: jnp.where(age == 0, now, old), point, state["anchor"])
        weight = self.pull / (age + 2)
        new = jax.tree.map(
            lambda a, b: weight * a + (1 - weight) * b, anchor, ld.ADMM().update(ops, *point, sigma)
        )
        return new, {"anchor": anchor, "restarts": state["restarts"] + (age == 0)}


def by_hand(iterations, pull=1.0):
    X = S = np.zeros((SDP.n, SDP.n))
    anchor = X, S
    for k in range(iterations):
        anchor = (X, S) if k % 7 == 0 else anchor
        following, _, slack = ld.admm_three_step(SDP, X, S, 1.0)
        weight = pull / (k % 7 + 2)
        X, S = weight * anchor[0] + (1 - weight) * following, weight * anchor[1] + (1 - weight) * slack
    return X


def test_a_rule_is_told_the_step_that_the_history_records():
    class Echo(ld.SigmaRule):
        def init(self):
            return 1.0, None

        def update(self, state, feedback):
            k, sigma, r_p, r_d, gap_p, gap_d, jumped = feedback  # as rules could always unpack it
            return jax.jit(lambda f: 1 + f.dX + 2 * f.dS + 3 * f.dZ + 4 * f.angle)(feedback), None

    h = ld.solve(SDP, Echo(), tol=0, max_iters=6).history
    assert_allclose(h.sigma[1:], (1 + h.dX + 2 * h.dS + 3 * h.dZ + 4 * h.angle)[:-1], rtol=1e-12)


def test_feedback_is_still_the_tuple_that_it_was():
    feedback = ld.Feedback(1, 2, 3, 4, 5, 6, jumped=False, angle=0.5)
    assert feedback == (1, 2, 3, 4, 5, 6, False) and np.isnan(feedback.dX)
    changed = pickle.loads(pickle.dumps(feedback._replace(k=9)))
    assert (changed.k, changed.angle) == (9, 0.5)


def test_a_stateful_splitting_resumes_with_its_state(tmp_path):
    options = {"sigma": 1.0, "scale": False, "tol": 0, "splitting": Halpern()}
    whole = ld.run(SDP, max_iters=17, **options).solution
    assert_allclose(whole.X, by_hand(17), atol=1e-12)
    ld.run(SDP, max_iters=10, out=tmp_path, **options)
    assert_array_equal(ld.run(SDP, max_iters=17, out=tmp_path, resume=True, **options).solution.X, whole.X)
    solved = ld.run(SDP, **options | {"tol": 1e-7}).solution
    assert solved.status == "converged" and solved.objective == pytest.approx(
        np.vdot(SDP.C, EXAMPLE.X), abs=1e-5
    )


def test_it_maps_and_differentiates():
    def corner(pull):
        return ld.solve(SDP, 1.0, 0, 9, scale=False, splitting=Halpern(pull)).X[0, 0]

    pulls = np.array([0.5, 1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(corner)))(pulls)
    assert_allclose(values, [by_hand(9, pull)[0, 0] for pull in pulls], atol=1e-12)
    differences = [(by_hand(9, pull + 1e-6) - by_hand(9, pull - 1e-6))[0, 0] / 2e-6 for pull in pulls]
    assert_allclose(slopes, differences, atol=1e-6)


def test_what_needs_a_fixed_map_refuses_it():
    point = ld.KKTPoint(SDP, EXAMPLE.X, EXAMPLE.S)
    for call in (
        lambda: ld.limit_map(point, EXAMPLE.H, splitting=Halpern()),
        lambda: ld.limit_dynamics(point, EXAMPLE.start(1e-3), 10, splitting=Halpern()),
        lambda: ld.explain(SDP, EXAMPLE.start(1e-3), 1.0, splitting=Halpern()),
        lambda: ld.admm_step(SDP, point.Z, 1.0, splitting=Halpern()),
        lambda: ld.solve(SDP, accelerate=True, splitting=Halpern()),
    ):
        with pytest.raises(ld.InputError, match="Halpern keeps state"):
            call()
    with pytest.raises(ld.InputError, match="only plain ADMM"):
        ld.fast_forward(SDP, point.Z, 1.0, 10, splitting=ld.SGS())


def test_a_state_that_changes_shape_is_refused():
    class Growing(ld.StatefulSplitting):
        def advance(self, ops, point, sigma, k, state):
            return ld.ADMM().update(ops, *point, sigma), point

    with pytest.raises(ld.InputError, match="a state like that of init"):
        ld.solve(SDP, splitting=Growing())


def test_single_steps_follow_a_splittings_run():
    splitting, Z = ld.PDHG(0.9), EXAMPLE.start(0.3)
    options = {"init": Z, "scale": False, "splitting": splitting}
    first, second = (ld.solve(SDP, 2.0, 0, count, **options) for count in (1, 2))
    assert_allclose(ld.admm_step(SDP, Z, 2.0, splitting=splitting), first.Z, atol=1e-12)
    X, y, S = ld.admm_three_step(SDP, first.X, first.S, 2.0, splitting=splitting, y=first.y)
    assert_allclose(np.r_[np.ravel(X - 2 * S), y], np.r_[np.ravel(second.Z), second.y], atol=1e-12)
