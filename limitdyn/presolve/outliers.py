"""Entries that say nothing of a problem's scale: rounding dust, and bounds that stand for infinity.

Ratios alone cannot tell dust beside data from data beside a huge bound. So dust must also be small, and a
bound large, against the entries of 𝒜 in its own row or column.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool

from ..base.linalg import Flag, Vector, largest, ratio
from ..problem.dust import DUST, is_dust
from ..problem.operator import Multipliers
from .log_fit import Data

FAINT = 1e-9  # the most for dust in b or C, against the entries of 𝒜 beside it
_LEAST_IDLE_BOUND = 1e4  # against the entries of 𝒜 beside it
_LEAST_IDLE_RATIO = 256.0  # an idle bound is at least this many times the other entries
_LEAST_CROSSING = 1e-4  # of a ray's size; a slower approach to a bound does not count as running into it


class Core(NamedTuple):
    """A problem without its outliers, and the bounds that were taken out."""

    data: Data
    slacks: Vector  # the value that an idle bound in b gives its slack variable
    costs: Vector  # the idle bounds on the diagonal of C
    void: Bool[Array, " order"]  # free variables that had nothing but dust


def core_of(data: Data, row_norms: Multipliers, eps: float) -> Core:
    """The problem without its rounding dust and idle bounds, with the bounds that were taken out."""
    A, b, c, layout = data
    xp = data.xp
    by_row, by_entry = A.largest()
    by_variable = layout.reduce_rows(xp.max, by_entry)
    top = xp.max(by_row, initial=0)
    rows = xp.where(is_dust(row_norms), 0, by_row)
    places = layout.outer(xp.multiply, xp.sqrt(xp.where(is_dust(by_variable), 0, by_variable)))

    def swept(value: Array, row: Array, place: Array) -> Array:
        least = xp.minimum(row, place)
        return xp.where((least > 0) & (xp.abs(value) > DUST * eps * least), value, 0)

    def relative(values: Array, sizes: Array) -> Array:
        return xp.abs(values) / xp.where(sizes > 0, sizes, xp.where(top > 0, top, 1))

    A = A.map_entries(swept, rows, places)
    kept_c, costs = without_idle_costs(data, relative(c, places), eps)
    kept_b, slacks = without_idle_slacks(Data(A, b, kept_c + costs, layout), relative(b, rows), eps)
    left = layout.reduce_rows(xp.max, A.largest()[1] + xp.abs(kept_c) + costs)
    given = by_variable + layout.reduce_rows(xp.max, xp.abs(c))
    void = (left == 0) & (given > 0) & ~_is_conic(data)
    return Core(Data(A, kept_b, kept_c, layout), slacks, costs, void)


def without_idle_costs(data: Data, sizes: Vector, eps: float) -> tuple[Vector, Vector]:
    """C without dust and idle bounds, and those bounds. `sizes` are its entries against those of 𝒜."""
    xp = data.xp
    c = data.c
    dust, idle = _sorted_out(xp, sizes, _conic_diagonal(data) & (c > 0), eps)
    return xp.where(dust | idle, 0, c), xp.where(idle, c, 0)


def without_idle_slacks(data: Data, sizes: Multipliers, eps: float) -> tuple[Multipliers, Vector]:
    """b without dust and idle bounds, and the values that those give their slack variables."""
    xp = data.xp
    b = data.b
    dust, idle = _sorted_out(xp, sizes, _slack_values(data, b).largest()[0] > 0, eps)
    return xp.where(dust | idle, 0, b), _slack_values(data, xp.where(idle, b, 0)).largest()[1]


def crosses_bound(data: Data, y: Multipliers, X: Vector) -> Flag:
    """Whether a ray runs into a bound that equilibration has put so far away that norms no longer see it."""
    A, b, c, layout = data
    xp = data.xp
    is_slack = _slack_places(data)
    rest = A.map_entries(lambda value, _, slack: xp.where(slack, 0, value), b, is_slack)
    sides = xp.sign(A(xp.where(is_slack & _conic_diagonal(data), 1, xp.zeros_like(c))))
    on_X = sides * rest(X) > _LEAST_CROSSING * rest.largest()[0] * largest(xp.where(is_slack, 0, X))
    columns = layout.outer(xp.maximum, layout.reduce_rows(xp.max, A.largest()[1]))
    on_y = _conic_diagonal(data) & (A.adjoint(y) > _LEAST_CROSSING * columns * largest(y))
    return xp.any(on_X & (sides * b > 0)) | xp.any(layout.diagonal(on_y & (c > 0)))


def _sorted_out(xp: Any, sizes: Array, may_idle: Array, eps: float) -> tuple[Array, Array]:
    """Which entries are dust, and which are idle bounds."""
    large = may_idle & (sizes >= _LEAST_IDLE_BOUND)
    scale = largest(xp.where(large, 0, sizes))
    least = xp.min(sizes, where=large, initial=np.inf)
    scale = xp.where((scale < DUST * eps) & (least < np.inf), least, scale)
    return sizes <= xp.minimum(DUST * eps * scale, max(FAINT, DUST * eps)), large & (
        sizes > _LEAST_IDLE_RATIO * scale
    )


def _conic_diagonal(data: Data) -> Bool[Array, " size"]:
    xp = data.xp
    layout = data.layout
    return layout.outer(xp.equal, xp.arange(layout.order)) & layout.outer(xp.logical_and, _is_conic(data))


def _is_conic(data: Data) -> Bool[Array, " order"]:
    return data.xp.arange(data.layout.order) < data.layout.order - data.layout.free


def _slack_places(data: Data) -> Bool[Array, " size"]:
    """The entries of conic variables that cost nothing, and of which no entry is in two constraints."""
    A, b, c, layout = data
    xp = data.xp
    uses = A.map_entries(lambda value, *_: xp.abs(xp.sign(value)), b, c).adjoint(xp.ones_like(b))
    private = (layout.reduce_rows(xp.max, uses + 2 * (c != 0)) == 1) & _is_conic(data)
    return layout.outer(xp.logical_and, private)


def _slack_values(data: Data, b: Multipliers) -> Any:
    """An operator with bᵢ/a for each diagonal entry a of a slack variable that could make up all of bᵢ."""
    xp = data.xp
    return data.A.map_entries(
        lambda value, right, slack: xp.where(slack, xp.maximum(ratio(right, value), 0), 0),
        b,
        _slack_places(data) & _conic_diagonal(data),
    )
