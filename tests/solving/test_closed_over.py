"""Problems of which only b or C is traced, so that the host can equilibrate the rest."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import capped, mixed_sdp, rescaled

import limitdyn as ld
from limitdyn.presolve.equilibration import equilibrate, known_units
from limitdyn.solving.options import prepare

pytestmark = pytest.mark.filterwarnings("ignore::limitdyn.InputWarning")


def skewed():
    return rescaled(mixed_sdp(), np.logspace(-6, 6, 7), [1e6, 1, 1e-4, 1e3, 1e-6, 10])


def under_jit(function, sdp, side):
    return jax.jit(lambda data: function(sdp.replace(**{side: data})))(getattr(sdp, side))


def test_units_are_known_only_if_the_concrete_data_tie_all_variables():
    """Xᵢᵢ = bᵢ ties the variables through b. A diagonal C would too, unless it has a zero."""
    diagonal = np.eye(3)[:, None] * np.eye(3)
    full, gappy = (ld.SDP.from_dense(np.diag([1.0, 2, last]), diagonal, np.ones(3)) for last in (3, 0))
    assert under_jit(known_units, gappy, "C") is not None
    assert under_jit(known_units, full, "b") is not None
    assert under_jit(known_units, gappy, "b") is None
    assert jax.jit(known_units)(full) is None


@pytest.mark.parametrize("side", ["b", "C"])
def test_units_from_the_host_balance_the_whole_problem(side):
    def data(units):
        A, b, c = units.data(sdp)
        return np.r_[A.to_scipy().toarray().ravel(), b, c]

    sdp = skewed()
    assert under_jit(known_units, sdp, side) is not None
    assert np.abs(np.log2(data(under_jit(equilibrate, sdp, side)) / data(equilibrate(sdp)))).max() <= 4


@pytest.mark.parametrize("side", ["b", "C"])
def test_a_traced_idle_bound_becomes_its_variable_s_unit(side):
    """The third variable is the slack of x₁ + x₂ ≤ 10¹², or costs as much."""
    A = np.array([[1.0, 2, 0], [1, 1, 1]])
    c, b = ([1, 3, 0], [1, 1e12]) if side == "b" else ([1, 3, 1e12], [1, 1])
    sdp = ld.SDP.from_blocks([np.array(c, float)], [A], np.array(b, float))
    assert under_jit(known_units, sdp, side) is not None
    for traced, concrete in zip(
        *map(jax.tree.leaves, (under_jit(equilibrate, sdp, side), equilibrate(sdp))), strict=True
    ):
        assert_array_equal(traced, concrete)


def test_the_admm_of_auto_keeps_its_column_scaling():
    def columns(sdp):
        return prepare(sdp, method="auto")[0].before_tracing().equilibrated(False)[0].A.largest()[1]

    sizes = under_jit(columns, skewed(), "C")
    assert sizes.max() / sizes.min() < 100


@pytest.mark.parametrize("method", ["admm", "auto"])
@pytest.mark.parametrize("side", ["b", "C"])
def test_badly_scaled_lanes_give_the_answer_or_no_verdict(side, method):
    def solved(factor):
        return ld.solve(sdp.replace(**{side: getattr(sdp, side) * factor}), method=method, max_iters=2000)

    sdp, factors = skewed(), np.logspace(-12, 6, 7)
    lanes = jax.jit(jax.vmap(solved))(factors)
    converged = np.asarray(lanes.status == "converged")
    assert np.all(converged | (lanes.status == "max_iters") | (lanes.status == "no_progress"))
    trusted = converged | (method == "auto")
    optimum = ld.solve(mixed_sdp(), method="newton").objective
    assert_allclose((lanes.objective / factors)[trusted], optimum, rtol=1e-5)


def test_a_traced_loose_cap_hides_nothing():
    sdp, optimum = capped(1.0)
    costs = jax.tree.map(lambda *C: np.stack(C), *(capped(cap)[0].C for cap in (1e3, 1e9, 1e13, 1e30)))
    lanes = jax.jit(jax.vmap(lambda C: ld.solve(sdp.replace(C=C), method="auto")))(costs)
    assert np.all(lanes.status == "converged")
    assert_allclose(lanes.objective, optimum, rtol=1e-6)


def test_a_cheap_compiled_path_is_polished_only_below_the_default_tolerance():
    def has_admm(tol):
        solve = jax.make_jaxpr(lambda C: ld.solve(sdp.replace(C=C), tol=tol, method="auto").X)
        return "name=paced" in str(solve(sdp.C))

    sdp = ld.load("maxcut-4")
    assert has_admm(1e-13) and not has_admm(None)
