"""Scales for rows and variables that bring the logarithms of a problem's entries nearest to zero.

This is Curtis and Reid's least-squares scaling, with b as one more column and C as one more row. It is
repeated with weights that discount outliers, such as rounding noise and loose bounds.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..base.backend import namespace
from ..base.control import fori_loop
from ..base.krylov import damped_solve
from ..base.linalg import Vector, ratio
from ..problem.blocks import Diagonal, Layout
from ..problem.operator import HostOperator, Multipliers, Operator

_ROUNDS = 4
_MOST_STEPS = 50  # of conjugate gradients in a round
_HALF_WEIGHT_OCTAVES = 3.0  # the distance from the fit at which an entry has lost half its weight
_SETTLED_OCTAVES = 0.01  # a pull on an unknown that is far below its rounding to a power of two
_PROBE_OCTAVES = 4.0  # so wide that a unit left open shows, and so narrow that no entry is an outlier


class Data(NamedTuple):
    """A problem's numbers, in NumPy or in JAX."""

    A: Operator | HostOperator
    b: Float[Any, " m"]
    c: Float[Any, " size"]
    layout: Layout

    @property
    def xp(self) -> ModuleType:
        return namespace(self.c)


def fit_logarithms(data: Data) -> tuple[Multipliers, Diagonal]:
    """log₂ of the factors of the rows, and of the diagonal of the congruence."""
    m = len(data.b)
    start = data.xp.zeros(m + data.layout.order + 2, data.b.dtype)  # the last two scale b and C
    x = fori_loop(_ROUNDS, lambda number, x: x + _correction(data, x, number > 0), start)
    return x[:m], x[m:-2]


def fixes_units(data: Data) -> bool:
    """Whether the places of the entries let a fit undo any congruence, up to one factor. For NumPy's data."""
    logs = np.random.default_rng(0).uniform(0, _PROBE_OCTAVES, data.layout.order)
    entries = data.layout.outer(data.xp.multiply, np.exp2(logs))
    A = data.A.map_entries(lambda value, _, entry: (value != 0) * entry, data.b, entries)
    probe = Data(A, 1.0 * (data.b != 0), (data.c != 0) * entries, data.layout)
    return bool(np.ptp(fit_logarithms(probe)[1] + logs) < _PROBE_OCTAVES / 16)


def _shifts(data: Data, x: Vector) -> tuple[Multipliers, Vector, Multipliers, Vector]:
    """What the unknowns add to the logarithms: of 𝒜 by row and by entry, of b, and of C."""
    m = len(data.b)
    rows = x[:m]
    entries = data.layout.outer(data.xp.add, x[m:-2])
    return rows, entries, rows + x[-2], entries + x[-1]


def _gathered(
    data: Data, on_rows: Multipliers, on_entries: Vector, on_b: Multipliers, on_c: Vector
) -> Vector:
    """The transpose of `_shifts`, for symmetric arguments."""
    xp = data.xp
    variables = 2 * data.layout.reduce_rows(xp.sum, on_entries + on_c)
    return xp.concatenate([on_rows + on_b, variables, xp.stack([xp.sum(on_b), xp.sum(on_c)])])


def _correction(data: Data, x: Vector, robust: Array | bool) -> Vector:
    """The change in x from one weighted fit, by the normal equations scaled to a unit diagonal.

    If `robust`, the weights discount outliers.
    """
    A, b, c, layout = data
    xp = data.xp

    def log(value: Array, *shifts: Array) -> Array:
        return sum(shifts, xp.log2(xp.where(value == 0, 1, xp.abs(value))))

    def weight(value: Array, *shifts: Array) -> Array:
        return (value != 0) / (1 + (robust * log(value, *shifts) / _HALF_WEIGHT_OCTAVES) ** 2)

    def pull(value: Array, *shifts: Array) -> Array:
        return -weight(value, *shifts) * log(value, *shifts)

    def terms(function: Callable) -> tuple:
        mapped = A.map_entries(function, rows, entries)
        sums = mapped(xp.ones_like(c)), mapped.adjoint(xp.ones_like(b))
        return mapped, *sums, function(b, of_b), c_share * function(c, of_c)

    def normal(direction: Vector) -> Vector:
        rows, entries, of_b, of_c = _shifts(data, units * direction)
        on_A = by_row * rows + weights(entries), by_entry * entries + weights.adjoint(rows)
        return units * _gathered(data, *on_A, b_weights * of_b, c_weights * of_c)

    # A dense C must not outvote b.
    c_share = layout.outer(xp.minimum, ratio(1, layout.reduce_rows(xp.sum, xp.abs(xp.sign(c)))))
    rows, entries, of_b, of_c = _shifts(data, x)
    weights, by_row, by_entry, b_weights, c_weights = terms(weight)
    units = ratio(1, xp.sqrt(_gathered(data, by_row, by_entry, b_weights, c_weights)))
    force = units * _gathered(data, *terms(pull)[1:])
    # The solve ends once no unknown alone is pulled far.
    return units * damped_solve(
        normal, force, 1e-6, _SETTLED_OCTAVES, _MOST_STEPS, size=lambda r: xp.abs(units * r).max()
    )
