"""Small programs whose first call is nearly all tracing and compiling. Each builder returns its call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import limitdyn as ld

Call = Callable[[], Any]

_ORDER, _LANES = 6, 16


def costs() -> jax.Array:
    """A stack of symmetric matrices, one for each lane."""
    noise = np.random.default_rng(0).standard_normal((_LANES, _ORDER, _ORDER))
    return jax.device_put(noise + noise.mT)


def score(**options: Any) -> Callable[[jax.Array], jax.Array]:
    """A linear function of the best correlation matrix for a cost, as `solve` finds it with these options."""
    target = np.asarray(costs())[0]
    unit_diagonal = np.stack([np.diag(row) for row in np.eye(_ORDER)])
    sdp = ld.SDP.from_dense(target, unit_diagonal, np.ones(_ORDER))
    return lambda cost: (ld.solve(sdp.replace(C=cost), **options).X * target).sum()


def modelled_score() -> Callable[[jax.Array], jax.Array]:
    """The same function as `score`, through a CVXPY model."""
    import cvxpy as cp

    from limitdyn.cvxpy import Layer

    target = np.asarray(costs())[0]
    cost = cp.Parameter(target.shape, symmetric=True)
    correlations = cp.Variable(target.shape, PSD=True)
    model = cp.Problem(cp.Minimize(cp.trace(cost @ correlations)), [cp.diag(correlations) == 1])
    layer = Layer(model, [cost], [correlations])
    return lambda value: (layer(value)[0] * target).sum()


def _in_lanes(function: Callable) -> Call:
    return functools.partial(jax.jit(jax.vmap(function)), costs())


def _drift() -> Call:
    example = ld.sdp3()
    return lambda: ld.limit_map(ld.KKTPoint(example.sdp, example.X, example.S), example.H).Z


PROGRAMS: dict[str, Callable[[], Call]] = {
    "sweep": lambda: _in_lanes(score()),
    "sweep_auto": lambda: _in_lanes(score(method="auto")),
    "gradient": lambda: functools.partial(jax.grad(score(method="auto")), np.asarray(costs())[1]),
    "gradients": lambda: _in_lanes(jax.grad(score())),
    "gradients_newton": lambda: _in_lanes(jax.grad(score(method="newton"))),
    "layer": lambda: _in_lanes(jax.grad(modelled_score())),
    "limit_map": _drift,
    "diagnosis": lambda: lambda: ld.diagnose().solution,
}
