"""Many runs over a named grid: one compilation, chunks within a memory budget, every device."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int
from tqdm import tqdm

from ..admm.solution import Solution
from ..base.arrays import check_count, check_positive
from ..base.errors import InputError
from ..newton.budget import Budget, budget_for
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from ..psd.threads import lapack_threads
from ..solving.solve import solve
from .grid import Grid

_LARGEST_CHUNK = 2048  # runs on a device; more would only fall out of the cache
_WORKING_COPIES = 40  # of a run's inputs and matrices; the compiler's own figure has the last word
_CELLS = PartitionSpec("cells")


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The results of a sweep. Every array of `solution` leads with one dimension for each of `axes`.

    Attributes of the solution can be read from the sweep itself, as in `sweep.r_max`.
    """

    axes: dict[str, Any]
    solution: Solution
    chunk: int  # runs computed at once
    working_bytes: int  # that one chunk takes on each device

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.axes.values())

    def __getattr__(self, name: str) -> Any:
        if name not in Solution.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.solution, name)

    def isel(self, **positions: int) -> "Sweep":
        """The part at these positions along the named axes."""
        self._check_names(positions)
        index = tuple(positions.get(name, slice(None)) for name in self.axes)
        axes = {name: values for name, values in self.axes.items() if name not in positions}
        return dataclasses.replace(
            self, axes=axes, solution=jax.tree.map(lambda leaf: leaf[index], self.solution)
        )

    def sel(self, **labels: Any) -> "Sweep":
        """The part at these values along the named axes."""
        self._check_names(labels)
        return self.isel(**{name: self._position(name, label) for name, label in labels.items()})

    def _position(self, name: str, label: Any) -> int:
        for position, value in enumerate(self.axes[name]):
            leaves = jax.tree.leaves(value), jax.tree.leaves(label)
            alike = list(map(np.shape, leaves[0])) == list(map(np.shape, leaves[1]))
            if alike and all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in zip(*leaves, strict=True)):
                return position
        raise InputError(f"the axis {name} has no value {label}")

    def _check_names(self, names: Mapping[str, Any]) -> None:
        for name in names.keys() - self.axes.keys():
            raise InputError(f"no axis is called {name}; the axes are {', '.join(self.axes)}")


def sweep(
    sdp: SDP | None,
    axes: Mapping[str, Any],
    *,
    around: tuple[Matrix, Matrix] | None = None,
    max_iters: int = 1000,
    records: int = 1,
    memory: float = 2**30,
    progress: bool = False,
    devices: Any = None,
    **options: Any,
) -> Sweep:
    """Solve at every point of a grid. Each run stops at its own tolerance, or with its own failure.

    Args:
        sdp: the problem; None if `axes` has "problem".
        axes: lists of values by name: "sigma", "tol", "init", "t", "H", "C", "b", "problem". Any but the
            last may instead be given once, as a keyword.
        around: a pair (X, S). With "t" and "H", runs start from X − σS + tH.
        records: history records for each run.
        memory: the working memory of one device, in bytes. The results, on the host, come on top.
        devices: by default all, including those of other processes under `jax.distributed`. Then every
            process must make the same call, and each gets all the results.
        options: the other options of `solve`.
    """
    check_positive(memory, "memory")
    max_iters, records = check_count(max_iters, "max_iters"), check_count(records, "records", least=1)
    grid, options = Grid.of(sdp, axes, around, options)
    options = {"max_iters": max_iters, "stride": max(1, math.ceil(max_iters / records)), **options}
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("cells",))
    data = jax.tree.map(lambda leaf: _place(np.asarray(leaf), mesh, PartitionSpec()), grid)
    compiled, chunk, used = _compile(data, options, mesh, memory)

    results = None
    with tqdm(
        desc="sweep", total=grid.size, unit="run", disable=not progress or jax.process_index() > 0
    ) as bar:
        for start in range(0, grid.size, chunk):
            cells = np.minimum(np.arange(start, start + chunk, dtype=np.int32), grid.size - 1)
            with lapack_threads(grid.sdp.layout.largest, options.get("projection", "auto")):
                part = _to_host(compiled(data, _place(cells, mesh, _CELLS)))
            if results is None:
                results = jax.tree.map(lambda leaf: np.empty((grid.size, *leaf.shape[1:]), leaf.dtype), part)
            for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
                whole[start : start + chunk] = leaf[: grid.size - start]
            bar.update(min(chunk, grid.size - start))
    shaped = jax.tree.map(lambda leaf: leaf.reshape(*grid.shape, *leaf.shape[1:]), results)
    return Sweep(dict(axes), shaped, chunk, used)


def _place(array: np.ndarray, mesh: Mesh, spec: PartitionSpec) -> Array:
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def _to_host(solution: Solution) -> Solution:
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(solution)):
        return jax.device_get(solution)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(solution, tiled=True)


@functools.partial(jax.jit, static_argnames=("options", "mesh"))
def _solve_cells(grid: Grid, cells: Int[Array, " chunk"], options: tuple, mesh: Mesh) -> Solution:
    """Each device runs a loop of its own, so none waits for another at every iteration."""

    def local(grid: Grid, cells: Array) -> Solution:
        return jax.vmap(lambda cell: solve(**grid.cell(cell), **dict(options)))(cells)

    return jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), _CELLS), out_specs=_CELLS, check_vma=False
    )(grid, cells)


def _compile(grid: Grid, options: dict, mesh: Mesh, memory: float) -> tuple[Any, int, int]:
    """The compiled chunk, its number of runs, and its bytes on a device."""
    sdp, records = grid.sdp, math.ceil(options["max_iters"] / options["stride"])
    method = options.get("method", "admm")
    numbers = (
        (_WORKING_COPIES + 50 * bool(options.get("accelerate") or method == "auto"))
        * (sdp.layout.size + sdp.m)
        + 50 * records
        + 200
    )
    each = numbers * sdp.dtype.itemsize + 2 * grid.bytes_per_cell
    budget = None if method == "admm" else budget_for(sdp)
    each += budget.bytes if isinstance(budget, Budget) else 0
    shared = sum(leaf.nbytes for leaf in jax.tree.leaves(grid))
    lanes = int(np.clip((memory - shared) // each, 1, _LARGEST_CHUNK))
    while True:
        lanes = math.ceil(grid.size / mesh.size / math.ceil(grid.size / mesh.size / lanes))  # equal chunks
        cells = jax.ShapeDtypeStruct((lanes * mesh.size,), np.int32, sharding=NamedSharding(mesh, _CELLS))
        compiled = _solve_cells.lower(grid, cells, options=tuple(options.items()), mesh=mesh).compile()
        sizes = compiled.memory_analysis()
        used = shared + (sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else lanes * each)
        if used <= memory:
            return compiled, lanes * mesh.size, used
        if lanes == 1:
            raise InputError(f"memory is {memory:.0f} bytes, but the grid and a single run need {used}")
        lanes = max(1, int(0.9 * lanes * (memory - shared) / (used - shared)))
