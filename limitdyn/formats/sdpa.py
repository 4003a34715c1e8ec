"""SDPA files: minimise cᵀx subject to Σ xᵢFᵢ − F₀ ⪰ 0.

That is our dual, with C = −F₀, Aᵢ = Fᵢ, b = c and y = −x.
"""

import array
import gzip
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Float, Int

from ..base.errors import InputError, InputWarning
from ..problem import limits
from ..problem.blocks import Layout
from ..problem.entries import Entries, build
from ..problem.sdp import SDP
from .sdpa_lines import Line, data_lines, header_words, numbers, unlabelled

Table = Float[np.ndarray, "entries 5"]  # matrix, block, row, column, value; numbered as in the file
LineNumbers = Int[np.ndarray, " entries"]


def read_sdpa(text: str, dense: bool | None, dtype: DTypeLike | None) -> SDP:
    """Parse a sparse or dense SDPA file. With `dense=None` the content decides."""
    lines = data_lines(text)
    b, layout = _header(lines)
    values, counts, line_numbers = _body(lines)
    if dense is None:
        dense = len(values) == (len(b) + 1) * layout.size and not _look_sparse(values, counts)
    if dense:
        entries = _dense_entries(values, np.repeat(line_numbers, counts), len(b), layout)
    else:
        entries = _sparse_entries(_table(values, counts, line_numbers), line_numbers, len(b), layout)
    np.negative(entries.value, out=entries.value, where=entries.matrix == 0)
    return build(entries, b, layout, "sdpa", dtype)


def _look_sparse(values: np.ndarray, counts: LineNumbers) -> bool:
    """A dense block of order 5 has five numbers a line too, but hardly valid indices on every one."""
    indices = values.reshape(-1, 5)[:, :4] if np.all(counts == 5) else np.zeros((1, 4))
    return bool(np.all(indices % 1 == 0) and np.all(indices[:, 1:] >= 1))


def _take(lines: Iterator[Line], count: int, what: str, whole: bool = True) -> tuple[list[float], Line]:
    """The next `count` numbers, which may run over several lines but must end with one."""
    values: list[float] = []
    line = Line(0, [])
    while len(values) < count:
        following = next(lines, None)
        if following is None:
            raise InputError(
                f"the file ends before {what}" + (f" is complete, at line {line.number}" if values else "")
            )
        line = following
        values += numbers(line, header_words(line, count - len(values), whole))
        if whole and any(value % 1 for value in values[-len(line.words) :]):
            raise line.error(f"{what} must be written in whole numbers")
    if len(values) > count:
        raise line.error(f"expected {count} number{'s' * (count > 1)} for {what}, found {len(values)}")
    return values, line


def _header(lines: Iterator[Line]) -> tuple[Float[np.ndarray, " m"], Layout]:
    (m,), line = _take(lines, 1, "the number of constraints")
    if not 0 <= m <= limits.MAX_CONSTRAINTS:
        raise line.error(f"the number of constraints is {m:.0f}; the limit is 0 to {limits.MAX_CONSTRAINTS}")
    (count,), line = _take(lines, 1, "the number of blocks")
    if not 1 <= count <= limits.MAX_BLOCKS:
        raise line.error(f"the number of blocks is {count:.0f}; the limit is 1 to {limits.MAX_BLOCKS}")
    sizes, line = _take(lines, int(count), "the list of block sizes")
    try:
        layout = Layout.of(("psd", int(size)) if size > 0 else ("nonneg", -int(size)) for size in sizes)
    except InputError as error:
        raise line.error(str(error)) from None
    return np.array(_take(lines, int(m), "the objective vector", whole=False)[0], np.float64), layout


def _body(lines: Iterator[Line]) -> tuple[Float[np.ndarray, " values"], LineNumbers, LineNumbers]:
    """All remaining numbers, how many stand on each line, and the numbers of those lines."""
    values, counts, line_numbers = array.array("d"), array.array("q"), array.array("q")
    for line in lines:
        words = line.words if len(line.words) <= 5 else unlabelled(line)
        values.extend(numbers(line, words))
        counts.append(len(words))
        line_numbers.append(line.number)
    return np.asarray(values), np.asarray(counts), np.asarray(line_numbers)


def _table(values: np.ndarray, counts: LineNumbers, line_numbers: LineNumbers) -> Table:
    for bad in np.flatnonzero(counts != 5)[:1]:
        hint = "; is the file cut short?" if counts[bad] < 5 else "; write decimals with a point, not a comma"
        raise InputError(
            f"line {line_numbers[bad]}: an entry needs 5 numbers (matrix, block, row, column, value), "
            f"found {counts[bad]}{hint}"
        )
    return values.reshape(-1, 5)


def _sparse_entries(table: Table, line_numbers: LineNumbers, m: int, layout: Layout) -> Entries:
    def checked(column: int, name: str, lowest: int, highest: int | np.ndarray) -> np.ndarray:
        index = table[:, column]
        for bad in np.flatnonzero((index < lowest) | (index > highest) | (index % 1 != 0))[:1]:
            top = np.broadcast_to(highest, index.shape)[bad]
            raise InputError(
                f"line {line_numbers[bad]}: {name} {index[bad]:g} is out of range {lowest} to {top}"
            )
        return index.astype(np.int64) - lowest

    matrix, block = checked(0, "matrix number", 0, m), checked(1, "block number", 1, len(layout.blocks))
    sizes = np.array([part.size for part in layout.blocks])[block]
    row, column = checked(2, "row index", 1, sizes), checked(3, "column index", 1, sizes)
    diagonal = np.array([part.kind != "psd" for part in layout.blocks])[block]
    for bad in np.flatnonzero(diagonal & (row != column))[:1]:
        raise InputError(
            f"line {line_numbers[bad]}: an off-diagonal entry in the diagonal block {block[bad] + 1}"
        )
    keys = matrix * layout.size + layout.position(block, np.minimum(row, column), np.maximum(row, column))
    keep = _first_occurrences(keys, table[:, 4], line_numbers)
    value = np.where(row == column, 1, 2) * table[:, 4]  # an entry stands for its mirror image too
    return Entries(matrix[keep], block[keep], row[keep], column[keep], value[keep])


def _first_occurrences(keys: np.ndarray, values: np.ndarray, line_numbers: LineNumbers) -> np.ndarray:
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    original = first[group]
    for bad in np.flatnonzero(values != values[original])[:1]:
        raise InputError(
            f"lines {line_numbers[original[bad]]} and {line_numbers[bad]} give conflicting values for "
            f"one entry ({values[original[bad]]:g} and {values[bad]:g}); "
            "solvers disagree on whether to add or overwrite"
        )
    repeats = np.flatnonzero(original != np.arange(len(keys)))
    if len(repeats):
        more = f" (and {len(repeats) - 1} more like it)" if len(repeats) > 1 else ""
        warnings.warn(
            f"lines {line_numbers[original[repeats[0]]]} and {line_numbers[repeats[0]]} give the same or the "
            f"mirrored entry{more}; they agree and count once",
            InputWarning,
            stacklevel=2,
        )
    return first


def _dense_entries(values: np.ndarray, line_numbers: LineNumbers, m: int, layout: Layout) -> Entries:
    if len(values) != (m + 1) * layout.size:
        place = f"line {line_numbers[-1]}: " if len(values) else ""
        raise InputError(
            f"{place}a dense file of this shape needs {(m + 1) * layout.size} entries, found {len(values)}"
        )
    index = np.flatnonzero(values)
    matrix, within = np.divmod(index, layout.size)
    position = layout.from_listed(within)
    block, row, column = layout.locate(position)
    mirrored = index + layout.mirror(position) - position
    for bad in np.flatnonzero(~np.isclose(values[index], values[mirrored], rtol=1e-8, atol=0))[:1]:
        raise InputError(
            f"line {line_numbers[index[bad]]}: block {block[bad] + 1} of matrix {matrix[bad]} "
            "is not symmetric"
        )
    return Entries(matrix, block, row, column, values[index])


def write_sdpa(sdp: SDP, path: str | Path) -> None:
    """Write SDPA sparse format, gzipped if `path` ends in .gz. Every value reads back exactly.

    The format has no free variables, so a free block of size k becomes a diagonal block of size 2k that
    holds its positive and then its negative parts.
    """
    layout = sdp.layout
    rows = sp.vstack(
        [sp.csr_array(-np.asarray(sdp.c, np.float64)[None]), sdp.A.to_scipy()], format="csr"
    ).tocoo()
    sizes = [{"psd": size, "nonneg": -size, "free": -2 * size}[kind] for kind, size in layout.blocks]
    with (gzip.open if str(path).endswith(".gz") else open)(path, "wt", encoding="ascii") as file:
        for header in ([sdp.m], [len(sizes)], sizes, np.asarray(sdp.b, np.float64).tolist()):
            print(*header, file=file)
        columns = (part.tolist() for part in (rows.row, *layout.locate(rows.col), rows.data))
        for matrix, block, row, column, value in zip(*columns, strict=True):
            if row <= column and value:
                print(matrix, block + 1, row + 1, column + 1, value, file=file)
                if layout.blocks[block].kind == "free":
                    twin = row + layout.blocks[block].size + 1
                    print(matrix, block + 1, twin, twin, -value, file=file)
