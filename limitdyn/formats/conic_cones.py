"""The cones of CVXPY's conic form, and the rotated cones that it writes as second-order ones.

CVXPY writes t ≥ ‖x‖² as the cone (1 + t, 1 − t, 2x). There a t far from one is lost in rounding or within the
tolerance, and no rescaling of rows can help. The same cone as (2t, 1, 2x), with 2αβ ≥ ‖u‖², keeps the 1 and
the t apart. So a congruence of its blocks can give each its own unit.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Int

from ..problem.blocks import Block

# (r₀, r₁) becomes (r₀ − r₁, (r₀ + r₁)/2). Powers of two add no rounding, as the usual 1/√2 would.
# The blocks of a long cone share out its first row. That must be t: at x = 0, any shares of the 1 would do,
# and a solution that is not unique has no derivative.
_ROTATION = np.array([[1, -1], [0.5, 0.5]])


class Cones(NamedTuple):
    """The sizes of the cones, in CVXPY's order. The second-order ones in `rotated` are taken as rotated."""

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    rotated: frozenset[int] = frozenset()

    @classmethod
    def as_written(cls, data: dict) -> "Cones":
        """The cones as CVXPY lists them, with none rotated."""
        dims: Any = data["dims"]
        return cls(dims.zero, dims.nonneg, dims.soc, dims.psd)

    @classmethod
    def with_rotated(cls, data: dict) -> "Cones":
        """The cones, with each one rotated whose first two rows have the same variables, up to signs."""
        cones = cls.as_written(data)
        long = np.flatnonzero(np.array(cones.soc, int) > 2)
        if not len(long):
            return cones
        moduli = abs(sp.csr_array(data["A"]))
        first = moduli[cones._heads[long]]
        second = moduli[cones._heads[long] + 1]
        paired = (first.sum(axis=1) > 0) & (abs(first - second).sum(axis=1) == 0)
        return cones._replace(rotated=frozenset(long[paired].tolist()))

    @property
    def blocks(self) -> list[Block]:
        """A block for each cone. A model without constraints gets the row 0 ≤ 1."""
        listed = [
            ("free", self.zero),
            ("nonneg", self.nonneg),
            *(("rotated" if index in self.rotated else "soc", n) for index, n in enumerate(self.soc)),
            *(("psd", n) for n in self.psd),
        ]
        return [Block(*cone) for cone in listed if cone[1]] or [Block("nonneg", 1)]

    @property
    def height(self) -> int:
        """The number of rows."""
        return sum(n * (n + 1) // 2 if kind == "psd" else n for kind, n in self.blocks)

    @property
    def rotation(self) -> sp.csr_array:
        """The map from CVXPY's rows to those of `blocks`. Its transpose takes dual variables back."""
        pairs = self._heads[sorted(self.rotated)][:, None] + np.arange(2)
        others = np.setdiff1d(np.arange(self.height), pairs)
        rows = np.r_[others, np.repeat(pairs, 2)]
        columns = np.r_[others, np.tile(pairs, 2).ravel()]
        values = np.r_[np.ones(len(others)), np.tile(_ROTATION.ravel(), len(pairs))]
        return sp.csr_array((values, (rows, columns)), (self.height, self.height))

    @property
    def _heads(self) -> Int[np.ndarray, " cones"]:
        """The first row of each second-order cone."""
        return np.cumsum([self.zero + self.nonneg, *self.soc])[:-1]
