"""The semidefinite program itself."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float

from ..base import arrays
from ..base.backend import to_numpy
from ..base.errors import InputError, InputWarning
from ..base.linalg import Vector
from ..base.text import summary
from .blocks import Block, BlockMatrix, Layout, Matrix
from .dust import is_all_dust
from .factorise import dense_gram, gram_of, sparse_gram, traced_gram
from .gram import Gram
from .limits import MAX_CONSTRAINTS, check_limit
from .numbering import legend
from .operator import DenseOperator, HostOperator, Multipliers, Operator, SparseOperator
from .origin import Origin, Variables
from .span import dependent_among_dropped

CONVENTIONS = ("standard", "sdpa")

_DENSE_UP_TO = 2048  # entries of 𝒜; below this a product beats any indexing


class SDP(eqx.Module):
    """A semidefinite program and its dual.

        minimise ⟨C, X⟩ subject to 𝒜X = b, X ∈ K
        maximise bᵀy subject to 𝒜*y + S = C, S ∈ K*

    K is a product of PSD, non-negative and free blocks. With `convention="sdpa"` results are reported as
    SDPA states them: the objective changes sign, and primal and dual swap names in the status.
    """

    C: Matrix
    A: Operator
    b: Multipliers
    gram: Gram
    layout: Layout = eqx.field(static=True)
    convention: str = eqx.field(static=True, default="standard")
    origin: Origin | None = None  # where a file's variables are not these

    @classmethod
    def from_dense(
        cls,
        C: Float[ArrayLike, "n n"],
        A: Float[ArrayLike, "m n n"],
        b: Float[ArrayLike, " m"],
        *,
        dtype: DTypeLike | None = None,
    ) -> "SDP":
        """A problem of one PSD block. Works under `jit`, `vmap` and `grad` too, where values go unchecked."""
        cost = arrays.real_array(C, "C")
        arrays.check_symmetric(cost, "C")
        if cost.ndim != 2:
            raise InputError(f"C must be a square matrix, not of shape {cost.shape}")
        return cls.from_blocks([cost], [A], b, dtype=dtype)

    @classmethod
    def from_blocks(
        cls,
        C: Sequence[ArrayLike],
        A: Sequence[ArrayLike],
        b: Float[ArrayLike, " m"],
        kinds: Sequence[str] | None = None,
        *,
        dtype: DTypeLike | None = None,
    ) -> "SDP":
        """A problem from dense data, block by block: C[j] is (n, n) or (k,), and A[j] is (m, n, n) or (m, k).

        `kinds` names each block "psd", "nonneg" or "free". By default vectors are non-negative.
        """
        costs = [arrays.real_array(part, "C") for part in C]
        kinds = ["psd" if part.ndim == 2 else "nonneg" for part in costs] if kinds is None else kinds
        if not len(costs) == len(A) == len(kinds):
            raise InputError(
                f"C, A and kinds list {len(costs)}, {len(A)} and {len(kinds)} blocks; they must agree"
            )
        layout = Layout.of(
            (kind, len(part) if part.ndim else 1) for kind, part in zip(kinds, costs, strict=True)
        )
        c = layout.checked(costs, "C")
        rhs = _right_hand_side(b)
        matrix = _dense_rows(A, len(rhs), layout)
        dtype = arrays.working_dtype(c, matrix, rhs, dtype=dtype)
        operator = DenseOperator(arrays.on_device(matrix, dtype))
        traced = arrays.is_traced(matrix)
        gram = (
            traced_gram(operator, len(rhs)) if traced else dense_gram(np.asarray(matrix, np.float64), dtype)
        )
        return noting_redundancy(_assemble(c, operator, rhs, gram, layout, "standard"))

    @classmethod
    def from_sparse(
        cls,
        C: Any,
        A: Any,
        b: Float[ArrayLike, " m"],
        blocks: Iterable[tuple[str, int]] | None = None,
        *,
        convention: str = "standard",
        dtype: DTypeLike | None = None,
        factor: bool = True,
    ) -> "SDP":
        """A problem from SciPy data. Row i of A lists Aᵢ, block after block, with both triangles.

        `blocks` is a list such as [("psd", 3), ("nonneg", 2)]. C is a list of blocks, dense or sparse, or
        is laid out as a row of A; for one PSD block it may be the n × n matrix. Without `blocks`, a list
        gives them as in `from_blocks`, and any other C is one PSD block. Without `factor`, 𝒜𝒜* is not
        factored until a method needs it.
        """
        sdp = sparse_problem(C, A, b, blocks, convention, dtype)
        return sdp.factored() if factor else sdp

    def replace(
        self, *, C: Matrix | None = None, b: Float[ArrayLike, " m"] | None = None, A: Any = None
    ) -> "SDP":
        """The problem with other data, which may be traced. Only a new A has 𝒜𝒜* factored again.

        A is dense, as for `from_dense` or `from_blocks`; or for a sparse problem, new `sdp.A.values`. If it
        is traced the factor is dense, and no further row may depend on the others.
        """
        if A is not None:
            operator = self._operator(A)
            return dataclasses.replace(self, A=operator, gram=gram_of(operator, self.gram)).replace(C=C, b=b)
        cost = self.C if C is None else self._cost(C)
        rhs = self.b if b is None else arrays.on_device(_right_hand_side(b), self.dtype)
        arrays.check_shape(rhs, (self.m,), "b")
        return dataclasses.replace(self, C=cost, b=rhs)

    def factored(self) -> "SDP":
        """The problem with the factor of 𝒜𝒜* that `factor=False` left out. This finds dependent rows."""
        return self if self.gram.is_factored else noting_redundancy(with_factor(self))

    def _cost(self, C: Matrix) -> Matrix:
        if isinstance(C, jax.core.Tracer) and len(self.blocks) == 1 and C.shape == self.blocks[0].shape:
            # An eager `grad` would compile each change of shape.
            return arrays.on_device(arrays.real_array(C, "C"), self.dtype)
        return self.wrap(self.flatten(C, "C"))

    def _operator(self, A: Any) -> Operator:
        if isinstance(A, Operator):
            return A
        if isinstance(self.A, SparseOperator) and not isinstance(A, Sequence) and np.ndim(A) == 1:
            values = arrays.real_array(A, "A")
            arrays.check_shape(values, self.A.values.shape, "the values of A")
            return dataclasses.replace(self.A, values=arrays.on_device(values, self.dtype))
        parts = (
            A
            if isinstance(A, Sequence)
            and len(A) == len(self.blocks)
            and np.ndim(A[0]) > len(self.blocks[0].shape)
            else [A]
        )
        if len(parts) != len(self.blocks):
            raise InputError(
                f"A must be a list with the constraints of each of the {len(self.blocks)} blocks"
            )
        return DenseOperator(arrays.on_device(_dense_rows(parts, self.m, self.layout), self.dtype))

    def variables(self, solution: Any) -> Variables:
        """One `Solution` in the variables of the file that this problem was read from. It can be traced."""
        X = self.flatten(solution.X, "X")
        y = self.checked_multipliers(solution.y)
        X, y = (X, y) if arrays.is_traced(X, y, self.origin) else (np.asarray(X), np.asarray(y))
        return self.variables_at(X, y)

    def variables_at(self, X: Vector, y: Multipliers) -> Variables:
        """The same for a flat X and a y, which are not checked."""
        if self.origin is not None:
            return Variables(self.origin.x(X), self.origin.y(y), self.origin.shapes)
        return Variables(
            X[self.layout.from_listed(np.arange(len(X)))], y, tuple(block.shape for block in self.blocks)
        )

    def __repr__(self) -> str:
        shape = np.shape(self.b)
        convention = "" if self.convention == "standard" else f"{self.convention} convention"
        facts = (f"m = {shape[-1]}", str(self.dtype)) if shape else ()
        storage = "sparse 𝒜" if isinstance(self.A, SparseOperator) else "dense 𝒜"
        phrases = *facts, *self.layout.census, storage, convention, *legend(self.layout, self.origin)
        return summary("SDP", shape[:-1], f"n = {self.n}", *phrases)

    @property
    def m(self) -> int:
        return self.b.shape[-1]

    @property
    def n(self) -> int:
        """The order of the whole block-diagonal matrix."""
        return self.layout.order

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.layout.blocks

    @property
    def dtype(self) -> np.dtype:
        return self.b.dtype

    @property
    def c(self) -> Vector:
        """C as a flat vector."""
        return self.layout.unwrap(self.C)

    def apply(self, X: Matrix) -> Multipliers:
        """𝒜X."""
        return self.A(self.flatten(X, "X"))

    def adjoint(self, y: Float[ArrayLike, " m"]) -> Matrix:
        """𝒜*y."""
        return self.wrap(self.A.adjoint(self.checked_multipliers(y)))

    def checked_multipliers(self, y: Float[ArrayLike, " m"]) -> Multipliers:
        multipliers = arrays.on_device(arrays.real_array(y, "y"), self.dtype)
        arrays.check_shape(multipliers, (self.m,), "y")
        return multipliers

    def project_range(self, V: Vector) -> Vector:
        """𝒫V = 𝒜*(𝒜𝒜*)⁻¹𝒜V, on flat vectors."""
        return self.A.adjoint(self.gram.solve(self.A(V)))

    def flatten(self, matrix: Matrix, name: str) -> Vector:
        return self.layout.flatten(matrix, name, self.dtype)

    def wrap(self, flat: Vector | np.ndarray) -> Matrix:
        return self.layout.wrap(flat)


def sparse_problem(
    C: Any, A: Any, b: Any, blocks: Iterable[tuple[str, int]] | None, convention: str, dtype: DTypeLike | None
) -> SDP:
    """`SDP.from_sparse`, without the factor."""
    c, layout = _listed_cost(C, blocks)
    rhs = _right_hand_side(b)
    entries = sp.coo_array(A)
    arrays.real_array(entries.data, "A")
    arrays.check_shape(c, (layout.size,), "C")
    arrays.check_shape(entries, (len(rhs), layout.size), "A")
    dtype = arrays.working_dtype(c, entries, rhs, dtype=dtype)
    if convention not in CONVENTIONS:
        raise InputError(f"convention must be one of {', '.join(CONVENTIONS)}, not {convention!r}")

    _check_squares(dtype, C=c, A=entries.data, b=rhs)
    cost = _sparse_rows(sp.coo_array(c[None]), layout, "C").toarray()[0]
    matrix = _sparse_rows(entries, layout, "A[{}]")
    gram = sparse_gram(matrix, dtype, factor=False)
    return _assemble(cost, _stored(matrix, layout, dtype), rhs, gram, layout, convention)


def _stored(matrix: sp.csr_array, layout: Layout, dtype: DTypeLike) -> Operator:
    """𝒜 on the device, dense or sparse as suits it."""
    if matrix.shape[0] * matrix.shape[1] <= max(_DENSE_UP_TO, 2 * matrix.nnz):
        return DenseOperator(arrays.on_device(matrix.toarray(), dtype))
    return SparseOperator.from_scipy(matrix, layout, dtype)


def _listed_cost(C: Any, blocks: Iterable[tuple[str, int]] | None) -> tuple[np.ndarray, Layout]:
    """C laid out as a row of A, and the blocks."""
    if isinstance(C, BlockMatrix):
        C, blocks = list(C), C.layout.blocks if blocks is None else blocks
    if isinstance(C, list | tuple) and not all(map(np.isscalar, C)):
        parts = [_dense(part, f"C[{index}]") for index, part in enumerate(C)]
        if parts[0].ndim > 1 or len({part.shape for part in parts}) > 1:  # else the rows of one matrix
            shapes = (("psd", len(part)) if part.ndim == 2 else ("nonneg", part.size) for part in parts)
            layout = Layout.of(shapes if blocks is None else blocks)
            if len(parts) != len(layout.blocks):
                raise InputError(
                    f"C and blocks list {len(parts)} and {len(layout.blocks)} blocks; they must agree"
                )
            flat = layout.checked([part.squeeze() for part in parts], "C")  # a sparse vector has two axes
            return flat[layout.from_listed(np.arange(layout.size))], layout
        C = parts
    c = _dense(C, "C").reshape(-1)
    return c, Layout.of([("psd", round(len(c) ** 0.5))] if blocks is None else blocks)


def _dense(value: Any, name: str) -> np.ndarray:
    return arrays.real_array(value.toarray() if sp.issparse(value) else value, name)


def with_factor(sdp: SDP) -> SDP:
    """`sdp.factored()`, without its warning."""
    if sdp.gram.is_factored:
        return sdp
    if arrays.is_traced(sdp.A):
        raise InputError("𝒜𝒜* cannot be factored under jit or vmap; call sdp.factored() first")
    return dataclasses.replace(sdp, gram=gram_of(sdp.A, sdp.gram))


def on_host(sdp: SDP, dtype: DTypeLike | None = None) -> SDP:
    """The same problem in NumPy and SciPy, for the code that compiles nothing. It is not for users."""
    A = HostOperator(sdp.A.to_scipy().astype(dtype or sdp.dtype, copy=False))
    C, b, gram = to_numpy((sdp.C, sdp.b, sdp.gram))
    return SDP(C, cast(Operator, A), b, gram, sdp.layout, sdp.convention)


def host_problem(c: Vector, A: sp.sparray, b: Multipliers, layout: Layout, like: SDP) -> SDP:
    """A problem on the host, without a factor, in the type and convention of `like`.

    `c` and the rows of `A` are symmetric flat vectors in `layout`. Nothing is checked.
    """
    dtype = like.dtype
    matrix = sp.csr_array(A, dtype=like.dtype)
    gram = to_numpy(sparse_gram(matrix.astype(float, copy=False), dtype, factor=False))
    operator = cast(Operator, HostOperator(matrix))
    return SDP(
        layout.wrap(np.asarray(c, dtype)), operator, np.asarray(b, dtype), gram, layout, like.convention
    )


def from_host(sdp: SDP) -> SDP:
    """The inverse of `on_host`: a problem on the host as one that JAX can take."""
    A = _stored(sdp.A.to_scipy(), sdp.layout, sdp.dtype)
    gram = jax.tree.map(lambda leaf: arrays.on_device(leaf, leaf.dtype), sdp.gram)
    return _assemble(sdp.c, A, sdp.b, gram, sdp.layout, sdp.convention)


def without_dust(sdp: SDP) -> SDP | None:
    """The problem with zero for a b or a C that holds nothing but rounding dust. None if neither does."""
    host = on_host(sdp)
    by_row, by_entry = host.A.largest()
    in_b, in_C = is_all_dust(host.b, by_row), is_all_dust(host.c, by_entry)
    if not (in_b or in_C):
        return None
    return sdp.replace(b=0 * host.b if in_b else None, C=sdp.wrap(0 * host.c) if in_C else None)


def as_stated(sdp: SDP, objective: Any) -> Any:
    """⟨C, X⟩ in the problem's convention."""
    return -objective if sdp.convention == "sdpa" else objective


def check_problem(sdp: Any) -> None:
    """Refuse anything but a single problem."""
    if not isinstance(sdp, SDP):
        raise InputError(f"expected an SDP, not {type(sdp).__name__}; limitdyn.load reads a file or a name")
    if sdp.b.ndim > 1:
        raise InputError(
            f"this SDP is a stack of problems, of shape {sdp.b.shape[:-1]}; map over it, as in "
            'jax.vmap(limitdyn.solve)(stack), or give limitdyn.sweep a list as its axis "problem"'
        )


def stack_problems(problems: Sequence[SDP]) -> SDP:
    """Problems of one structure as a single pytree with a leading axis, ready for `vmap`."""
    structures = {(jax.tree.structure(sdp), tuple(map(np.shape, jax.tree.leaves(sdp)))) for sdp in problems}
    if len(structures) != 1 or not isinstance(problems[0], SDP):
        raise InputError("expected a list of SDPs with the same blocks, sizes and numbers of non-zeros")
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def _right_hand_side(b: Any) -> Any:
    rhs = arrays.real_array(b, "b")
    if rhs.ndim != 1:
        raise InputError(f"b must be a vector, not of shape {rhs.shape}")
    check_limit("the number of constraints", len(rhs), MAX_CONSTRAINTS)
    return rhs


def _check_squares(dtype: np.dtype, **data: Any) -> None:
    """Refuse entries of 𝒜 whose squares overflow in 𝒜𝒜*, and those of b and C that are beyond the type."""
    for name, entries in data.items():
        largest = np.inf if arrays.is_traced(entries) else float(np.finfo(dtype).max)
        limit = min(largest, 1e150) if name == "A" else largest
        if limit < np.inf and np.abs(entries).max(initial=0) > limit:
            raise InputError(f"{name} holds {np.abs(entries).max():.0e}, which is too large for {dtype}")


def _dense_rows(A: Sequence[ArrayLike], m: int, layout: Layout) -> Any:
    parts = []
    for index, (block, given) in enumerate(zip(layout.blocks, A, strict=True)):
        name = "A" if len(A) == 1 else f"block {index} of A"
        part = arrays.real_array(given, name)
        part = part.reshape(0, *block.shape) if m == part.size == 0 else part
        arrays.check_shape(part, (m, *block.shape), name)
        if block.kind == "psd":
            arrays.check_symmetric(part, name)
            part = part if part.dtype.kind != "f" else (part + part.mT) / 2
        parts.append(part.reshape(m, block.entries))
    ordered = [parts[index] for index in np.argsort(layout.offsets)]
    return (jnp if arrays.is_traced(ordered) else np).concatenate(ordered, axis=1)


def _sparse_rows(entries: sp.coo_array, layout: Layout, name: str) -> sp.csr_array:
    """Rows in the caller's order of blocks, as symmetric flat vectors."""
    positions = layout.from_listed(entries.col)
    given, mirrored = (
        sp.csr_array((entries.data.astype(np.float64), (entries.row, columns)), shape=entries.shape)
        for columns in (positions, layout.mirror(positions))
    )
    skew = abs(given - mirrored).tocoo()
    if skew.nnz:
        bound = arrays.symmetry_tolerance(entries.dtype) * abs(given).max(axis=1).toarray().ravel()
        for bad in np.flatnonzero(skew.data > bound[skew.row])[:1]:
            index, i, j = (int(part[0]) for part in layout.locate(skew.col[[bad]]))
            label = name.format(skew.row[bad])
            raise InputError(
                f"{label} is not symmetric: entries ({i}, {j}) and ({j}, {i}) of block {index} differ"
            )
    return sp.csr_array((given + mirrored) / 2)


def dependent_constraints(sdp: SDP) -> list[int]:
    """The constraints that the factor drops and presolve does not bring back."""
    return dependent_among_dropped(sdp.A.to_scipy(), sdp.gram) if sdp.gram.redundant else []


def noting_redundancy(sdp: SDP) -> SDP:
    _warn_of_dropped("redundant constraint", dependent_constraints(sdp), "dependent on the others")
    return sdp


def warn_of_lost_rows(sdp: SDP) -> None:
    """Warn that work without presolve drops the constraints that are only nearly dependent too."""
    lost = sorted(set(sdp.gram.redundant) - set(dependent_constraints(sdp)))
    reason = "only nearly dependent, so the result may be that of another problem. Presolve would keep it"
    _warn_of_dropped("constraint", lost, reason)


def _warn_of_dropped(noun: str, rows: list[int], reason: str) -> None:
    if rows:
        numbers = ", ".join(str(index + 1) for index in rows[:10])
        more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
        text = f"dropped {noun} {numbers}{more} (counting from 1): {reason}"
        warnings.warn(text, InputWarning, stacklevel=4)


def _assemble(c: Any, A: Operator, b: Any, gram: Gram, layout: Layout, convention: str) -> SDP:
    dtype = gram.weights.dtype
    cost = jax.tree.map(lambda leaf: arrays.on_device(leaf, dtype), layout.wrap(c))
    return SDP(cost, A, arrays.on_device(b, dtype), gram, layout, convention)
