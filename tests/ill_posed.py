"""Problems whose duality gap or weak infeasibility is known by hand, and ways to hide that."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import limitdyn as ld


class Data(NamedTuple):
    C: list
    A: list
    b: np.ndarray
    kinds: list

    @property
    def sdp(self):
        return ld.SDP.from_blocks(*self)


def single(n, cost, rows, b):
    """Each matrix is a dictionary from "ij", counting from 1, to the entries (i, j) and (j, i)."""
    M = np.zeros((1 + len(rows), n, n))
    for matrix, entries in zip(M, [cost, *rows], strict=True):
        for (i, j), value in entries.items():
            matrix[int(i) - 1, int(j) - 1] = matrix[int(j) - 1, int(i) - 1] = value
    return Data([M[0]], [M[1:]], np.array(b, float), ["psd"])


def ramana():
    """The values are 1 and 0."""
    return single(3, {"11": 1}, [{"22": 1}, {"11": 1, "23": 1}], [0, 1])


def deep_gap():
    """The values are 1 and 0, and X's first row vanishes only in a second round."""
    return single(4, {"33": 1}, [{"11": 1}, {"22": 1, "14": 1}, {"33": 1, "24": 1}], [0, 0, 1])


def weak_primal(depth=1):
    """X₁₁ = 0 empties the first `depth` rows one after the other, and the last must hold a 1."""
    n = depth + 1
    rows = [{"11": 1}, *({f"{k}{k}": 1, f"{k - 1}{n}": 1} for k in range(2, n)), {f"{depth}{n}": 1}]
    return single(n, {f"{k}{k}": 1 for k in range(1, n + 1)}, rows, [0] * depth + [1])


def weak_dual():
    """S = [[−y, 1], [1, 0]]."""
    return single(2, {"12": 1}, [{"11": 1}], [1])


def with_harmless_blocks(data):
    """Adds 2 to both values: min tr Y + u + 2v with 2Y₁₂ = f, f = 1 and u + v = 1, for a free f."""
    m = len(data.b)
    Y, scalars, free = np.zeros((m + 3, 2, 2)), np.zeros((m + 3, 2)), np.zeros((m + 3, 1))
    Y[m], free[m], free[m + 1], scalars[m + 2] = 1 - np.eye(2), -1, 1, 1
    old = [np.concatenate([A, np.zeros((3, *A.shape[1:]))]) for A in data.A]
    return Data(
        [np.zeros(1), *data.C, np.eye(2), np.array([1.0, 2])],
        [free, *old, Y, scalars],
        np.r_[data.b, 0, 1, 1],
        ["free", *data.kinds, "psd", "nonneg"],
    )


def hidden(data, seed, condition=3.0, mixing=None):
    """The same values, after a congruence of each PSD block and a mix of the rows, in other units.

    Both have this `condition` number, unless `mixing` gives the rows another.
    """
    rng = np.random.default_rng(seed)

    def basis(n, condition):
        left, right = (scipy.linalg.qr(rng.normal(size=(n, n)))[0] for _ in range(2))
        return left * np.geomspace(1, condition, n) @ right

    mix, C, A = 10 ** rng.uniform(-2, 2, (len(data.b), 1)) * basis(len(data.b), mixing or condition), [], []
    for cost, rows in zip(data.C, data.A, strict=True):
        T, rows = basis(len(cost), condition), np.tensordot(mix, rows, 1)
        C.append(T @ cost @ T.T if cost.ndim == 2 else cost)
        A.append(T @ rows @ T.T if cost.ndim == 2 else rows)
    return Data(C, A, mix @ data.b, data.kinds)
