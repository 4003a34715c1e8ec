"""A problem without dependent constraints or free variables, which a path cannot take."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from flint import fmpq, fmpq_mat
from jaxtyping import Float, Int

from ..presolve.restriction import Restriction
from ..problem.dust import DUST
from ..problem.sdp import SDP


class Independent(NamedTuple):
    """A problem's restriction to independent constraints and independent free variables.

    `exact` says for each side whether its equations that were left out follow from the others.
    """

    restriction: Restriction
    exact: tuple[bool, bool]

    @classmethod
    def of(cls, sdp: SDP) -> "Independent":
        layout = sdp.layout
        A = sdp.A.to_scipy()
        first_free = layout.size - layout.free
        free = sp.csr_array(A[:, first_free:].T)
        rows = _independent_rows(A)
        columns = _independent_rows(free[:, rows])
        labels = layout.heads[: layout.order - layout.free]
        exact = _follow(A, sdp.b, rows), _follow(free, sdp.c[first_free:], columns)
        return cls(Restriction(sdp, labels, first_free + columns, rows), exact)


def _used_columns(A: sp.csr_array) -> Float[np.ndarray, "rows used"]:
    return A[:, np.unique(A.indices)].toarray().astype(float)


def _independent_rows(A: sp.csr_array) -> Int[np.ndarray, " kept"]:
    """The indices of all rows but those that rounding alone keeps from depending on the others."""
    dense = _used_columns(A)
    if not dense.any():
        return np.arange(0)
    norms = np.linalg.norm(dense, axis=1)
    R, order = scipy.linalg.qr(dense.T / np.where(norms > 0, norms, 1), mode="r", pivoting=True)
    return np.sort(order[: np.sum(np.abs(np.diag(R)) > DUST * np.finfo(float).eps)])


def _follow(A: sp.csr_array, right: Float[np.ndarray, " rows"], kept: Int[np.ndarray, " kept"]) -> bool:
    """Whether Ax = `right` has no larger rank than its `kept` rows, in exact arithmetic."""
    if len(kept) == A.shape[0]:
        return True
    whole = np.c_[_used_columns(A), right]
    exact = fmpq_mat(
        len(whole), whole.shape[1], [fmpq(*value.as_integer_ratio()) for value in whole.ravel().tolist()]
    )
    return exact.rank() <= len(kept)
