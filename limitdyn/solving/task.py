"""A problem with the method that solves it."""

import dataclasses

import equinox as eqx
import jax
import numpy as np

from ..admm.loop import Settings
from ..base.arrays import is_traced
from ..base.backend import to_numpy
from ..presolve.equilibration import Equilibration, equilibrated_gram, known_units
from ..problem.gram import Gram
from ..problem.sdp import SDP


class Task(eqx.Module):
    sdp: SDP
    settings: Settings
    method: str = eqx.field(static=True)
    gram: Gram | None = None  # of the problem in `gram_units`
    presolve: bool = eqx.field(static=True, default=False)  # whether the problem may still be reduced
    gram_units: Equilibration | None = None  # as much of the problem's own as was known before tracing
    polishes: bool = eqx.field(static=True, default=True)  # whether ADMM may follow a cheap compiled path

    def with_gram(self) -> "Task":
        """The task with the factor of its equilibrated 𝒜𝒜*. This must come before any trace.

        Newton needs that factor only to know the dependent rows.
        """
        wanted = self.method == "auto" or (self.method == "newton" and self.sdp.gram.redundant)
        if not wanted or is_traced(self.sdp.A):
            return self
        units = self.settings.units
        if is_traced(units):
            if (known := known_units(self.sdp)) is None:
                return self
            units = known
        return dataclasses.replace(self, gram=equilibrated_gram(self.sdp.A, units), gram_units=units)

    def before_tracing(self) -> "Task":
        """The task for one compiled program, with all that its concrete parts settle.

        ADMM's loop would double that program. After a cheap path it is kept only for the digits that
        rounding may deny the path: in float32, and below the default tolerance.
        """
        tol, dtype = self.settings.tol, self.sdp.dtype
        if self.method != "auto" or is_traced(tol):
            return self.with_gram()
        within_reach = dtype == np.float64 and np.asarray(tol) >= default_tol(dtype)
        return dataclasses.replace(self.with_gram(), polishes=not within_reach)

    def equilibrated(self, host: bool) -> tuple[SDP, Settings]:
        """The problem and settings that ADMM runs on, without any congruence that it has no factor for."""
        if self.method == "admm":
            return self.sdp, self.settings
        task = to_numpy(self.with_gram()) if host else self
        units = task.settings.units
        gram = task.gram
        congruence = None
        if gram is not None and task.gram_units is not None:
            congruence = task.gram_units.diagonal
            gram = gram.scale_rows(units.rows / task.gram_units.rows)
        scaling, rest = units.split(congruence)
        sdp = scaling.apply(task.sdp, gram)
        return jax.device_put(sdp) if host else sdp, dataclasses.replace(
            self.settings, units=rest, equilibration=scaling
        )


def default_tol(dtype: np.dtype) -> float:
    return 1e-8 if dtype == np.float64 else 1e-4
