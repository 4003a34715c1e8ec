"""The one ADMM loop.

It has two levels. The inner loop only iterates. The outer one keeps the books between such stretches:
it writes records and looks for certificates. Its `clock` is shared by all lanes of a `vmap`, so the
tables are updated in place, and a lane that has finished merely sits out the inner loop.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..base.control import any_lane, plain_while, when
from ..base.linalg import Count, Flag, Scalar
from ..base.status import CODES
from ..problem.equilibration import Equilibration
from ..problem.scaling import Scaling
from ..problem.sdp import SDP
from ..psd.projectors import choose_projector
from .anderson import Anderson
from .books import Books
from .gauge import Gauge
from .history import Recorder
from .infeasibility import CHECK_EVERY, Rays, certify, check_is_due
from .iteration import AnySplitting, Iteration, PlainADMM
from .operations import Equations
from .sigma import SigmaRule
from .splitting import Splitting
from .state import Iterate


class Method(eqx.Module):
    """How to iterate and what to record: everything about a run but its problem, start and length."""

    rule: SigmaRule
    accelerator: Anderson | None
    tol: Scalar
    units: Equilibration  # the problem's own, in which convergence and certificates must also hold
    origin: Equilibration | None  # what made the problem from the user's data, to which residuals refer
    scale: bool = eqx.field(static=True)
    projection: str = eqx.field(static=True)
    records: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    thinning: bool = eqx.field(static=True)  # whether the run may outgrow records × stride
    splitting: Splitting | None = None  # by default plain ADMM
    short: bool = eqx.field(static=True, default=False)  # whether another method will soon take over

    def iteration(self, sdp: SDP) -> Iteration:
        sdp = dataclasses.replace(sdp, C=sdp.wrap(sdp.layout.symmetrise(sdp.c)))
        gauges = Gauge.of(sdp), None if self.origin is None else Gauge.of(sdp, self.origin)
        books = Books(sdp, self.rule, self.tol, Scaling.of(sdp, self.scale), self.units, *gauges)
        projectors = tuple(choose_projector(self.projection, g.n, self.short) for g in sdp.layout.groups)
        if self.splitting is None:
            return PlainADMM(books, self.accelerator, projectors)
        return AnySplitting(books, self.accelerator, projectors, Equations(sdp, self.splitting))


class State(eqx.Module):
    """All that a run carries. Saving it and carrying on gives the same bits as not stopping."""

    iterate: Iterate
    recorder: Recorder
    rays: Rays
    clock: Count


def start(sdp: SDP, method: Method, init: Any) -> State:
    recorder = Recorder.empty(method.records, jnp.int32(method.stride), sdp.dtype)
    return State(method.iteration(sdp).start(init), recorder, Rays.none(sdp), jnp.int32(0))


def is_running(iterate: Iterate) -> Flag:
    return iterate.code == CODES["running"]


def advance(
    sdp: SDP, method: Method, state: State, until: Count | int, loop: Callable = plain_while, most: int = 0
) -> State:
    """Iterate up to iteration `until`. A loop that needs a static bound on that gets `most`."""
    iteration = method.iteration(sdp)
    most_stretches, longest_stretch = _bounds(method, most)

    def stretch(state: State) -> State:
        clock, recorder, iterate = state.clock, state.recorder, state.iterate
        if method.thinning:
            recorder = when(recorder.is_full(clock), lambda full: full.thin(iterate.k), recorder)
        end = jnp.minimum(
            jnp.minimum(_next_multiple(clock, recorder.stride), _next_multiple(clock, CHECK_EVERY)), until
        )
        end = jnp.where(clock == 0, 1, end)  # contradictory constraints are reported at once

        live = is_running(iterate)
        peak_so_far = jnp.where(clock % recorder.stride == 0, -1, iterate.peak.angle)
        iterate = dataclasses.replace(iterate, peak=iterate.peak._replace(angle=peak_so_far))
        iterate = loop(
            lambda it: is_running(it) & (it.k < end), lambda it: iteration.step(it), iterate, longest_stretch
        )
        recorder = recorder.write(clock, iterate.measures, iterate.peak, live)
        code, rays = _look_for_certificate(iteration, iterate, state.rays, end)
        return State(dataclasses.replace(iterate, code=code), recorder, rays, end)

    return loop(
        lambda state: any_lane(is_running(state.iterate)) & (state.clock < until),
        stretch,
        state,
        most_stretches,
    )


def _next_multiple(clock: Count, period: Count | int) -> Count:
    return (clock // period + 1) * period


def _look_for_certificate(
    iteration: Iteration, iterate: Iterate, rays: Rays, clock: Count
) -> tuple[Count, Rays]:
    # Without a factor, its diagonal serves to propose a ray. The check does not depend on it.
    sdp = dataclasses.replace(iteration.sdp, gram=iteration.sdp.gram.or_diagonal())
    evidence = lax.stop_gradient(
        (sdp, iteration.books.units, iterate.X, iterate.S, iterate.dZ, iterate.primal_error)
    )
    return when(
        is_running(iterate) & check_is_due(sdp, clock), lambda _: certify(*evidence), (iterate.code, rays)
    )


def _bounds(method: Method, iterations: int) -> tuple[int, int]:
    """Upper bounds on the number of stretches in a run, and on the length of one."""
    doublings = max(0, math.ceil(math.log2(max(iterations, 1) / (method.records * method.stride))))
    writes = (
        method.records * (2 + doublings) // 2 + doublings
        if doublings
        else math.ceil(iterations / method.stride)
    )
    return min(iterations, writes + iterations // CHECK_EVERY + 2), min(
        method.stride << doublings, CHECK_EVERY, iterations
    )
