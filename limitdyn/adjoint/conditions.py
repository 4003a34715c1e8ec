"""The derivative of a root of 𝒜X = b, 𝒜*y + S = C and XS + SX = 2μI, in NumPy or JAX.

These are polynomials, so no eigenvector is ever differentiated, and derivatives of any order follow. Each
derivative comes with its bend: how it changes when the root moves along the set of solutions.
"""

import functools
import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Bool

from ..base.arrays import is_traced
from ..base.backend import namespace, pytree
from ..base.control import any_lane, while_loop
from ..base.derivatives import differentiated_as, held
from ..base.linalg import AnyArray, Count, Scalar, Vector, inner, ratio
from ..newton.metric import product
from ..problem.blocks import Layout
from ..problem.operator import Multipliers, Operator
from .hosted import Hosted
from .jacobian import Jacobian, Triple, length


class Data(NamedTuple):
    """A change of the data, or a gradient in them. None stands for a part that does not move."""

    A: AnyArray  # its stored entries
    b: Multipliers
    c: Vector
    mu: Scalar


class Optimum(NamedTuple):
    """A solution with its objective value. A change of it, or weights on it, have the same form."""

    X: Vector
    y: Multipliers
    S: Vector
    value: Scalar


class Root(NamedTuple):
    """A root of the conditions, with the data that its first derivative depends on.

    A second derivative differentiates these fields.
    """

    A: Operator
    c: Vector
    point: Triple


@pytree
class Conditions:
    """The linearised conditions, on vectors that list a part like X, one like y and one like S."""

    jacobian: Jacobian | Hosted
    null: Triple  # a random direction along the set of solutions, with entries up to one; or zero
    kept: Bool[AnyArray, " m"]  # the constraints that are not redundant
    layout: Layout = eqx.field(static=True)


def push(at: Conditions, root: Root, moves: Data) -> tuple[Optimum, Optimum, Scalar]:
    """The change of the optimum, its bend, and the share of the linear system that no change can meet."""
    xp = namespace(root.c, *jax.tree.leaves(moves))
    layout = at.layout
    nothing = xp.zeros_like(root.c), xp.zeros_like(root.point[1]), xp.zeros_like(root.c)
    dc = nothing[2] if moves.c is None else moves.c

    def from_A(point: Triple) -> Vector:
        if moves.A is None:
            return xp.concatenate(nothing)
        dA = root.A.with_stored(moves.A)
        return -xp.concatenate([nothing[0], at.kept * dA(point[0]), layout.symmetrise(dA.adjoint(point[1]))])

    centring = nothing[0] if moves.mu is None else moves.mu * _identity(layout, dc.dtype)
    primal = nothing[1] if moves.b is None else at.kept * moves.b
    right = xp.concatenate([centring, primal, dc]) + from_A(root.point)
    change, bend, left = _solved(at, root, right, from_A(at.null), transposed=False)
    return (
        Optimum(*change, inner(root.c, change[0]) + inner(dc, root.point[0])),
        Optimum(*bend, inner(root.c, bend[0]) + inner(dc, at.null[0])),
        ratio(left, length(right) + length(*(part.reshape(-1) for part in jax.tree.leaves(moves) or [dc]))),
    )


def pull(at: Conditions, root: Root, weights: Optimum, in_A: bool) -> tuple[Data, Data, Scalar]:
    """The transpose of `push`: a gradient, its bend, and the unmet share.

    The gradient has a part in 𝒜 only if `in_A` is true.
    """
    xp = namespace(root.c, *weights)
    right = xp.concatenate([weights.X + weights.value * root.c, weights.y, weights.S])
    adjoint, bend, left = _solved(at, root, right, xp.zeros_like(right), transposed=True)

    def gradient(adjoint: Triple, X: Vector, in_A: AnyArray) -> Data:
        in_mu = inner(adjoint[0], _identity(at.layout, X.dtype))
        return Data(in_A, adjoint[1], weights.value * X + adjoint[2], in_mu)

    of_A = through_A(root.A, adjoint, root.point) if in_A else None
    bend_of_A = through_A(root.A, bend, root.point) + through_A(root.A, adjoint, at.null) if in_A else None
    return (
        gradient(adjoint, root.point[0], of_A),
        gradient(bend, at.null[0], bend_of_A),
        ratio(left, length(right)),
    )


def through_A(A: Operator, adjoint: Triple, point: Triple) -> AnyArray:
    """The gradient in the stored entries of 𝒜, for these multipliers of the three conditions."""
    return -A.outer(adjoint[1], point[0]) - A.outer(point[1], adjoint[2])


def _solved(
    at: Conditions, root: Root, right: Vector, bent: Vector, transposed: bool
) -> tuple[Triple, Triple, Scalar]:
    """The solution of the linearised conditions, its bend, and the size of the residual.

    `bent` is the bend of the right-hand side.
    """
    found = _answers(at, held(right), held(bent), transposed)
    solution = found[: len(right)]
    if is_traced(root, right):
        solution = differentiated_as(_as_root, lambda *given: given[-1])(
            at, root, right, transposed, solution
        )
    return _parts(at.layout, solution), _parts(at.layout, found[len(right) : -1]), found[-1]


def _as_root(at: Conditions, root: Root, right: Vector, transposed: bool, _: Vector) -> Vector:
    """The solution in a form that JAX can differentiate, to any order."""

    def matrix(vector: Vector) -> Vector:
        dX, dy, dS = _parts(at.layout, vector)
        dX, dS = at.layout.symmetrise(dX), at.layout.symmetrise(dS)
        centring = _centring(at.layout, root.point, dX, dS) + dS * _is_free(at.layout)
        dual = at.layout.symmetrise(root.A.adjoint(dy)) + dS
        return jax.numpy.concatenate([centring, at.kept * root.A(dX), dual])

    def solver(transposed: bool) -> AnyArray:
        return lambda _, vector: _answers(at, vector, None, transposed)[: len(vector)]

    product = (lambda v: jax.linear_transpose(matrix, v)(v)[0]) if transposed else matrix
    return lax.custom_linear_solve(product, right, solver(transposed), solver(not transposed))


def _answers(at: Conditions, right: Vector, bent: Vector | None, transposed: bool) -> Vector:
    """What `_solved` returns, as one vector. Without `bent` the bend is not found."""
    xp = namespace(right, *at.null, *jax.tree.leaves(bent))
    size = len(right)
    turns = functools.partial(_in_turn, transposed=transposed)
    null = xp.zeros_like(right) if bent is None else xp.concatenate(at.null)
    vectors = right, null if bent is None else bent, null
    if isinstance(at.jacobian, Jacobian):
        return turns(at.jacobian, *vectors)
    return at.jacobian.call(lambda it, v: turns(it, *np.split(v, 3)), xp.concatenate(vectors), 2 * size + 1)


def _in_turn(jacobian: Jacobian, right: Vector, bent: Vector, null: Vector, transposed: bool) -> Vector:
    """The solution and then its bend, in a loop so that the solver is compiled once."""
    xp = namespace(right, null)
    layout = jacobian.sdp.layout
    along = _parts(layout, null)

    def turn(carry: tuple[Vector, Vector, Vector, Count]) -> tuple[Vector, Vector, Vector, Count]:
        right, first, _, count = carry
        parts, error = (_solve_transposed if transposed else _solve)(jacobian, *_parts(layout, right))
        if transposed:
            moved = _product(layout, parts[0], along[2]), 0 * parts[1], _product(layout, parts[0], along[0])
        else:
            moved = _centring(layout, along, parts[0], parts[2]), 0 * parts[1], 0 * parts[2]
        found = xp.concatenate([*parts, error[None]])
        return bent - xp.concatenate(moved), xp.where(count, first, found), (count > 0) * found, count + 1

    turns = 1 + any_lane((null != 0).any())
    blank = xp.zeros(len(right) + 1, right.dtype)
    _, first, second, _ = while_loop(lambda old: old[3] < turns, turn, (right, blank, blank, xp.int32(0)))
    return xp.concatenate([first[:-1], second[:-1], first[-1:]])


def _solve(jacobian: Jacobian, centring: Vector, primal: Multipliers, dual: Vector) -> tuple[Triple, Scalar]:
    """dX, dy and dS for these right-hand sides, and the size of the residual."""
    common = ratio(jacobian.to_basis(centring), jacobian.split.means)
    shared = jacobian.from_basis(common)
    answer = jacobian.solve(primal - jacobian.sdp.A(shared), jacobian.to_basis(dual) - common)
    dS = shared - jacobian.from_basis(jacobian.split.slopes.dual * answer.dZ)
    return (shared + answer.dX, answer.dy, dS), answer.error


def _solve_transposed(jacobian: Jacobian, X: Vector, y: Multipliers, S: Vector) -> tuple[Triple, Scalar]:
    """The multipliers of the three conditions for these weights, and the size of the residual."""
    S = jacobian.sdp.layout.symmetrise(S)
    answer = jacobian.solve(jacobian.sdp.A(S) - y, -jacobian.to_basis(X))
    centring = jacobian.from_basis(ratio(answer.dZ, jacobian.split.means))
    return (centring, -answer.dy, S - answer.dX), answer.error


def _centring(layout: Layout, point: Triple, dX: Vector, dS: Vector) -> Vector:
    """The change of (XS + SX)/2."""
    return _product(layout, dX, point[2]) + _product(layout, point[0], dS)


def _product(layout: Layout, U: Vector, V: Vector) -> Vector:
    """The Jordan product (UV + VU)/2 on the cones, and zero on free variables."""
    stacks = zip(layout.groups, layout.split(U), layout.split(V), strict=True)
    return layout.symmetrise(layout.join(0 * u if group.free else product(u, v) for group, u, v in stacks))


def _parts(layout: Layout, vector: Vector) -> Triple:
    return vector[: layout.size], vector[layout.size : -layout.size], vector[-layout.size :]


def _is_free(layout: Layout) -> Bool[np.ndarray, " size"]:
    return np.arange(layout.size) >= layout.size - layout.free


def _identity(layout: Layout, dtype: np.dtype) -> Vector:
    """I on the cones, and zero on free variables."""
    return (layout.outer(operator.eq, np.arange(layout.order)) & ~_is_free(layout)).astype(dtype)
