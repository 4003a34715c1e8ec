"""Maps between a PSD matrix and the cliques of a chordal pattern: completing X, and splitting S.

Both take matrices in the problem's own units, where an error of one size means the same in every entry.
"""

import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.linalg import blas, lapack

from .cliques import CliqueTree, Indices

Square = Float[np.ndarray, "n n"]

_MARGINS = np.finfo(float).eps * 8.0 ** np.arange(1, 7)  # against rounding; the least that works is taken
_DIAGONAL_FLOOR = 1e-100  # added so that a zero matrix has a factor, far from underflow
_SHIFTS = 10.0 ** np.arange(-14, 8)  # of S's largest entry; the last makes any S diagonally dominant


def completed(tree: CliqueTree, parts: list[Square]) -> Square:
    """A PSD matrix that agrees with the PSD `parts` about as well as they agree with each other.

    It is the completion of greatest determinant, formed from its factor. Parts that are not finite give NaN.
    """
    n = len(tree.vertices)
    turns = np.argsort(tree.vertices)
    cliques = [turns[clique] for clique in tree.cliques]
    X = np.zeros((n, n))
    for margin in _MARGINS if all(np.isfinite(part).all() for part in parts) else ():
        for clique, part in zip(cliques, parts, strict=True):
            X[np.ix_(clique, clique)] = part
        _make_definite(X, cliques, margin)
        if (U := _factor(X, cliques, tree.widths)) is not None:
            return _square(U).take(turns, axis=0).take(turns, axis=1)
    return np.full((n, n), np.nan)


def _make_definite(X: Square, cliques: list[Indices], margin: float) -> None:
    """Add to each clique its negative part, by which no other clique can lose, and a relative `margin`.

    Matching the cliques' factors instead would turn a disagreement ε into an error √ε at low rank.
    """
    for clique in cliques:
        part = X[np.ix_(clique, clique)]
        if lapack.dpotrf(part + np.diag(margin * part.diagonal() + _DIAGONAL_FLOOR))[1]:
            values, Q = np.linalg.eigh(part)
            lacking = np.maximum(margin * abs(values).max() - values, 0)
            X[np.ix_(clique, clique)] += (Q * lacking) @ Q.T
    np.fill_diagonal(X, (1 + 2 * margin) * X.diagonal() + 2 * _DIAGONAL_FLOOR)


def _factor(X: Square, cliques: list[Indices], widths: Indices) -> Square | None:
    """An upper triangular U with UUᵀ = X on the cliques, unless rounding leaves one of them indefinite.

    A separator's rows of U are RᵀQᵀ. Only R is inverted, as in Cholesky's method, so errors do not grow.
    """
    U = np.zeros_like(X)
    for clique, width in zip(cliques[::-1], widths[::-1], strict=True):
        own = slice(clique[0], clique[0] + width)
        separator = clique[width:]
        rest = X[own, own]
        if len(separator):
            Q, R = scipy.linalg.qr(U[separator, own.stop :].T, mode="economic", check_finite=False)
            along = blas.dtrsm(1.0, R, X[separator, own], trans_a=True)
            U[own, own.stop :] = (Q @ along).T
            rest = rest - along.T @ along
        factor, failed = lapack.dpotrf(rest[::-1, ::-1], lower=True)
        if failed:
            return None
        U[own, own] = factor[::-1, ::-1]
    return U


def _square(U: Square) -> Square:
    """UUᵀ for an upper triangular U, which is overwritten, at a sixth of a full product's cost."""
    upper = lapack.dlauum(U.T, lower=True, overwrite_c=True)[0].T
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole


def split(tree: CliqueTree, S: Square) -> list[Square]:
    """PSD matrices on the cliques whose sum is S there, plus about the least shift that makes S definite."""
    largest = abs(S).max()
    for shift in largest * _SHIFTS if 0 < largest < np.inf else ():
        if parts := _fronts(tree, S, shift):
            return parts
    return [np.zeros((size, size)) for size in tree.sizes]


def _fronts(tree: CliqueTree, S: Square, shift: float) -> list[Square] | None:
    """LLᵀ for each clique's own columns L of the Cholesky factor of S + shift·I, if there is one."""
    rest = S.copy()
    np.fill_diagonal(rest, S.diagonal() + shift)
    parts = []
    for clique, width in zip(tree.cliques, tree.widths, strict=True):
        columns = rest[np.ix_(clique, clique[:width])]
        top, failed = lapack.dpotrf(columns[:width], lower=True)
        if failed:
            return None
        L = scipy.linalg.solve_triangular(top, columns.T, lower=True, check_finite=False).T
        parts.append(L @ L.T)
        rest[np.ix_(clique, clique)] -= parts[-1]
    return parts
