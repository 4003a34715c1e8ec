"""What `solve` and a long run need of a method, and plain ADMM in that form."""

import abc
import dataclasses
import functools
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..admm import loop
from ..admm.iteration import Opening
from ..admm.solution import Solution, outcome_of, solution_of
from ..base.ahead import compile_together
from ..base.arrays import is_traced, on_device, under_trace
from ..base.compiling import Build, compiled, for_long_run, once
from ..base.control import checkpointed_while
from ..base.linalg import Count
from ..base.status import CODES
from ..problem.sdp import SDP
from ..psd.threads import lapack_threads


class Progress(NamedTuple):
    iterations: int
    running: bool
    r_max: float
    phase: str


class Engine(eqx.Module):
    """A problem with the method that solves it. A run's state is a pytree, which a checkpoint can hold."""

    sdp: SDP
    method: loop.Method

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """As `solve` takes it."""

    @property
    def note(self) -> str | None:
        """Where the method cannot do all that its name promises, why not."""
        return None

    @abc.abstractmethod
    def solve(self, first: Any, max_iters: int) -> Solution:
        """A whole run. Works under `jit` and `vmap`."""

    @abc.abstractmethod
    def start(self, first: Any) -> Any: ...

    @abc.abstractmethod
    def advance(self, state: Any, until: int) -> Any:
        """On to iteration `until`, or to the end of a phase. It may use `state` up."""

    @abc.abstractmethod
    def progress(self, state: Any) -> Progress: ...

    @abc.abstractmethod
    def reopened(self, state: Any) -> Any:
        """A saved state, judged again by the present tolerance."""

    @abc.abstractmethod
    def solution(self, state: Any) -> Solution: ...

    def opening(self, first: Any) -> Any:
        """Every kind of start in one form, so that all share a compiled program. That needs concrete data."""
        if is_traced(self, first) or self.method.splitting is not None:
            return first
        return Opening.of(self.sdp, first)

    def admm_threads(self) -> AbstractContextManager:
        return lapack_threads(self.sdp.layout.largest)


class ADMMEngine(Engine):
    @property
    def name(self) -> str:
        return "admm"

    def solve(self, first: Any, max_iters: int) -> Solution:
        if not (is_traced(self, first) or under_trace()):
            return self.solution(self.advance(self.start(first), max_iters))
        with self.admm_threads():
            return jax.block_until_ready(_solve((self.sdp, self.method, first), max_iters))

    @eqx.filter_jit
    def unrolled(self, first: Any, max_iters: int) -> Solution:
        """The same loop, bounded and checkpointed. Projectors with state give way to `eigh`, their equal."""
        projection = "polynomial" if self.method.projection == "polynomial" else "eigh"
        method = dataclasses.replace(self.method, projection=projection)
        return _run((self.sdp, method, first), max_iters, loop=checkpointed_while, most=max_iters)

    def start(self, first: Any) -> loop.State:
        return _start(self.sdp, self.method, self.opening(first))

    def advance(self, state: loop.State, until: int) -> loop.State:
        inputs = self.sdp, self.method, on_device(until, np.int32)
        compile_together(self, (_advance, inputs, state), (ADMMEngine.solution, self, state))
        with self.admm_threads():
            return jax.block_until_ready(_advance(inputs, state))

    def progress(self, state: loop.State) -> Progress:
        iterate = state.iterate
        return Progress(
            int(state.clock), int(iterate.code) == CODES["running"], float(iterate.measures.r_max), "ADMM"
        )

    def reopened(self, state: loop.State) -> loop.State:
        return reopened(self.sdp, self.method, state)

    @once
    def solution(self, state: loop.State) -> Solution:
        return _solution(self.sdp, self.method, state)


@once
def _start(sdp: SDP, method: loop.Method, first: Any) -> loop.State:
    # The state shares no array with the caller, since `advance` overwrites it.
    return jax.tree.map(jnp.copy, loop.start(sdp, method, first))


@once
def reopened(sdp: SDP, method: loop.Method, state: loop.State) -> loop.State:
    """ADMM that has converged goes on if the tolerance is now tighter."""
    iterate = state.iterate
    again = (iterate.code == CODES["converged"]) & (outcome_of(sdp, method, state).error >= method.tol)
    iterate = dataclasses.replace(iterate, code=jnp.where(again, CODES["running"], iterate.code))
    return dataclasses.replace(state, iterate=iterate, clock=jnp.where(again, iterate.k, state.clock))


def _solution(sdp: SDP, method: loop.Method, state: loop.State) -> Solution:
    k = state.iterate.k
    return solution_of(sdp, outcome_of(sdp, method, state), k, state.recorder.history(k), jnp.zeros_like(k))


def _build(inputs: tuple[SDP, loop.Method, Count], _: loop.State) -> Build:
    return for_long_run(inputs[0], inputs[0].layout.size)


@functools.partial(compiled, build_for=_build, donate="all-except-first")
def _advance(inputs: tuple[SDP, loop.Method, Count], state: loop.State) -> loop.State:
    sdp, method, until = inputs
    return loop.advance(sdp, method, state, until)


def _run(inputs: tuple[SDP, loop.Method, Any], max_iters: int, **how: Any) -> Solution:
    sdp, method, first = inputs
    return _solution(sdp, method, loop.advance(sdp, method, loop.start(sdp, method, first), max_iters, **how))


_solve = eqx.filter_jit(_run)
