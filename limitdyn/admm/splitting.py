"""Splitting methods, as their equations alone. The loop adds records, σ rules, acceleration and the rest."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np

from ..base import arrays
from ..base.errors import InputError
from ..base.linalg import Count, Scalar, Vector
from ..problem.operator import Multipliers

Triple = tuple[Vector, Multipliers, Vector]


@dataclasses.dataclass(frozen=True)
class Operations:
    """The data and the operators that a splitting's equations may use.

    Matrices are flat vectors, whose dot product is the trace inner product.

    Attributes:
        A, adjoint: 𝒜 and 𝒜*.
        solve: r ↦ (𝒜𝒜*)⁻¹r.
        project: (V, σ) ↦ the X ∈ K and S ∈ K* with V = X − σS and ⟨X, S⟩ = 0.
        diagonal: a stand-in for (𝒜𝒜*)⁻¹ that needs no factor: 1/‖Aᵢ‖², over the norm that 𝒜𝒜* then has.
    """

    b: Multipliers
    C: Vector
    A: Callable[[Vector], Multipliers]
    adjoint: Callable[[Multipliers], Vector]
    solve: Callable[[Multipliers], Multipliers]
    project: Callable[[Vector, Scalar], tuple[Vector, Vector]]
    diagonal: Multipliers


class Splitting(eqx.Module):
    """The base class of splitting methods. Subclass it for an iteration of your own.

    `update` must project exactly once, be affine otherwise, and leave every solution where it is.
    """

    uses_solve: ClassVar[bool] = True  # if not, 𝒜𝒜* need not be factored

    @abc.abstractmethod
    def update(self, ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Triple:
        """The next (X, y, S)."""


class StatefulSplitting(Splitting):
    """The base class of iterations that keep state or depend on their number, as with momentum or restarts.

    `advance` must project exactly once. The theory does not cover such an iteration.
    """

    def init(self, point: Triple) -> Any:
        """The state at the start (X, y, S): a pytree of arrays or numbers. By default there is none."""

    @abc.abstractmethod
    def advance(
        self, ops: Operations, point: Triple, sigma: Scalar, k: Count, state: Any
    ) -> tuple[Triple, Any]:
        """The next (X, y, S) and the next state, after k iterations."""

    def update(self, ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Triple:
        raise InputError(self.refusal)

    @property
    def refusal(self) -> str:
        """Why only a whole run can take this splitting."""
        return (
            f"{type(self).__name__} keeps state or depends on the iteration's number, so it is no fixed map "
            "of (X, y, S). The theory, a single step and acceleration all need such a map"
        )


class ADMM(Splitting):
    """ADMM with a `step` on X, as in SDPNAL+, and a `relaxation`, as in SCS. Both at one, it is the paper's.

    Either alone converges up to the golden ratio and up to 2.
    """

    step: Any = 1.0
    relaxation: Any = 1.0

    def __check_init__(self) -> None:
        arrays.check_positive(self.step, "the step")
        arrays.check_positive(self.relaxation, "the relaxation")

    def update(self, ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Triple:
        y = _best_y(ops, X, y, S, sigma)
        slack = self.relaxation * (ops.C - ops.adjoint(y)) + (1 - self.relaxation) * S
        P, S = ops.project(X - sigma * slack, sigma)
        return X + self.step * (P - X), y, S


class SGS(Splitting):
    """Symmetric Gauss–Seidel ADMM: y is found both before and after S. It converges for a `step` below 2."""

    step: Any = 1.0

    def __check_init__(self) -> None:
        arrays.check_positive(self.step, "the step")

    def update(self, ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Triple:
        y = _best_y(ops, X, y, S, sigma)
        _, S = ops.project(X + sigma * (ops.adjoint(y) - ops.C), sigma)
        y = _best_y(ops, X, y, S, sigma)
        return X + self.step * sigma * (ops.adjoint(y) + S - ops.C), y, S


class PDHG(Splitting):
    """The primal–dual hybrid gradient method on rows of unit norm.

    Its step sizes are σ for X and `step`/(σ‖𝒜‖²) for y. It converges for a `step` below 4/3.
    """

    step: Any = 1.0
    uses_solve: ClassVar[bool] = False

    def __check_init__(self) -> None:
        arrays.check_positive(self.step, "the step")

    def update(self, ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Triple:
        P, S = ops.project(X + sigma * (ops.adjoint(y) - ops.C), sigma)
        return P, y + self.step / sigma * ops.diagonal * (ops.b - ops.A(2 * P - X)), S


def _best_y(ops: Operations, X: Vector, y: Multipliers, S: Vector, sigma: Scalar) -> Multipliers:
    """The y that minimises the augmented Lagrangian.

    It is found as a correction, so that the rounding of 𝒜𝒜* cannot shift a fixed point.
    """
    return y + ops.solve(ops.b / sigma - ops.A(X / sigma + ops.adjoint(y) + S - ops.C))


def speeds(splitting: Splitting | None) -> tuple[Any, Any] | None:
    """The drifts of X and of S in a stall, as multiples of plain ADMM's. None if they are not multiples."""
    if splitting is None:
        return 1.0, 1.0
    if type(splitting) is ADMM:
        return splitting.step * splitting.relaxation, splitting.relaxation
    return (splitting.step, 1.0) if type(splitting) is SGS else None


def as_splitting(splitting: Any, dtype: np.dtype) -> Splitting | None:
    """A checked splitting, or None for plain ADMM.

    Floats become arrays, so that a new value does not compile anything again.
    """
    if splitting is not None and not isinstance(splitting, Splitting):
        raise InputError(f"splitting must be a Splitting, such as limitdyn.PDHG(), not {splitting!r}")
    if (
        type(splitting) is ADMM
        and not arrays.is_traced(splitting)
        and splitting.step == splitting.relaxation == 1
    ):
        return None

    def convert(leaf: Any) -> Any:
        return (
            arrays.on_device(leaf, dtype) if isinstance(leaf, float) or eqx.is_inexact_array(leaf) else leaf
        )

    return jax.tree.map(convert, splitting)


def name_of(splitting: Splitting | None) -> str:
    """The splitting's name with its scalar fields, such as "PDHG(step=1)"."""
    numbers = {} if splitting is None else vars(splitting)
    listed = (
        f"{name}={float(value):g}"
        for name, value in numbers.items()
        if eqx.is_array_like(value) and not np.ndim(value)
    )
    return "ADMM" if splitting is None else f"{type(splitting).__name__}({', '.join(listed)})"
