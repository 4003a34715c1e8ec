"""The one ADMM loop.

It has two levels. The inner loop only iterates. Between such stretches the outer one
writes records and looks for certificates. Its `clock` is shared by all lanes of a `vmap`, so the
tables are updated in place, and a lane that has finished merely sits out the inner loop.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..base.backend import namespace
from ..base.control import any_lane, plain_while, when
from ..base.linalg import Count, Flag, Scalar
from ..base.status import CODES
from ..presolve.equilibration import Equilibration
from ..presolve.step import Rays
from ..problem.scaling import Scaling
from ..problem.sdp import SDP
from ..psd.projectors import Identity, choose_projector
from .anderson import Anderson
from .history import Recorder
from .infeasibility import CHECK_EVERY, certify, check_is_due
from .iteration import AnySplitting, Iteration, PlainADMM
from .monitor import Monitor
from .operations import Equations
from .sigma import SigmaRule
from .splitting import Splitting
from .state import Iterate


class Settings(eqx.Module):
    """How to iterate and what to record: everything about a run but its problem, start and length."""

    rule: SigmaRule
    accelerator: Anderson | None
    tol: Scalar
    units: Equilibration  # the problem's own, in which convergence and certificates must also hold
    scale: bool = eqx.field(static=True)
    projection: str = eqx.field(static=True)
    records: int = eqx.field(static=True)
    stride: int = eqx.field(static=True)
    thinning: bool = eqx.field(static=True)  # whether the run may outgrow records × stride
    splitting: Splitting | None = None  # by default plain ADMM
    equilibration: Equilibration | None = None  # what made the problem from the user's data

    def iteration(self, sdp: SDP) -> Iteration:
        sdp = dataclasses.replace(sdp, C=sdp.wrap(sdp.layout.symmetrise(sdp.c)))
        monitor = Monitor(
            sdp, self.rule, self.tol, Scaling.of(sdp, self.scale), self.units, self.equilibration
        )
        projectors = tuple(
            Identity() if pool.free else choose_projector(self.projection, pool.n, pool.padded)
            for pool in sdp.layout.pools
        )
        if self.splitting is None:
            return PlainADMM(monitor, self.accelerator, projectors)
        return AnySplitting(monitor, self.accelerator, projectors, Equations(sdp, self.splitting))


class LoopState(eqx.Module):
    """The whole state of a run. Saving it and carrying on gives the same bits as not stopping."""

    iterate: Iterate
    recorder: Recorder
    rays: Rays
    clock: Count

    def goes_on(self, until: Count | int) -> Flag:
        return any_lane(is_running(self.iterate)) & (self.clock < until)

    def with_code(self, code: Count) -> "LoopState":
        return dataclasses.replace(self, iterate=dataclasses.replace(self.iterate, code=code))


def start(sdp: SDP, settings: Settings, init: Any) -> LoopState:
    recorder = Recorder.empty(settings.records, settings.stride, sdp.b)
    return LoopState(settings.iteration(sdp).start(init), recorder, Rays.none(sdp), namespace(sdp.b).int32(0))


def is_running(iterate: Iterate) -> Flag:
    return iterate.code == CODES["running"]


def advance(
    sdp: SDP,
    settings: Settings,
    state: LoopState,
    until: Count | int,
    loop: Callable = plain_while,
    most: int = 0,
) -> LoopState:
    """Iterate up to iteration `until`. A loop that needs a static bound on that gets `most`."""
    iteration = settings.iteration(sdp)
    most_stretches, longest_stretch = _bounds(settings, most)

    def stretch(state: LoopState) -> LoopState:
        clock = state.clock
        recorder = state.recorder
        iterate = state.iterate
        if settings.thinning:
            recorder = recorder.with_room(clock, iterate.k)
        end = jnp.minimum(
            jnp.minimum(_next_multiple(clock, recorder.stride), _next_multiple(clock, CHECK_EVERY)), until
        )
        end = jnp.where(clock == 0, 1, end)  # contradictory constraints are reported at once

        live = is_running(iterate)
        peak_so_far = jnp.where(lax.rem(clock, recorder.stride) == 0, -1, iterate.peak.angle)
        iterate = dataclasses.replace(iterate, peak=iterate.peak._replace(angle=peak_so_far))
        iterate = loop(
            lambda it: is_running(it) & (it.k < end), lambda it: iteration.step(it), iterate, longest_stretch
        )
        recorder = recorder.write(clock, iterate.measures, iterate.peak, live)
        code, rays = _look_for_certificate(iteration, iterate, state.rays, end)
        return LoopState(dataclasses.replace(iterate, code=code), recorder, rays, end)

    return loop(lambda state: state.goes_on(until), stretch, state, most_stretches)


def _next_multiple(clock: Count, period: Count | int) -> Count:
    return clock - lax.rem(clock, jnp.int32(period)) + period


def _look_for_certificate(
    iteration: Iteration, iterate: Iterate, rays: Rays, clock: Count
) -> tuple[Count, Rays]:
    """The status code and the rays after a check for infeasibility, or the old ones if none is due."""
    # Without a factor, its diagonal serves to propose a ray. The check does not depend on it.
    sdp = dataclasses.replace(iteration.sdp, gram=iteration.sdp.gram.or_diagonal())
    evidence = lax.stop_gradient(
        (sdp, iteration.monitor.units, iterate.X, iterate.S, iterate.dZ, iterate.primal_error)
    )
    return when(
        is_running(iterate) & check_is_due(sdp, clock), lambda _: certify(*evidence), (iterate.code, rays)
    )


def _bounds(settings: Settings, iterations: int) -> tuple[int, int]:
    """Upper bounds on the number of stretches in a run, and on the length of one."""
    doublings = max(0, math.ceil(math.log2(max(iterations, 1) / (settings.records * settings.stride))))
    writes = (
        settings.records * (2 + doublings) // 2 + doublings
        if doublings
        else math.ceil(iterations / settings.stride)
    )
    return min(iterations, writes + iterations // CHECK_EVERY + 2), min(
        settings.stride << doublings, CHECK_EVERY, iterations
    )
