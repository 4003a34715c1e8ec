"""Sparse problems from combinatorics and polynomial optimisation, of any size."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, Int

from ..base.arrays import check_count, check_symmetric, real_array
from ..base.errors import InputError
from .blocks import Layout
from .entries import Entries, build
from .limits import MAX_BLOCK_ORDER, check_limit
from .sdp import SDP


def _single_block(C: np.ndarray, constraints: tuple, b: np.ndarray, dtype: DTypeLike | None) -> SDP:
    """A problem of one block. `constraints` lists the number (from 0), row and column of each unit entry."""
    number, row, column = constraints
    i, j = np.nonzero(C)
    parts = [
        Entries(0 * i, 0 * i, i, j, C[i, j]),
        Entries(number + 1, 0 * row, row, column, np.ones(len(row))),
    ]
    return build(Entries.concatenate(parts), b, Layout.of([("psd", len(C))]), "standard", dtype).factored()


def hamming_theta(bits: int, distances: Sequence[int], *, dtype: DTypeLike | None = None) -> SDP:
    """Lovász's ϑ of the graph on binary words that joins words at the given distances. The optimum is −ϑ."""
    check_limit(
        "the number of bits", check_count(bits, "the number of bits", 1), int(math.log2(MAX_BLOCK_ORDER))
    )
    if not all(1 <= distance <= bits for distance in distances):
        raise InputError(f"distances must be from 1 to {bits}")
    words = np.arange(2**bits)
    i, j = np.nonzero(np.triu(np.isin(np.bitwise_count(words[:, None] ^ words), distances)))
    return theta(len(words), i, j, dtype)


def theta(
    nodes: int, i: Int[np.ndarray, " edges"], j: Int[np.ndarray, " edges"], dtype: DTypeLike | None
) -> SDP:
    """Lovász's ϑ of the graph with the edges (i, j). The optimum is −ϑ.

    An edge is one constraint. Its entries are ½ if it is listed in one direction, and 1 if in both.
    """
    each = np.arange(nodes)
    edges, number = np.unique(np.minimum(i, j) * nodes + np.maximum(i, j), return_inverse=True)
    constraints = np.r_[0 * each, 1 + number], np.r_[each, i], np.r_[each, j]
    return _single_block(-np.ones((nodes, nodes)), constraints, np.r_[1.0, np.zeros(len(edges))], dtype)


def maxcut(weights: Float[ArrayLike, "n n"], *, dtype: DTypeLike | None = None) -> SDP:
    """The Goemans–Williamson relaxation for a symmetric matrix of weights. The optimum is minus its bound."""
    W = real_array(weights, "the weights").astype(np.float64)
    check_symmetric(W, "the weights")
    nodes = np.arange(len(W))
    return _single_block((W - np.diag(W.sum(axis=1))) / 4, (nodes,) * 3, np.ones(len(W)), dtype)


def random_maxcut(n: int = 60, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """Max-cut on a random graph of mean degree 6."""
    check_limit("the number of nodes", check_count(n, "the number of nodes", 1), MAX_BLOCK_ORDER)
    edges = np.triu(np.random.default_rng(seed).random((n, n), np.float32) < 6 / n, 1)
    return maxcut(edges | edges.T, dtype=dtype)


def sum_of_squares(
    variables: int = 5, degree: int = 3, seed: int = 0, *, dtype: DTypeLike | None = None
) -> SDP:
    """Find a Gram matrix for p = Σ (aᵢᵀx)^(2·degree), with one random unit aᵢ fewer than there are variables.

    p vanishes to high order along the line orthogonal to all aᵢ. So every Gram matrix is singular, and
    ADMM stalls.
    """
    check_count(variables, "the number of variables", 2)
    check_limit("the degree", check_count(degree, "the degree", 1), 20)
    basis, _, constraints = _gram_pattern(variables, degree)
    linear = np.random.default_rng(seed).normal(size=(variables, variables - 1))
    linear /= np.linalg.norm(linear, axis=0)
    repeats = np.vectorize(math.factorial)((basis[:, :, None] == np.arange(variables)).sum(axis=1))
    forms = (math.factorial(degree) / repeats.prod(axis=1))[:, None] * linear[basis].prod(axis=1)
    coefficients = np.bincount(constraints[0], (forms @ forms.T).ravel())
    return _single_block(np.zeros((len(basis),) * 2), constraints, coefficients, dtype)


def hilbert(variables: int = 6, *, signed: bool, dtype: DTypeLike | None = None) -> SDP:
    """Find a Gram matrix for (Σxₖ²)·ΣMᵢⱼxᵢ²xⱼ², where Mᵢⱼ = 1/(i + j − 1), times (−1)^(i+j) if `signed`.

    With the signs, M is so nearly singular in a positive direction that the interior is very thin.
    """
    check_count(variables, "the number of variables", 2)
    basis, monomials, (number, row, column) = _gram_pattern(variables, 3)
    place = np.argsort(np.lexsort(basis.T))  # the public files order the monomials by their last variable
    constraints = number, place[row], place[column]
    i, j, k = np.indices((variables,) * 3).reshape(3, -1)
    terms = (-1.0 if signed else 1.0) ** (i + j) / (i + j + 1)
    codes = variables ** np.arange(5, -1, -1)  # they sort as the monomials do
    rows = np.searchsorted(monomials @ codes, np.sort(np.c_[i, i, j, j, k, k]) @ codes)
    return _single_block(
        np.zeros((len(basis),) * 2), constraints, np.bincount(rows, terms, len(monomials)), dtype
    )


def _gram_pattern(variables: int, degree: int) -> tuple[np.ndarray, np.ndarray, tuple]:
    """The monomials of this degree and of twice it, as sorted lists of variables, and their constraints.

    Each constraint sums the entries of a Gram matrix that give one monomial of the second kind.
    """
    check_limit("the number of monomials", math.comb(variables + degree - 1, degree), 2000)
    basis = np.array(list(itertools.combinations_with_replacement(range(variables), degree)))
    i, j = np.indices((len(basis),) * 2).reshape(2, -1)
    monomials, number = np.unique(np.sort(np.hstack([basis[i], basis[j]])), axis=0, return_inverse=True)
    return basis, monomials, (number.ravel(), i, j)
