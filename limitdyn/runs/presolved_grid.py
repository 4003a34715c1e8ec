"""Presolve for a sweep: invariant blocks that hold every lane, and the sieve's audit of each result."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..admm.solution import Solution
from ..base.backend import to_numpy
from ..presolve.blocks import InvariantBlocks
from ..problem.sdp import from_host, on_host, with_factor
from ..solving import door
from ..solving.audit import RECORDS, SETTLED, contradicts, has_face
from ..solving.options import prepare
from ..solving.presolved import may_reduce
from ..solving.task import Task
from .grid import DATA_AXES, MATRICES, Grid


class PresolvedGrid:
    """The grid that the compiled lanes run, and the way back from their results."""

    def __init__(self, grid: Grid, options: dict[str, Any]):
        self.grid = grid
        self.options = options
        self._opinions: dict[int, tuple[Task, Solution] | None] = {}

    @functools.cached_property
    def reduced(self) -> Grid:
        """The grid cut down to the invariant blocks, if there are any."""
        if self._blocks is None:
            return self.grid
        kept = self._blocks.restriction
        places = dict.fromkeys(MATRICES, kept.places) | {"b": kept.constraints}

        def cut(values: dict[str, Any]) -> dict[str, Any]:
            return values | {name: values[name][..., places[name]] for name in values.keys() & places.keys()}

        return dataclasses.replace(
            self.grid,
            sdp=from_host(with_factor(self._blocks.reduced)),
            around=jax.tree.map(lambda matrix: np.asarray(matrix)[kept.places], self.grid.around),
            stacks=cut(self.grid.stacks),
            constants=cut(self.grid.constants),
        )

    def restore(self, part: Solution, start: int) -> Solution:
        """The results of the cells from `start` on, in the user's X, y and S."""
        if self._blocks is not None:
            part = self._padded(part, self._blocks)
        if not (self.options.get("presolve", True) and self._may_have_face):
            return part
        grid = self.grid
        cells = start + np.arange(len(part.y))
        along = dict(zip(grid.names, np.unravel_index(cells, grid.shape) if grid.shape else (), strict=True))
        tol = np.asarray(grid.stacks["tol"])[along["tol"]] if "tol" in along else grid.constants.get("tol")
        # Each problem is known by the first cell that has it.
        places = [index * (name in DATA_AXES) for name, index in along.items()]
        problems = np.ravel_multi_index(places, grid.shape) if places else cells
        suspect = (part.status == "converged") | (part.status == "no_progress")
        for cell in np.unique(problems[suspect]).tolist():
            if audit := self._opinion(cell):
                part = _audited(part, problems == cell, tol, *audit)
        return part

    @functools.cached_property
    def _blocks(self) -> InvariantBlocks | None:
        grid = self.grid
        given = grid.constants | grid.stacks
        splitting = given.get("splitting", self.options.get("splitting"))
        if "problem" in given or not may_reduce(self.options.get("presolve", True), splitting):
            return None
        filled = {name: np.atleast_2d(given[name]).any(axis=0) for name in given.keys() & {*MATRICES, "b"}}
        vectors = [filled.pop("b")] if "b" in filled else []
        matrices = [*filled.values(), *map(np.asarray, grid.around or ())]
        return InvariantBlocks.find(on_host(grid.sdp), matrices, vectors)

    @functools.cached_property
    def _may_have_face(self) -> bool:
        """Whether the sieve finds anything if b and C are zero wherever the lanes differ in sign."""
        given = self.grid.constants | self.grid.stacks
        if "problem" in given:
            return True
        sdp = self.grid.sdp
        shared = {name: _of_one_sign(np.atleast_2d(given[name])) for name in given.keys() & {"b", "C"}}
        return has_face(
            sdp.replace(
                b=shared.get("b"), C=sdp.wrap(sdp.layout.symmetrise(shared["C"])) if "C" in shared else None
            )
        )

    def _padded(self, part: Solution, blocks: InvariantBlocks) -> Solution:
        kept = blocks.restriction
        sdp = blocks.sdp

        def matrix(reduced: Any) -> Any:
            whole = np.zeros((len(part.y), sdp.layout.size), sdp.dtype)
            whole[:, kept.places] = jax.tree.leaves(reduced)[0].reshape(len(whole), -1)
            return sdp.wrap(whole)

        def vector(reduced: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(reduced), sdp.m), sdp.dtype)
            whole[:, kept.constraints] = reduced
            return whole

        rays = dataclasses.replace(
            part.certificate, y=vector(part.certificate.y), X=matrix(part.certificate.X)
        )
        matrices = {name: matrix(getattr(part, name)) for name in "XSZ"}
        return dataclasses.replace(part, y=vector(part.y), certificate=rays, **matrices)

    def _opinion(self, cell: int) -> tuple[Task, Solution] | None:
        """The task of a cell's problem and the second opinion on it, where the sieve calls for one."""
        if cell not in self._opinions:
            self._opinions[cell] = None
            sdp = jax.device_put(self.grid.cell(cell)["sdp"])
            if has_face(sdp):
                task = prepare(sdp, method=self.options.get("method", "admm"))[0]
                opinion = door.second_opinion(task)
                self._opinions[cell] = opinion and (task, opinion.solution)
        return self._opinions[cell]


def _of_one_sign(lanes: Float[np.ndarray, "lanes entries"]) -> Float[np.ndarray, " entries"]:
    """The sign of each entry that has the same in all finite lanes, and zero for the others."""
    finite = lanes[np.isfinite(lanes).all(axis=1)]
    return 1.0 * (finite > 0).all(axis=0) - (finite < 0).all(axis=0)


def _audited(
    part: Solution, lanes: Bool[np.ndarray, " lanes"], tol: Any, task: Task, opinion: Solution
) -> Solution:
    """`part` with the opinion's result in each of these `lanes` that contradicts it at its own `tol`."""
    if opinion.status.name not in SETTLED:
        return part
    opinion = to_numpy(opinion)
    wrong = lanes & contradicts(task, part, opinion, np.asarray(task.settings.tol if tol is None else tol))
    if not wrong.any():
        return part

    def written(leaf: np.ndarray, value: Any) -> np.ndarray:
        leaf = np.require(leaf, requirements="W")
        leaf[wrong] = value
        return leaf

    results = (field.name for field in dataclasses.fields(part) if field.name not in RECORDS)
    changes = {name: jax.tree.map(written, getattr(part, name), getattr(opinion, name)) for name in results}
    return dataclasses.replace(part, **changes)
