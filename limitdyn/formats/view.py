"""A CVXPY model as seen from its SDP: its objective, its variables, its constraints and their names."""

import dataclasses
import functools
import math
import textwrap
from typing import Any

import numpy as np
from jaxtyping import Float

from ..admm.solution import Solution
from ..base.text import printable
from ..problem.sdp import SDP, from_host, host_problem, on_host, with_factor
from .conic import conic_form, to_conic
from .conic_cones import Cones

_LONGEST_CONSTRAINT = 60  # characters shown of a constraint that has no label


class ModelView:
    """The way back to a CVXPY model from `sdp`, which is `from_cvxpy(problem)`.

    It holds for the parameters' present values. Only `write_back` changes the model.
    """

    def __init__(self, problem: Any, sdp: SDP):
        self.problem = problem
        self.sdp = sdp
        data, self._chain, self._inverse = conic_form(problem)
        self.cones = Cones.as_written(data)
        self._columns = np.size(data["c"])
        self._sign = -1 if problem.objective.NAME == "maximize" else 1
        self._constant = float(data["param_prob"].apply_parameters()[1])

    @classmethod
    def of(cls, problem: Any, sdp: SDP) -> "ModelView | None":
        """The view of `problem`, or None unless that is a CVXPY model."""
        return cls(problem, sdp) if hasattr(problem, "get_problem_data") else None

    @functools.cached_property
    def exact(self) -> SDP:
        """`sdp` without the rounding that CVXPY's factor √2 leaves in whole numbers and short fractions.

        That alone can make a model without an interior infeasible. Runs keep it, as their checkpoints do.
        """
        host = on_host(self.sdp)
        layout = host.layout
        row, column = layout.indices(np.arange(layout.size))
        first = len(layout.blocks) - len(self.cones.psd)
        scaled = (row != column) & (layout.locate(np.arange(layout.size))[0] >= first)
        A = host.A.to_scipy().copy()
        A.data = np.where(scaled[A.indices], _shortened(A.data), A.data)
        c = np.where(scaled, _shortened(host.c), host.c)
        exact = from_host(with_factor(host_problem(c, A, host.b, layout, host)))
        return dataclasses.replace(exact, origin=self.sdp.origin)

    def objective(self, value: float) -> float:
        """The model's objective at an objective of the SDP."""
        return self._sign * (float(value) + self._constant)

    def bounds(self, lower: float, upper: float) -> tuple[float, float]:
        """Bounds on the SDP's value as bounds on the model's, rounded outwards."""
        if self._constant:
            lower = math.nextafter(lower + self._constant, -math.inf) if math.isfinite(lower) else lower
            upper = math.nextafter(upper + self._constant, math.inf) if math.isfinite(upper) else upper
        return (lower, upper) if self._sign > 0 else (-upper, -lower)

    def values(self, y: Float[np.ndarray, " m"]) -> list[np.ndarray]:
        """The value of each of `problem.variables()` at y."""
        found = self._inverted(y, np.zeros(self.cones.height)).primal_vars
        return [_dense(found.get(variable.id, 0.0)) for variable in self.problem.variables()]

    def matrices(self, y: Float[np.ndarray, " m"]) -> dict[int, np.ndarray]:
        """The matrix of each semidefinite constraint at y, by the constraint's position."""
        variables = self.problem.variables()
        before = [variable._value for variable in variables]
        try:
            for variable, value in zip(variables, self.values(y), strict=True):
                variable._value = value  # the setter would refuse a value outside its cone
            listed = enumerate(self.problem.constraints)
            found = {index: _dense(own.args[0].value) for index, own in listed if type(own).__name__ == "PSD"}
        finally:
            for variable, value in zip(variables, before, strict=True):
                variable._value = value
        return {index: (M + M.conj().T) / 2 for index, M in found.items() if M.ndim == 2}

    def multipliers(self, X: Float[np.ndarray, " size"]) -> list[np.ndarray]:
        """The multiplier of each of `problem.constraints` in a flat X."""
        found = self._inverted(np.zeros(self.sdp.m), self._conic(X)).dual_vars
        return [_dense(found.get(constraint.id, 0.0)) for constraint in self.problem.constraints]

    def write_back(self, solution: Solution, status: str, with_multipliers: bool) -> None:
        """Set the model's status, value, variables and dual values. Without multipliers, those are NaN."""
        X = np.asarray(self.sdp.layout.unwrap(solution.X), float)
        duals = self._conic(X) * (1 if with_multipliers else np.nan)
        answer = self._inverted(np.asarray(solution.y, float), duals)
        answer.status = status
        self.problem.unpack(answer)

    def variable_name(self, index: int) -> str:
        variable = self.problem.variables()[index]
        if variable.name() != f"var{variable.id}":
            return printable(variable.name())
        shape = "×".join(map(str, variable.shape)) or "scalar"
        return f"variable {index + 1} ({variable.name()}, {shape})"

    def constraint_name(self, index: int) -> str:
        constraint = self.problem.constraints[index]
        if label := getattr(constraint, "label", None):
            return printable(str(label))
        short = textwrap.shorten(str(constraint), _LONGEST_CONSTRAINT, placeholder=" …")
        return f"constraint {index + 1} ({printable(short)})"

    def _conic(self, X: Float[np.ndarray, " size"]) -> Float[np.ndarray, " rows"]:
        return to_conic(self.sdp.variables_at(X, np.zeros(self.sdp.m)), self.cones)

    def _inverted(self, y: Float[np.ndarray, " m"], duals: Float[np.ndarray, " rows"]) -> Any:
        """CVXPY's own `Solution` of the model, which its chain of reductions makes from ours."""
        # CVXPY expects the report that SCS would give.
        info = {"status_val": 1, "iter": 0, "pobj": 0.0, "setup_time": 0.0, "solve_time": 0.0}
        return self._chain.invert({"x": y[: self._columns], "y": duals, "info": info}, self._inverse)


def _shortened(values: Float[np.ndarray, " count"]) -> Float[np.ndarray, " count"]:
    """The values, with those that a few roundings keep from being single-precision numbers set to them."""
    mantissas, exponents = np.frexp(values)
    short = mantissas.astype(np.float32).astype(float)
    return np.where(np.abs(short - mantissas) <= 2 * np.finfo(float).eps, np.ldexp(short, exponents), values)


def _dense(value: Any) -> np.ndarray:
    """A value of CVXPY's as a NumPy array.

    A diagonal variable comes as a sparse matrix, and a cone's multiplier as a list.
    """
    if isinstance(value, list):
        return np.concatenate([np.ravel(part) for part in value])
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)
