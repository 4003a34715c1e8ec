"""One unit for each variable and each constraint of a model, fitted to its data and perhaps to a solution.

The model is the side 𝒜*y + S = C. Equilibration gives each row its own unit, but trusts an 𝒜 that is in
balance. That misleads it on a square, whose cone holds a 1, an x and an x², and on a chain of constraints
that each multiply by two. Here the entries that join two groups form a cell, so long tails of tiny entries
count for nothing, and few unknowns are left.

No cell but a cap on y may be much larger than one. A small cell only stops mattering, as a margin does, and
so does a large cap. Each of those pulls towards one with a fixed force, however far it is.
"""

import functools
import operator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.sparse as sp
from jax import lax
from jaxtyping import Bool, Float, Int
from scipy.sparse.linalg import spsolve

from ..base.arrays import epsilon, is_traced
from ..base.backend import namespace, pytree, to_numpy
from ..base.control import while_loop
from ..base.linalg import Scalar, Vector, ratio, scatter_add
from ..problem.blocks import Layout
from ..problem.dust import DUST
from ..problem.operator import DenseOperator, Multipliers, Operator
from ..problem.sdp import SDP
from .equilibration import Equilibration, power_of_two

Labels = Int[Any, " items"]
Cells = Float[Any, " cells"]

# The forces with which cells that have stopped mattering pull. Where two conflict, the stronger is obeyed.
_HEAD_FORCE = 8.0  # the 1 and the t of a square, which tie the unit of t to that of x
_SOLUTION_FORCE = 2.0  # a solution knows better than the data
_MATRIX_FORCE = 1.0
_CENTRE_FORCE = 0.6  # the x of ‖x − a‖², towards a; it yields to the cost of a square, which counts twice
_LIMIT_FORCE = 0.5  # a small cap, which may limit y on the side to which it never goes
_EVEN_FORCE = 0.4  # costs and equations; data cannot tell which of them decides, so they meet half way
_MARGIN_FORCE = 1 / 8  # any other constant that pushes y from zero
_CAP_FORCE = 1 / 256  # a large cap, which is often loose, and there may be many
_STIFFNESS = 8.0  # of a cell that may not be larger; it holds the strongest force within an octave

_MOST_ROUNDS = 40  # of reweighted least squares, should the steps not settle
_SETTLED_OCTAVES = 0.02  # a step of the fit that is far below its rounding to powers of two
_DAMPING = 1e-7  # holds the directions that no cell decides, and is far below any cell's weight
_MILD_OCTAVES = 2.5  # units this near to the author's would gain less than a digit, so those are kept


class Groups(NamedTuple):
    """The group, counted from zero, of each entry of y and of each row of S. `heads` marks groups of rows."""

    of_y: Labels
    of_rows: Labels
    heads: Bool[Any, " groups"]  # the α and the β of rotated cones


class Fitted(NamedTuple):
    """The result of a fit: the units, and their faintness.

    The faintness is the size, in those units, of what holds an x far from the a of its ‖x − a‖². It is one if
    nothing does.
    """

    units: Equilibration
    faintness: Scalar


@pytree
class GroupFit:
    """The fit of units for all problems with one pattern, which it holds as cells.

    A patch is the part of S between two groups of rows.
    """

    groups: Groups
    patches: Int[Any, "2 patches"]  # the two groups of rows
    patch_of_place: Labels  # for each entry of a flat matrix
    may_cap: Bool[Any, " size"]  # the diagonal entries in cones, where a positive C only limits y
    is_equation: Bool[Any, " patches"]
    cells: Int[Any, "2 cells"]  # of 𝒜: a group of y, and a patch
    cell_of_entry: Labels  # for each stored entry of 𝒜
    shares: Vector  # of each stored entry in its cell, whose size is the mean 1-norm of a place
    y_groups: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, sdp: SDP, groups: Groups) -> "GroupFit":
        """The fit for problems whose 𝒜 is zero where that of `sdp` is."""
        layout = sdp.layout
        count = len(groups.heads)
        labels = groups.of_rows.astype(float)
        keys = layout.outer(lambda p, q: np.minimum(p, q) * count + np.maximum(p, q), labels)
        keys, patch_of_place = np.unique(keys.astype(np.int64), return_inverse=True)
        conic = np.arange(layout.order) < layout.order - layout.free
        on_diagonal = layout.outer(operator.eq, np.arange(layout.order))
        is_conic = layout.outer(operator.and_, conic)
        rows, places, values = _entries(to_numpy(sdp.A))
        used = values != 0
        pairs = np.where(used, groups.of_y[rows] * len(keys) + patch_of_place[places], 0)
        pairs, cell_of_entry = np.unique(pairs, return_inverse=True)
        cell_of_place = np.unique(cell_of_entry[used] * layout.size + places[used]) // layout.size
        place_counts = np.bincount(cell_of_place, minlength=len(pairs))
        # A sparse 𝒜 stores half of a diagonal entry.
        copies = 1 if isinstance(sdp.A, DenseOperator) else 1 + on_diagonal[places]
        return cls(
            groups,
            np.stack(np.divmod(keys, count)),
            patch_of_place,
            on_diagonal & is_conic,
            np.bincount(patch_of_place, ~is_conic) > 0,
            np.stack(np.divmod(pairs, len(keys))),
            cell_of_entry,
            (used * copies / np.maximum(place_counts[cell_of_entry], 1)).astype(sdp.dtype),
            int(groups.of_y.max()) + 1,
            layout,
        )

    def __call__(self, sdp: SDP, y: Multipliers | None = None) -> Fitted:
        """The units of `sdp`, which may be traced. With `y`, they suit a solution of about that size."""
        if is_traced(sdp.A, sdp.b, sdp.C):
            return _compiled(self, *lax.stop_gradient((sdp.A, sdp.b, sdp.c, y)))
        A, b, c, y = to_numpy((sdp.A, sdp.b, sdp.c, y))
        with np.errstate(all="ignore"):  # data that overflow end in a status, as they would unscaled
            return _fitted(self, _terms(self, A, b, c, A.to_scipy().T @ np.sign(b), y))


class _Terms(NamedTuple):
    """Cells, each with the base-two logarithm of its size. The units add `signs`·x[`unknowns`] to that."""

    sizes: Cells
    unknowns: Int[Any, "cells 3"]
    signs: Float[Any, "cells 3"]
    forces: Cells  # below one
    resistances: Cells  # the forces above one; infinite for a cell that may not be there
    holds_x: Bool[Any, " cells"]  # whether it counts for the faintness


def _fitted(fit: GroupFit, terms: _Terms) -> Fitted:
    """The units, in powers of two, that fit these terms best.

    They are all one if the change would be mild.
    """
    xp = namespace(terms.sizes)
    x = _solved(terms, fit.y_groups + len(fit.groups.heads) + 2)
    rows = x[fit.groups.of_y]
    diagonal = x[fit.y_groups + fit.groups.of_rows]

    def shifted(by: Any) -> list[Any]:
        """The logarithms of the same change of units, with those of D less `by`."""
        return [rows + 2 * by, diagonal - by, 2 * by - x[-2], -2 * by - x[-1]]

    mild = (
        xp.abs(xp.concatenate([xp.ravel(logs) for logs in shifted(diagonal.mean())])).max() <= _MILD_OCTAVES
    )
    # With D ≥ I, an error in S looks no larger without the congruence than with it.
    factors = [power_of_two(xp, xp.where(mild, 0, logs)) for logs in shifted(diagonal.min())]
    units = Equilibration(factors[0], factors[1], factors[2], factors[3], fit.layout)
    faintest = xp.min(xp.where(terms.holds_x, _misses(terms, x), 0), initial=0)
    return Fitted(units, xp.exp2(faintest))


@eqx.filter_jit
def _compiled(fit: GroupFit, A: Operator, b: Multipliers, c: Vector, y: Multipliers | None) -> Fitted:
    return _fitted(fit, _terms(fit, A, b, c, A.adjoint(namespace(b).sign(b)), y))


def _terms(fit: GroupFit, A: Any, b: Multipliers, c: Vector, drift: Vector, y: Multipliers | None) -> _Terms:
    """The cells of a problem. `drift` is 𝒜* of the signs of b, which is what S loses as y follows the costs.

    The unknowns are the logarithms of the factors: of the groups of y and of rows, then of b and of C.
    """
    xp = namespace(b, c)
    values = A.matrix.ravel() if isinstance(A, DenseOperator) else A.values
    first, second = fit.y_groups + fit.patches
    of_b = fit.y_groups + len(fit.groups.heads)
    of_c = of_b + 1
    is_head = fit.groups.heads[fit.patches[0]] & (first == second)
    is_arm = first != second
    capped = fit.may_cap & (c > 0)
    # A cap from which the costs lead away says nothing.
    caps = _means(xp.where(capped & (drift >= 0), c, 0), fit.patch_of_place, len(first))
    pushes = _means(xp.where(capped, 0, c), fit.patch_of_place, len(first))
    pushes = xp.where(fit.is_equation & (pushes < DUST * epsilon(c.dtype) * pushes.max()), 0, pushes)
    is_centred = is_arm & (pushes > 0)
    limits = is_centred.any() & ~is_head
    group, patch = fit.cells
    of_A = scatter_add(xp.zeros(len(group), c.dtype), fit.cell_of_entry, xp.abs(values) * fit.shares)
    on_A = xp.where(is_head, _HEAD_FORCE, xp.where(is_centred, _CENTRE_FORCE, _MATRIX_FORCE))
    on_caps = xp.where(is_head, np.inf, _CAP_FORCE)
    each = xp.arange(fit.y_groups)

    def term(
        sizes: Cells,
        forces: Any,
        unknowns: tuple,
        signs: tuple,
        resistances: Any = np.inf,
        holds_x: Any = False,
    ) -> _Terms:
        return _Terms(
            xp.log2(xp.where((sizes > 0) & (sizes < np.inf), sizes, 1)),
            xp.stack(xp.broadcast_arrays(*unknowns), axis=1),
            xp.broadcast_to(xp.array(signs, c.dtype), (len(sizes), 3)),
            xp.where((sizes > 0) & (sizes < np.inf), forces, 0).astype(c.dtype),
            xp.broadcast_to(xp.asarray(resistances, c.dtype), sizes.shape),
            (sizes > 0) & holds_x,
        )

    terms = [
        term(of_A, on_A[patch], (group, first[patch], second[patch]), (1, 1, 1), holds_x=is_centred[patch]),
        term(
            pushes,
            xp.where(fit.is_equation, _EVEN_FORCE, _MARGIN_FORCE),
            (first, second, of_c),
            (1, 1, 1),
            holds_x=limits & fit.is_equation,
        ),
        term(
            caps,
            xp.where(is_head, _HEAD_FORCE, _LIMIT_FORCE),
            (first, second, of_c),
            (1, 1, 1),
            on_caps,
            limits,
        ),
        term(_means(b, fit.groups.of_y, fit.y_groups), _EVEN_FORCE, (each, of_b, of_b), (1, 1, 0)),
    ]
    if y is not None:
        terms.append(
            term(_means(y, fit.groups.of_y, fit.y_groups), _SOLUTION_FORCE, (each, of_c, of_c), (-1, 1, 0))
        )
    return _Terms(*map(xp.concatenate, zip(*terms, strict=True)))


def _solved(terms: _Terms, count: int) -> Vector:
    """The unknowns, by least squares with weights that follow each cell's side and distance."""
    xp = namespace(terms.sizes)

    def improve(state: tuple) -> tuple:
        number, x, _ = state
        misses = _misses(terms, x)
        forces = xp.where(misses > 0, terms.resistances, terms.forces)
        weights = xp.minimum(forces / xp.maximum(xp.abs(misses), 1), _STIFFNESS)
        weights = xp.where(number == 0, xp.minimum(terms.forces, terms.resistances), weights)
        step = _least_squares(terms, xp.where(terms.forces > 0, weights, 0), misses, count)
        return number + 1, x - step, xp.where(number == 0, np.inf, xp.abs(step).max())

    def goes_on(state: tuple) -> Any:
        return (state[0] < _MOST_ROUNDS) & (state[2] > _SETTLED_OCTAVES)

    start = xp.int32(0), xp.zeros(count, terms.sizes.dtype), xp.array(np.inf, terms.sizes.dtype)
    return while_loop(goes_on, improve, start)[1]


def _misses(terms: _Terms, x: Vector) -> Cells:
    """The logarithm of each cell in the units x."""
    return terms.sizes + (terms.signs * x[terms.unknowns]).sum(axis=1)


def _least_squares(terms: _Terms, weights: Cells, misses: Cells, count: int) -> Vector:
    """The change in the unknowns that best accounts for `misses`."""
    xp = namespace(weights)
    zeros = xp.zeros(count, weights.dtype)

    def gathered(values: Cells) -> Vector:
        return scatter_add(zeros, terms.unknowns.ravel(), (terms.signs * (weights * values)[:, None]).ravel())

    if xp is not np:
        return jax.scipy.sparse.linalg.cg(
            lambda x: gathered((terms.signs * x[terms.unknowns]).sum(axis=1)) + _DAMPING * x,
            gathered(misses),
            tol=epsilon(weights.dtype) ** 0.6,
        )[0]
    products = weights[:, None, None] * terms.signs[:, :, None] * terms.signs[:, None, :]
    rows = np.r_[np.repeat(terms.unknowns, 3), :count]
    columns = np.r_[np.tile(terms.unknowns, 3).ravel(), :count]
    normal = sp.csc_array((np.r_[products.ravel(), np.full(count, _DAMPING)], (rows, columns)))
    return spsolve(normal, gathered(misses).astype(float)).astype(weights.dtype)


def _means(values: Vector, labels: Labels, count: int) -> Vector:
    """For each label, the mean modulus of its values that are not zero."""
    xp = namespace(values)
    total = functools.partial(scatter_add, xp.zeros(count, values.dtype), labels)
    return ratio(total(xp.abs(values)), total((values != 0).astype(values.dtype)))


def _entries(A: Any) -> tuple[Labels, Labels, Vector]:
    """The row, the place and the value of each stored entry."""
    if isinstance(A, DenseOperator):
        rows, places = np.divmod(np.arange(A.matrix.size), A.matrix.shape[1])
        return rows, places, A.matrix.ravel()
    return A.rows, A.upper.astype(np.int64), A.values
