"""Block-diagonal structure, and the flat vectors in which compiled code holds its matrices.

A flat vector stores every block in full, so its dot product is the trace inner product. Blocks of one
order lie side by side and reshape to a stack. A scalar variable is a block of order one.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from ..base import arrays
from ..base.backend import namespace
from ..base.errors import InputError
from ..base.linalg import AnyArray, Vector, norm, symmetrise
from ..base.text import shown, shown_norm, summary
from .limits import check_blocks
from .pools import Group, Pool, pools_of

KINDS = ("psd", "nonneg", "free")

Stack = Float[AnyArray, "count n n"]
Diagonal = Float[AnyArray, " order"]  # a number for each row of the whole matrix, ordered as flat vectors


class Block(NamedTuple):
    """A PSD matrix of order `size`, or a vector of `size` non-negative or free variables."""

    kind: str
    size: int

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size) if self.kind == "psd" else (self.size,)

    @property
    def entries(self) -> int:
        return self.size**2 if self.kind == "psd" else self.size


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each block lies in a flat vector."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, blocks: Iterable[tuple[str, int]]) -> "Layout":
        checked = []
        for kind, size in blocks:
            if kind not in KINDS:
                raise InputError(f"the cone {kind!r} is not supported; the kinds are {', '.join(KINDS)}")
            checked.append(Block(kind, int(size)))
        check_blocks(checked)
        return cls(tuple(checked))

    @functools.cached_property
    def _placement(self) -> tuple[tuple[Group, ...], np.ndarray]:
        members: dict[tuple[bool, int], list[int]] = {}
        for index, block in enumerate(self.blocks):
            members.setdefault((block.kind == "free", block.size if block.kind == "psd" else 1), []).append(
                index
            )
        groups: list[Group] = []
        offsets = np.zeros(len(self.blocks), np.int64)
        position = 0
        for (free, n), indices in sorted(members.items()):
            start = position
            for index in indices:
                offsets[index] = position
                position += self.blocks[index].entries
            first_row = sum(group.n * group.number for group in groups)
            groups.append(Group(free, n, (position - start) // n**2, start, position, first_row))
        return tuple(groups), offsets

    @functools.cached_property
    def groups(self) -> tuple[Group, ...]:
        return self._placement[0]

    @functools.cached_property
    def pools(self) -> tuple[Pool, ...]:
        return pools_of(self.groups)

    @property
    def offsets(self) -> Int[np.ndarray, " blocks"]:
        return self._placement[1]

    @functools.cached_property
    def listed_offsets(self) -> Int[np.ndarray, " blocks"]:
        """Where each block starts if they are simply laid end to end, as callers and files have them."""
        return np.cumsum([0] + [block.entries for block in self.blocks[:-1]])

    def from_listed(self, index: Int[np.ndarray, " entries"]) -> Int[np.ndarray, " entries"]:
        """The flat index of each entry, given its index among the blocks laid end to end."""
        block = np.searchsorted(self.listed_offsets, index, side="right") - 1
        return index + (self.offsets - self.listed_offsets)[block]

    @functools.cached_property
    def size(self) -> int:
        """The length of a flat vector."""
        return self.groups[-1].stop

    @functools.cached_property
    def order(self) -> int:
        """The order of the whole block-diagonal matrix."""
        return sum(group.n * group.number for group in self.groups)

    @property
    def largest(self) -> int:
        return max(group.n for group in self.groups)

    @functools.cached_property
    def free(self) -> int:
        """The number of free variables. They lie at the end of a flat vector."""
        return self.groups[-1].number if self.groups[-1].free else 0

    @property
    def census(self) -> list[str]:
        """The blocks in a few phrases."""
        orders = [block.size for block in self.blocks if block.kind == "psd"]
        scalars = {kind: sum(b.size for b in self.blocks if b.kind == kind) for kind in ("nonneg", "free")}
        listed = shown(sorted(set(orders))).strip("[]")
        matrices = f"{len(orders)} PSD block{'s' * (len(orders) > 1)} of order {listed}"
        return [matrices] * bool(orders) + [f"{count} {kind}" for kind, count in scalars.items() if count]

    @property
    def work(self) -> int:
        """Σ n³, to which the cost of a projection is proportional."""
        return sum(group.number * group.n**3 for group in self.groups)

    @functools.cached_property
    def _strides(self) -> Int[np.ndarray, " blocks"]:
        return np.array([block.size if block.kind == "psd" else 0 for block in self.blocks], np.int64)

    def position(self, block: Any, row: Any, column: Any) -> Int[np.ndarray, " entries"]:
        """The flat index of each entry. In a vector block the column alone counts."""
        return self.offsets[block] + row * self._strides[block] + column

    def listed_position(self, block: Any, row: Any, column: Any) -> Int[np.ndarray, " entries"]:
        """The index of each entry among the blocks laid end to end."""
        return self.position(block, row, column) + (self.listed_offsets - self.offsets)[block]

    def locate(self, position: Int[np.ndarray, " entries"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block, row and column of each flat index: the inverse of `position`."""
        by_offset = np.argsort(self.offsets)
        block = by_offset[np.searchsorted(self.offsets[by_offset], position, side="right") - 1]
        within = position - self.offsets[block]
        stride = self._strides[block]
        row, column = np.divmod(within, np.maximum(stride, 1))
        return block, row, np.asarray(np.where(stride > 0, column, row))

    def indices(self, position: Int[np.ndarray, " entries"]) -> tuple[np.ndarray, np.ndarray]:
        """The row and column in the whole matrix of each flat index, numbered as in a `Diagonal`."""
        starts, orders, firsts = np.array([(g.start, g.n, g.first_row) for g in self.groups]).T
        group = np.searchsorted(starts, position, side="right") - 1
        n = orders[group]
        row, column = np.divmod(position - starts[group], n)
        return firsts[group] + row, firsts[group] + row - row % n + column

    def place(self, row: Int[np.ndarray, "*entries"], column: Int[np.ndarray, "*entries"]) -> np.ndarray:
        """The flat index of each entry of the whole matrix that lies in a block: the inverse of `indices`."""
        starts, orders, firsts = np.array([(g.start, g.n, g.first_row) for g in self.groups]).T
        group = np.searchsorted(firsts, row, side="right") - 1
        return (
            starts[group] + (row - firsts[group]) * orders[group] + (column - firsts[group]) % orders[group]
        )

    @functools.cached_property
    def heads(self) -> Int[np.ndarray, " order"]:
        """For each row of the whole matrix, the first row of its block. A scalar is a block of its own."""
        return np.concatenate([g.first_row + np.repeat(np.arange(g.number) * g.n, g.n) for g in self.groups])

    def mirror(self, position: Int[np.ndarray, " entries"]) -> Int[np.ndarray, " entries"]:
        """The flat index of the transposed entry."""
        block, row, column = self.locate(position)
        return self.position(block, column, row)

    def split(self, flat: Vector) -> tuple[Stack, ...]:
        return tuple(flat[g.start : g.stop].reshape(g.number, g.n, g.n) for g in self.groups)

    def join(self, stacks: Iterable[Stack]) -> Vector:
        parts = [stack.reshape(-1) for stack in stacks]
        return parts[0] if len(parts) == 1 else namespace(*parts).concatenate(parts)

    def map(self, function: Callable[[Stack], Stack], flat: Vector) -> Vector:
        """Apply to every conic block a `function` that commutes with padding. Free variables stay."""
        stacks = ((pool, pool.stack(flat)) for pool in self.pools)
        return self.join(stack if pool.free else pool.flat(function(stack)) for pool, stack in stacks)

    def symmetrise(self, flat: Vector) -> Vector:
        return self.map(symmetrise, flat)

    def split_diagonal(self, values: Diagonal) -> list[Float[Array, "count n"]]:
        return [
            values[g.first_row : g.first_row + g.number * g.n].reshape(g.number, g.n) for g in self.groups
        ]

    def outer(self, combine: Callable[[Array, Array], Array], values: Diagonal) -> Vector:
        """The flat vector whose entry (p, q) is combine(values[p], values[q])."""
        parts = ((pool, pool.stack(values, 1)) for pool in self.pools)
        return self.join(pool.flat(combine(part[:, :, None], part[:, None, :])) for pool, part in parts)

    def reduce_rows(self, reduce: Callable[..., Array], flat: Vector) -> Diagonal:
        """A reduction that ignores zeros, such as `jnp.sum`, along each row of each block."""
        return self.join(pool.flat(reduce(pool.stack(flat), axis=-1)) for pool in self.pools)

    def diagonal(self, flat: Vector) -> Diagonal:
        return self.join(pool.flat(pool.stack(flat).diagonal(0, 1, 2)) for pool in self.pools)

    def wrap(self, flat: Any) -> Any:
        """What users see: a plain array for a single block, else a `BlockMatrix`."""
        if len(self.blocks) > 1:
            return BlockMatrix(flat, self)
        return flat.reshape(*flat.shape[:-1], *self.blocks[0].shape)

    def unwrap(self, matrix: Any) -> Any:
        """The inverse of `wrap`, for matrices known to be sound."""
        return matrix.flat if isinstance(matrix, BlockMatrix) else matrix.reshape(-1)

    def flatten(self, matrix: Any, name: str, dtype: DTypeLike) -> Vector:
        """A caller's matrix, or list of blocks, checked and as a flat vector."""
        return arrays.on_device(self.checked(matrix, name), dtype)

    def checked(self, matrix: Any, name: str) -> Any:
        """Like `flatten`, but left on the host in the caller's float type."""
        if isinstance(matrix, BlockMatrix) and matrix.layout == self:
            if arrays.is_traced(matrix):
                return matrix.flat
            if self._is_sound(flat := np.array(matrix.flat)):  # which spares a loop over the blocks
                return flat
        parts = self._parts(matrix, name)
        for index, (block, part) in enumerate(zip(self.blocks, parts, strict=True)):
            label = name if len(parts) == 1 else f"block {index} of {name}"
            part = arrays.real_array(part, label)
            if block.size == 1 and part.size == 1:
                part = part.reshape(block.shape)
            arrays.check_shape(part, block.shape, label)
            if block.kind == "psd":
                arrays.check_symmetric(part, label)
            parts[index] = part.reshape(-1)
        ordered = [parts[index] for index in np.argsort(self.offsets)]
        return jnp.concatenate(ordered) if arrays.is_traced(ordered) else np.concatenate(ordered)

    def _is_sound(self, flat: np.ndarray) -> bool:
        """Whether this is one flat vector of finite floats, with blocks that are exactly symmetric."""
        if flat.shape != (self.size,) or flat.dtype.kind != "f" or not np.isfinite(flat).all():
            return False
        return all(np.array_equal(stack, stack.mT) for stack in self.split(flat))

    def _parts(self, matrix: Any, name: str) -> list:
        if isinstance(matrix, BlockMatrix) and not arrays.is_traced(matrix):
            matrix = list(BlockMatrix(np.asarray(matrix.flat), matrix.layout))
        if len(self.blocks) == 1:
            listed = isinstance(matrix, Sequence) and len(matrix) == 1 and np.ndim(matrix[0]) > 0
            return [matrix[0] if listed else matrix]
        if not isinstance(matrix, Sequence) or len(matrix) != len(self.blocks):
            raise InputError(f"{name} must be a BlockMatrix or a list of {len(self.blocks)} blocks")
        return list(matrix)


class _NoNumber(InputError, TypeError):
    """A wrong operand is a TypeError anywhere else."""


class BlockMatrix(eqx.Module):
    """A block-diagonal matrix. Index or iterate for its blocks; add, subtract and scale it as a whole."""

    flat: Float[Array | np.ndarray, "*batch size"]
    layout: Layout = eqx.field(static=True)

    __array_ufunc__ = None  # so that `numpy_scalar * matrix` reaches __rmul__

    def __len__(self) -> int:
        return len(self.layout.blocks)

    def __getitem__(self, index: int) -> Any:
        block = self.layout.blocks[index]
        start = int(self.layout.offsets[index])
        return self.flat[..., start : start + block.entries].reshape(*self.flat.shape[:-1], *block.shape)

    def __iter__(self) -> Iterator[Any]:
        return (self[index] for index in range(len(self)))

    def __repr__(self) -> str:
        return summary(
            "BlockMatrix", np.shape(self.flat)[:-1], *self.layout.census, f"norm {shown_norm(self.flat, 1)}"
        )

    def __add__(self, other: Any) -> "BlockMatrix":
        return BlockMatrix(self.flat + self._alike(other, "the term"), self.layout)

    def __sub__(self, other: Any) -> "BlockMatrix":
        return -(-self + other)

    def __mul__(self, scalar: Any) -> "BlockMatrix":
        return BlockMatrix(self.flat * self._factor(scalar), self.layout)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "BlockMatrix":
        return BlockMatrix(self.flat / self._factor(scalar), self.layout)

    def __neg__(self) -> "BlockMatrix":
        return BlockMatrix(-self.flat, self.layout)

    def inner(self, other: Any) -> Float[Array, "*batch"]:
        """The trace inner product."""
        return jnp.sum(self.flat * self._alike(other, "the other matrix"), axis=-1)

    def norm(self) -> Float[Array, "*batch"]:
        """The Frobenius norm."""
        return jnp.vectorize(norm, signature="(n)->()")(self.flat)

    def map_stacks(self, conic: Callable, free: Callable, *others: Any) -> "BlockMatrix":
        """A function of the equal-sized blocks of this and other matrices, and another for free variables."""
        flats = [self.flat, *(self._alike(other, "the other matrix") for other in others)]
        batch = self.flat.shape[:-1]
        parts = []
        for g in self.layout.groups:
            stacks = (flat[..., g.start : g.stop].reshape(*batch, g.number, g.n, g.n) for flat in flats)
            parts.append((free if g.free else conic)(*stacks).reshape(*batch, -1))
        return BlockMatrix(jnp.concatenate(parts, axis=-1), self.layout)

    def _alike(self, other: Any, name: str) -> Any:
        same = isinstance(other, BlockMatrix) and other.layout == self.layout
        return other.flat if same else self.layout.checked(other, name)

    def _factor(self, scalar: Any) -> Any:
        if not eqx.is_array_like(scalar) or np.shape(scalar)[-1:] not in ((), (1,)):
            raise _NoNumber("a BlockMatrix can be multiplied or divided only by a number; see .inner(other)")
        return scalar

    def to_dense(self) -> Float[np.ndarray, "order order"]:
        """The whole matrix, with vector blocks on the diagonal."""
        return scipy.linalg.block_diag(*(np.diag(block) if block.ndim == 1 else block for block in self))


def shown_size(matrix: Any, batch: int) -> str:
    """The norm of a matrix that leads with this many dimensions of a batch."""
    flat = matrix.flat if isinstance(matrix, BlockMatrix) else matrix
    return shown_norm(flat, max(np.ndim(flat) - batch, 0))


# What the public functions take and return: an array for one block, a BlockMatrix for several.
Matrix = Any
