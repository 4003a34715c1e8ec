"""Problems that CVXPY has put in conic form: minimise cᵀx subject to b − Ax ∈ K.

That is our dual, with y = x, 𝒜* = A, C = b and our b = −c. CVXPY's zero cone is the dual of our free
block, and its dual variables are our X. Like SDPA, CVXPY calls this side the primal.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Float

from ..base.arrays import working_dtype
from ..base.errors import InputError
from ..problem.blocks import Layout, Matrix
from ..problem.entries import build, unpack_columns
from ..problem.sdp import SDP

_REFUSED = {
    "soc": "second-order cones",
    "exp": "exponential cones",
    "p3d": "power cones",
    "pnd": "power cones",
}


def from_cvxpy(problem: Any, *, dtype: DTypeLike | None = None) -> SDP:
    """A CVXPY problem with linear and semidefinite constraints as an SDP, in the "sdpa" convention.

    Its objective is that of CVXPY's conic form: minimised, and without any constant term.
    """
    import cvxpy

    if problem.is_mixed_integer():
        raise InputError("integer variables are not supported")
    try:
        data = problem.get_problem_data(cvxpy.SCS, solver_opts={"use_quad_obj": False})[0]
    except (cvxpy.DCPError, cvxpy.SolverError, cvxpy.error.ParameterError) as error:
        raise InputError(f"CVXPY cannot put the problem in conic form: {error}") from error
    return from_conic(data, dtype)


def from_conic(data: dict, dtype: DTypeLike | None = None) -> SDP:
    """`data` as CVXPY prepares it for SCS: PSD blocks are lower triangles by columns, scaled by √2."""
    dims, dtype = data["dims"], working_dtype(dtype=np.float64 if dtype is None else dtype)
    for name, cones in _REFUSED.items():
        if getattr(dims, name, None):
            raise InputError(f"{cones} are not supported; only linear and semidefinite constraints are")
    blocks = [("free", dims.zero), ("nonneg", dims.nonneg), *(("psd", n) for n in dims.psd)]
    layout = Layout.of(block for block in blocks if block[1])
    A, b = _finite_bounds(data["A"], np.ravel(data["b"]), slice(dims.zero, dims.zero + dims.nonneg))
    rows = sp.csr_array(sp.hstack([sp.csr_array(b[:, None]), A]))
    columns = sp.coo_array(rows[_svec_order(layout)])
    entries = unpack_columns(columns, 0, layout, range(len(layout.blocks)), svec=True)
    return build(entries, -np.asarray(data["c"]), layout, "sdpa", dtype)


def _finite_bounds(A: sp.sparray, b: np.ndarray, inequalities: slice) -> tuple[sp.sparray, np.ndarray]:
    """aᵀx ≤ ±∞ as 0 ≤ ±1, which says the same and keeps its place among the dual variables."""
    infinite = np.zeros(len(b), bool)
    infinite[inequalities] = np.isinf(b[inequalities])
    return sp.diags_array(1.0 - infinite) @ A, np.where(infinite, np.sign(b), b)


def to_conic(layout: Layout, X: Matrix) -> Float[np.ndarray, " rows"]:
    """A matrix as a vector in CVXPY's order."""
    parts = []
    for block, values in zip(layout.blocks, X if len(layout.blocks) > 1 else [X], strict=True):
        i, j = np.triu_indices(block.size if block.kind == "psd" else 0)
        parts.append(values[i, j] * np.where(i == j, 1, np.sqrt(2)) if block.kind == "psd" else values)
    return np.concatenate(parts)


def _svec_order(layout: Layout) -> np.ndarray:
    """For each of our svec entries, CVXPY's row."""
    orders, start = [], 0
    for kind, n in layout.blocks:
        orders.append(start + (np.lexsort(np.triu_indices(n)) if kind == "psd" else np.arange(n)))
        start += len(orders[-1])
    return np.concatenate(orders)
