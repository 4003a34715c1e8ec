"""A change of units in which the entries of 𝒜, b and C are all of order one.

Variables change by a diagonal congruence, which keeps every cone. All factors are powers of two, so neither
direction adds rounding.
"""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..base.arrays import epsilon, is_traced, on_device
from ..base.backend import namespace, pytree, to_numpy
from ..base.control import fori_loop, when
from ..base.linalg import Flag, Scalar, Vector, ratio
from ..base.memo import remembered
from ..problem.blocks import Diagonal, Layout
from ..problem.factorise import dense_gram, sparse_gram
from ..problem.gram import Gram
from ..problem.operator import DenseOperator, Multipliers, Operator
from ..problem.sdp import SDP, on_host
from .log_fit import Data, fit_logarithms
from .outliers import core_of
from .step import Rays

_EVEN, _PLAUSIBLE = 32.0, 2.0**16  # ratios of the largest entry to the smallest
_RUIZ_PASSES = 8
_OUTLIER = 256.0  # times the small entries of b or C; a larger entry is taken for a loose bound
_MUTED = 2.0**-16  # for a free variable of dust alone, which Newton's method would grow until the dust counts
# Data within this many octaves of balance keep the units that their author chose.
_MILD_DIAGONAL, _MILD_ROWS, _MILD_SCALARS = 2.5, 2, 4


@pytree
class Equilibration:
    """A′ᵢ = rowsᵢ·DAᵢD, b′ = rows∘b/primal and C′ = DCD/dual, where D = diag(`diagonal`).

    Then X = primal·DX′D, y = dual·rows∘y′ and S = dual·D⁻¹S′D⁻¹.
    """

    rows: Multipliers
    diagonal: Diagonal
    primal: Scalar
    dual: Scalar
    layout: Layout = eqx.field(static=True)

    @classmethod
    def identity(cls, sdp: SDP) -> "Equilibration":
        xp = namespace(sdp.b)
        one = xp.ones((), sdp.dtype)
        return cls(xp.ones_like(sdp.b), xp.ones(sdp.n, sdp.dtype), one, one, sdp.layout)

    @property
    def entries(self) -> Vector:
        """The factor of each entry in a congruence with D."""
        return self.layout.outer(operator.mul, self.diagonal)

    def data(self, sdp: SDP) -> tuple[Operator, Multipliers, Vector]:
        """𝒜′, b′ and the flat C′."""
        A = _scaled(sdp.A, self.rows, self.entries)
        return A, sdp.b * self.rows / self.primal, sdp.c * self.entries / self.dual

    def apply(self, sdp: SDP, gram: Gram | None) -> SDP:
        """The scaled problem. Unless D = I it needs a `gram` of its own."""
        A, b, c = self.data(sdp)
        gram = sdp.gram.scale_rows(self.rows) if gram is None else gram
        return SDP(sdp.wrap(sdp.layout.symmetrise(c)), A, b, gram, sdp.layout, sdp.convention)

    def point(self, X: Vector, y: Multipliers, S: Vector) -> tuple[Vector, Multipliers, Vector]:
        """(X′, y′, S′)."""
        return X / self.entries / self.primal, y / self.rows / self.dual, S * self.entries / self.dual

    def restore(self, X: Vector, y: Multipliers, S: Vector) -> tuple[Vector, Multipliers, Vector]:
        """The inverse of `point`."""
        return X * self.entries * self.primal, y * self.rows * self.dual, S / self.entries * self.dual

    def restore_ray(self, rays: Rays) -> Rays:
        """Rays of the scaled problem as rays of the original."""
        return Rays(rays.y * self.rows / self.primal, rays.X * self.entries / self.dual)

    def error_factors(self) -> tuple[Multipliers, Vector, Scalar]:
        """Those that restore an error in 𝒜X = b, one in 𝒜*y + S = C, and an objective."""
        return self.primal / self.rows, self.dual / self.entries, self.primal * self.dual

    def split(self) -> tuple["Equilibration", "Equilibration"]:
        """As two changes in turn: all but the congruence, which needs no new factor of 𝒜𝒜*, and then that."""
        ones = namespace(self.rows).ones_like
        return (
            dataclasses.replace(self, diagonal=ones(self.diagonal)),
            Equilibration(ones(self.rows), self.diagonal, ones(self.primal), ones(self.dual), self.layout),
        )


@remembered
def equilibrate(sdp: SDP, swept: bool = True, fitted: bool = False) -> Equilibration:
    """The problem's own units. They follow any rescaling of its rows, its variables, b and C.

    Ruiz's passes alone have many fixed points and stop at the nearest. A fit of the logarithms has one
    answer but leaves entries unbounded. So the fit comes first, unless the data look sound as they are.
    If `swept`, neither sees rounding dust or idle bounds. A problem is `fitted` if its b and C are already in
    the units of its solution, as its origin may say. Then their small entries are meant, and stay small.
    """
    if sdp.origin is not None and sdp.origin.congruence is not None:
        return _after(*lax.stop_gradient((sdp.origin.congruence, sdp.A, sdp.b, sdp.c)), sdp.layout)
    fitted = fitted or is_fitted(sdp)
    if is_traced(sdp.A, sdp.b, sdp.C):
        return _compiled(*lax.stop_gradient((sdp.A, sdp.b, sdp.c, sdp.gram.row_norms)), sdp.layout)
    host = on_host(sdp, np.float64)
    with np.errstate(all="ignore"):  # data that overflow end in a status, as they would unscaled
        data = Data(host.A, host.b.astype(float), host.c.astype(float), sdp.layout)
        units = _without_outliers(data, host.gram.row_norms, fitted) if swept else _equilibrate(data)
        return jax.tree.map(lambda factors: on_device(factors, sdp.dtype), units)


def is_fitted(sdp: SDP) -> bool:
    """Whether a model's front end has put this problem in the units of its solution."""
    return sdp.origin is not None and sdp.origin.fitted


@remembered
def equilibrated_gram(sdp: SDP, units: Equilibration) -> Gram | None:
    """The solve with 𝒜′𝒜′*, if the congruence changes it. Factoring is host work: None under a trace."""
    if is_traced(units) or np.all(np.asarray(units.diagonal) == 1):
        return None
    A = to_numpy(units).data(on_host(sdp, np.float64))[0].to_scipy()
    return (
        dense_gram(A.toarray(), sdp.dtype) if isinstance(sdp.A, DenseOperator) else sparse_gram(A, sdp.dtype)
    )


@eqx.filter_jit
def _compiled(
    A: Operator, b: Multipliers, c: Vector, row_norms: Multipliers, layout: Layout
) -> Equilibration:
    return _without_outliers(Data(A, b, c, layout), row_norms)


@eqx.filter_jit
def _after(congruence: Diagonal, A: Operator, b: Multipliers, c: Vector, layout: Layout) -> Equilibration:
    """The units of the problem that a congruence would make of this one, with that congruence included."""
    entries = layout.outer(operator.mul, congruence)
    scaled = _scaled(A, namespace(b).ones_like(b), entries)
    units = _without_outliers(Data(scaled, b, c * entries, layout), scaled.largest()[0], fitted=True)
    return dataclasses.replace(units, diagonal=units.diagonal * congruence)


def _without_outliers(data: Data, row_norms: Multipliers, fitted: bool = False) -> Equilibration:
    """The units of the core, in which the variable of each idle bound then takes the bound for its unit."""
    xp, (core, slacks, costs, void) = data.xp, core_of(data, row_norms, epsilon(row_norms.dtype))
    units = _within_groups(core) if fitted else _equilibrate(core)
    squares = xp.where(slacks > 0, slacks / units.primal, ratio(units.dual, costs))
    diagonal = xp.where(squares > 0, power_of_two(xp, xp.log2(squares) / 2), units.diagonal)
    diagonal = xp.where(void, _MUTED, diagonal)
    grown = core.layout.outer(xp.multiply, xp.where(slacks > 0, diagonal, 0))
    rows = units.rows / _unit_of(xp, xp.maximum(_scaled(core.A, units.rows, grown).largest()[0], 1), 0)
    return dataclasses.replace(units, rows=rows, diagonal=diagonal)


def _equilibrate(data: Data) -> Equilibration:
    A, b, c, layout = data
    xp = data.xp

    def balanced(start: Diagonal) -> Diagonal:
        factors = when(
            ~_is_sound(data),
            lambda _: tuple(map(xp.exp2, fit_logarithms(data))),
            (xp.ones_like(b), start),
        )
        logs = xp.log2(_ruiz(data, *factors))
        return power_of_two(xp, xp.where(xp.ptp(logs) <= _MILD_DIAGONAL, 0, logs - xp.mean(logs)))

    diagonal = when(~_is_even(data), balanced, xp.ones(layout.order, b.dtype))
    entries = layout.outer(xp.multiply, diagonal)
    rows = 1 / _unit_of(xp, _scaled(A, xp.ones_like(b), entries).largest()[0], _MILD_ROWS)
    primal, dual = (_unit_of(xp, _largest(xp, part), _MILD_SCALARS) for part in (b * rows, c * entries))
    return Equilibration(rows, diagonal, primal, dual, layout)


def _within_groups(data: Data) -> Equilibration:
    """Units for fitted data, in which entries of b and C count as those of 𝒜 do."""
    xp = data.xp
    one = xp.ones((), data.b.dtype)
    ones = xp.ones_like(data.b)
    logs = xp.log2(_ruiz(data, ones, xp.ones(data.layout.order, one.dtype), ceiling=1))
    diagonal = power_of_two(xp, xp.where(_largest(xp, logs) <= _MILD_DIAGONAL / 2, 0, logs))
    by_row = _scaled(data.A, ones, data.layout.outer(xp.multiply, diagonal)).largest()[0]
    rows = 1 / _unit_of(xp, xp.maximum(by_row, xp.abs(data.b)), _MILD_ROWS)
    return Equilibration(rows, diagonal, one, one, data.layout)


def _is_sound(data: Data) -> Flag:
    """Whether the author has balanced 𝒜 already. Then its small entries must not be fitted."""
    xp, (by_row, by_entry) = data.xp, data.A.largest()
    by_variable, c_sizes = (data.layout.reduce_rows(xp.max, xp.abs(V)) for V in (by_entry, data.c))
    balanced = _spread(data, xp.concatenate([by_row, by_variable])) <= _EVEN
    return balanced & (xp.maximum(_spread(data, data.b), _spread(data, c_sizes)) <= _PLAUSIBLE)


def _is_even(data: Data) -> Flag:
    """Whether the entries within each of 𝒜, b and C are so alike that there is nothing to balance."""
    xp = data.xp
    inverses = data.A.map_entries(lambda value, *_: ratio(1, value), data.b, data.c)
    of_A = _largest(xp, data.A.largest()[0]) * _largest(xp, inverses.largest()[0])
    return xp.max(xp.stack([of_A, _spread(data, data.b), _spread(data, data.c)])) <= _EVEN


def _spread(data: Data, values: Array) -> Scalar:
    """The largest modulus over the smallest that is not zero."""
    xp = data.xp
    return _largest(xp, values) * _largest(xp, ratio(1, values))


def _ruiz(data: Data, rows: Multipliers, diagonal: Diagonal, ceiling: float = 0) -> Diagonal:
    """Bring the largest entry of each row and each variable to one.

    Entries of b and C count too, beside the `ceiling`. By default that is set so that only outliers do.
    """
    A, b, c, layout = data
    xp = data.xp

    # A positive entry on the diagonal of C may be a bound that stands for infinity. No other entry can.
    on_diagonal = layout.outer(xp.equal, xp.arange(layout.order))
    binding = xp.where(on_diagonal & (c > 0), 0, c)

    def balance(number: Array, carry: tuple) -> tuple:
        rows, diagonal, ceilings = carry
        entries = layout.outer(xp.multiply, diagonal)
        b_sizes, c_sizes = xp.abs(b * rows), layout.reduce_rows(xp.max, xp.abs(c * entries))
        # Outliers show only once 𝒜 is in balance, so they join half way.
        ceilings = when(
            (number == _RUIZ_PASSES) & (not ceiling),
            lambda _: xp.stack([_ceiling(xp, b_sizes, b_sizes), _ceiling(xp, c_sizes, binding * entries)]),
            ceilings,
        )
        by_row, by_entry = _scaled(A, rows, entries).largest()
        by_row = xp.maximum(by_row, ratio(b_sizes, ceilings[0]))
        by_variable = xp.maximum(layout.reduce_rows(xp.max, by_entry), ratio(c_sizes, ceilings[1]))
        rows = rows / xp.where((number % 2 == 0) & (by_row > 0), by_row, 1)
        return (
            rows,
            diagonal / xp.sqrt(xp.where((number % 2 == 1) & (by_variable > 0), by_variable, 1)),
            ceilings,
        )

    return fori_loop(2 * _RUIZ_PASSES, balance, (rows, diagonal, xp.full(2, ceiling, b.dtype)))[1]


def _ceiling(xp: Any, sizes: Array, genuine: Array) -> Scalar:
    """The largest size that is no outlier beside the smallest tenth, not counting noise on `genuine` data."""
    ordered, top = xp.sort(xp.pad(sizes, (1, 0))), _largest(xp, genuine)
    zeros = xp.sum(ordered <= 16 * epsilon(sizes.dtype) * xp.where(top > 0, top, ordered[-1]))
    small = ordered[xp.minimum(zeros + (len(ordered) - zeros) // 10, len(sizes))]
    return _largest(xp, xp.where(sizes <= _OUTLIER * small, sizes, 0))


def _scaled(A: Any, rows: Multipliers, entries: Vector) -> Any:
    return A.map_entries(lambda value, row, entry: value * row * entry, rows, entries)


def _largest(xp: Any, values: ArrayLike) -> Scalar:
    return xp.max(xp.abs(values), initial=0)


def _unit_of(xp: Any, sizes: Array, mild: float) -> Array:
    """The nearest powers of two, or ones if all lie within `mild` octaves of one."""
    logs = xp.log2(xp.where(sizes > 0, sizes, 1))
    return power_of_two(xp, xp.where(_largest(xp, logs) <= mild, 0, logs))


def power_of_two(xp: Any, logs: Array) -> Array:
    """The nearest powers of two to these base-two logarithms. They are exact, which `exp2` is not."""
    return xp.ldexp(xp.ones_like(logs), xp.round(xp.where(xp.isfinite(logs), logs, 0)).astype(np.int32))
