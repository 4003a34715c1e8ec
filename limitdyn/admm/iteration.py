"""One iteration: the paper's three steps, or those of any splitting. `monitor` does the rest."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp

from ..base.backend import namespace
from ..base.control import select
from ..base.linalg import Flag, Scalar, Vector, norm
from ..base.status import CODES
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from ..psd.projectors import Projector
from .anderson import Anderson, Memory
from .monitor import Monitor
from .operations import Equations
from .sigma import first_sigma
from .splitting import Triple
from .state import Iterate, Move, Snapshot
from .steps import project_cone

Start = Vector | tuple | None  # Z = X − σS; (X, S), perhaps followed by y; or zero

# A projector may err by this share of the change between steps, which is the finest thing measured.
_PROJECTION_SLACK = 1e-2


@dataclasses.dataclass
class Iteration(abc.ABC):
    """A method for one problem, with its plug-ins. Its start and its result also work in NumPy."""

    monitor: Monitor
    accelerator: Anderson | None
    projectors: tuple[Projector, ...]

    @abc.abstractmethod
    def move(self, old: Iterate, sigma: Scalar) -> Move:
        """One iteration from `old`, before it is recorded. `sigma` is the σ of the original data."""

    @abc.abstractmethod
    def open(self, X: Vector, S: Vector, init: Start, sigma: Scalar, **carried: Any) -> Iterate:
        """The first iterate, from the starting pair (X, S) and the `carried` states of the plug-ins."""

    @property
    def sdp(self) -> SDP:
        return self.monitor.sdp

    def start(self, init: Start) -> Iterate:
        sdp = self.sdp
        sigma, rule_state = first_sigma(self.monitor.rule, self.sdp.b)
        pairs = zip(self.projectors, sdp.layout.pools, strict=True)
        states = tuple(projector.init(pool.stack(sdp.c), cold=init is None) for projector, pool in pairs)
        return self.open(
            *starting_pair(sdp, init, sigma), init, sigma, rule_state=rule_state, projector_states=states
        )

    def step(self, old: Iterate) -> Iterate:
        sigma = self.monitor.scaling.penalty(old.next_sigma)
        return self.monitor.record(old, self.move(old, sigma), sigma, self._jumps(old))

    def result(self, iterate: Iterate) -> Snapshot:
        """The point to hand back: the last, or an unfinished accelerated run's best."""
        if iterate.best is None:
            return iterate.snapshot
        better = iterate.best.measures.r_max < iterate.measures.r_max
        return select((iterate.code == CODES["running"]) & better, iterate.best, iterate.snapshot)

    def project(self, Z: Vector, old: Iterate) -> tuple[Vector, tuple]:
        """Π₊(Z), and the projectors' new states."""
        layout = self.sdp.layout
        each = zip(layout.pools, self.projectors, old.projector_states, strict=True)
        allowance = _PROJECTION_SLACK * old.measures.angle * old.measures.dZ * self.monitor.scaling.primal
        stacks, new_states = zip(
            *(projector.step(pool.stack(Z), state, allowance) for pool, projector, state in each), strict=True
        )
        return layout.join(
            pool.flat(stack) for pool, stack in zip(layout.pools, stacks, strict=True)
        ), new_states

    def accelerate(self, old: Iterate, point: Vector, step: Scalar) -> tuple[Vector, Memory | None]:
        """The point from which to go on, which the accelerator may have moved, and its new memory."""
        if self.accelerator is None or old.memory is None:
            return point, None
        return self.accelerator.step(old.memory, old.k, point, step, old.next_sigma)

    def _jumps(self, old: Iterate) -> Flag:
        return jnp.array(False) if self.accelerator is None else self.accelerator.is_due(old.k)


class PlainADMM(Iteration):
    """The paper's ADMM, with one product with 𝒜 and one with 𝒜* an iteration.

    Its iterates are those of `splitting.ADMM()`. y is found as a correction to the old y, so an
    ill-conditioned 𝒜𝒜* cannot shift the fixed point.
    """

    def move(self, old: Iterate, sigma: Scalar) -> Move:
        sdp = self.sdp
        y = old.y - sdp.gram.solve(old.primal_error / sigma + old.dual_image)
        Z = sdp.A.add_adjoint(old.X - sigma * sdp.c, sigma * y)
        dZ = Z - (old.X - sigma * old.S)
        target, memory = self.accelerate(old, Z, norm(dZ))
        X, projector_states = self.project(target, old)
        S = (X - target) / sigma
        errors = self._errors(old, X, dZ, None if memory is None else target - Z, sigma)
        return Move(X, y, S, target, dZ, norm(dZ), *errors, projector_states, memory)

    def open(self, X: Vector, S: Vector, init: Start, sigma: Scalar, **carried: Any) -> Iterate:
        y = self.sdp.gram.solve(self.sdp.A(self.sdp.c - S))
        return self.monitor.open(
            X, y, S, sigma, memory=self.accelerator and self.accelerator.init(X), **carried
        )

    def _errors(
        self, old: Iterate, X: Vector, dZ: Vector, jump: Vector | None, sigma: Scalar
    ) -> tuple[Scalar, Multipliers, Vector, Multipliers]:
        """‖ΔS‖, the primal error, the dual error and its image, as `Move` lists them.

        Since σ(𝒜*y + S − C) = ΔX less any jump, 𝒜X gives them all.
        """
        primal_error = self.sdp.A(X) - self.sdp.b
        dual_error = X - old.X
        dS = norm(dual_error - (dZ if jump is None else dZ + jump)) / sigma
        image = primal_error - old.primal_error
        if jump is not None:
            dual_error = dual_error - jump
            image = image - self.sdp.A(jump)
        return dS, primal_error, dual_error, image / sigma


@dataclasses.dataclass
class AnySplitting(Iteration):
    """The iteration of any `Splitting`, run from its equations."""

    equations: Equations

    def move(self, old: Iterate, sigma: Scalar) -> Move:
        sdp = self.sdp
        start, memory = self._accelerated(old, sigma)
        (X, y, S), inside, kept = self.equations.advance(
            start, sigma, lambda V: self.project(V, old), old.k, old.splitting_state
        )
        dZ = X - start[0] - sigma * (S - start[2])
        return Move(
            *(X, y, S, X - sigma * S, dZ, norm(dZ), norm(S - old.S)),
            primal_error=sdp.A(inside.X) - sdp.b,
            dual_error=sigma * sdp.A.add_adjoint(inside.S - sdp.c, y),
            dual_image=old.dual_image,
            projector_states=inside.extra,
            memory=memory,
            projected=(inside.X, inside.S),
            own_error=sdp.A(X) - sdp.b,
            splitting_state=kept,
        )

    def open(self, X: Vector, S: Vector, init: Start, sigma: Scalar, **carried: Any) -> Iterate:
        given = init[2] if isinstance(init, tuple) and len(init) > 2 else None
        y = (
            0 * self.sdp.b
            if init is None
            else self.equations.fitted_y(self.sdp.c - S)
            if given is None
            else given
        )
        memory = self.accelerator and self.accelerator.init(namespace(X).concatenate([X, y, S]))
        carried |= {"projected": (X, S), "splitting_state": self.equations.first_state((X, y, S))}
        return self.monitor.open(X, y, S, sigma, memory=memory, **carried)

    def result(self, iterate: Iterate) -> Snapshot:
        """The point to hand back: the projected one, unless the run is cut short.

        Then it is the run's own X, to carry on from.
        """
        assert iterate.projected is not None
        X, S = iterate.projected
        residuals = self.monitor.residuals(X, iterate.y, S)
        measures = iterate.measures._replace(r_max=residuals.r_max, **residuals._asdict())
        return select(
            iterate.code == CODES["running"], super().result(iterate), Snapshot(X, iterate.y, S, measures)
        )

    def _accelerated(self, old: Iterate, sigma: Scalar) -> tuple[Triple, Memory | None]:
        """The point from which to step, and the accelerator's new memory.

        All of (X, y, S) is extrapolated, each in the units of X.
        """
        if old.memory is None:
            return (old.X, old.y, old.S), None
        size = len(old.X)
        rows = sigma * jnp.where(self.sdp.gram.weights > 0, self.sdp.gram.row_norms, 1)
        point = jnp.concatenate([old.X, rows * old.y, sigma * old.S])
        step = jnp.where(old.k > 0, old.measures.dZ * self.monitor.scaling.primal, jnp.inf)
        point, memory = self.accelerate(old, point, step)
        return (point[:size], point[size:-size] / rows, point[-size:] / sigma), memory


def starting_pair(sdp: SDP, init: Start, sigma: Scalar) -> tuple[Vector, Vector]:
    """The (X, S) that a start stands for: zeros, the given pair, or the two parts of Z = X − σS."""
    if init is None:
        return (namespace(sdp.c).zeros_like(sdp.c),) * 2
    if isinstance(init, tuple):
        return sdp.layout.symmetrise(init[0]), sdp.layout.symmetrise(init[1])
    Z = sdp.layout.symmetrise(init)
    X = project_cone(sdp, Z)
    return X, (X - Z) / sigma
