"""Outcomes that compiled code reports in place of raising."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Int

from .arrays import is_traced
from .text import shown

MESSAGES = {
    "running": "The run has not ended.",
    "converged": "The tolerance was reached.",
    "max_iters": "The iteration limit came before the tolerance.",
    "primal_infeasible": "The primal problem is infeasible; the certificate proves it.",
    "dual_infeasible": "The dual problem is infeasible; the certificate proves it.",
    "not_finite": "The iterate became NaN or infinite.",
    "invalid_sigma": "σ was not a positive finite number.",
    "time_limit": "The time limit came before the tolerance.",
    "interrupted": "The run was stopped by a signal.",
    "ok": "All assumptions hold.",
    "not_kkt": "The point does not satisfy the KKT conditions.",
    "no_strict_pair": "No strictly complementary pair of solutions was found.",
    "bad_strict_pair": "The pair given is not a strictly complementary solution.",
    "outside_cone": "The direction is not in the cone 𝒞, where the limit map is defined.",
    # Checkpoints hold the codes, so new names go last.
    "no_progress": "The method stopped making progress before the tolerance; this is its best point.",
    "uncertain_ranks": "The point is too inexact to tell whether its smallest eigenvalues are zero.",
    "no_derivative": "The run converged, but its solution is degenerate or too ill-conditioned to have a "
    "derivative that can be trusted. Derivatives that may not exist are NaN. If both sides have an "
    "interior, smoothing=μ differentiates the central path instead.",
    "not_a_splitting": "The splitting's update moves a solution, or is not affine apart from its projection.",
    "no_drift": "The direction is tangent to the solution set, so nothing moves along it.",
    "unknown_order": "The order of the drift could not be found.",
    "solved_on_face": "The objective and one side of the solution are right. That side has no interior, and "
    "the other cannot meet the tolerance: its optimum is not attained, or lies across a duality gap.",
    "infeasible_on_face": "The problem is infeasible or unbounded. Exact steps of presolve prove it, but no "
    "single ray was found that does.",
}
_WAY_OUT = 'If this was plain ADMM, try method="auto" (--method auto).'
NAMES = tuple(MESSAGES)
CODES = {name: code for code, name in enumerate(NAMES)}


def is_infeasible(name: str) -> bool:
    """Whether a status says that one of the two sides has no feasible point."""
    return "infeasible" in name


class Status(eqx.Module):
    """An outcome, held as an integer so that it passes through `jit` and `vmap`.

    Compare it with a name, traced or not: `sol.status == "converged"`.
    """

    code: Int[Array | np.ndarray, "*batch"]

    @classmethod
    def named(cls, name: str) -> "Status":
        return cls(np.asarray(CODES[name], np.int32))

    @property
    def name(self) -> Any:
        """The name, or an array of names for a batch."""
        code = np.asarray(self.code)
        return np.asarray(NAMES)[code] if code.ndim else NAMES[code]

    @property
    def message(self) -> str:
        names = np.unique(self.name)
        unfinished = not {"max_iters", "time_limit"}.isdisjoint(names)
        return " ".join([*(MESSAGES[name] for name in names), *[_WAY_OUT] * unfinished])

    def __eq__(self, other: object) -> Any:
        if isinstance(other, Status):
            return self.code == other.code
        if not isinstance(other, str):
            return NotImplemented
        if other not in CODES:
            raise ValueError(f"{other!r} is not a status; the names are {', '.join(NAMES)}")
        # Outside a trace the answer stays concrete, even when it is asked for inside one.
        return (self.code if is_traced(self.code) else np.asarray(self.code)) == CODES[other]

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __hash__(self) -> int:
        return hash(self.name)

    def __str__(self) -> str:
        return str(self.name) if self._is_known else shown(self.code)

    def __repr__(self) -> str:
        return f"Status({self.counted})"

    @property
    def counted(self) -> str:
        """The name, or for a batch how many have each."""
        if not self._is_known or not np.ndim(self.code):
            return str(self)
        return " and ".join(
            f"{count} {name}" for name, count in zip(*np.unique(self.name, return_counts=True), strict=True)
        )

    @property
    def _is_known(self) -> bool:
        return eqx.is_array(self.code) and not is_traced(self.code) and self.code.dtype.kind == "i"
