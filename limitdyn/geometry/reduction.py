"""Rounds of facial reduction from certificates: making each exact, and finding the rows that it leaves."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float, Int
from numpy.linalg import norm

from ..presolve.bases import Bases, gram_of
from ..presolve.equilibration import Equilibration
from ..presolve.face import FaceRound
from ..presolve.step import DUAL, PRIMAL
from ..problem.blocks import Block
from ..problem.factorise import sparse_gram
from ..problem.sdp import SDP
from ..problem.spectra import Flat, blocks_of, free_part
from .kernel import Kernel
from .slater import Side, certificate_matrix

_DEPENDENCE_LEVEL = 1e-10  # a squared singular value of unit rows, up to which they count as dependent
_MOST_MISS = 1e-11  # the most by which a polished certificate may miss its rank
_MOST_POLISHES = 8
_MOST_EQUATIONS = 7000  # whose Gram matrix is formed, which is about the most constraints that a round takes


class Scaled(NamedTuple):
    """A problem on the host, and the same in the `units` in which its certificates were found."""

    original: SDP
    units: Equilibration
    sdp: SDP


def round_of(side: int, scaled: Scaled, found: Side) -> FaceRound | None:
    """The round of a certificate in any basis. None if it cannot be made exact enough to trust its face."""
    exact = polished(side, scaled.sdp, found)
    if exact is None:
        return None
    certificate, bases, A = exact
    blocks, columns = _variables(side, bases)
    sizes = np.asarray(scaled.sdp.gram.row_norms)
    if side != PRIMAL:
        c = bases.turn(np.asarray(scaled.sdp.c))
        data = sp.vstack([A, sp.csr_array(c[None])], "csr")
        blocks, columns = _without_repeated_equations(blocks, columns, data, np.r_[sizes, norm(c)])
    rows = _independent_rows(sp.csr_array(A @ columns), sizes)
    return FaceRound(scaled.original, scaled.units, side, certificate, bases, A, blocks, columns, rows)


def round_of_diagonal(scaled: Scaled, found: Side) -> FaceRound:
    """The round of an exact certificate whose 𝒜*y is diagonal. Nothing of order m is dense."""
    assert found.certificate is not None
    sdp = scaled.sdp
    A = sdp.A.to_scipy()
    V = certificate_matrix(PRIMAL, sdp, found.certificate)
    diagonals = (np.diagonal(B) if B.ndim == 2 else B for B in blocks_of(sdp.layout, V))
    bases = Bases(sdp.layout, [None] * len(sdp.blocks), [diagonal > 0.5 for diagonal in diagonals])
    blocks, columns = _variables(PRIMAL, bases)
    rows = np.flatnonzero(np.asarray(sparse_gram(sp.csr_array(A @ columns), sdp.dtype).weights))
    certificate = found.certificate / norm(V)
    return FaceRound(scaled.original, scaled.units, PRIMAL, certificate, bases, A, blocks, columns, rows)


def round_of_kernel(scaled: Scaled, kernel: Kernel) -> FaceRound:
    """The round of a common kernel, whose vectors each fix a row of X by the others. Those rows are freed."""
    sdp = scaled.sdp
    ranges = [_pivots(P) if P.ndim == 2 else P > 0.5 for P in blocks_of(sdp.layout, kernel.projector)]
    bases = Bases(sdp.layout, [None] * len(ranges), ranges)
    blocks, columns = _variables(DUAL, bases)
    rows = np.flatnonzero(sdp.gram.weights)
    A = sdp.A.to_scipy()
    return FaceRound(scaled.original, scaled.units, PRIMAL, np.zeros(sdp.m), bases, A, blocks, columns, rows)


def dense_flops(m: int) -> float:
    """The flops of a round by `round_of`, which takes several eigendecompositions of order m."""
    return 30.0 * m**3


def _pivots(projector: Float[np.ndarray, "n n"]) -> np.ndarray:
    """A mask of as many indices as a projector's rank, on which its range is best conditioned."""
    order = scipy.linalg.qr(projector, mode="r", pivoting=True)[1]
    return np.argsort(order) < round(np.trace(projector))


def polished(side: int, sdp: SDP, found: Side) -> tuple[np.ndarray, Bases, sp.csr_array] | None:
    """The certificate at its exact rank, its bases, and 𝒜 in them.

    A miss of ε tilts the null space by √ε. Gauss–Newton on "the null block is zero" removes that.
    """
    assert found.certificate is not None
    A = sdp.A.to_scipy()
    layout = sdp.layout
    certificate = found.certificate
    best = None
    least = np.inf
    for _ in range(_MOST_POLISHES):
        V = certificate_matrix(side, sdp, certificate)
        certificate = certificate / norm(V)
        V = V / norm(V)
        bases = Bases.of(layout, V, found.rank)
        turned = bases.turn_rows(A)
        following, miss = (_closer_y if side == PRIMAL else _closer_X)(sdp, bases, turned, certificate)
        if miss > least / 2:
            break
        best = (certificate, bases, turned)
        least = miss
        certificate = following
        if miss < 1e-15:
            break
    return best if least < _MOST_MISS else None


def _closer_y(sdp: SDP, bases: Bases, turned: sp.csr_array, y: np.ndarray) -> tuple[np.ndarray, float]:
    """y after a Gauss–Newton step towards bᵀy = 0 and a zero null block of 𝒜*y, and its miss before."""
    b = np.asarray(sdp.b)
    B = sp.hstack([turned[:, bases.null_block], sp.csr_array(b[:, None] / (norm(b) or 1))], "csr")
    miss = B.T @ y
    return y - _truncated_solve(B, np.asarray(sdp.gram.row_norms), B @ miss), float(norm(miss))


def _closer_X(sdp: SDP, bases: Bases, turned: sp.csr_array, X: Flat) -> tuple[Flat, float]:
    """X after a Gauss–Newton step towards 𝒜X = 0, ⟨C, X⟩ = 0 and a zero null block, and its miss before."""
    moving = ~bases.null_block
    c = bases.turn(np.asarray(sdp.c))
    free_part(sdp.layout, moving)[:] = True
    B = sp.vstack([turned, sp.csr_array(c[None])], "csr")[:, moving]
    X = bases.turn(X)
    sizes = np.r_[sdp.gram.row_norms, norm(c)]
    miss = norm(X[~moving]) + norm(B @ X[moving] / np.where(sizes > 0, sizes, 1))
    X[moving] -= B.T @ _truncated_solve(B, sizes, B @ X[moving])
    return bases.turn(X * moving, back=True), float(miss)


def _unit_gram(B: sp.csr_array, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """BBᵀ with each row divided by its entry of `sizes`, and those factors.

    The sizes are from before the rows were cut down, so that what is left of a vanishing row stays small.
    """
    units = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return units[:, None] * gram_of(B) * units, units


def _truncated_solve(B: sp.csr_array, sizes: np.ndarray, r: np.ndarray) -> np.ndarray:
    """(BBᵀ)⁺r, with nearly dependent rows taken as dependent."""
    G, units = _unit_gram(B, sizes)
    values, Q = np.linalg.eigh(G)
    Q = Q[:, values > _DEPENDENCE_LEVEL]
    return units * (Q @ (Q.T @ (units * r) / values[values > _DEPENDENCE_LEVEL]))


def _independent_rows(A: sp.csr_array, sizes: np.ndarray) -> Int[np.ndarray, " kept"]:
    G = _unit_gram(A, sizes)[0]
    if np.max(np.diag(G), initial=0) <= _DEPENDENCE_LEVEL:
        return np.arange(0)
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(G, tol=_DEPENDENCE_LEVEL)
    return np.sort(order[:rank] - 1)


def _without_repeated_equations(
    blocks: list[Block], columns: sp.csr_array, data: sp.csr_array, sizes: np.ndarray
) -> tuple[list[Block], sp.csr_array]:
    """`blocks` and `columns` without the free variables whose equations in y follow from the others.

    They follow only up to the error of the face's basis, so a solver would take them for more constraints.
    `data` has the turned 𝒜 and C in rows of these `sizes`.
    """
    owners = np.repeat(np.arange(len(blocks)), [block.entries for block in blocks])
    free = np.flatnonzero(np.array([block.kind == "free" for block in blocks])[owners])
    if not 0 < len(free) <= _MOST_EQUATIONS:
        return blocks, columns
    equations = sp.csr_array((data @ columns[:, free]).T @ sp.diags_array(1 / np.where(sizes > 0, sizes, 1)))
    kept = np.ones(len(owners), bool)
    kept[np.delete(free, _independent_rows(equations, np.ones(len(free))))] = False
    kept[0] |= not kept.any()  # a problem needs a variable
    counts = np.bincount(owners, kept).astype(int).tolist()
    left = (Block("free", count) if b.kind == "free" else b for b, count in zip(blocks, counts, strict=True))
    return [block for block in left if block.size], columns[:, kept]


def _variables(side: int, bases: Bases) -> tuple[list[Block], sp.csr_array]:
    """The reduced problem's blocks, and the map from its entries to those of the turned matrix."""
    layout = bases.layout
    places = np.arange(layout.size)
    identity = sp.eye_array(layout.size, format="csc")
    blocks = [
        Block(b.kind, int(np.sum(~inside))) for b, inside in zip(layout.blocks, bases.ranges, strict=True)
    ]
    listed = np.concatenate([block.ravel() for block in blocks_of(layout, places)])
    parts = [identity[:, listed[bases.null_block[listed]]]]
    if side != PRIMAL:
        freed = places[~bases.null_block & (places <= layout.mirror(places))]
        pairs = identity[:, freed] + identity[:, layout.mirror(freed)]
        parts.append(pairs @ sp.diags_array(np.where(freed == layout.mirror(freed), 0.5, 0.5**0.5)))
        blocks.append(Block("free", len(freed)))
    if not any(block.size for block in blocks):  # only X = 0 is left, and a problem needs a variable
        blocks = [Block("free", 1)]
        parts = [sp.csc_array((layout.size, 1))]
    return [block for block in blocks if block.size], sp.hstack(parts, "csr")
