"""A problem with the method that solves it."""

import dataclasses

import equinox as eqx
import jax

from ..admm.loop import Settings
from ..base.backend import to_numpy
from ..presolve.equilibration import Equilibration, equilibrated_gram
from ..problem.gram import Gram
from ..problem.sdp import SDP


class Task(eqx.Module):
    sdp: SDP
    settings: Settings
    method: str = eqx.field(static=True)
    gram: Gram | None = None  # of the equilibrated problem
    presolve: bool = eqx.field(static=True, default=False)  # whether the problem may still be reduced

    def with_gram(self) -> "Task":
        """This must come before any trace. Newton needs the factor only to know the dependent rows."""
        wanted = self.method == "auto" or (self.method == "newton" and self.sdp.gram.redundant)
        return dataclasses.replace(
            self, gram=equilibrated_gram(self.sdp, self.settings.units) if wanted else None
        )

    def equilibrated(self, host: bool) -> tuple[SDP, Settings]:
        """What ADMM runs on. Without a factor of the equilibrated problem, it leaves out the congruence."""
        if self.method == "admm":
            return self.sdp, self.settings
        task = to_numpy(self.with_gram()) if host else self
        units = task.settings.units
        scaling, rest = units.split() if task.gram is None else (units, Equilibration.identity(task.sdp))
        sdp = scaling.apply(task.sdp, task.gram)
        return jax.device_put(sdp) if host else sdp, dataclasses.replace(
            self.settings, units=rest, equilibration=scaling
        )
