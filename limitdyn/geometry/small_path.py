"""The central path of a small dense problem. On these it takes a third of the time of `newton.path`."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.linalg import norm
from scipy.linalg import solve_triangular

from ..base.errors import OutOfTime
from .packing import Packed, Packing, Rows

Vector = Float[np.ndarray, " rows"]
PrimalDual = tuple[Packed, Vector, Packed]  # x, y and s

_MOST_STEPS, _DEEP_ENOUGH = 150, 1e-13


def path_end(
    packing: Packing, c: Packed, A: Rows, b: Vector, stop: Callable[[], bool]
) -> tuple[PrimalDual, float]:
    """The best point for min ⟨c, x⟩ with Ax = b, and its cost's estimated error. A has independent rows."""
    identity = packing.pack(np.eye(len(packing.block)))
    point, length = (identity, np.zeros(len(b)), identity), 1.0
    best, least = point, np.inf
    for _ in range(_MOST_STEPS):
        if stop():
            raise OutOfTime
        x, y, s = point
        primal, dual = b - A @ x, c - y @ A - s
        if (error := abs(x @ s) + (1 + norm(y)) * norm(primal) + (1 + norm(x)) * norm(dual)) < least:
            best, least = point, float(error)
        if error < _DEEP_ENOUGH or length < 1e-6:
            break
        try:
            # After a short step the point is off centre, so the next one aims less far.
            point, length = _step(packing, A, point, primal, dual, 0.2 + 0.7 * (1 - length))
        except np.linalg.LinAlgError:  # rounding has reached the boundary
            break
    return best, least


def _step(
    packing: Packing, A: Rows, point: PrimalDual, primal: Vector, dual: Packed, share: float
) -> tuple[PrimalDual, float]:
    """Nesterov and Todd's step towards `share` of μ and of both residuals, and its length."""
    x, y, s = point
    L = np.linalg.cholesky(packing.unpack(x))
    products, Q = packing.eigh(packing.pack(L.T @ packing.unpack(s) @ L))
    if not products.min() > 0:
        raise np.linalg.LinAlgError
    turn, d = packing.congruence(L @ Q / products**0.25), products**0.5  # both x and s become diag(d)
    total = packing.pack(np.diag(share * products.mean() / d - d))
    free = total - (1 - share) * dual @ turn
    U, R = np.linalg.qr((A @ turn).T)
    w = solve_triangular(R, (1 - share) * primal, trans="T") - free @ U
    dx, dy = free + U @ w, solve_triangular(R, w)
    fall = -min(np.linalg.eigvalsh(packing.unpack(v) / np.outer(d, d) ** 0.5)[0] for v in (dx, total - dx))
    length = 0.8 / max(fall, 0.8)
    return (x + length * turn @ dx, y + length * dy, s + length * ((1 - share) * dual - dy @ A)), length
