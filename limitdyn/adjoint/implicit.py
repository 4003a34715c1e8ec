"""A solution as a differentiable function of C, b and 𝒜, to any order."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..admm.solution import Solution
from ..base.backend import runs_on_host, to_numpy
from ..base.derivatives import moving_like
from ..base.linalg import Flag, Scalar, inner, norm
from ..base.status import CODES, Status
from ..newton.forms.hosted import HostedForm, HostSolver
from ..newton.memory import TooLarge, checked_under_vmap
from ..newton.plan import Plan, plan_resolvent
from ..newton.system import Constraints
from ..presolve.equilibration import Equilibration
from ..problem.origin import Reader
from ..problem.sdp import SDP, as_stated, on_host
from .conditions import Data, Optimum
from .existence import Linearisation, has_derivative, optimum_of
from .jacobian import Split, Triple
from .settle import settle

_DEAREST_FACTOR = 1000  # in ADMM iterations; beyond that, conjugate gradients are quicker
_WORTH_HOSTING = 2e10  # flops of JAX's dense factor


def host_solver(sdp: SDP, units: Equilibration) -> HostSolver | None:
    """Where the data are concrete, and a form of the host's saves more than the compiling that it brings."""
    dense = _plan(sdp)
    if not runs_on_host(sdp, units) or (dense and dense.flops < _WORTH_HOSTING):
        return None
    plan = _plan(to_numpy(units).apply(on_host(sdp), None))
    return HostSolver(plan.first) if plan else None


class Exact(NamedTuple):
    """The solution next to a run's result, in the units of its linearisation."""

    optimum: Optimum
    at: Linearisation
    status: Status

    @property
    def is_unique(self) -> Flag:
        return self.at.sound & ~(self.at.null[0].any() | self.at.null[1].any())


@eqx.filter_jit
def linearise(
    sdp: SDP,
    solution: Solution,
    units: Equilibration,
    solver: HostSolver | None,
    mu: Scalar | None,
    moving: Data,
) -> Exact:
    """Its status is `no_derivative` if there may be none in the data that `moving` marks."""
    found = sdp.layout.unwrap(solution.X), solution.y, sdp.layout.unwrap(solution.S)
    plan = None if solver else _plan(sdp)
    units = _balanced(units if plan or solver else units.split()[0], found)
    # The factor of 𝒜𝒜* is wrong after a congruence. With a plan, only its choice of rows is read.
    own, data = units.apply(sdp, None), _data(sdp, units, mu, jnp.zeros((), sdp.dtype))
    constraints = Constraints.of(own, weighted=True)
    form = HostedForm(constraints, solver) if solver else plan_resolvent(constraints).first if plan else None
    usable = (solution.status == "converged") | (solution.status == "no_progress")
    X, y, S = units.point(*found)
    settled = settle(own, form, X - S, y, None if mu is None else data.mu, usable)
    split = Split.of(sdp.layout, settled.Z, settled.mu)
    optimum = Optimum(split.X, settled.y, split.S, inner(own.c, split.X))
    if mu is None:
        sound = settled.strictly_complementary
        null = settled.jacobian.null_direction(sound)
    else:
        sound, null = settled.done, jax.tree.map(jnp.zeros_like, found)
    at = Linearisation(settled.jacobian, null, sound, units, sdp.origin or Reader())
    missing = usable & ~has_derivative(at, eqx.partition(data, moving), optimum)
    code = jnp.where(missing, CODES["no_derivative"], solution.status.code)
    return Exact(optimum, at, Status(checked_under_vmap(code, plan.bytes, sdp.m) if plan else code))


@eqx.filter_jit
def attach(sdp: SDP, mu: Scalar | None, others: Scalar, solution: Solution, exact: Exact) -> Solution:
    """`solution`, with X, y, S and the objective moving as the exact ones do."""
    units = exact.at.units
    optimum = optimum_of(_data(sdp, units, mu, others), exact.optimum, exact.at)
    X, y, S = units.restore(*optimum[:3])
    models = sdp.wrap(X), y, sdp.wrap(S), as_stated(sdp, units.primal * units.dual * optimum.value)
    X, y, S, objective = jax.tree.map(
        moving_like, (solution.X, solution.y, solution.S, solution.objective), models
    )
    return dataclasses.replace(solution, X=X, y=y, S=S, objective=objective, status=exact.status)


def _data(sdp: SDP, units: Equilibration, mu: Scalar | None, others: Scalar) -> Data:
    A, b, c = units.data(sdp)
    level = jnp.zeros((), sdp.dtype) if mu is None else mu / (units.primal * units.dual)
    return Data(A, b, sdp.layout.symmetrise(c), level, others)


def _plan(sdp: SDP) -> Plan | None:
    try:
        plan = plan_resolvent(Constraints.of(sdp, weighted=True))
    except TooLarge:
        return None
    return plan if plan.price <= _DEAREST_FACTOR else None


def _balanced(units: Equilibration, point: Triple) -> Equilibration:
    """Units in which X and S are of about unit size, so that neither is lost beside the other in Z."""
    X, _, S = units.point(*point)
    return dataclasses.replace(units, primal=units.primal * (1 + norm(X)), dual=units.dual * (1 + norm(S)))
