"""Problems with a planted optimum and a structure for presolve to find, and a way to hide that structure."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from oracles import symmetric

import limitdyn as ld


class Planted(NamedTuple):
    """min ⟨C, X⟩ with ⟨Aᵢ, X⟩ = bᵢ over one PSD block, and its value, which may be infinite."""

    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    value: float

    @property
    def sdp(self):
        return ld.SDP.from_dense(self.C, self.A, self.b)

    @property
    def turned(self):
        """The same problem on the side of S, as a modelling tool writes it. Its value has the other sign."""
        i, j = np.triu_indices(len(self.C))
        basis = np.zeros((len(i), *self.C.shape))
        basis[range(len(i)), i, j] = basis[range(len(i)), j, i] = 1
        equations = np.einsum("kpq,ipq->ki", basis, self.A)
        costs = -np.tensordot(basis, self.C, 2)
        return ld.SDP.from_blocks([0 * self.C, self.b], [-basis, equations], costs, ["psd", "free"])


def unit(n, i, j):
    E = np.zeros((n, n))
    E[i, j] = E[j, i] = 1
    return E


def regular(rng, orders=(4,), m=4):
    """Block diagonal, with a strictly complementary solution and an interior on both sides."""
    X, S = [], []
    for n in orders:
        Q = scipy.linalg.qr(rng.normal(size=(n, n)))[0]
        values, used = rng.uniform(0.5, 2, n), np.arange(n) < (n + 1) // 2
        X.append(Q * (values * used) @ Q.T)
        S.append(Q * (values * ~used) @ Q.T)
    X, S = scipy.linalg.block_diag(*X), scipy.linalg.block_diag(*S)
    A = np.stack([scipy.linalg.block_diag(*(symmetric(rng, n) for n in orders)) for _ in range(m)])
    away = np.eye(len(X)) * np.trace(X) / len(X) - X  # to a multiple of the identity, which is feasible too
    A -= np.tensordot(A, away, 2)[:, None, None] * away / np.sum(away**2)
    A[0] = np.eye(len(X))
    C = S + np.tensordot(rng.normal(size=m), A, 1)
    return Planted(C, A, np.tensordot(A, X, 2), np.sum(C * X))


def with_blocks(rng, orders=(3, 3, 2, 1)):
    """Constraints with b = 0 tie together entries outside the blocks."""
    base = regular(rng, orders, 5)
    outside = scipy.linalg.block_diag(*(np.ones((n, n)) for n in orders)) == 0
    extra = np.stack([symmetric(rng, len(base.C)) * outside for _ in range(4)])
    return base._replace(A=np.concatenate([base.A, extra]), b=np.r_[base.b, np.zeros(4)])


def with_chain(rng, depth, attained=True):
    """The first `depth` rows of X vanish one after the other. Costs on them can leave S no optimum."""
    base = regular(rng)
    n = depth + len(base.C)
    A = np.pad(base.A, ((0, 0), (depth, 0), (depth, 0)))
    C = np.pad(base.C, (depth, 0))
    chain = [unit(n, 0, 0), *(unit(n, k, k) - unit(n, k - 1, n - 1) for k in range(1, depth))]
    if attained:
        C[:depth, :depth] = np.eye(depth)
    else:
        C[depth - 1, depth:] = C[depth:, depth - 1] = rng.uniform(1, 2, n - depth)
    return Planted(C, np.concatenate([A, chain]), np.r_[base.b, np.zeros(depth)], base.value)


def with_contradiction(rng, depth, weak):
    """After the chain, a constraint asks for an entry of its last row, or for a negative diagonal."""
    base = with_chain(rng, depth)
    n = len(base.C)
    row = unit(n, depth - 1, n - 1) + (0 if weak else unit(n, n - 1, n - 1))
    return Planted(base.C, np.concatenate([base.A, row[None]]), np.r_[base.b, -1], np.inf)


def hidden(planted, rng, decades=2):
    """The same value, with the variables and the constraints permuted and rescaled."""
    n, m = len(planted.C), len(planted.b)
    T = (
        np.eye(n)[rng.permutation(n)]
        * rng.choice([-1, 1], n)
        * 10 ** rng.uniform(-decades / 2, decades / 2, n)
    )
    rows = np.eye(m)[rng.permutation(m)] * rng.choice([-1, 1], m) * 10 ** rng.uniform(-decades, decades, m)
    A = np.tensordot(rows, T @ planted.A @ T.T, 1)
    return Planted(T @ planted.C @ T.T, A, rows @ planted.b, planted.value)


def assert_feasible(planted, X, tol=1e-6):
    """Row by row, against the size of the row's own terms, and in NumPy alone."""
    X = np.asarray(X)
    size = np.sqrt(np.abs(np.diag(X)) + 1e-3 * np.abs(X).max())
    terms = np.tensordot(np.abs(planted.A), np.outer(size, size), 2)
    assert np.all(np.abs(np.tensordot(planted.A, X, 2) - planted.b) <= tol * terms)
    assert np.linalg.eigvalsh(X / np.outer(size, size))[0] > -1e-9
