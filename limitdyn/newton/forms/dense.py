"""The dense Cholesky factor in JAX, for traced data and accelerators."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...base.backend import namespace, pytree
from ...base.control import while_loop
from ...base.lapack import cholesky, cholesky_solve, solve_lower
from ...base.linalg import Count, Scalar, Square, Vector, gather, matmul, ratio, scatter_add, symmetrise
from ...problem.operator import DenseOperator, Multipliers, SparseOperator
from ..metric import Metric, congruence, product
from ..system import INDEXED, STREAMED, Constraints, Form, RangeSystem, System

_AT_ONCE = 2**23  # numbers in dense rows of 𝒜, or in pairs of its entries
_PAIRS_AT_ONCE = 2**18


@pytree
class Triangular(RangeSystem):
    """A system with the factor UᵀU ≈ diag(units)·M·diag(units). In row order, U is LAPACK's lower factor."""

    units: Multipliers
    U: Float[Array, "m m"]
    free_image: Float[Array, "m free"]  # B = U⁻ᵀ·diag(units)·T on the free variables
    free_factor: Float[Array, "free free"]  # of BᵀB

    def estimate(self, r: Multipliers, on_free: Array) -> tuple[Vector, Multipliers, Array]:
        z = solve_lower(self.U.T, self.units * r)
        u = on_free
        if len(on_free):
            u = cholesky_solve(self.free_factor.T, matmul(z, self.free_image) - on_free)
            z -= matmul(self.free_image, u)
        y = self.units * solve_lower(self.U.T, z, transposed=True)
        return self.image(y, z), y, u

    def image(self, y: Multipliers, z: Multipliers) -> Vector:
        """Tᵀy, where z = U(y/units)."""
        return self.adjoint(y)


class DenseForm(Form):
    """The pattern may be traced, so the shapes alone decide how M is formed."""

    name = "dense"

    def __init__(self, constraints: Constraints, weighted: bool):
        self.constraints = constraints
        A = constraints.A
        layout = constraints.layout
        m = len(constraints.kept)
        free = constraints.free
        entries = np.inf
        if isinstance(A, SparseOperator):
            entries = len(A.values)
        applying = 2 * m * layout.size if m * layout.size <= _AT_ONCE or entries == np.inf else np.inf
        self._dense_copy = applying < INDEXED * entries
        outer_products = entries * sum(group.n**2 for group in layout.groups)
        self._by_entries = weighted and outer_products <= 2 * m * layout.size <= _AT_ONCE
        products = (8 if weighted else 4) * layout.work + 2 * STREAMED * layout.size
        by_rows = m * (products + min(applying, INDEXED * entries))
        by_pairs = 3 * INDEXED * entries**2
        self._by_pairs = by_pairs < by_rows and not weighted
        self.flops = (by_pairs if self._by_pairs else by_rows) + m**3 / 3 + 400 * m**2
        self.front = m
        rows = 4 * min(m * layout.size, max(_AT_ONCE, layout.size))
        self.bytes = 8 * (4 * m**2 + 3 * m * free + 4 * free**2 + rows)

    def factor(self, metric: Metric, shift: Scalar) -> tuple[System, Scalar]:
        constraints = self.constraints
        count = self.constraints.free
        M = symmetrise(self._formed(metric))
        units = jnp.where(constraints.kept, ratio(1.0, jnp.sqrt(jnp.abs(jnp.diagonal(M)))), 0)
        U, shift = shifted_cholesky(M, units, shift)
        B = U[:, :0]
        if count:
            columns = constraints.A.dense_tail(count) * metric.R[-1].reshape(-1)[-count:] ** 2
            B = solve_lower(U.T, units[:, None] * columns)
        return Triangular(constraints, metric, units, U, B, free_factor(B)), shift

    def _formed(self, metric: Metric) -> Square:
        if self._by_entries:
            return self._from_entries(metric)
        return self._from_pairs(metric) if self._by_pairs else self._from_rows(metric)

    def _from_rows(self, metric: Metric) -> Square:
        A = self.constraints.A
        m = len(self.constraints.kept)
        layout = metric.layout
        A = DenseOperator(A.dense_rows(0, m)) if self._dense_copy else A
        chunks = max(-(-m // max(1, _AT_ONCE // layout.size)), 1)
        count = -(-m // chunks)
        W = [product(R, R.mT) for R in metric.R]

        def weighed(V: Vector) -> Vector:
            if metric.root is None:
                return layout.join(map(congruence, W, layout.split(V)))
            return metric.from_scaled(metric.to_scaled(V))

        def fill(chunk: Count, M: Square) -> Square:
            first = jnp.minimum(chunk * count, m - count)
            rows = jax.vmap(lambda row: A(weighed(row)))(A.dense_rows(first, count))
            return lax.dynamic_update_slice_in_dim(M, rows, first, 0)

        return lax.fori_loop(0, chunks, fill, jnp.zeros((m, m), metric.R[0].dtype))

    def _from_entries(self, metric: Metric) -> Square:
        """M = TTᵀ. An entry (p, q) adds to its row of T the outer product of the rows p and q of R."""
        A = self.constraints.A
        m = len(self.constraints.kept)
        parts = []
        assert isinstance(A, SparseOperator) and metric.root is not None
        for group, R in zip(metric.layout.groups, metric.R, strict=True):
            rows = jnp.where((A.upper >= group.start) & (A.upper < group.stop), A.rows, m)
            block, p, q = jnp.unravel_index(A.upper - group.start, R.shape)
            left = A.values[:, None] * R[block, p]
            right = R[block, q]
            terms = left[:, :, None] * right[:, None, :] + right[:, :, None] * left[:, None, :]
            T = jnp.zeros((m, *R.shape), R.dtype).at[rows, block].add(terms, mode="drop")
            parts.append(T.reshape(m, R.size))
        T = jnp.concatenate(parts, axis=1) * metric.root
        return matmul(T, T.T)

    def _from_pairs(self, metric: Metric) -> Square:
        """M. Entries (p, q) and (r, s) of one block add their values times 2(W_pr·W_qs + W_ps·W_qr)."""
        A = self.constraints.A
        m = len(self.constraints.kept)
        layout = metric.layout
        assert isinstance(A, SparseOperator)
        W = layout.join(product(R, R.mT) for R in metric.R)
        starts, orders = jnp.array([(group.start, group.n) for group in layout.groups]).T
        group = jnp.searchsorted(starts, A.upper, side="right") - 1
        within = (A.upper - starts[group]) % orders[group] ** 2
        corner = A.upper - within
        p, q = jnp.divmod(within, orders[group])

        def row(entry: Array) -> Multipliers:
            same = corner == corner[entry]
            of_p, of_q = (A.upper - q)[entry], (A.lower - p)[entry]  # where its two rows of W begin
            (pp, pq), (qp, qq) = ([gather(W, at + same * j) for j in (p, q)] for at in (of_p, of_q))
            terms = 2 * same * A.values[entry] * A.values * (pp * qq + pq * qp)
            return scatter_add(jnp.zeros(m, W.dtype), A.rows, terms)

        def add(M: Square, entries: Array) -> tuple[Square, None]:
            rows = jnp.where(entries < count, A.rows[entries], m)
            return M.at[rows].add(jax.vmap(row)(entries), mode="drop"), None

        count = len(A.values)
        width = max(1, min(count, _PAIRS_AT_ONCE // max(count, m, 1)))
        return lax.scan(
            add, jnp.zeros((m, m), W.dtype), jnp.arange(-(-count // width) * width).reshape(-1, width)
        )[0]


def free_factor(B: Float[Array, "m free"]) -> Float[Array, "free free"]:
    """The shifted factor of BᵀB.

    Free variables may depend on each other, as the two triangles of a matrix equation do. All get one shift,
    which also holds a variable of rounding dust still.
    """
    xp = namespace(B)
    square = matmul(B.T, B)
    shift = xp.asarray(xp.finfo(B.dtype).eps ** 0.8, B.dtype)
    return shifted_cholesky(square, xp.ones(len(square), B.dtype), shift)[0] if len(square) else square


def shifted_cholesky(M: Square, units: Array, shift: Scalar) -> tuple[Square, Scalar]:
    """The factor of the scaled M plus the least multiple of I, from `shift` up, at which it exists."""
    xp = namespace(M)

    def attempt(carry: tuple[Square, Scalar, Array]) -> tuple[Square, Scalar, Array]:
        shift = xp.where(carry[2], 16 * carry[1], carry[1])
        scaled = units[:, None] * M * units + xp.diag(xp.where(units == 0, 1, shift))
        return cholesky(scaled.T).T, shift, xp.array(True)

    def failed(carry: tuple[Square, Scalar, Array]) -> Array:
        U, shift, tried = carry
        return ~tried | (xp.isnan(U[-1:, -1:].sum()) & (shift < 1e-2) & xp.isfinite(units.sum()))

    return while_loop(failed, attempt, (xp.zeros_like(M), shift, xp.array(False)))[:2]
