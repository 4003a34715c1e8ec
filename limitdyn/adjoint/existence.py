"""The derivative of the optimum in the data, which is NaN where it does not exist, in NumPy or JAX.

At a strictly complementary solution, the Jacobian's null space runs along the set of solutions. A derivative
exists if three things hold: the singular system is consistent; its null space does not show in the result;
and the result stays the same when the solution moves along that set.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.arrays import epsilon
from ..base.backend import namespace
from ..base.derivatives import nan_where
from ..base.linalg import Flag, Scalar
from ..presolve.equilibration import Equilibration
from ..problem.operator import Operator
from ..problem.origin import Doubt, Reader
from .conditions import Conditions, Data, Optimum, Root, pull, push, through_A


class Linearisation(NamedTuple):
    """The linearised conditions at a solution, with what is needed to judge a derivative.

    The conditions are in `units`, as are the data that they are used with. The `reader` sees the original
    units.
    """

    conditions: Conditions
    sound: Flag  # whether the solution is settled and strictly complementary
    units: Equilibration
    reader: Reader

    @property
    def many(self) -> tuple[Flag, Flag]:
        """Whether there are many X, and whether there are many y."""
        return self.conditions.null[0].any(), self.conditions.null[1].any()


def checked_change(at: Linearisation, root: Root, moves: Data) -> Optimum:
    """The change of the optimum, with NaN in each part that has no derivative."""
    change, bend, unmet = push(at.conditions, root, moves)
    doubts = _unsure_of_solution(at), _unsure_of_optimum(at, bend, _largest((change, moves)))
    fails = _fails(at, unmet)
    return jax.tree.map(lambda part, first, second: nan_where(fails | first | second, part), change, *doubts)


def checked_gradient(at: Linearisation, root: Root, weights: Optimum, moving: Data) -> tuple[Data, Flag]:
    """The gradient in the parts that `moving` marks, NaN in each that has none, and whether all fail."""
    gradient, bend, unmet = pull(at.conditions, root, weights, bool(moving.A))
    null = at.conditions.null
    fails = _fails(at, unmet)
    # The gradient of the value is (X, y), so it has a kink where they are many.
    in_A = through_A(root.A, (null[0], null[1], null[0]), root.point) if moving.A else None
    kinks = Data(in_A, null[1], null[0], None)
    # The reader judges the gradient in b and C together, even if only one of them is asked for.
    size = _largest((gradient if moving.mu else gradient[:-1], weights))
    both = (
        _unsure_of_data(at, root.A, kinks, 1 + _largest(root.point[1])),
        _unsure_of_data(at, root.A, bend, size),
    )
    in_C, in_b, in_A = (fails | first | second for first, second in zip(*both, strict=True))
    parts = zip(moving, (in_A, in_b, in_C, fails), gradient, strict=True)
    return Data._make(nan_where(unsure, part) if moves else None for moves, unsure, part in parts), fails


def has_derivative(at: Linearisation, root: Root, moving: Data) -> Flag:
    """Whether the value, and X or y, have derivatives in all the data that `moving` marks.

    If it marks none, only the way to the solution changes, and both X and y must be unique.
    """
    xp = namespace(root.c)
    unsure = _unsure_of_solution(at)
    many_X, many_y = at.many
    rng = np.random.default_rng(1)
    X, y, value = (rng.standard_normal(np.shape(part)).astype(root.c.dtype) for part in (*root.point[:2], 0))
    # A regular solution gets zeros, for which there is nothing to solve.
    X, y = X * (many_y & ~many_X & ~unsure.X), y * (many_X & ~many_y & ~unsure.y)
    gradient, fails = checked_gradient(at, root, Optimum(X, y, 0 * X, value * (many_X | many_y)), moving)
    neither = unsure.X.any() & unsure.y.any() if any(moving) else many_X | many_y
    return xp.array(
        [~fails, ~neither, *(xp.isfinite(part).all() for part in jax.tree.leaves(gradient))]
    ).all()


def in_units(units: Equilibration, A: Operator, change: Data) -> Data:
    """A change of the data in these `units`. The map is diagonal, so it also takes a gradient back."""
    entries = units.entries
    dA, db, dc, dmu = change
    if dA is not None:
        dA = A.with_stored(dA).map_entries(lambda a, row, entry: a * row * entry, units.rows, entries).stored
    return Data(
        dA,
        None if db is None else db * units.rows / units.primal,
        None if dc is None else dc * entries / units.dual,
        None if dmu is None else dmu / (units.primal * units.dual),
    )


def _fails(at: Linearisation, unmet: Scalar) -> Flag:
    """Whether there is no derivative at all: the solution is unsound, or the system is inconsistent."""
    return ~at.sound | ~(unmet <= epsilon(unmet.dtype) ** 0.4)


def _unsure_of_solution(at: Linearisation) -> Optimum:
    """The parts of the solution that are not unique."""
    null = at.conditions.null
    return _unsure_of_optimum(at, Optimum(*null, np.zeros((), null[0].dtype)), np.ones((), null[0].dtype))


def _unsure_of_optimum(at: Linearisation, change: Optimum, size: Scalar) -> Optimum:
    """The parts of the optimum in which `change` exceeds the noise on a result of this `size`."""
    noise = _noise(size)
    X, y, S = map(Doubt, at.units.restore(*change[:3]), at.units.restore(noise, noise, noise))
    return Optimum(*at.reader.unsure_of_point(X, y), S.entries.any(), Doubt(change.value, noise).entries)


def _unsure_of_data(at: Linearisation, A: Operator, change: Data, size: Scalar) -> tuple:
    """The parts of C, b and 𝒜 in which `change` exceeds the noise on a gradient of this `size`."""
    noises = jax.tree.map(lambda part: np.ones(part.shape, part.dtype) * _noise(size), change)
    of_A, b, C, _ = map(Doubt, in_units(at.units, A, change), in_units(at.units, A, noises))
    return at.reader.unsure_of_data(C, b, None if change.A is None else of_A)


def _noise(size: Scalar) -> Scalar:
    return epsilon(size.dtype) ** (1 / 3) * size


def _largest(tree: Any) -> Scalar:
    leaves = jax.tree.leaves(tree)
    return functools.reduce(namespace(*leaves).maximum, (abs(leaf).max(initial=0) for leaf in leaves))
