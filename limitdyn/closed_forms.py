"""Autodiff through `solve` and `limit_map`, against problems whose derivatives are known."""

import jax
import numpy as np
from jaxtyping import Float

from .problem.examples import sdp1
from .problem.sdp import SDP
from .solving.solve import solve
from .theory.limit_map import limit_map
from .theory.point import KKTPoint

Square = Float[np.ndarray, "n n"]

_ORDER, _MU = 5, 0.01


def check_adjoints(seed: int) -> dict[str, float]:
    """Relative errors. With tr X = 1 as the only constraint, X projects onto C's least eigenvector."""
    C, H = ((M + M.T) / 2 for M in np.random.default_rng(seed).normal(size=(2, _ORDER, _ORDER)))
    sdp = SDP.from_dense(C, np.eye(_ORDER)[None], np.ones(1))

    def change(mu: float | None) -> Square:
        return jax.jvp(lambda cost: solve(sdp.replace(C=cost), smoothing=mu).X, (C,), (H,))[1]

    return {
        "solution": _distance(change(None), _of_projector(C, H)),
        "central_path": _distance(change(_MU), _of_centre(C, H)),
        "limit_map": _of_limit_map(),
    }


def _of_projector(C: Square, H: Square) -> Square:
    values, Q = np.linalg.eigh(C)
    half = np.outer(Q[:, 1:] @ (Q[:, 1:].T @ H @ Q[:, 0] / (values[0] - values[1:])), Q[:, 0])
    return half + half.T


def _of_centre(C: Square, H: Square) -> Square:
    """X = μ(C − yI)⁻¹, for the y that gives it unit trace."""
    from scipy.optimize import brentq

    values = np.linalg.eigvalsh(C)
    y = brentq(
        lambda y: np.sum(_MU / (values - y)) - 1,
        values[0] - 2 * _ORDER * _MU,
        values[0] - _MU / 2,
        xtol=1e-15,
    )
    X = _MU * np.linalg.inv(C - y * np.eye(_ORDER))
    return (X @ X * np.trace(X @ H @ X) / np.trace(X @ X) - X @ H @ X) / _MU


def _of_limit_map() -> float:
    """On SDP-I, φ = [[2b², −4ab/3], [−4ab/3, 4ab/3]]. This is its derivative in b at a = b = 1."""
    example = sdp1()
    point = KKTPoint(example.sdp, example.X, example.S, strict=(example.X_strict, example.S_strict))
    change = jax.jvp(lambda H: limit_map(point, H).Z, (example.H,), (sdp1(a=0).H,))[1]
    return _distance(change, np.array([[12, -4], [-4, 4]]) / 3)


def _distance(ours: Square, theirs: Square) -> float:
    return float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
