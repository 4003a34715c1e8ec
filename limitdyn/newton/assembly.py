"""Forming Mᵢⱼ = ⟨Aᵢ, 𝒲(Aⱼ)⟩."""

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
    half = jnp.zeros((m, m), A.values.dtype)
    if metric.root is None:
        factors: list[tuple[Stack, ...]] = [(W,) for W in metric.W]
    else:
        factors = list(zip(metric.R, metric.layout.split(metric.root**2), strict=True))
    for batch in plan.batches:
        half = _add_batch(half, A, factors[batch.group], batch)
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


def _add_batch(half: Schur, A: SparseOperator, factors: tuple[Stack, ...], batch: Batch) -> Schur:
    """A piece is P = H + Hᵀ with H = Σ value·e_p e_qᵀ, and ⟨Aᵢ, B⟩ = 2 Σ value·B[p, q]."""
    weights = 2 * batch.targets.share * gather(A.values, batch.targets.entry)
    tables = (
        batch.targets.p,
        batch.targets.q,
        weights,
        gather(A.rows, batch.targets.entry),
        *(gather(stack, batch.members) for stack in factors),
    )

    def row_of(source: Slots, block: Count) -> Array:
        p, q, weights, rows, *own = (t[0] if len(t) == 1 else gather(t, block) for t in tables)
        values = source.share * gather(A.values, source.entry)
        return scatter_add(
            jnp.zeros_like(half[0]), rows, weights * _at_places(batch.way, source, values, p, q, *own)
        )

    def add_chunk(half: Schur, chunk: tuple[Slots, Array]) -> tuple[Schur, None]:
        return scatter_add(half, gather(A.rows, chunk[0].entry[:, 0]), jax.vmap(row_of)(*chunk)), None

    return lax.scan(add_chunk, half, (batch.sources, batch.blocks))[0]


def _at_places(
    way: str, source: Slots, values: Array, p: Array, q: Array, F: Square, w: Square | None = None
) -> Array:
    """𝒲(P)[p, q] for the piece P. F is W; or R, where there are weights w."""
    if way == "pairs":
        left, right = values[0] * gather(F, source.p[0]), gather(F, source.q[0])
        return gather(left, p) * gather(right, q) + gather(left, q) * gather(right, p)
    if way == "thin":
        product = matmul(gather(F, source.p).T * values, gather(F, source.q))
    else:
        product = matmul(F.T, jnp.zeros_like(F).at[source.p, source.q].add(values), F)
    if w is not None:
        product = matmul(F, w * product, F.T)
    return gather(product.reshape(-1), p * len(F) + q) + gather(product.reshape(-1), q * len(F) + p)
