"""The exact solution next to a run's result, linearised: on the host if the data are concrete."""

import contextlib
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..admm.solution import Solution
from ..base.arrays import is_traced
from ..base.backend import namespace, to_numpy
from ..base.linalg import Flag, Scalar, inner
from ..base.linear import deferred
from ..base.status import CODES, Status
from ..newton.memory import TooLarge, checked_under_vmap
from ..newton.plan import Plan, plan_resolvent
from ..newton.system import Constraints
from ..presolve.equilibration import Equilibration
from ..problem.origin import Reader
from ..problem.sdp import SDP, on_host
from .conditions import Conditions, Data, Optimum, Root
from .existence import Linearisation, has_derivative
from .hosted import Hosted
from .jacobian import Triple, length
from .settle import settle

_DEAREST_FACTOR = 1000  # in ADMM iterations; beyond that, conjugate gradients are quicker


class Exact(NamedTuple):
    """The solution next to a run's result, in the units of its linearisation."""

    optimum: Optimum
    at: Linearisation
    status: Status

    @property
    def is_unique(self) -> Flag:
        many_X, many_y = self.at.many
        return self.at.sound & ~many_X & ~many_y


def linearise(sdp: SDP, solution: Solution, units: Equilibration, mu: Scalar | None, moving: Data) -> Exact:
    """The linearisation, whose status is `no_derivative` if the data that `moving` marks may have none."""
    given = sdp, (solution.X, solution.y, solution.S), solution.status, units, mu
    if is_traced(given):
        return _compiled(*given, moving)
    sdp, found, status, units, mu = to_numpy(given)
    with np.errstate(all="ignore"):  # as in JAX, failure shows in the numbers
        optimum, at = _linearised(on_host(sdp), sdp.origin, found, status, units, mu)
        at = at._replace(
            conditions=dataclasses.replace(at.conditions, jacobian=Hosted(at.conditions.jacobian))
        )
        return Exact(optimum, at, _judged(at, root_of(sdp, at.units, optimum), status, moving))


def root_of(sdp: SDP, units: Equilibration, optimum: Optimum) -> Root:
    """The root of the conditions at `optimum`, with the data of `sdp` put in these `units`."""
    A, _, c = units.data(sdp)
    return Root(A, sdp.layout.symmetrise(c), optimum[:3])


@eqx.filter_jit
def _compiled(
    sdp: SDP, found: Triple, status: Status, units: Equilibration, mu: Scalar | None, moving: Data
) -> Exact:
    """`linearise` for traced data.

    The status takes a backward pass of its own, which is traced only if the program uses it.
    """
    optimum, at = _linearised(sdp, sdp.origin, found, status, units, mu)
    return Exact(optimum, at, deferred(_judged, status, at, root_of(sdp, at.units, optimum), status, moving))


def _linearised(
    sdp: SDP, reader: Reader | None, found: Triple, status: Status, units: Equilibration, mu: Scalar | None
) -> tuple[Optimum, Linearisation]:
    """The exact solution next to the point `found`, and its linearisation, both in balanced units."""
    found = sdp.layout.unwrap(found[0]), found[1], sdp.layout.unwrap(found[2])
    xp = namespace(*found)
    units = _balanced(units, found)
    # The factor of 𝒜𝒜* is wrong after a congruence. With a plan, only its choice of rows is read.
    own = units.apply(sdp, None)
    if not (plan := _plan(own)):
        units = _balanced(units.split()[0], found)
        own = units.apply(sdp, None)
    X, y, S = units.point(*found)
    level = None if mu is None else mu / (units.primal * units.dual)
    with plan.threads() if plan and xp is np else contextlib.nullcontext():
        point, jacobian, sound = settle(
            own, plan.first if plan else None, X - S, y, level, _is_usable(status)
        )
        null = jacobian.null_direction(sound) if mu is None else jax.tree.map(xp.zeros_like, point)
    if plan and xp is not np:
        sound = checked_under_vmap(sound, plan.bytes, sdp.m)
    conditions = Conditions(jacobian, null, own.gram.weights != 0, sdp.layout)
    return Optimum(*point, inner(own.c, point[0])), Linearisation(
        conditions, sound, units, reader or Reader()
    )


def _judged(at: Linearisation, root: Root, status: Status, moving: Data) -> Status:
    """`status`, changed to `no_derivative` if the run's result is usable but has no derivative."""
    missing = _is_usable(status) & ~has_derivative(at, root, moving)
    return Status(namespace(missing).where(missing, CODES["no_derivative"], status.code))


def _is_usable(status: Status) -> Flag:
    return (status == "converged") | (status == "no_progress")


def _plan(sdp: SDP) -> Plan | None:
    """The plan for factoring the linearised system, or None if a factor is too large or too dear."""
    try:
        plan = plan_resolvent(Constraints.of(sdp, weighted=True))
    except TooLarge:
        return None
    return plan if plan.price <= _DEAREST_FACTOR else None


def _balanced(units: Equilibration, point: Triple) -> Equilibration:
    """Units in which X and S are of about unit size, so that neither is lost beside the other in Z."""
    X, _, S = units.point(*point)
    return dataclasses.replace(
        units, primal=units.primal * (1 + length(X)), dual=units.dual * (1 + length(S))
    )
