"""Small problems that stall ADMM, one family for each cause. `degenerate(trap=...)` is one more."""

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ..base.arrays import check_count
from .limits import check_limit
from .sdp import SDP

_LARGEST = 200  # order; the data are dense


def partition(n: int = 15, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """Bisect a random graph. ⟨11ᵀ, X⟩ = 0 leaves X no interior, and the dual optimum is not attained.

    For even n the relaxation may be exact instead, and then ADMM converges.
    """
    check_limit("the number of nodes", check_count(n, "the number of nodes", 4), _LARGEST)
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.uniform(0.5, 1.5, (n, n)) * (rng.random((n, n)) < 0.5), 1)
    weights += weights.T
    A = np.concatenate([np.eye(n)[:, None] * np.eye(n), np.ones((1, n, n))])
    return SDP.from_dense((np.diag(weights.sum(axis=1)) - weights) / 4, A, np.r_[np.ones(n), 0], dtype=dtype)


def thin(n: int = 15, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """`partition` with ⟨11ᵀ, X⟩ = 2⁻⁴⁰. The least eigenvalue of a feasible X can be 2⁻⁴⁰/n, and no more."""
    bisection = partition(n, seed, dtype=dtype)
    return bisection.replace(b=np.r_[np.ones(n), 2.0**-40].astype(bisection.dtype))


def chain(degree: int = 2, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """A feasibility problem of the given singularity degree, in a random basis.

    X₁₁ = 0 and Xₖ₊₁,ₖ₊₁ = 2Xₖ,d₊₁ for k < d = `degree`. Each of the first d rows of X vanishes only because
    the one before does. The remaining diagonal entries are fixed.
    """
    check_limit("the degree", check_count(degree, "the degree", 1), 10)
    rng = np.random.default_rng(seed)
    n = degree + 3
    A = np.eye(n)[:, None] * np.eye(n)
    for k in range(1, degree):
        A[k, k - 1, degree] = A[k, degree, k - 1] = -1
    b = np.r_[np.zeros(degree), rng.uniform(0.5, 2, 3)]
    # In an orthogonal basis, ADMM's first step would land on the solution.
    return SDP.from_dense(np.zeros((n, n)), _congruent(_basis(rng, n, 3), A), b, dtype=dtype)


def stiff(n: int = 6, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """A problem with an interior and a unique solution, seen through a congruence of condition number 10³.

    It is rotated, so that no diagonal scaling undoes that.
    """
    check_limit("the order", check_count(n, "the order", 4), _LARGEST // 4)
    rng = np.random.default_rng(seed)
    rank = n // 2
    X, S = (np.diag(rng.uniform(1, 2, n) * side) for side in (np.arange(n) < rank, np.arange(n) >= rank))
    A = rng.normal(size=(n * (n + 1) // 4, n, n))
    A += A.mT
    # With the trace fixed S has an interior. X has one since X + ε(I − X·n/tr X) is feasible.
    inward = np.eye(n) - X * n / np.trace(X)
    A -= np.tensordot(A, inward, 2)[:, None, None] * inward / np.sum(inward**2)
    A[0] = np.eye(n)
    C = S + np.tensordot(rng.normal(size=len(A)) / len(A), A, 1)
    b = np.tensordot(A, X, 2)
    T = _basis(rng, n, 1000)
    return SDP.from_dense(_congruent(T, C), _congruent(T, A), b, dtype=dtype)


def gap(n: int = 5, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """A problem whose sides have the values 2 and 1, in a random basis and with its rows mixed.

    X₂₂ = 0 and X₁₁ + 2X₂₃ = 1 force X₁₁ = 1, which is the cost. On the dual side S₃₃ = 0 forces the second
    multiplier to be zero. The rest of X has a fixed diagonal, and adds 1 to both values.
    """
    rng, A, b, C = _start(n, 3, seed)
    A[0, 1, 1] = A[1, 0, 0] = A[1, 1, 2] = A[1, 2, 1] = b[1] = C[0, 0] = 1
    return _hidden(rng, C, A, b, dtype)


def weak(n: int = 5, seed: int = 0, *, dtype: DTypeLike | None = None) -> SDP:
    """A weakly infeasible problem, in a random basis and with its rows mixed.

    No X has X₁₁ = 0 and 2X₁₂ = 1, but with a large X₂₂ some come arbitrarily close. The cost is the trace.
    """
    rng, A, b, C = _start(n, 2, seed)
    A[0, 0, 0] = A[1, 0, 1] = A[1, 1, 0] = b[1] = C[0, 0] = C[1, 1] = 1
    return _hidden(rng, C, A, b, dtype)


def _start(n: int, core: int, seed: int) -> tuple[np.random.Generator, np.ndarray, np.ndarray, np.ndarray]:
    """𝒜, b and C with two empty rows. The others fix X's diagonal past the `core`, at a cost of 1."""
    check_limit("the order", check_count(n, "the order", core + 1), _LARGEST // 5)
    rng = np.random.default_rng(seed)
    rest = np.arange(n) >= core
    A = np.concatenate([np.zeros((2, n, n)), (np.eye(n)[:, None] * np.eye(n))[rest]])
    b = np.r_[0, 0, rng.uniform(0.5, 2, n - core)]
    return rng, A, b, np.diag(rest / b.sum())


def _hidden(
    rng: np.random.Generator,
    C: Float[np.ndarray, "n n"],
    A: Float[np.ndarray, "m n n"],
    b: Float[np.ndarray, " m"],
    dtype: DTypeLike | None,
) -> SDP:
    T, mix = _basis(rng, len(C), 3), _basis(rng, len(b), 3)
    return SDP.from_dense(_congruent(T, C), _congruent(T, np.tensordot(mix, A, 1)), mix @ b, dtype=dtype)


def _basis(rng: np.random.Generator, n: int, condition: float) -> Float[np.ndarray, "n n"]:
    left, right = np.linalg.qr(rng.normal(size=(2, n, n)))[0]
    return left * condition ** np.linspace(-0.5, 0.5, n) @ right


def _congruent(
    T: Float[np.ndarray, "n n"], A: Float[np.ndarray, "*batch n n"]
) -> Float[np.ndarray, "*batch n n"]:
    image = T @ A @ T.T
    return (image + image.mT) / 2
