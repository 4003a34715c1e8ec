"""The gradient of ⟨W, X⟩ in C, beside diffcp's. Both solve to 1e-8, and both times include the solve."""

from pathlib import Path

import jax
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

import limitdyn as ld

from .common import header, race, row

Stack = Float[np.ndarray, "batch n n"]


def gradients(data: Path, out: Path) -> None:
    columns = "Solve, s", "Gradient, s", "Over the solve", "Error", "diffcp, s", "Its error", "Ratio"
    header("Max-cut", "Method", *columns)
    for n, count in ((100, 1), (10, 256)):
        for method in ("admm", "newton"):
            _compare(n, count, method)


def _compare(n: int, count: int, method: str) -> None:
    """Errors are medians over the batch, in one direction, against central differences of tight solves."""
    costs, W, direction = ((M + M.mT) / 2 for M in np.random.default_rng(0).normal(size=(3, count, n, n)))
    sdp = ld.maxcut(np.zeros((n, n)))

    def values(C: Array, tol: float = 1e-8, method: str = method) -> Array:
        def solve(cost: Array) -> Array:
            return ld.solve(sdp.replace(C=cost), tol=tol, accelerate=method == "admm", method=method).X

        return (W * (jax.vmap(solve)(C) if count > 1 else solve(C[0]))).sum(axis=(1, 2))

    forward, gradient = jax.jit(values), jax.jit(jax.grad(lambda C: values(C).sum()))
    up, down = (values(costs + step * direction, 1e-13, "admm") for step in (1e-5, -1e-5))
    expected = (up - down) / 2e-5
    tasks = {
        "solve": lambda: forward(costs),
        "ours": lambda: gradient(costs),
        "peer": lambda: _diffcp(costs, W),
    }
    slopes = [np.sum(np.asarray(tasks[name]()) * direction, axis=(1, 2)) for name in ("ours", "peer")]
    ours, theirs = (f"{np.median(np.abs(slope / expected - 1)):.0e}" for slope in slopes)
    solve, both, peer = race(tasks).values()
    row(
        f"{count} of order {n}",
        "accelerated" if method == "admm" else method,
        f"{solve:.2g}",
        f"{both:.2g}",
        f"{both / solve:.2f}",
        ours,
        f"{peer:.2g}",
        theirs,
        f"{peer / both:.2g}",
    )


def _diffcp(costs: Stack, W: Stack) -> Stack:
    """Its form is our dual, so X is its multiplier and C its right-hand side."""
    import diffcp

    n = costs.shape[-1]
    i, j = np.triu_indices(n)
    weights, results = np.where(i == j, 1, np.sqrt(2)), np.zeros_like(costs)
    A = sp.csc_matrix((np.ones(n), (np.flatnonzero(i == j), np.arange(n))), (len(i), n))
    for C, loss, result in zip(costs, W, results, strict=True):
        adjoint = diffcp.solve_and_derivative(
            A, C[i, j] * weights, -np.ones(n), {"s": [n]}, solve_method="SCS", eps=1e-8
        )[-1]
        result[i, j] = result[j, i] = (
            adjoint(np.zeros(n), loss[i, j] * weights, np.zeros(len(i)))[1] / weights
        )
    return results
