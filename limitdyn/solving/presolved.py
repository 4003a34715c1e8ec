"""A task with its steps of presolve: the task that a method runs, the way in, and the way back."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..admm.iteration import starting_pair
from ..admm.judgement import placed, point_of, rays_of
from ..admm.sigma import first_sigma
from ..admm.solution import Solution
from ..admm.splitting import ADMM, SGS, Splitting
from ..base.arrays import is_traced
from ..base.backend import to_numpy
from ..base.memo import remembered
from ..newton.price import NEWTON_PRICE
from ..presolve.blocks import InvariantBlocks
from ..presolve.equilibration import Equilibration, equilibrate, is_fitted
from ..presolve.plan import Record, Steps, all_steps, records_of, replayed, rows_for_admm, steps_for_admm
from ..presolve.step import Point
from ..problem.sdp import SDP, from_host, on_host, with_factor
from .restoring import Restored, restored
from .task import Task


@dataclasses.dataclass(frozen=True, eq=False)
class Presolved:
    """The user's `task`, and the `steps` that lead from its problem to the one that the method sees."""

    task: Task
    steps: Steps = ()
    units: Equilibration | None = None  # of the reduced problem, if a stored run has fixed them

    @classmethod
    def of(cls, task: Task, first: Any, omitted: tuple[str, ...] = ()) -> "Presolved":
        """A concrete task with all the steps that its method allows, but those named in `omitted`."""
        if task.method == "admm":
            rows = _planned_rows(task.sdp) if may_reduce(task.presolve, task.settings.splitting) else []
            return cls.replaying(task, rows) if rows else cls.keeping_iterates(task, first)
        return cls.replaying(
            task, _planned(task.sdp, omitted) if may_reduce(task.presolve, task.settings.splitting) else []
        )

    @classmethod
    def keeping_iterates(cls, task: Task, first: Any) -> "Presolved":
        """The task with the steps that leave ADMM's iterates as they are. Their maps can be traced."""
        if not may_reduce(task.presolve, task.settings.splitting) or is_traced(task.sdp, first):
            return cls(task)
        start = () if first is None else first[:2] if isinstance(first, tuple) else (first,)
        return cls.replaying(task, _planned_for_admm(task.sdp, start))

    @classmethod
    def replaying(cls, task: Task, records: list[Record]) -> "Presolved":
        return cls(task, replayed(on_host(task.sdp), records) if records else ())

    def in_units(self, units: Equilibration) -> "Presolved":
        same = eqx.tree_equal(to_numpy(self.reduced.settings.units), units)
        return self if same else dataclasses.replace(self, units=jax.device_put(units))

    @functools.cached_property
    def reduced(self) -> Task:
        """The task that the method runs."""
        if not self.steps and self.units is None:
            return self.task
        with jax.core.eval_context():
            sdp = from_host(with_factor(self.steps[-1].reduced)) if self.steps else self.task.sdp
            settings = dataclasses.replace(self.task.settings, units=self.units or self._own_units(sdp))
        method = "newton" if any(step.hinders_admm for step in self.steps) else self.task.method
        return Task(sdp, settings, method)

    @property
    def only_blocks(self) -> InvariantBlocks | None:
        """The one step, if it keeps the residuals too. A method then judges its result as the user would."""
        first = self.steps[0] if len(self.steps) == 1 else None
        return first if isinstance(first, InvariantBlocks) else None

    def start(self, first: Any) -> Any:
        """The user's start, in any of its flat forms, as one for the reduced task."""
        if first is None or not self.steps:
            return first
        first = to_numpy(first)
        if (blocks := self.only_blocks) and not isinstance(first, tuple):
            return blocks.restriction.cut(first)
        point = self._start_point(first)
        for step in self.steps:
            point = step.start(point)
        X, y, S = point
        return (X, S, y) if isinstance(first, tuple) and len(first) > 2 else (X, S)

    def restore(self, solution: Solution) -> Restored:
        """A solution of the reduced task in the user's X, y and S, with the status that it earns there."""
        if not self.steps:
            return Restored(solution)
        if blocks := self.only_blocks:
            point = blocks.restore(point_of(blocks.reduced, solution), 0.0)
            rays = blocks.restore_ray(rays_of(blocks.reduced, solution))
            return Restored(placed(solution, blocks.sdp, point, rays))
        with np.errstate(all="ignore"):
            return restored(
                self.steps, solution, *to_numpy((self.task.settings.units, self.task.settings.tol))
            )

    def _own_units(self, reduced: SDP) -> Equilibration:
        if not self.only_blocks:
            return equilibrate(reduced, fitted=is_fitted(self.task.sdp))
        return jax.device_put(self.only_blocks.units(to_numpy(self.task.settings.units)))

    def _start_point(self, first: Any) -> Point:
        sdp = self.steps[0].sdp
        if isinstance(first, tuple) and len(first) > 2:
            return Point(first[0], first[2], first[1])
        sigma = None if isinstance(first, tuple) else first_sigma(to_numpy(self.task.settings.rule), sdp.b)[0]
        X, S = starting_pair(sdp, first, sigma)
        return Point(X, sdp.gram.solve(sdp.A(sdp.c - S)), S)


def may_reduce(presolve: bool, splitting: Splitting | None) -> bool:
    """Whether a run may take steps. PDHG's step depends on m, and a user's splitting may on anything."""
    return presolve and (splitting is None or type(splitting) in (ADMM, SGS))


@remembered
def _planned(sdp: SDP, omitted: tuple[str, ...]) -> list[Record]:
    return records_of(all_steps(on_host(sdp), equilibrate(sdp), NEWTON_PRICE, omitted))


@remembered
def _planned_rows(sdp: SDP) -> list[Record]:
    return records_of(rows_for_admm(on_host(sdp), equilibrate(sdp))) if sdp.gram.redundant else []


@remembered
def _planned_for_admm(sdp: SDP, start: tuple) -> list[Record]:
    return records_of(steps_for_admm(on_host(sdp), to_numpy(start)))
