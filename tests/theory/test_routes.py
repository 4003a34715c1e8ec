"""The theory in NumPy against the same source as a compiled program."""

import jax
import numpy as np
import pytest
from jax._src import compiler
from numpy.testing import assert_allclose
from oracles import phi_sdp3

import limitdyn as ld
from limitdyn.theory import routes


@pytest.fixture
def programs(monkeypatch):
    """The names of the programs that are compiled during a test."""
    jax.clear_caches()
    names, build = [], compiler.compile_or_get_cached

    def building(backend, module, *arguments, **options):
        names.append(str(module.operation.attributes["sym_name"]))
        return build(backend, module, *arguments, **options)

    monkeypatch.setattr(compiler, "compile_or_get_cached", building)
    return names


def start(example, t):
    return jax.tree.map(lambda X, S, H: X - S + t * H, *jax.device_get((example.X, example.S, example.H)))


def stalled(example):
    return ld.solve(example.sdp, 1.0, 0, 200, start(example, 1e-4), scale=False).Z


def assert_alike(host, compiled, atol):
    assert jax.tree.structure(host) == jax.tree.structure(compiled)
    for ours, theirs in zip(jax.tree.leaves(host), jax.tree.leaves(compiled), strict=True):
        assert (type(ours), ours.dtype, ours.shape) == (type(theirs), theirs.dtype, theirs.shape)
        assert_allclose(ours, theirs, rtol=0, atol=atol)


@pytest.mark.parametrize("make", [lambda: ld.sdp3(1.6, 1e-3), lambda: ld.degenerate((4, 5))])
def test_a_small_problem_compiles_nothing(make, programs):
    example = make()
    Z, H = stalled(example), example.H
    programs.clear()
    point = ld.KKTPoint(example.sdp, example.X, example.S)
    assert not (point.cones_coincide or point.strictly_complementary or point.primal_unique)
    assert point.cone.contains(H) and float(point.tangent_cone.distance(H)) > 0.1
    assert ld.limit_map(*point.with_sigma(2.0, H)).status == "ok"
    assert ld.limit_dynamics(point, start(example, 1e-4), 1000).status == "ok"
    assert ld.explain(example.sdp, Z, 1.0, horizon=100, strict=(example.X_strict, example.S_strict)).found
    terms = point.expansion(H)
    matrices = point.Z, point.y, point.projectors, terms.E, terms.theta(H), point.second_order_step(H, H)
    matrices += point.polar_cone(H).project(terms.psi), ld.step_derivatives(example.sdp, point.Z, H, H)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((point, terms, matrices)))
    assert programs == []


def test_both_routes_explain_alike(monkeypatch, programs):
    example = ld.sdp3(1.5, 1e-3)
    Z = stalled(example)
    host = ld.explain(example.sdp, Z, 1.0, horizon=600)
    monkeypatch.setattr(routes, "_MOST_ENTRIES", 0)
    compiled = ld.explain(example.sdp, Z, 1.0, horizon=600)
    assert all(any(part in name for name in programs) for part in ("find_anchor", "_analyse", "_step"))
    assert str(host) == str(compiled) and host.next_spike is not None
    # The anchor is a singular root, so rounding decides where each search stops within its stated precision.
    within = float(host.point.split.precision) / 100
    assert within < 1e-5
    assert_alike(host.step, compiled.step, within * np.linalg.norm(host.step))
    assert_alike(host.point.projectors, compiled.point.projectors, within)
    assert_alike(host.forecast, compiled.forecast, 1e-8)


@pytest.mark.parametrize(
    ("make", "atol"),
    [(lambda: ld.degenerate((4, 5)), 1e-9), (lambda: ld.sdp3(1, 0.5, dtype="float32"), 1e-3)],
)
def test_both_routes_find_the_same_drift(make, atol, monkeypatch):
    def results():
        point = ld.KKTPoint(example.sdp, example.X, example.S, 2.0)
        H = point.cone.project(example.H)
        assert {leaf.dtype for leaf in jax.tree.leaves(point) if leaf.dtype.kind == "f"} == {
            example.sdp.dtype
        }
        return point.status, point.projectors, point.split.interior, H, ld.limit_map(point, H)

    example = make()
    host = results()
    monkeypatch.setattr(routes, "_MOST_ENTRIES", 0)
    assert_alike(host, results(), atol)
    assert host[-1].status == "ok"


def test_long_work_goes_to_the_compiler(programs):
    example = ld.sdp3(1, 0)
    point = ld.KKTPoint(example.sdp, example.X, example.S)
    short = ld.limit_map(point, example.H, "iterate", max_iters=256)
    assert programs == []
    long = ld.limit_map(point, example.H, "iterate")
    assert any("_limit_map" in name for name in programs) and long.error < short.error / 50
    assert np.linalg.norm(long.Z - phi_sdp3(1, 0, 1.0)) <= 2 * long.error
