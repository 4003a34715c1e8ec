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
from jaxtyping import Array

from ..base.arrays import epsilon, is_traced, on_device
from ..base.backend import namespace, pytree, to_numpy
from ..base.control import fori_loop, when
from ..base.derivatives import held
from ..base.linalg import Flag, Scalar, Vector, largest, ratio
from ..base.memo import remembered
from ..problem.blocks import Diagonal, Layout
from ..problem.factorise import dense_gram, sparse_gram
from ..problem.gram import Gram
from ..problem.operator import DenseOperator, HostOperator, Multipliers, Operator
from ..problem.sdp import SDP, on_host
from .log_fit import Data, fit_logarithms, fixes_units
from .outliers import core_of, without_idle_costs, without_idle_slacks
from .step import Rays

_MOST_EVEN_SPREAD = 32.0  # the largest entry over the smallest, up to which data count as balanced
_MOST_PLAUSIBLE_SPREAD = 2.0**16  # the same ratio in b or C, up to which a balanced 𝒜 is trusted
_RUIZ_PASSES = 8
_OUTLIER_RATIO = 256.0  # times the small entries of b or C; a larger entry is taken for a loose bound
# The unit of a free variable of dust alone, which Newton's method would grow until the dust counts.
_MUTED_UNIT = 2.0**-16
# Data within this many octaves of balance keep the units that their author chose.
_MILD_DIAGONAL = 2.5
_MILD_ROWS = 2
_MILD_SCALARS = 4


@pytree
class Equilibration:
    """A change of a problem's units, by scaling its rows, its variables, b and C.

    A′ᵢ = rowsᵢ·DAᵢD, b′ = rows∘b/primal and C′ = DCD/dual, where D = diag(`diagonal`). Then X = primal·DX′D,
    y = dual·rows∘y′ and S = dual·D⁻¹S′D⁻¹.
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
        """The scaled data: 𝒜′, b′ and the flat C′."""
        A = _scaled(sdp.A, self.rows, self.entries)
        return A, sdp.b * self.rows / self.primal, sdp.c * self.entries / self.dual

    def apply(self, sdp: SDP, gram: Gram | None) -> SDP:
        """The scaled problem. Unless D = I it needs a `gram` of its own."""
        A, b, c = self.data(sdp)
        gram = sdp.gram.scale_rows(self.rows) if gram is None else gram
        return SDP(sdp.wrap(sdp.layout.symmetrise(c)), A, b, gram, sdp.layout, sdp.convention)

    def point(self, X: Vector, y: Multipliers, S: Vector) -> tuple[Vector, Multipliers, Vector]:
        """The scaled point (X′, y′, S′)."""
        return X / self.entries / self.primal, y / self.rows / self.dual, S * self.entries / self.dual

    def restore(self, X: Vector, y: Multipliers, S: Vector) -> tuple[Vector, Multipliers, Vector]:
        """The inverse of `point`."""
        return X * self.entries * self.primal, y * self.rows * self.dual, S / self.entries * self.dual

    def restore_ray(self, rays: Rays) -> Rays:
        """Rays of the scaled problem as rays of the original."""
        return Rays(rays.y * self.rows / self.primal, rays.X * self.entries / self.dual)

    def error_factors(self) -> tuple[Multipliers, Vector, Scalar]:
        """The factors that restore an error in 𝒜X = b, one in 𝒜*y + S = C, and an objective."""
        return self.primal / self.rows, self.dual / self.entries, self.primal * self.dual

    def split(self, congruence: Diagonal | None = None) -> tuple["Equilibration", "Equilibration"]:
        """This change as two in turn: one with `congruence` for D, by default I, and then the rest of D."""
        ones = namespace(self.rows).ones_like
        congruence = ones(self.diagonal) if congruence is None else congruence
        rest = self.diagonal / congruence
        return (
            dataclasses.replace(self, diagonal=congruence),
            Equilibration(ones(self.rows), rest, ones(self.primal), ones(self.dual), self.layout),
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
        if known := known_units(sdp):
            return _completed(known, sdp, swept=True)
        return _compiled(*lax.stop_gradient((sdp.A, sdp.b, sdp.c, sdp.gram.row_norms)), sdp.layout)
    host = on_host(sdp, np.float64)
    with np.errstate(all="ignore"):  # data that overflow end in a status, as they would unscaled
        data = Data(host.A, host.b.astype(float), host.c.astype(float), sdp.layout)
        units = _without_outliers(data, host.gram.row_norms, fitted) if swept else _equilibrate(data)
        return jax.tree.map(lambda factors: on_device(factors, sdp.dtype), units)


def units_for_judging(sdp: SDP) -> Equilibration:
    """The units in which to judge a method that runs on the data as given.

    If the concrete data fix the units, idle bounds in a traced b or C are not sought.
    """
    if is_traced(sdp.b, sdp.C) and (known := known_units(sdp)):
        return _completed(known, sdp, swept=False)
    return equilibrate(sdp)


def known_units(sdp: SDP) -> Equilibration | None:
    """The units that the concrete data alone give, found on the host.

    None unless they fix the unit of every variable.
    """
    if is_traced(sdp.A, sdp.gram) or (sdp.origin is not None and sdp.origin.congruence is not None):
        return None
    b, C = (None if is_traced(part) else part for part in (sdp.b, sdp.C))
    return _known(sdp.A, b, C, sdp.gram.row_norms, sdp.layout)


def is_fitted(sdp: SDP) -> bool:
    """Whether a model's front end has put this problem in the units of its solution."""
    return sdp.origin is not None and sdp.origin.fitted


@remembered
def equilibrated_gram(A: Operator, units: Equilibration) -> Gram | None:
    """The solve with 𝒜′𝒜′*, if the congruence changes it. Factoring is host work, for concrete arguments."""
    dtype = units.rows.dtype
    units = to_numpy(units)
    if np.all(units.diagonal == 1):
        return None
    scaled = _scaled(HostOperator(A.to_scipy()), units.rows, units.entries).to_scipy()
    return dense_gram(scaled.toarray(), dtype) if isinstance(A, DenseOperator) else sparse_gram(scaled, dtype)


@remembered
def _known(
    A: Operator, b: Multipliers | None, C: Any, row_norms: Multipliers, layout: Layout
) -> Equilibration | None:
    """The units of concrete data, or None if these leave a unit open.

    A b or C that is None counts as zero.
    """
    norms = np.asarray(row_norms)
    b = np.zeros(len(norms)) if b is None else np.asarray(b, float)
    c = np.zeros(layout.size) if C is None else layout.unwrap(to_numpy(C)).astype(float)
    data = Data(HostOperator(A.to_scipy()), b, c, layout)
    with np.errstate(all="ignore"):
        if not fixes_units(core_of(data, norms, epsilon(norms.dtype)).data):
            return None
        return jax.tree.map(lambda factors: on_device(factors, norms.dtype), _without_outliers(data, norms))


def _completed(known: Equilibration, sdp: SDP, swept: bool) -> Equilibration:
    """The `known` units, completed by those of a traced b or C, and if `swept` of its idle bounds too."""
    data = held(Data(sdp.A, sdp.b, sdp.c, sdp.layout))
    return _on_sides(known, data, (is_traced(sdp.b), is_traced(sdp.C)), swept)


@eqx.filter_jit
def _on_sides(known: Equilibration, data: Data, sides: tuple[bool, bool], swept: bool) -> Equilibration:
    """The compiled part of `_completed`. `sides` says whether b and whether C is traced."""
    A = _scaled(data.A, known.rows, known.entries)
    b = data.b * known.rows
    c = data.c * known.entries
    own = Data(A, b, c, data.layout)
    eps = epsilon(b.dtype)
    ones = data.xp.ones_like
    rest = dataclasses.replace(known, rows=ones(known.rows), diagonal=ones(known.diagonal))
    if sides[0]:
        b, slacks = without_idle_slacks(own, abs(b), eps) if swept else (b, None)
        rest = dataclasses.replace(rest, primal=_scalar_unit(b))
        rest = rest if slacks is None else _with_slacks(rest, A, slacks)
    if sides[1]:
        c, costs = without_idle_costs(own, abs(c), eps) if swept else (c, None)
        rest = dataclasses.replace(rest, dual=_scalar_unit(c))
        rest = rest if costs is None else _with_costs(rest, costs)
    return dataclasses.replace(rest, rows=known.rows * rest.rows, diagonal=known.diagonal * rest.diagonal)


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
    core, slacks, costs, void = core_of(data, row_norms, epsilon(row_norms.dtype))
    units = _within_groups(core) if fitted else _equilibrate(core)
    units = _with_slacks(_with_costs(units, costs), core.A, slacks)
    return dataclasses.replace(units, diagonal=data.xp.where(void, _MUTED_UNIT, units.diagonal))


def _with_costs(units: Equilibration, costs: Vector) -> Equilibration:
    """`units`, changed so that each of these idle bounds on the diagonal of C is one."""
    return _with_squares(units, ratio(units.dual, units.layout.diagonal(costs)))


def _with_slacks(units: Equilibration, A: Any, slacks: Vector) -> Equilibration:
    """`units`, changed so that each of these values of slack variables is one, and its row does not grow."""
    xp = namespace(slacks)
    values = units.layout.diagonal(slacks)
    units = _with_squares(units, values / units.primal)
    grown = units.layout.outer(xp.multiply, xp.where(values > 0, units.diagonal, 0))
    rows = units.rows / _unit_of(xp, xp.maximum(_scaled(A, units.rows, grown).largest()[0], 1), 0)
    return dataclasses.replace(units, rows=rows)


def _with_squares(units: Equilibration, squares: Diagonal) -> Equilibration:
    """`units`, with D² near `squares` where those are positive."""
    xp = namespace(squares)
    diagonal = xp.where(squares > 0, power_of_two(xp, xp.log2(squares) / 2), units.diagonal)
    return dataclasses.replace(units, diagonal=diagonal)


def _equilibrate(data: Data) -> Equilibration:
    """The units of data taken as they are: first the congruence, then the rows, then b and C."""
    A, b, c, layout = data
    xp = data.xp
    diagonal = _balance(data)
    entries = layout.outer(xp.multiply, diagonal)
    rows = 1 / _unit_of(xp, _scaled(A, xp.ones_like(b), entries).largest()[0], _MILD_ROWS)
    return Equilibration(rows, diagonal, _scalar_unit(b * rows), _scalar_unit(c * entries), layout)


def _balance(data: Data) -> Diagonal:
    """The congruence under which the variables are of one size."""
    xp = data.xp
    b = data.b

    def balanced(start: Diagonal) -> Diagonal:
        factors = when(
            ~_is_sound(data),
            lambda _: tuple(map(xp.exp2, fit_logarithms(data))),
            (xp.ones_like(b), start),
        )
        logs = xp.log2(_ruiz(data, *factors))
        return power_of_two(xp, xp.where(xp.ptp(logs) <= _MILD_DIAGONAL, 0, logs - xp.mean(logs)))

    return when(~_is_even(data), balanced, xp.ones(data.layout.order, b.dtype))


def _scalar_unit(values: Array) -> Scalar:
    return _unit_of(namespace(values), largest(values), _MILD_SCALARS)


def _within_groups(data: Data) -> Equilibration:
    """Units for fitted data, in which entries of b and C count as those of 𝒜 do."""
    xp = data.xp
    one = xp.ones((), data.b.dtype)
    ones = xp.ones_like(data.b)
    logs = xp.log2(_ruiz(data, ones, xp.ones(data.layout.order, one.dtype), ceiling=1))
    diagonal = power_of_two(xp, xp.where(largest(logs) <= _MILD_DIAGONAL / 2, 0, logs))
    by_row = _scaled(data.A, ones, data.layout.outer(xp.multiply, diagonal)).largest()[0]
    rows = 1 / _unit_of(xp, xp.maximum(by_row, xp.abs(data.b)), _MILD_ROWS)
    return Equilibration(rows, diagonal, one, one, data.layout)


def _is_sound(data: Data) -> Flag:
    """Whether the author has balanced 𝒜 already. Then its small entries must not be fitted."""
    xp = data.xp
    by_row, by_entry = data.A.largest()
    by_variable, c_sizes = (data.layout.reduce_rows(xp.max, xp.abs(V)) for V in (by_entry, data.c))
    balanced = _spread(xp.concatenate([by_row, by_variable])) <= _MOST_EVEN_SPREAD
    return balanced & (xp.maximum(_spread(data.b), _spread(c_sizes)) <= _MOST_PLAUSIBLE_SPREAD)


def _is_even(data: Data) -> Flag:
    """Whether the entries within each of 𝒜, b and C are so alike that there is nothing to balance."""
    xp = data.xp
    inverses = data.A.map_entries(lambda value, *_: ratio(1, value), data.b, data.c)
    of_A = largest(data.A.largest()[0]) * largest(inverses.largest()[0])
    return xp.max(xp.stack([of_A, _spread(data.b), _spread(data.c)])) <= _MOST_EVEN_SPREAD


def _spread(values: Array) -> Scalar:
    """The largest modulus over the smallest that is not zero."""
    return largest(values) * largest(ratio(1, values))


def _ruiz(data: Data, rows: Multipliers, diagonal: Diagonal, ceiling: float = 0) -> Diagonal:
    """The congruence from Ruiz's passes, which bring the largest entry of each row and variable to one.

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
        b_sizes = xp.abs(b * rows)
        c_sizes = layout.reduce_rows(xp.max, xp.abs(c * entries))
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
    ordered = xp.sort(xp.pad(sizes, (1, 0)))
    top = largest(genuine)
    zeros = xp.sum(ordered <= 16 * epsilon(sizes.dtype) * xp.where(top > 0, top, ordered[-1]))
    small = ordered[xp.minimum(zeros + (len(ordered) - zeros) // 10, len(sizes))]
    return largest(xp.where(sizes <= _OUTLIER_RATIO * small, sizes, 0))


def _scaled(A: Any, rows: Multipliers, entries: Vector) -> Any:
    return A.map_entries(lambda value, row, entry: value * row * entry, rows, entries)


def _unit_of(xp: Any, sizes: Array, mild: float) -> Array:
    """The nearest powers of two, or ones if all lie within `mild` octaves of one."""
    logs = xp.log2(xp.where(sizes > 0, sizes, 1))
    return power_of_two(xp, xp.where(largest(logs) <= mild, 0, logs))


def power_of_two(xp: Any, logs: Array) -> Array:
    """The nearest powers of two to these base-two logarithms. They are exact, which `exp2` is not."""
    return 2 ** xp.round(xp.where(xp.isfinite(logs), logs, 0))
