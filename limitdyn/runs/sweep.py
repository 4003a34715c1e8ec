"""Many runs over a named grid: one compilation, chunks within a memory budget, every device."""

import contextlib
import dataclasses
import functools
import math
import operator
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int
from tqdm import tqdm

from ..admm.solution import Solution
from ..base.arrays import check_count, check_positive
from ..base.errors import InputError
from ..formats.load import as_problem
from ..newton.memory import TooLarge
from ..newton.plan import plan_path
from ..newton.system import Constraints
from ..problem.blocks import Matrix
from ..problem.sdp import SDP
from ..psd.threads import lapack_threads
from ..solving.solve import solve
from .grid import Grid, named_axes, sections_of
from .labelled import Sweep
from .parts import Parts, parts_in
from .prediction import Prediction
from .presolved_grid import PresolvedGrid

_LARGEST_CHUNK = 2048  # runs on a device; more would only fall out of the cache
_WORKING_COPIES = 40  # of a run's inputs and matrices; the compiler's own figure has the last word
_CELLS = PartitionSpec("cells")


def sweep(
    sdp: SDP | str | os.PathLike | None,
    axes: Mapping[str, Any],
    *,
    around: tuple[Matrix, Matrix] | None = None,
    transport: bool = False,
    name: str | None = None,
    max_iters: int = 1000,
    records: int = 1,
    memory: float = 2**30,
    progress: bool = False,
    devices: Any = None,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> Sweep:
    """Solve at every point of a grid. Each run stops at its own tolerance, or with its own failure.

    Args:
        sdp: the problem, its file or its built-in name; None if `axes` has "problem".
        axes: lists of values by name: "sigma" (numbers, rules or schedules), "tol", "init", "t", "H", "C",
            "b", "splitting", "method", "accelerate", "projection", "problem". Any but the last may instead
            be given once, as a keyword. In place of a list, a mapping gives each value a name.
        around: a pair (X, S). With "t" and "H", runs start from X − σS + tH.
        transport: whether H is a direction at σ = 1, which is carried to each σ as ADMM would carry it: all
            runs then start from the same X and S. By default H is held as it is.
        name: the title of the plots; by default the name of the problem's file or built-in.
        records: history records for each run.
        memory: the working memory of one device, in bytes. The results, on the host, come on top.
        devices: by default all, including those of other processes under `jax.distributed`. Then every
            process must make the same call, and each gets all the results.
        out, resume, overwrite: as for `run`. Each chunk is stored as it ends. See `load_sweep`.
        options: the other options of `solve`.
    """
    check_positive(memory, "memory")
    max_iters = check_count(max_iters, "max_iters")
    records = check_count(records, "records", least=1)
    options = {"max_iters": max_iters, "stride": max(1, math.ceil(max_iters / records)), **options}
    options |= {"transport": True} if transport else {}  # stored sweeps are known by their options
    if isinstance(sdp, str | os.PathLike):
        sdp, default_name = as_problem(sdp)
        name = default_name if name is None else name
    axes, labels = named_axes(axes)
    sdp = sdp.factored() if sdp is not None and getattr(options.get("splitting"), "uses_solve", True) else sdp
    apart, sections = sections_of(sdp, axes, around, options)
    mesh = Mesh(np.array(jax.devices() if devices is None else devices), ("cells",))
    total = math.prod(map(len, axes.values()))
    silent = not progress or jax.process_index() > 0
    inputs = sdp, [(name, list(values)) for name, values in axes.items()], around, options
    described: dict = _description(sdp, axes, around, options) | {"axes": labels, "name": name}
    with parts_in(out, resume, overwrite, inputs) as parts:
        if finished := parts.finished():
            return dataclasses.replace(finished, **described)
        with tqdm(desc="sweep", total=total, unit="run", disable=silent) as bar:
            results = [
                _run(*section, number, parts, mesh, memory, bar) for number, section in enumerate(sections)
            ]
        solutions, chunks, used = zip(*results, strict=True)
        result = Sweep(
            solution=_gathered(solutions, axes, apart),
            chunk=max(chunks),
            working_bytes=max(used),
            **described,
        )
        parts.finish(result)
        return result


def _description(
    sdp: SDP | None, axes: dict[str, Any], around: tuple | None, options: dict
) -> dict[str, Any]:
    """The fields of a `Sweep` that say what its runs were asked to do."""
    shape = tuple(map(len, axes.values()))
    fixed = np.asarray(axes.get("tol", options.get("tol"))) == 0
    fixed = np.reshape(fixed, [-1 if name == "tol" else 1 for name in axes])
    constants = options | {"problem": sdp}
    return {
        "fixed_length": np.broadcast_to(fixed, shape),
        "_cells": np.arange(math.prod(shape)).reshape(shape),
        "_prediction": around and Prediction(axes, constants, around, "transport" in options),
    }


def _run(
    grid: Grid, options: dict, section: int, parts: Parts, mesh: Mesh, memory: float, bar: tqdm
) -> tuple[Solution, int, int]:
    """One grid's results, the runs in a chunk, and its bytes."""
    lanes = PresolvedGrid(grid, options)
    data = jax.tree.map(lambda leaf: _place(np.asarray(leaf), mesh, PartitionSpec()), lanes.reduced)
    compiled, chunk, used = _compile(data, options, mesh, memory)
    stored = dict(parts.stored(section))
    results = None
    start = 0
    while start < grid.size:
        part = stored.pop(start, None)
        if part is None:
            cells = np.minimum(np.arange(start, start + chunk, dtype=np.int32), grid.size - 1)
            with lapack_threads(data.sdp.layout.largest):
                part = _to_host(compiled(data, _place(cells, mesh, _CELLS)))
            part = lanes.restore(jax.tree.map(operator.itemgetter(slice(grid.size - start)), part), start)
            parts.store(section, start, part)
        if results is None:
            results = jax.tree.map(lambda leaf: np.empty((grid.size, *leaf.shape[1:]), leaf.dtype), part)
        for whole, leaf in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + len(leaf)] = leaf
        start += len(part.iterations)
        bar.update(len(part.iterations))
    return jax.tree.map(lambda leaf: leaf.reshape((*grid.shape, *leaf.shape[1:])), results), chunk, used


def _gathered(solutions: Sequence[Solution], axes: Mapping[str, Any], apart: list[str]) -> Solution:
    """The sections as one, with its dimensions in the order of `axes`. Methods differ in their records."""
    if not apart:
        return solutions[0]
    order = [*apart, *(name for name in axes if name not in apart)]
    lengths = [len(axes[name]) for name in apart]

    def gather(*leaves: np.ndarray) -> np.ndarray:
        blank = np.nan if leaves[0].dtype.kind == "f" else 0
        shape = max(leaf.shape for leaf in leaves)
        whole = np.full((len(leaves), *shape), blank, leaves[0].dtype)
        for index, leaf in enumerate(leaves):
            whole[index][tuple(map(slice, leaf.shape))] = leaf
        return np.moveaxis(
            whole.reshape(*lengths, *shape), [order.index(name) for name in axes], range(len(axes))
        )

    return jax.tree.map(gather, *solutions)


def _place(array: np.ndarray, mesh: Mesh, spec: PartitionSpec) -> Array:
    return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])


def _to_host(solution: Solution) -> Solution:
    if all(leaf.is_fully_addressable for leaf in jax.tree.leaves(solution)):
        return jax.device_get(solution)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(solution, tiled=True)


@functools.partial(jax.jit, static_argnames=("options", "mesh"))
def _solve_cells(grid: Grid, cells: Int[Array, " chunk"], options: tuple, mesh: Mesh) -> Solution:
    """The solutions in these cells.

    Each device runs a loop of its own, so none waits for another at every iteration.
    """

    def local(grid: Grid, cells: Array) -> Solution:
        return jax.vmap(lambda cell: solve(**grid.cell(cell), **dict(options)))(cells)

    return jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), _CELLS), out_specs=_CELLS, check_vma=False
    )(grid, cells)


def _compile(grid: Grid, options: dict, mesh: Mesh, memory: float) -> tuple[Any, int, int]:
    """The compiled chunk, its number of runs, and its bytes on a device."""
    sdp = grid.sdp
    records = math.ceil(options["max_iters"] / options["stride"])
    method = options.get("method", "admm")
    numbers = (
        (_WORKING_COPIES + 50 * bool(options.get("accelerate") or method == "auto"))
        * (sdp.layout.size + sdp.m)
        + 50 * records
        + 200
    )
    each = numbers * sdp.dtype.itemsize + 2 * grid.bytes_per_cell
    with contextlib.suppress(TooLarge):
        each += 0 if method == "admm" else plan_path(Constraints.of(sdp)).bytes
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
