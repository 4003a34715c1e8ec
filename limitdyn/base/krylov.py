"""Matrix-free solvers for singular least-squares problems."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Int

from .backend import namespace
from .control import select, while_loop
from .linalg import Scalar, Vector, inner, norm, ratio

Linear = Callable[[Vector], Vector]


class _Conjugate(NamedTuple):
    """The state of conjugate gradients between two steps."""

    x: Vector
    residual: Vector
    direction: Vector
    square: Scalar  # of the last residual, in the preconditioner's norm
    best: Vector
    least: Scalar
    steps: Int[Array, ""]
    idle: Int[Array, ""]


def conjugate_gradient(
    curve: Callable[[Vector], tuple[Vector, Scalar]],
    x: Vector,
    residual: Vector,
    enough: Scalar | float,
    most: int,
    *,
    precondition: Callable[[Vector], tuple[Vector, Scalar]] = lambda r: (r, inner(r, r)),
    size: Callable[[Vector], Scalar] = norm,
    patience: int | None = None,
) -> tuple[Vector, Scalar]:
    """An improved x for Mx = b by conjugate gradients, and the `size` of its residual.

    The given x leaves this `residual`, and the steps end once its size is `enough`. `curve(p)` is Mp and pᵀMp
    for a positive semidefinite M, and `precondition(r)` is z ≈ M⁻¹r and rᵀz. With `patience` it ends after as
    many steps in a row that do not halve the size, and at its best x.
    """
    xp = namespace(x, residual)

    def step(old: _Conjugate) -> _Conjugate:
        z, square = precondition(old.residual)
        direction = z + ratio(square, old.square) * old.direction
        image, curvature = curve(direction)
        length = xp.where(curvature > 0, ratio(square, curvature), 0)
        x = old.x + length * direction
        residual = old.residual - length * image
        now = size(residual)
        best = select(now < old.least, (x, now), (old.best, old.least)) if patience else (x, now)
        idle = xp.where(curvature > 0, xp.where(now < old.least / 2, 0, old.idle + 1), most)
        return _Conjugate(x, residual, direction, square, *best, old.steps + 1, idle)

    def unfinished(state: _Conjugate) -> Array:
        return (state.least > enough) & (state.steps < most) & (state.idle < (patience or most))

    zero = xp.zeros((), x.dtype)
    none = xp.int32(0)
    end = while_loop(unfinished, step, _Conjugate(x, residual, 0 * x, zero, x, size(residual), none, none))
    return end.best, end.least


def damped_solve(operator: Linear, b: Vector, damping: Any, enough: Any, most: int, **options: Any) -> Vector:
    """x with (operator + damping·I)x = b, by `conjugate_gradient` from zero."""

    def curve(p: Vector) -> tuple[Vector, Scalar]:
        image = operator(p) + damping * p
        return image, inner(p, image)

    return conjugate_gradient(curve, namespace(b).zeros_like(b), b, enough, most, **options)[0]


def damped_least_squares(
    J: Linear, b: Vector, damping: Scalar, atol: Scalar, most: int, transposed: Linear | None = None
) -> Vector:
    """Minimise ‖Jx − b‖² + damping·‖x‖² by CGLS, for a square J. Stops early once ‖Jx − b‖ ≤ `atol`.

    In NumPy it needs J `transposed`.
    """
    transpose = transposed or _transpose_of(J, b)

    def step(carry: tuple) -> tuple:
        x, r, p, square, count = carry
        image = J(p)
        length = ratio(square, inner(image, image) + damping * inner(p, p))
        x = x + length * p
        r = r - length * image
        gradient = transpose(r) - damping * x
        following = inner(gradient, gradient)
        return x, r, gradient + following / square * p, following, count + 1

    def unfinished(carry: tuple) -> Array:
        _, r, _, square, count = carry
        return (norm(r) > atol) & (square > 1e-4 * damping * inner(r, r)) & (count < most)

    gradient = transpose(b)
    start = namespace(b).zeros_like(b), b, gradient, inner(gradient, gradient), 0
    return while_loop(unfinished, step, start)[0]


def _transpose_of(J: Linear, like: Vector) -> Linear:
    pulled = jax.linear_transpose(J, like)
    return lambda r: pulled(r)[0]


class Root(NamedTuple):
    """The result of `levenberg_marquardt`, with the norms of its residual and of its last step."""

    x: Vector
    residual: Scalar
    last_step: Scalar
    steps: Int[Array, ""]


def levenberg_marquardt(
    model: Callable[[Vector], tuple[Vector, Linear, Linear]], x: Vector, scale: Any, atol: Any, most: int = 60
) -> Root:
    """A nearby root of a function whose roots are not isolated. `model(x)` is its value, J and Jᵀ.

    Damping by the squared residual, relative to `scale`, keeps the step short along the set of roots.
    """
    xp = namespace(x)

    def step(carry: tuple[Root, Scalar]) -> tuple[Root, Scalar]:
        root, caution = carry
        value, J, transposed = model(root.x)
        damping = caution * (root.residual / scale) ** 2
        enough = xp.maximum(1e-3 * root.residual, atol / 2)
        move = damped_least_squares(J, -value, damping, enough, 2000, transposed)
        residual = norm(model(root.x + move)[0])
        better = residual < root.residual
        moved = Root(root.x + move, residual, norm(move), root.steps)
        root = select(better, moved, root)
        return root._replace(steps=root.steps + 1), xp.where(
            better, xp.maximum(caution / 10, 1), 100 * caution
        )

    def unfinished(carry: tuple[Root, Scalar]) -> Array:
        root, caution = carry
        return (root.residual > atol) & (root.steps < most) & (caution < 1e12)

    residual = norm(model(x)[0])
    return while_loop(
        unfinished, step, (Root(x, residual, 0 * residual, xp.int32(0)), xp.ones_like(residual))
    )[0]
