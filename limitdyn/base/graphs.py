"""Eliminating the vertices of a sparse graph: in which order, and with what fill. Host side."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.linalg import spilu

Indices = Int[np.ndarray, " count"]


def minimum_degree(graph: sp.csc_array) -> Indices:
    """Each vertex's turn in a minimum-degree order. The values of the symmetric `graph` are overwritten.

    SuperLU orders before it factors, and has nothing to factor if all is dropped.
    """
    degrees = np.diff(graph.indptr)
    # Hubs would slow the ordering, and come last anyway.
    usual = np.flatnonzero(degrees <= 10 * max(len(degrees) ** 0.5, np.median(degrees)))
    graph.data[:] = 1e-9
    matrix = sp.csc_matrix(graph[usual][:, usual] + sp.eye_array(len(usual)))
    keys = len(degrees) + degrees
    keys[usual] = spilu(matrix, 0.5, 1, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}).perm_c
    return np.argsort(np.argsort(keys, kind="stable"))


class Elimination(NamedTuple):
    """The symbolic elimination of a graph: each vertex's turn, and each turn's separator and parent.

    A separator is the set of later turns that a turn then meets, and its parent meets them too. A root has
    the parent −1. A set of turns is the bits of an integer, whose unions are quick.
    """

    turns: Indices
    separators: list[int]
    parents: list[int]

    @property
    def thickness(self) -> int:
        """The size of the largest separator that is less than its parent's whole clique."""
        sizes = [separator.bit_count() for separator in self.separators]
        pairs = zip(sizes, self.parents, strict=True)
        return max((size for size, parent in pairs if size <= sizes[parent]), default=0)


def eliminated(p: Indices, q: Indices, turns: Indices) -> Elimination:
    """The elimination of the graph with the edges (p, q). Siblings with one separator form a chain.

    Equations between each clique and its parent then make a banded system, where a star's make a dense one.
    """
    separators = _later_neighbours(np.minimum(turns[p], turns[q]), np.maximum(turns[p], turns[q]), len(turns))
    parents = [-1] * len(turns)
    latest: dict[int, int] = {}  # the last turn with each separator
    for turn, separator in enumerate(separators):
        if not separator:
            continue
        lowest = separator & -separator
        parents[turn] = lowest.bit_length() - 1
        separators[parents[turn]] |= separator ^ lowest
        if separator in latest:
            parents[latest[separator]] = turn
        latest[separator] = turn
    return Elimination(turns, separators, parents)


def members_of(bits: int) -> Indices:
    """The places of an integer's ones, ascending."""
    packed = np.frombuffer(bits.to_bytes(bits.bit_length() // 8 + 1, "little"), np.uint8)
    return np.flatnonzero(np.unpackbits(packed, bitorder="little"))


def _later_neighbours(first: Indices, last: Indices, n: int) -> list[int]:
    """For each of n turns, the set of its later neighbours as bits, given the edges (`first`, `last`)."""
    bits = np.zeros((n, n // 8 + 1), np.uint8)
    np.bitwise_or.at(bits, (first, last // 8), ((last > first) << (last % 8)).astype(np.uint8))
    return [int.from_bytes(line.tobytes(), "little") for line in bits]
