"""Choosing the solve with 𝒜𝒜* from its structure, and finding dependent constraints. Host side."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from ..base.arrays import epsilon, is_traced, on_device
from ..base.backend import to_numpy
from ..base.lapack import definite_inverse
from ..base.linalg import matmul
from .dust import is_dust
from .elimination import dependent_rows
from .gram import DenseInverse, Gram, Identity, Inverse, Rows, TracedInverse, Unfactored, UpdatedInverse
from .operator import DenseOperator, Operator
from .sparse_inverse import DENSE_ADVANTAGE, fills_in, ldl, sparse_inverse

Values = Float[np.ndarray, " m"]
Mask = Bool[np.ndarray, " m"]

_DENSE_UP_TO = 200  # constraints; below this one product beats any indexing
_SHARED_FROM = 64  # an entry of X in more constraints than this would fill the Gram matrix
_MOST_SHARED = 3000
_LARGE_FROM = 30_000  # constraints; below this the factor finds dependent rows soon enough
_SMALL_CLIQUE = 256
_SAFE_PIVOT = 1e-6
_MISSED = 1e-5  # the relative residual of a solve from which a factor is not trusted
_ROWS_AT_ONCE = 32


def gram_of(A: Operator, earlier: Gram) -> Gram:
    """The solve with 𝒜𝒜* for new values of an operator."""
    dtype = earlier.weights.dtype
    if is_traced(A):
        return traced_gram(A, len(earlier.weights), earlier.redundant)
    if isinstance(A, DenseOperator):
        return dense_gram(np.asarray(A.matrix, np.float64), dtype)
    return sparse_gram(A.to_scipy(), dtype)


def traced_gram(A: Operator, m: int, redundant: tuple[int, ...] = ()) -> Gram:
    """The solve with 𝒜𝒜* for a traced 𝒜, whose rows must be independent but for the `redundant` ones."""
    G = gram_matrix(A, m)
    identity = jnp.eye(m, dtype=G.dtype)
    norms = jnp.sqrt(jnp.where(jnp.diagonal(G) > 0, jnp.diagonal(G), 1))
    kept = ~np.isin(np.arange(m), redundant) & ~is_dust(norms) & (jnp.diagonal(G) != 0)
    weights = jnp.where(kept, 1 / norms, 0)
    inverse = definite_inverse(jnp.where(kept[:, None], weights[:, None] * G * weights, identity))
    return Gram(norms, weights, TracedInverse(inverse), redundant)


def gram_matrix(A: Operator, m: int) -> Float[Array, "m m"]:
    """𝒜𝒜*, for an operator that may be traced."""
    if isinstance(A, DenseOperator):
        return matmul(A.matrix, A.matrix.T)
    identity = jnp.eye(m, dtype=jax.tree.leaves(A)[-1].dtype)
    return jax.lax.map(lambda unit: A(A.adjoint(unit)), identity, batch_size=_ROWS_AT_ONCE)


def dense_gram(A: Float[np.ndarray, "m size"], dtype: DTypeLike) -> Gram:
    G = A @ A.T
    norms = np.sqrt(np.diag(G))
    gram = _assemble(norms, *_dense(G * np.outer(_reciprocal(norms), _reciprocal(norms)), dtype), dtype)
    return gram if _solves(gram, A) else sparse_gram(sp.csr_array(A), dtype)


def sparse_gram(A: sp.csr_array, dtype: DTypeLike, factor: bool = True) -> Gram:
    m = A.shape[0]
    norms = np.sqrt(A.multiply(A).sum(axis=1))
    if not factor:
        return _assemble(norms, Unfactored(), np.zeros(m, bool), dtype)
    unit = sp.csc_array(sp.diags_array(_reciprocal(norms), shape=(m, m)) @ A)
    if m < _LARGE_FROM or np.diff(unit.indptr).max() <= 1:
        gram = _assemble(norms, *_inverse(unit, dtype), dtype)
        if _solves(gram, A):
            return gram
    unit = sp.csc_array(sp.diags_array(1.0 - dependent_rows(unit)) @ unit)  # as empty, they cause no fill
    return _assemble(norms, *_inverse(unit, dtype), dtype)


def gram_without(A: Operator, redundant: Mask, dtype: DTypeLike) -> Gram:
    """The solve with 𝒜𝒜* in which these rows are redundant, as another factor has already found."""
    matrix = A.to_scipy().astype(float)
    gram = sparse_gram(sp.csr_array(sp.diags_array(1.0 - redundant) @ matrix), dtype)
    return dataclasses.replace(gram, row_norms=sparse_gram(matrix, dtype, factor=False).row_norms)


def weak_rows(unit: sp.sparray, gap: float) -> Mask:
    """The rows of unit norm to leave out, so that no other is within about `gap` of depending on the rest."""
    G, B = _split(sp.csc_array(unit))
    lacking, factor = _sparse_factor(G, np.float64, gap)
    return lacking & ~_rescued(G, B, lacking, factor, np.float64, gap) if B.shape[1] else lacking


def _solves(gram: Gram, A: Any) -> bool:
    """A factor without pivoting can miss a dependent row, and is then useless."""
    host = to_numpy(gram)
    r = A @ np.random.default_rng(0).normal(size=A.shape[1])
    with np.errstate(all="ignore"):
        miss = host.weights * (A @ (host.solve(r) @ A) - r)
        return bool(np.linalg.norm(miss) <= _MISSED * np.linalg.norm(host.weights * r))


def _split(unit: sp.csc_array) -> tuple[sp.csr_array, sp.csc_array]:
    """The Gram matrix as G + BBᵀ, where B has the shared entries."""
    shared = _shared_entries(np.diff(unit.indptr), unit.shape[0])
    private = unit[:, ~shared] if shared.any() else unit
    return sp.csr_array(private @ private.T), unit[:, np.flatnonzero(shared)]


def _inverse(unit: sp.csc_array, dtype: DTypeLike) -> tuple[Inverse, Mask]:
    m = unit.shape[0]
    G, B = _split(unit)
    if B.shape[1]:
        return _updated(G, B, dtype)
    if sp.triu(G, 1).nnz == 0:
        return Identity(), G.diagonal() == 0
    if m <= _DENSE_UP_TO or m**2 <= DENSE_ADVANTAGE * G.nnz or fills_in(G):
        return _dense(G.toarray(), dtype)
    redundant, factor = _sparse_factor(G, dtype)
    return sparse_inverse(_without(G, redundant), dtype, factor), redundant


def _reciprocal(norms: Values) -> Values:
    """One over each norm, or zero for a row that is empty but for rounding, and so redundant."""
    return np.divide(1, norms, out=np.zeros_like(norms), where=(norms > 0) & ~is_dust(norms))


def _assemble(norms: Values, inverse: Inverse, redundant: Mask, dtype: DTypeLike) -> Gram:
    weights = np.where(redundant, 0, _reciprocal(norms))
    indices = Rows(np.flatnonzero(redundant).tolist())
    return Gram(on_device(norms, dtype), on_device(weights, dtype), inverse, indices)


def _shared_entries(counts: np.ndarray, m: int) -> np.ndarray:
    """The columns to keep out of the Gram matrix: the fullest, as long as they are few."""
    threshold = _SHARED_FROM if m > _DENSE_UP_TO else m
    fill = np.bincount(np.searchsorted([threshold, _SMALL_CLIQUE], counts), counts**2.0, 2)
    if m >= _LARGE_FROM and fill[1] <= fill[0]:  # a long solve for each would cost more than their fill
        threshold = _SMALL_CLIQUE
    while np.sum(counts > threshold) > min(m // 2, _MOST_SHARED):
        threshold *= 2
    return counts > threshold


def _redundant(pivots: Callable[[float], Values], m: int, dtype: DTypeLike, gap: float = 0) -> Mask:
    """The rows whose pivot in G + shift·I is owed to the shift, and so grows with it."""
    shift = max(4 * np.clip(m, 16, 1000) * epsilon(np.float64), (10 * epsilon(dtype)) ** 2, gap**2 / 4)
    first = pivots(shift)
    small = first < max(_SAFE_PIVOT, gap)
    return small & (pivots(16 * shift) > 4 * first) if small.any() else small


def _dense(G: Float[np.ndarray, "m m"], dtype: DTypeLike) -> tuple[Inverse, Mask]:
    m = len(G)
    redundant = _redundant(lambda shift: np.diag(np.linalg.cholesky(G + shift * np.eye(m))) ** 2, m, dtype)
    G[redundant] = G[:, redundant] = 0
    np.fill_diagonal(G, 1)
    return DenseInverse(on_device(_symmetric_inverse(G), dtype)), redundant


def _symmetric_inverse(G: Float[np.ndarray, "m m"]) -> Float[np.ndarray, "m m"]:
    """G⁻¹. Where G is large and safely definite it is found by Cholesky, in half the flops."""
    if len(G) > _DENSE_UP_TO:
        factor, failed = scipy.linalg.lapack.dpotrf(G, lower=True)
        if not failed:
            lower = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
            return lower + np.tril(lower, -1).T
    inverse = np.linalg.inv(G)
    return (inverse + inverse.T) / 2


def _sparse_factor(G: sp.csr_array, dtype: DTypeLike, gap: float = 0) -> tuple[Mask, qdldl.Solver]:
    """The rows that depend on others, and the factor without them. If only empty ones do, one is enough."""
    empty = G.diagonal() == 0
    with contextlib.suppress(RuntimeError):  # a pivot that is exactly zero
        factor = ldl(_without(G, empty))
        if factor.factors()[1].min() >= max(_SAFE_PIVOT, gap):
            return empty, factor

    def pivots(shift: float) -> Values:
        _, diagonal, order = ldl(G + sp.diags_array(shift + empty)).factors()
        return diagonal[np.argsort(order)]

    redundant = empty | _redundant(pivots, G.shape[0], dtype, gap)
    return redundant, ldl(_without(G, redundant))


def _without(G: sp.csr_array, rows: Mask) -> sp.csr_array:
    """G with the identity in place of `rows`."""
    keep = sp.diags_array(1.0 - rows)
    return sp.csr_array(keep @ G @ keep + sp.diags_array(1.0 * rows))


def _updated(G: sp.csr_array, B: sp.csc_array, dtype: DTypeLike) -> tuple[Inverse, Mask]:
    """Invert G + BBᵀ. Rows that depend on others within G get a unit on the diagonal, taken back in U."""
    lacking, factor = _sparse_factor(G, dtype)
    rescued = _rescued(G, B, lacking, factor, dtype)
    redundant = lacking & ~rescued
    M = _without(G + sp.diags_array(1.0 * rescued), redundant)
    U = sp.hstack([sp.diags_array(1.0 - redundant) @ B, sp.eye_array(len(lacking), format="csc")[:, rescued]])
    signs = np.repeat([1.0, -1.0], [B.shape[1], rescued.sum()])
    factor = ldl(M) if rescued.any() else factor
    core = np.linalg.inv(np.diag(signs) + _sandwich(U.T, factor, U))
    entries = sp.coo_array(U)
    rows, columns = on_device(entries.row, np.int32), on_device(entries.col, np.int32)
    base = sparse_inverse(M, dtype, factor)
    return UpdatedInverse(
        base, rows, columns, on_device(entries.data, dtype), on_device(core, dtype)
    ), redundant


def _rescued(
    G: sp.csr_array, B: sp.csc_array, lacking: Mask, factor: qdldl.Solver, dtype: DTypeLike, gap: float = 0
) -> Mask:
    """Those of the `lacking` rows that the shared entries make independent. `factor` is without them all."""
    rescued = np.zeros_like(lacking)
    rows = np.flatnonzero(lacking & (G.diagonal() + abs(B).sum(axis=1) > 0))
    if len(rows):
        # Bᵀ times the basis of G's null space that is the identity in the lacking rows: a solve for each
        # shared entry at most, with a factor that the lacking rows do not fill.
        keep = sp.diags_array(1.0 - lacking)
        images = B[rows].toarray() - _sandwich(G[rows] @ keep, factor, keep @ B)
        R, order = scipy.linalg.qr(images.T, mode="r", pivoting=True, overwrite_a=True)
        rank = np.sum(np.abs(np.diag(R)) > max(1e-7, 10 * epsilon(dtype), gap))
        rescued[rows[order[:rank]]] = True
    return rescued


def _sandwich(left: sp.sparray, factor: qdldl.Solver, right: sp.sparray) -> Float[np.ndarray, "left right"]:
    """left M⁻¹ right, a column at a time, so that nothing of size m × rank is dense."""
    if left.shape[0] < right.shape[1]:
        return _sandwich(right.T, factor, left.T).T
    left, right = sp.csr_array(left), sp.csc_array(right)
    columns = (right[:, [index]].toarray().ravel() for index in range(right.shape[1]))
    return np.stack([left @ factor.solve(column) for column in columns], axis=1)
