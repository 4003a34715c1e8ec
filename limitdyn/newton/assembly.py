"""Forming Mᵢⱼ = ⟨Aᵢ, 𝒲(Aⱼ)⟩."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..base.linalg import Count, Square, Vector, gather, matmul, scatter_add, symmetrise
from ..problem.blocks import Layout, Stack
from ..problem.operator import DenseOperator, Operator, SparseOperator
from .metric import Metric, triangle
from .plan import DENSE_COPY, Batch, Plan, Slots, is_quicker_dense

Schur = Float[Array, "m m"]

_HALVE_FROM = 80  # rows, below which gathering a triangle costs more than it saves


class _Piece(NamedTuple):
    p: Int[Array, " entries"]
    q: Int[Array, " entries"]
    values: Float[Array, " entries"]
    lines: Int[Array, " lines"] | None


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
    apply: Callable[[Vector], Array] = A
    if is_quicker_dense(A, metric.layout, m):
        A = DenseOperator(A.dense_rows(0, m))
        apply = _on_triangles(A, metric.layout) if m >= _HALVE_FROM else A
    chunks = -(-m // max(1, DENSE_COPY // metric.layout.size))
    count = -(-m // chunks)

    def fill(chunk: Count, M: Schur) -> Schur:
        first = jnp.minimum(chunk * count, m - count)
        rows = jax.vmap(lambda row: apply(metric.weigh(row)))(A.dense_rows(first, count))
        return lax.dynamic_update_slice_in_dim(M, rows, first, 0)

    return lax.fori_loop(0, chunks, fill, jnp.zeros((m, m), metric.R[0].dtype))


def _on_triangles(A: DenseOperator, layout: Layout) -> Callable[[Vector], Array]:
    """𝒜 for symmetric arguments, in half the operations."""
    upper, lower = (places.astype(np.int32) for places in triangle(layout))
    halved = A.matrix[:, upper] * np.where(upper == lower, 1, 2).astype(A.matrix.dtype)
    return lambda V: matmul(halved, gather(V, upper))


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

    def row_of(source: Slots, lines: Array | None, block: Count) -> Array:
        p, q, weights, rows, *own = (t[0] if len(t) == 1 else gather(t, block) for t in tables)
        values = source.share * gather(A.values, source.entry)
        found = _at_places(batch.way, _Piece(source.p, source.q, values, lines), p, q, *own)
        return scatter_add(jnp.zeros_like(half[0]), rows, weights * found)

    def add_chunk(half: Schur, chunk: tuple[Slots, Array | None, Array]) -> tuple[Schur, None]:
        return scatter_add(half, gather(A.rows, chunk[0].entry[:, 0]), jax.vmap(row_of)(*chunk)), None

    return lax.scan(add_chunk, half, (batch.sources, batch.lines, batch.blocks))[0]


def _at_places(way: str, piece: _Piece, p: Array, q: Array, F: Square, w: Square | None = None) -> Array:
    """𝒲(P)[p, q] for the piece P. F is W; or R, where there are weights w."""
    if way == "pairs":
        left, right = piece.values[0] * gather(F, piece.p[0]), gather(F, piece.q[0])
        return gather(left, p) * gather(right, q) + gather(left, q) * gather(right, p)
    if way == "thin":
        product = _thin_product(piece, F)
    else:
        product = matmul(F.T, jnp.zeros_like(F).at[piece.p, piece.q].add(piece.values), F)
    if w is not None:
        product = matmul(F, w * product, F.T)
    return gather(product.reshape(-1), p * len(F) + q) + gather(product.reshape(-1), q * len(F) + p)


def _thin_product(piece: _Piece, F: Square) -> Square:
    """FᵀHF. Entries that share a row of H are summed first, which makes the product thinner."""
    if piece.lines is None:
        return matmul(gather(F, piece.p).T * piece.values, gather(F, piece.q))
    summed = matmul(jnp.where(piece.lines[:, None] == piece.p, piece.values, 0), gather(F, piece.q))
    return matmul(gather(F, jnp.maximum(piece.lines, 0)).T, summed)
