"""A conic program whose data are affine in parameters, as CVXPY holds it, and its dual."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Int

from .conic import finite_bounds
from .conic_cones import Cones

Indices = Int[np.ndarray, " entries"]


class Tensors(NamedTuple):
    """The program to minimise cᵀx subject to Mx + h ∈ K, with data affine in θ, whose last entry is one.

    Each entry adds `value`·θ[`parameter`] to [M, h] at `row` and `column`, and c is `costs` @ θ.
    """

    cones: Cones
    height: int
    costs: sp.csr_array
    row: Indices
    column: Indices
    parameter: Indices
    value: Float[np.ndarray, " entries"]

    @classmethod
    def of(cls, data: dict, cones: Cones, costs: sp.csr_array) -> "Tensors":
        n = data["A"].shape[1]
        width = costs.shape[1]
        made_up = sp.coo_array(([1.0], ([n], [width - 1])), (n + 1, width))  # 0 ≤ 1, as in `from_conic`
        entries = _rotated(sp.coo_array(data["param_prob"].A), cones) if data["A"].shape[0] else made_up
        column, row = np.divmod(entries.row, cones.height)
        value = finite_bounds(entries.data, row, column == n, cones)
        return cls(
            cones, cones.height, costs, *(part[value != 0] for part in (row, column, entries.col, value))
        )

    @property
    def n(self) -> int:
        return self.costs.shape[0]

    def at(self, theta: Float[np.ndarray, " parameters"]) -> tuple[sp.csr_array, Float[np.ndarray, " n"]]:
        """The matrix [h, −M] and the costs c at the parameters θ."""
        values = np.where(self.column == self.n, 1, -1) * self.value * theta[self.parameter]
        places = self.row, (self.column + 1) % (self.n + 1)
        return sp.csr_array((values, places), (self.height, self.n + 1)), self.costs @ theta

    def turned(self) -> "Tensors | None":
        """The dual, where that has a smaller system and the model's variables are among its multipliers.

        So it is for a model in standard form. Each xⱼ must be alone in a row of the cones, sᵢ = axⱼ, so that
        s can be the unknown. The other rows are then equations in s, and each has a variable of the dual.
        """
        zero = self.cones.zero
        one = self.costs.shape[1] - 1
        alone = np.bincount(self.row, minlength=self.height)[self.row] == 1
        usable = np.flatnonzero(alone & (self.row >= zero) & (self.parameter == one) & (self.column < self.n))
        pivots = usable[np.unique(self.column[usable], return_index=True)[1]]
        others = np.setdiff1d(np.arange(self.height), self.row[pivots])
        if len(pivots) < self.n or not 0 < len(others) < self.n + zero:
            return None
        home = self.row[pivots] - zero
        scale = self.value[pivots]
        rest = np.isin(self.row, others)
        in_M, in_h = rest & (self.column < self.n), rest & (self.column == self.n)
        number = np.searchsorted(others, self.row)
        j = self.column[in_M]
        slack = np.flatnonzero(others >= zero)
        c = sp.coo_array(self.costs)
        entries = (
            (home[j], number[in_M], self.parameter[in_M], self.value[in_M] / scale[j]),
            (others[slack] - zero, slack, np.full_like(slack, one), -np.ones(len(slack))),
            (home[c.row], np.full(c.nnz, len(others)), c.col, c.data / scale[c.row]),
        )
        places = (number[in_h], self.parameter[in_h])
        shape = (len(others), one + 1)
        cones = self.cones._replace(zero=0)
        costs = sp.csr_array((-self.value[in_h], places), shape)
        return Tensors(cones, self.height - zero, costs, *map(np.concatenate, zip(*entries, strict=True)))


def _rotated(entries: sp.coo_array, cones: Cones) -> sp.coo_array:
    """CVXPY's map from θ to [M, h], which it lists by columns, with the rows of `cones`."""
    column, row = np.divmod(entries.row.astype(np.int64), cones.height)
    shares = sp.coo_array(sp.csr_array(cones.rotation.T)[row])
    places = column[shares.row] * cones.height + shares.col, entries.col[shares.row]
    rotated = sp.coo_array((entries.data[shares.row] * shares.data, places), entries.shape)
    rotated.sum_duplicates()
    return rotated
