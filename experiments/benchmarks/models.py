"""CVXPY models whose shapes are hard on a compiler, or that need presolve."""

from collections.abc import Callable, Iterable, Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def inequalities(orders: Iterable[int]) -> cp.Problem:
    """A matrix inequality of each order, in that many consecutive variables or four."""
    rng = np.random.default_rng(0)
    x = cp.Variable(24)
    rules = [x >= -2, x <= 2]
    for n in orders:
        slopes = rng.uniform(-1, 1, (min(n, 4), n, n))
        rules.append(cp.sum([x[(n + k) % x.size] * (F + F.T) for k, F in enumerate(slopes)]) << np.eye(n))
    return cp.Problem(cp.Minimize(rng.uniform(-1, 1, x.size) @ x), rules)


def completions() -> Iterator[cp.Problem]:
    """One problem of matrix completion, with other entries known each time."""
    rng = np.random.default_rng(0)
    n = 9
    known = cp.Parameter((n, n))
    X = cp.Variable((n, n), PSD=True)
    factor = rng.uniform(-1, 1, (n, 2))
    truth = factor @ factor.T
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [cp.multiply(known, X) == cp.multiply(known, truth)])
    for draws in rng.random((4, n, n)):
        known.value = 1.0 * (draws + draws.T > 0.9)
        yield problem


def tridiagonal(n: int = 1000) -> cp.Problem:
    """The least trace of a diagonal matrix above the second difference of order n. It is 4n − 2."""
    L = sp.diags_array([-np.ones(n - 1), 2 * np.ones(n), -np.ones(n - 1)], offsets=[-1, 0, 1], format="csc")
    d = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum(d)), [cp.diag(d) - L >> 0])


def median(count: int = 3000) -> cp.Problem:
    """The point of the plane with the least sum of distances to `count` others. All its cones share it."""
    points = np.random.default_rng(0).normal(size=(count, 2))
    centre = cp.Variable((1, 2))
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(points - np.ones((count, 1)) @ centre, axis=1))))


MODELS: dict[str, Callable[[], Iterable[cp.Problem]]] = {
    "many_orders": lambda: [inequalities(range(2, 17))],
    "changing_mask": completions,
    "tridiagonal_lmi": lambda: [tridiagonal()],
    "geometric_median": lambda: [median()],
}
