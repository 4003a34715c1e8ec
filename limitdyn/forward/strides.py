"""The two ways to cover h iterations: one by one, or in one implicit step."""

from typing import NamedTuple

from ..base.compiling import compiled, for_long_run
from ..base.control import select, when, while_loop
from ..base.linalg import Count, Flag, Scalar, Vector, angle_between, norm, ratio
from ..newton.resolvent import Resolvent, Slopes
from ..newton.system import Form
from .flow import Flow, Reading
from .spikes import SpikeDetector
from .stencil import Guess

MOST_NEWTON_STEPS = 10
_HOPELESS = 1e4  # a residual this many times the step
_LINEAR_TOLERANCE = 1e-6


class Walk(NamedTuple):
    """The state of a `walk` after `done` iterations."""

    done: Count
    Z: Vector
    X: Vector
    step: Vector
    previous: Vector
    spikes: SpikeDetector


def walk(flow: Flow, start: Walk, last: Reading, guess: Guess, most: Count, k: Count, floor: Scalar) -> Walk:
    """Up to `most` iterations of ADMM from iterate k, each less the polynomial's step if there is one.

    With that term they converge to the implicit step's solution. They are too slow to reach it, but they
    remove the fast part of a guess's error, which is the part that leads Newton's method astray.
    """

    def advance(old: Walk) -> Walk:
        Z = old.Z + old.step / (1 + guess.slope)
        step, X = flow.step(Z, last.y)
        step = step - guess.step_at(Z)
        count = old.done + 1
        angle = angle_between(step, norm(step), old.step, norm(old.step))
        lowest = floor / (count.astype(Z.dtype) + 1) ** 0.5 + 10 * ratio(last.noise, norm(step))
        spikes = select(count > 0, old.spikes.see(angle, lowest, k + count + 1, 1), old.spikes)
        return Walk(count, Z, X, step, old.step, spikes)

    def unfinished(state: Walk) -> Flag:
        # Plain iterations also pause where the step halves, so that a quick fall is recorded.
        halved = (guess.slope == 0) & (state.done > 0) & (2 * norm(state.step) < last.dZ)
        return (state.done < most) & ~halved

    return while_loop(unfinished, advance, start)


compiled_walk = compiled(walk, lambda flow, *_: for_long_run(flow, flow.sdp.layout.size))


class ImplicitStep(NamedTuple):
    """Where Newton's method stands with δ(Z) = guess.step_at(Z)."""

    Z: Vector
    X: Vector
    residual: Vector
    slow: Vector  # λ(λ − δ′)⁻¹(Z − guess.Z): the part of the correction that outlives the step
    steps: Count
    done: Flag


def implicit_step(
    flow: Flow, form: Form, start: ImplicitStep, last: Reading, guess: Guess, tolerance: Scalar
) -> ImplicitStep:
    """One implicit step, by Newton's method from `start`.

    −δ is monotone, so a residual F leaves the step wrong by at most ‖F‖. `tolerance` is for that.
    Full steps do best. A line search stalls short of the kinks of Π₊, and a failure only shortens the stride.
    """
    layout = flow.sdp.layout

    def newton(old: ImplicitStep) -> ImplicitStep:
        resolvent = Resolvent.of(form, layout, Slopes.at(layout, old.Z), guess.slope)

        move = resolvent.solve(old.residual, _LINEAR_TOLERANCE)
        step, X = flow.step(old.Z + move, last.y)
        residual = step - guess.step_at(old.Z + move)
        done = (flow.relative(residual, last) < tolerance) | (norm(residual) < last.noise)
        slow = when(
            done,
            lambda _: resolvent.solve(guess.slope * (old.Z + move - guess.Z), _LINEAR_TOLERANCE),
            old.slow,
        )
        return ImplicitStep(old.Z + move, X, residual, slow, old.steps + 1, done)

    def unfinished(state: ImplicitStep) -> Flag:
        hopeful = (state.steps < MOST_NEWTON_STEPS) & (norm(state.residual) < _HOPELESS * last.dZ)
        return ~state.done & hopeful

    return while_loop(unfinished, newton, start)
