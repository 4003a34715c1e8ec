"""Problems that CVXPY has put in conic form: minimise cᵀx subject to b − Ax ∈ K.

That is our dual, with y = x, 𝒜* = A, C = b and our b = −c. CVXPY's zero cone is the dual of our free
block, and its dual variables are our X. Like SDPA, CVXPY calls this side the primal.
"""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax.typing import DTypeLike
from jaxtyping import Float

from ..base.arrays import working_dtype
from ..base.errors import InputError, InputWarning
from ..presolve.group_fit import GroupFit
from ..problem.blocks import Layout
from ..problem.entries import unpack_columns
from ..problem.operator import SparseOperator
from ..problem.origin import Variables
from ..problem.sdp import SDP, dependent_constraints, with_factor
from .conic_cones import Cones
from .grouping import groups_of
from .model import Model, storage

# At this spread of units, a square keeps fewer than two digits of the default tolerance.
_MOST_UNIT_SPREAD = 2.0**10
_REFUSED = {
    "exp": "exponential cones (from exp, log, log_det, entr and the like)",
    "p3d": "power cones",
    "pnd": "power cones",
}


def from_cvxpy(problem: Any, *, dtype: DTypeLike | None = None) -> SDP:
    """The SDP of a CVXPY problem with linear, second-order and semidefinite constraints.

    It is in the "sdpa" convention. Its objective is that of CVXPY's conic form: minimised, and without any
    constant term.
    """
    data = conic_data(problem)
    sdp = with_factor(from_conic(data, Cones.as_written(data), dtype))
    warn_of_undetermined(data, sdp, problem.variables())
    _warn_of_squares(data)
    return sdp


def conic_data(problem: Any) -> dict:
    return conic_form(problem)[0]


def conic_form(problem: Any) -> tuple[dict, Any, Any]:
    """CVXPY's conic data for a model, its chain of reductions, and what that needs to undo them."""
    import cvxpy

    from .conic_interface import Interface

    if problem.is_mixed_integer():
        raise InputError("integer variables are not supported")
    if not problem.variables():
        raise InputError("the problem has no variables")
    try:
        return problem.get_problem_data(Interface())
    except (cvxpy.DCPError, cvxpy.SolverError, cvxpy.error.ParameterError) as error:
        raise InputError(f"CVXPY cannot put the problem in conic form: {error}") from error


def unsupported_cones(data: dict) -> str | None:
    """The message that refuses the model's exponential or power cones, or None if it has none."""
    found = next((cones for name, cones in _REFUSED.items() if getattr(data["dims"], name, None)), None)
    return found and refusal_of(found)


def refusal_of(cones: str) -> str:
    return f"{cones} are not supported; only linear, second-order and semidefinite constraints are"


def from_conic(data: dict, cones: Cones, dtype: DTypeLike | None = None) -> SDP:
    """The SDP, without a factor. `data` is as for SCS: PSD blocks are lower triangles, scaled by √2."""
    dtype = working_dtype(dtype=np.float64 if dtype is None else dtype)
    if refusal := unsupported_cones(data):
        raise InputError(refusal)
    c = np.asarray(data["c"], float).ravel()
    given = sp.coo_array([[1.0]])  # without constraints, 0 ≤ 1
    if data["A"] is not None and data["A"].shape[0]:
        given = sp.coo_array(sp.hstack([sp.csr_array(np.reshape(data["b"], (-1, 1))), data["A"]]))
    values = finite_bounds(given.data, given.row, given.col == 0, cones)
    rows = sp.csr_array((values, (given.row, given.col)), (given.shape[0], len(c) + 1))
    if cones.rotated:
        rows = cones.rotation @ rows
    rows.eliminate_zeros()
    return stated(cones, rows, c, dtype)


def translation(cones: Cones) -> tuple[sp.csr_array, sp.coo_array]:
    """The flat matrix that each row of the cones stands for, and the constraints that link lifted cones."""
    height = cones.height
    rows = sp.eye_array(height, height + 1, k=1, format="csr")
    A = stated(cones, rows, np.zeros(height), working_dtype()).A.to_scipy()
    return A[:height], sp.coo_array(A[height:])


def finite_bounds(values: np.ndarray, rows: np.ndarray, in_b: np.ndarray, cones: Cones) -> np.ndarray:
    """Entries of A and b, with aᵀx ≤ ±∞ as 0 ≤ ±1. That says the same and keeps its dual variable."""
    infinite = in_b & np.isinf(values) & (cones.zero <= rows) & (rows < cones.zero + cones.nonneg)
    return np.where(infinite, np.sign(values), np.where(np.isin(rows, rows[infinite]), 0, values))


def stated(cones: Cones, rows: sp.csr_array, c: np.ndarray, dtype: np.dtype, convention: str = "sdpa") -> SDP:
    """The SDP for the `rows` [b, A] and the costs c of a conic form, without a factor."""
    blocks = cones.blocks
    layout = storage(blocks)
    entries = unpack_columns(
        sp.coo_array(rows[_svec_order(layout)]), 0, layout, range(len(blocks)), svec=True
    )
    return Model(entries, -c, blocks).to_sdp(convention, dtype)


def with_room(sdp: SDP, data: dict) -> SDP:
    """`sdp` with an idle entry for each zero that a parameter put in A, so moving zeros change no shape.

    They repeat the last entry's place, and so leave the matrix itself, and its digest, as they were.
    """
    A = sdp.A
    zeros = int(np.sum(data["A"].data == 0)) if sp.issparse(data.get("A")) else 0
    if not (zeros and isinstance(A, SparseOperator) and A.values.size):
        return sdp
    padded = jax.tree.map(lambda part: np.pad(np.asarray(part), (0, zeros), "edge"), A)
    padded.values[-zeros:] = 0
    return dataclasses.replace(sdp, A=jax.device_put(padded))


def to_conic(point: Variables, cones: Cones) -> Float[np.ndarray, " rows"]:
    """The dual variables, in CVXPY's order."""
    parts = []
    for values in point.blocks:
        if values.ndim == 2:
            i, j = np.triu_indices(len(values))
            values = values[i, j] * np.where(i == j, 1, np.sqrt(2))
        parts.append(values)
    return cones.rotation.T @ np.concatenate(parts)


def _svec_order(layout: Layout) -> np.ndarray:
    """For each of our svec entries, CVXPY's row."""
    orders = []
    start = 0
    for kind, n in layout.blocks:
        orders.append(start + (np.lexsort(np.triu_indices(n)) if kind == "psd" else np.arange(n)))
        start += len(orders[-1])
    return np.concatenate(orders)


def _warn_of_squares(data: dict) -> None:
    """Warn if the model has squares so far from unit scale that its SDP, as written, loses them."""
    cones = Cones.with_rotated(data)
    if not cones.rotated:
        return
    sdp = from_conic(data, cones)
    if GroupFit.of(sdp, groups_of(data, cones))(sdp).units.diagonal.max() > _MOST_UNIT_SPREAD:
        warnings.warn(
            "the model has squares, and is far from unit scale. CVXPY writes t ≥ ‖x‖² with 1 + t and 1 − t, "
            "so results on this SDP may be wrong. Rescale the model, or solve it with limitdyn.cvxpy.Solver",
            InputWarning,
            stacklevel=3,
        )


def warn_of_undetermined(data: dict, sdp: SDP, variables: Any = ()) -> None:
    """Warn of entries of the model's variables that no constraint sees.

    They are our redundant constraints.
    """
    columns = [index for index in dependent_constraints(sdp) if index < np.size(data["c"])]
    if not columns:
        return
    program = data["param_prob"]
    known = {variable.id: variable for variable in (*program.variables, *variables)}
    starts = sorted((start, key) for key, start in program.var_id_to_col.items())
    owners = np.unique(np.searchsorted([start for start, _ in starts], columns, side="right") - 1)
    names = ", ".join(known[starts[owner][1]].name() for owner in owners[:10])
    warnings.warn(
        f"the model does not determine all of {names}: {len(columns)} of the entries can change, alone or "
        "with others, and no constraint notices. They are held at zero",
        InputWarning,
        stacklevel=2,
    )
