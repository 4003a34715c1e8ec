"""Forming Mᵢⱼ = ⟨Aᵢ, WAⱼW⟩."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.linalg import Count, Square, gather, matmul, scatter_add, symmetrise
from ..problem.blocks import Stack
from ..problem.operator import DenseOperator, Operator, SparseOperator
from .metric import Metric
from .plan import DENSE_COPY, Batch, Plan, Slots, is_quicker_dense

Schur = Float[Array, "m m"]


def assemble(A: Operator, metric: Metric, plan: Plan, m: int) -> Schur:
    if plan.batches is None:
        return symmetrise(_by_rows(A, metric, m))
    assert isinstance(A, SparseOperator)
    half, W = jnp.zeros((m, m), A.values.dtype), metric.W
    for batch in plan.batches:
        half = _add_batch(half, A, W[batch.group], batch)
    return half + half.T


def _by_rows(A: Operator, metric: Metric, m: int) -> Schur:
    if is_quicker_dense(A, metric.layout, m):
        A = DenseOperator(A.dense_rows(0, m))
    chunks = -(-m // max(1, DENSE_COPY // metric.layout.size))
    count = -(-m // chunks)

    def fill(chunk: Count, M: Schur) -> Schur:
        first = jnp.minimum(chunk * count, m - count)
        rows = jax.vmap(lambda row: A(metric.weigh(row)))(A.dense_rows(first, count))
        return lax.dynamic_update_slice_in_dim(M, rows, first, 0)

    return lax.fori_loop(0, chunks, fill, jnp.zeros((m, m), metric.R[0].dtype))


def _add_batch(half: Schur, A: SparseOperator, W: Stack, batch: Batch) -> Schur:
    """A piece is P = H + Hᵀ with H = Σ value·e_p e_qᵀ, and ⟨Aᵢ, B⟩ = 2 Σ value·B[p, q]."""
    weights = 2 * batch.targets.share * gather(A.values, batch.targets.entry)
    tables = (
        gather(W, batch.members),
        batch.targets.p,
        batch.targets.q,
        weights,
        gather(A.rows, batch.targets.entry),
    )

    def row_of(source: Slots, block: Count) -> Array:
        W, p, q, weights, rows = (table[0] if len(table) == 1 else gather(table, block) for table in tables)
        values = source.share * gather(A.values, source.entry)
        return scatter_add(
            jnp.zeros_like(half[0]), rows, weights * _at_places(batch.way, W, source, values, p, q)
        )

    def add_chunk(half: Schur, chunk: tuple[Slots, Array]) -> tuple[Schur, None]:
        return scatter_add(half, gather(A.rows, chunk[0].entry[:, 0]), jax.vmap(row_of)(*chunk)), None

    return lax.scan(add_chunk, half, (batch.sources, batch.blocks))[0]


def _at_places(way: str, W: Square, source: Slots, values: Array, p: Array, q: Array) -> Array:
    """(WPW)[p, q], for the piece P."""
    if way == "pairs":
        left, right = values[0] * gather(W, source.p[0]), gather(W, source.q[0])
        return gather(left, p) * gather(right, q) + gather(left, q) * gather(right, p)
    if way == "thin":
        product = matmul(gather(W, source.p).T * values, gather(W, source.q))
    else:
        product = matmul(W, jnp.zeros_like(W).at[source.p, source.q].add(values), W)
    return gather(product.reshape(-1), p * len(W) + q) + gather(product.reshape(-1), q * len(W) + p)
