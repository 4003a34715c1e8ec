"""Orders in which to eliminate the vertices of a sparse graph. Host side."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int
from scipy.sparse.linalg import spilu


def minimum_degree(graph: sp.csc_array) -> Int[np.ndarray, " vertices"]:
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
