"""The linear system of order m: the nearest point, in a metric, that meets linear constraints.

With T = 𝒜(R(√w ∘ ·)Rᵀ), so that M = TTᵀ, find x and y with

    Tx = r,    x − Tᵀy = h  on the cones,    −Tᵀy = h  on free variables.

Free variables enter M like the others, with the weight that R gives them, and their own equations take that
weight out again. So M is definite whenever the constraints are independent.

A `Form` is one way to factor it. Its users see only `factor` and `solve`.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool

from ..base.backend import namespace, pytree
from ..base.control import when
from ..base.krylov import conjugate_gradient
from ..base.linalg import AnyArray, Scalar, Vector, inner, inners, norm
from ..problem.blocks import Layout
from ..problem.operator import Multipliers
from ..problem.sdp import SDP
from .metric import Metric

# Costs are counted in the flops of a large matrix product. These are a call to NumPy, a number that is read
# in order, and one that is gathered or scattered.
CALL, STREAMED, INDEXED = 1e5, 30, 120

_MOST_REFINEMENTS = 11
_PATIENCE = 3  # refinements in a row that bring no gain


@pytree
class Constraints:
    """The constraints of a system. Rows that are not `kept` depend on the others, and get y = 0.

    The last `free` variables have an infinite weight. A metric with a w gives free ones a finite weight too.
    """

    A: Any  # an `Operator`, or a `HostOperator`
    kept: Bool[AnyArray, " m"]
    layout: Layout = eqx.field(static=True)
    free: int = eqx.field(static=True)

    @classmethod
    def of(cls, sdp: SDP, weighted: bool = False) -> "Constraints":
        return cls(sdp.A, sdp.gram.weights != 0, sdp.layout, 0 if weighted else sdp.layout.free)

    def on_free(self, V: Vector) -> Array:
        return V[len(V) - self.free :]


class LinearSolution(NamedTuple):
    x: Vector
    y: Multipliers
    error: Scalar  # ‖r − Tx‖, or the size of the `defect`
    defect: Vector | float = 0.0  # of x − Tᵀy = h, unscaled, for a form that meets the other equation exactly


class Form(abc.ABC):
    name: str
    flops: float  # of a factor
    bytes: float
    front: int = 0  # the order of its largest dense part, where LAPACK's threads could help with that

    def spend_at_most(self, flops: float) -> None:  # noqa: B027
        """Limit what a step may spend on making up for a poor factor, if the form does that at all."""

    @abc.abstractmethod
    def factor(self, metric: Metric, shift: Scalar) -> tuple["System", Scalar]:
        """The system in this metric, and the shift of the diagonal that it needed, at least `shift`."""


@pytree
class System(abc.ABC):
    constraints: Constraints
    metric: Metric

    @abc.abstractmethod
    def solve(self, h: Vector, r: Multipliers, enough: Scalar | None) -> LinearSolution:
        """The solution, refined until its error is `enough` or stops falling. None skips measuring it."""


@pytree
class RangeSystem(System):
    """A system with a factor of M itself. Refining against T makes up for a shift."""

    @abc.abstractmethod
    def estimate(self, r: Multipliers, on_free: Array) -> tuple[Vector, Multipliers, Array]:
        """Tᵀy, y and a move u of the free variables with T(Tᵀy + u) ≈ r, and Tᵀy = `on_free` there."""

    def apply(self, x: Vector) -> Multipliers:
        """Tx."""
        return self.constraints.kept * self.constraints.A(self.metric.from_scaled(x))

    def adjoint(self, y: Multipliers) -> Vector:
        """Tᵀy."""
        return self.metric.to_scaled(self.constraints.A.adjoint(y))

    def solve(self, h: Vector, r: Multipliers, enough: Scalar | None) -> LinearSolution:
        r = self.constraints.kept * r
        x, y, u = self.estimate(r - self.apply(h), -self.constraints.on_free(h))
        x = h + self._moved(x, u)
        if enough is None:
            return LinearSolution(x, y, 0 * x[0])
        residual = r - self.apply(x)
        first = LinearSolution(x, y, norm(residual))
        return when(first.error > enough, lambda old: self._refined(old, residual, enough), first)

    def _refined(self, first: LinearSolution, residual: Multipliers, enough: Scalar) -> LinearSolution:
        """The solution after conjugate gradients. x is carried beside y, since Tᵀy cancels for a large y."""
        xp = namespace(residual)
        size = len(first.x)
        on_free = self.constraints.on_free

        def precondition(r: Multipliers) -> tuple[Vector, Scalar]:
            x, y, u = self.estimate(r, 0 * on_free(first.x))
            return xp.concatenate([self._moved(x, u), y]), abs(inner(r, y) - inner(on_free(x), u))

        def curve(p: Vector) -> tuple[Multipliers, Scalar]:
            conic = p[: size - self.constraints.free]
            return self.apply(p[:size]), inners((conic, conic))[0]

        start = xp.concatenate(first[:2])
        both, error = conjugate_gradient(
            curve, start, residual, enough, _MOST_REFINEMENTS, precondition=precondition, patience=_PATIENCE
        )
        return LinearSolution(both[:size], both[size:], error)

    def _moved(self, x: Vector, u: Array) -> Vector:
        return namespace(x).concatenate([x[: -len(u)], x[-len(u) :] + u]) if len(u) else x
