"""The loop of a forecast: strides whose length follows their error, each taken the cheaper way."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.backend import namespace, to_numpy
from ..base.control import select, while_loop
from ..base.linalg import Count, Flag, Scalar, Vector, angle_between, norm, put, ratio
from ..base.status import CODES
from ..newton.memory import TooLarge
from ..newton.plan import Plan, plan_resolvent
from ..newton.system import Constraints
from ..problem.sdp import SDP, on_host
from .flow import Flow, Reading
from .spikes import SpikeDetector
from .stencil import ORDER, Guess, Stencil
from .strides import MOST_NEWTON_STEPS, ImplicitStep, Walk, compiled_walk, implicit_step, walk
from .trust import Defect, Trust

_STEP_SHARE = 0.1  # of rtol, for one stride's defect
_NEWTON_SHARE = 0.03  # of rtol, for Newton's residual
_SAFETY = 0.8
_MOST_GROWTH = 2.0
_MOST_SHRINKING = 4.0
_STRIDE_PRICE = 3  # Newton steps, with the iterations that prepare them
_PREPARATION = 0.2  # of a Newton step's price
_APPROACH = 0.9  # of the way to a spike, which plain iterations then cross
_RETRY = 0.97  # how the memory of turning fades with each plain stride
_SMALL = 2e8  # flops of a dense Newton step that on the host is mostly overhead
_RESOLVED = 4.0  # a step within this factor of its rounding says nothing


class Records(NamedTuple):
    """The last stride's end in each slot of a grid that is fine both early and late.

    A stride that is not trusted never replaces one that is, so there is a record where trust ends.
    """

    iterations: Int[Array, " records"]
    values: Float[Array, "records 5"]  # ‖ΔZ‖, r_p, r_d, r_g, error

    def written(self, k: Count, iters: Count, reading: Reading, trust: Trust) -> "Records":
        xp = namespace(k)
        share = (xp.log1p(k) / xp.log1p(iters) + k / iters) / 2
        slot = xp.floor(share * (len(self.iterations) - 1)).astype(xp.int32)
        last = xp.argmax(self.iterations)
        kept = (self.iterations[last] == trust.until) & (trust.until > 0)
        slot = xp.minimum(xp.maximum(slot, last + kept), len(self.iterations) - 1)
        row = xp.array([reading.dZ, *reading.residuals, trust.error])
        return Records(put(self.iterations, slot, k), put(self.values, slot, row))


class Position(NamedTuple):
    """What an accepted stride changes."""

    stencil: Stencil
    reading: Reading
    leftover: Scalar  # Newton's last relative residual, whose decay in plain iterations is no spike
    spikes: SpikeDetector
    trust: Trust
    records: Records


class MarchState(NamedTuple):
    position: Position
    length: Scalar  # wanted for the next stride
    build_up: Scalar  # as last measured
    work: Scalar  # in ADMM iterations
    newton_steps: Count


class Request(eqx.Module):
    """The checked arguments of `fast_forward`."""

    flow: Flow
    Z: Vector
    iters: Count
    tol: Scalar
    rtol: Scalar
    records: int = eqx.field(static=True)


class March:
    """The strides that carry out a request.

    On the `host`, only a large problem's plain iterations are compiled. Without a `plan` all are plain.
    """

    def __init__(self, request: Request, host: bool):
        self.request = request
        given = to_numpy(request) if host else request
        self.flow = Flow(on_host(request.flow.sdp), np.asarray(request.flow.sigma)) if host else request.flow
        self.Z = given.Z
        self.iters = given.iters
        self.tol = given.tol
        self.rtol = given.rtol
        self.xp = namespace(self.Z)
        self.records = request.records
        self.plan = _plan_for(self.flow.sdp)
        dense = _plan_for(request.flow.sdp) if host else self.plan
        self.is_small = dense is not None and dense.flops <= _SMALL
        # A small forecast may go on in compiled code, so it takes that code's strides from the start.
        priced = dense if self.is_small else self.plan
        self.price = priced.price if priced else 0.0

    def start(self) -> MarchState:
        xp = self.xp
        Z = self.flow.sdp.layout.symmetrise(self.Z)
        zero = xp.zeros_like(self.rtol)
        step, X = self.flow.step(Z, xp.zeros_like(self.flow.sdp.b))
        records = Records(xp.zeros(self.records, int), xp.full((self.records, 5), xp.nan, Z.dtype))
        reading = self.flow.read(Z, X, step, step)
        position = Position(
            Stencil.at_rest(Z), reading, zero, SpikeDetector.start(zero), Trust.start(zero), records
        )
        return MarchState(position, zero + 1, zero + 1, zero, xp.int32(0))

    def code(self, state: MarchState) -> Count:
        xp = self.xp
        reading = state.position.reading
        ended = (state.position.stencil.k >= self.iters) | (reading.residuals.r_max < self.tol)
        code = xp.where(reading.dZ > _RESOLVED * reading.noise, CODES["running"], CODES["no_progress"])
        code = xp.where(ended, CODES["ok"], code)
        code = xp.where(xp.isfinite(xp.sum(reading.sizes)), code, CODES["not_finite"])
        return xp.where(self.flow.sigma > 0, code, CODES["invalid_sigma"]).astype(xp.int32)

    def advance(self, state: MarchState, work: Scalar | float, stop: Callable[[], bool]) -> MarchState:
        """The state once the forecast has ended, has cost this much `work`, or is told to `stop`."""

        def goes_on(state: MarchState) -> Flag:
            return (self.code(state) == CODES["running"]) & (state.work < work) & (not stop())

        return while_loop(goes_on, lambda state: self._stride(state), state)

    def _stride(self, state: MarchState) -> MarchState:
        xp = self.xp
        old = state.position
        count, plain = self._plan(state)
        guess = old.stencil.guess(old.stencil.k + count, self.flow.sdp.layout)
        walked = self._walk(old, guess, count, plain)
        implicit = self._implicit(old, guess, walked, plain)
        count = xp.where(plain, walked.done, count)
        new, defect, error = self._arrive(old, count, walked, implicit, plain)
        measured = defect.build_up(new.stencil.k.astype(error.dtype))
        build_up = xp.where(plain | ~implicit.done, xp.maximum(_RETRY * state.build_up, 1), measured)
        excess = error * build_up / (_STEP_SHARE * self.rtol)
        factor = xp.clip(_SAFETY * excess ** (-1 / ORDER), 1 / _MOST_SHRINKING, _MOST_GROWTH)
        # Newton's method finds a longer stride harder, and one that fails is all waste.
        factor = xp.minimum(factor, xp.where(plain, xp.inf, MOST_NEWTON_STEPS / (implicit.steps + 3.0)))
        factor = xp.where(implicit.done & (excess >= 0), factor, 1 / _MOST_GROWTH)
        return MarchState(
            select(plain | (implicit.done & (excess <= 2)), new, old),
            (factor * count).astype(error.dtype),
            build_up,
            state.work + walked.done.astype(error.dtype) + self.price * implicit.steps.astype(error.dtype),
            state.newton_steps + implicit.steps,
        )

    def _plan(self, state: MarchState) -> tuple[Count, Flag]:
        """The next stride's length, and whether to take it in plain iterations."""
        xp = self.xp
        old = state.position
        price = _STRIDE_PRICE * self.price
        k = old.stencil.k
        left = self.iters - old.stencil.k
        spike = old.spikes.time_to_next(self.flow.sdp.layout, old.stencil.Z, old.reading.step)
        length = xp.minimum(state.length, _APPROACH * spike)
        # Far from the price, the length of a plain stride only sets how fine the records are.
        wanted = xp.maximum(length, xp.minimum(k / 8, max(0.6 * price, 16)) + 1)
        count = xp.where(wanted >= left, left, xp.minimum(wanted, left / 2 + 1).astype(left.dtype))
        if self.plan is None:
            return xp.minimum(count, 1000), xp.array(True)
        return count, (count < price) | (length < price)

    def _walk(self, old: Position, guess: Guess, count: Count, plain: Flag) -> Walk:
        """A plain stride, or the preparation of an implicit one. The first pass only evaluates δ."""
        xp = self.xp
        nothing = self.xp.zeros_like(guess.Z)
        guess = select(plain, Guess(old.stencil.Z, nothing, 0 * guess.slope), guess)
        most = xp.where(plain, count, int(_PREPARATION * self.price))
        start = Walk(-xp.ones_like(count), guess.Z, nothing, nothing, nothing, old.spikes)
        arguments = start, old.reading, guess, most, old.stencil.k, old.leftover
        if xp is np and not self.is_small:
            return to_numpy(compiled_walk(self.request.flow, *arguments))
        return walk(self.flow, *arguments)

    def _implicit(self, old: Position, guess: Guess, walked: Walk, plain: Flag) -> ImplicitStep:
        start = ImplicitStep(walked.Z, walked.X, walked.step, 0 * walked.Z, self.xp.int32(0), plain)
        if self.plan is None:
            return start
        return implicit_step(self.flow, self.plan.first, start, old.reading, guess, _NEWTON_SHARE * self.rtol)

    def _arrive(
        self, old: Position, count: Count, walked: Walk, implicit: ImplicitStep, plain: Flag
    ) -> tuple[Position, Defect, Scalar]:
        """The position after a stride, the stride's defect, and the polynomial's relative error.

        After plain iterations, the last is the error that the polynomial would have made.
        """
        xp = self.xp
        flow = self.flow
        Z = implicit.Z
        k = old.stencil.k + count
        length = count.astype(implicit.Z.dtype)
        guess = old.stencil.guess(k, flow.sdp.layout)
        stencil = old.stencil.pushed(k, Z)
        step = guess.step_at(Z)
        span = (k - old.stencil.iterations[0]).astype(Z.dtype)
        miss = xp.where(plain, walked.step - step, (Z - guess.Z) / span)
        steps = select(plain, (walked.step, walked.previous), (step, step - stencil.bend()))
        reading = flow.read(Z, implicit.X, *steps)
        defect = Defect.of(flow, reading, miss, implicit.slow / span, guess.slope, length)
        error = defect.now
        defect = jax.tree.map(lambda part: xp.where(plain, 0, part), defect)
        trust = old.trust.after(defect, old.reading, reading, k, length, norm(Z - self.Z), self.rtol)
        angle = angle_between(reading.step, norm(reading.step), old.reading.step, norm(old.reading.step))
        spikes = select(plain, walked.spikes, old.spikes.see(angle / length, error / length, k, count))
        # Spikes that cannot be trusted must not crowd out those that can.
        spikes = spikes._replace(found=xp.where(old.trust.lost, old.spikes.found, spikes.found))
        leftover = xp.where(
            plain, old.leftover / xp.sqrt(length + 1), ratio(norm(implicit.residual), reading.dZ)
        )
        records = old.records.written(k, self.iters, reading, trust)
        return Position(stencil, reading, leftover, spikes, trust, records), defect, error


def _plan_for(sdp: SDP) -> Plan | None:
    try:
        return plan_resolvent(Constraints.of(sdp, weighted=True))
    except TooLarge:
        return None
