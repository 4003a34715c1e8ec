"""The limit dynamics Z ← Z + φ(Z̄; Z − Z̄)/2, integrated in steps of many iterations.

φ jumps where an eigenvalue of H₀₀ reaches zero, and ADMM's angle spikes there. Each step is a midpoint
step that is cut short to land on such an event.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ..admm.splitting import Splitting, as_splitting
from ..base import arrays
from ..base.backend import namespace
from ..base.control import checkpointed_while, plain_while, scan
from ..base.derivatives import differentiated_as, held, only_once, valid_or
from ..base.drawing import curves
from ..base.eigen import eigh
from ..base.linalg import Flag, Scalar, Vector, norm, ratio, submatrix
from ..base.status import CODES, Status
from ..base.text import shown, summary
from ..problem.blocks import Matrix, shown_size
from .cones import ONCE, Cone, project_flat
from .frame import MOVING, NULL, STALL, Frame, Values
from .limit_map import raise_for, stalled_step
from .local import step_derivative
from .point import KKTPoint
from .routes import routed

_MOST_SPIKES = 32
_MOST_CHANGE = 0.05  # of ‖H‖ in one step
_MOST_STEPS = 200  # between two samples
_MOST_OFFSET = 0.1  # of ‖Z0 − Z̄‖ outside 𝒞; real iterates are off by a share of order t


class Path(eqx.Module):
    """A forecast: the last `Z`, the `iterates` at `iterations` on the way, and when the `spikes` come.

    `offset` is the share of Z0 − Z̄ that lay outside 𝒞 and was dropped. Under `jit` and `vmap`, `spikes`
    is padded with −1.
    """

    Z: Matrix
    iterates: Matrix
    iterations: Float[Array, " samples"]
    spikes: Int[Any, " spikes"]
    offset: Scalar
    status: Status

    def __repr__(self) -> str:
        batch = np.shape(self.offset)
        known = not arrays.is_traced(self) and np.ndim(self.iterations)
        if not known:
            return summary("Path", batch, self.status.counted)
        spikes = np.asarray(self.spikes)
        start = jax.tree.map(lambda V: np.take(np.asarray(V), 0, len(batch)), self.iterates)
        return summary(
            "Path",
            batch,
            self.status.counted,
            f"{shown(np.asarray(self.iterations)[..., -1], '.6g')} iterations",
            f"distance {shown_size(self.Z - start, len(batch))}",
            f"spikes at {shown(spikes[spikes >= 0])}" if (spikes >= 0).any() else "no spikes",
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the mean ‖ΔZ‖ between samples, and the spikes. Returns the axes: `ax`, or new ones."""
        k = np.asarray(self.iterations)
        flat = np.asarray(jax.tree.leaves(self.iterates)[0]).reshape(*k.shape, -1)
        steps = np.linalg.norm(np.diff(flat, axis=-2), axis=-1) / np.maximum(np.diff(k), 1e-30)
        return curves(
            ax, k[..., 1:] - np.diff(k) / 2, {"limit dynamics": steps}, ("iteration", "‖ΔZ‖"), self.spikes
        )


def limit_dynamics(
    point: KKTPoint,
    Z0: Matrix,
    iters: Any,
    *,
    samples: int = 32,
    rtol: ArrayLike | None = None,
    throw: bool = True,
    splitting: Splitting | None = None,
) -> Path:
    """Forecast `iters` iterations of ADMM from Z0 near the point, at a cost that hardly grows with `iters`.

    Eigenvalues of H₀₀ below `rtol`·‖H‖ count as zero. It can be differentiated in Z0, also past a spike.
    """
    sdp = point.sdp
    iters = arrays.as_tolerance(iters, "iters", sdp.dtype)
    if rtol is None:
        rtol = 10 * (point.direction_rtol if arrays.is_traced(point) else np.asarray(point.direction_rtol))
    rtol = arrays.as_tolerance(rtol, "rtol", sdp.dtype)
    path = _forecast(
        *only_once((point, sdp.flatten(Z0, "Z0"), iters), ONCE),
        arrays.check_count(samples, "samples", 1),
        rtol,
        as_splitting(splitting, sdp.dtype),
    )
    if arrays.is_traced(path):
        return path
    if throw:
        raise_for(
            path.status,
            point,
            f"A share of {path.offset:.2g} of Z0 − Z̄ lies outside it; run some ADMM steps first.",
        )
    return _unpadded(path)


def step_by_step(
    point: KKTPoint,
    Z0: Vector,
    iters: float,
    samples: int,
    rtol: Scalar,
    splitting: Splitting | None,
    check: Callable,
) -> Path:
    """`limit_dynamics` with its loops on the host, so that `check` can end it before any step."""
    check()
    times = arrays.as_tolerance(iters, "iters", Z0.dtype)
    times = np.asarray(times) * np.linspace(0, 1, samples + 1, dtype=Z0.dtype)
    course, offset, valid = jax.device_get(_compiled_start(point, Z0, rtol))
    directions = []
    for end in times:
        for _ in range(_MOST_STEPS):
            if not (valid and course.k < end):
                break
            check()
            course = jax.device_get(_compiled_step(point, course, end, rtol, splitting))
        course = course._replace(converged=course.converged & (course.k >= end))
        directions.append(course.H)
    return _unpadded(_compiled_path(point, course, np.stack(directions), times, offset, valid))


def _unpadded(path: Path) -> Path:
    spikes = np.asarray(path.spikes)
    return dataclasses.replace(path, spikes=spikes[spikes >= 0])


class _Course(NamedTuple):
    """The state of a forecast after k iterations."""

    H: Vector
    k: Scalar
    spikes: Int[Array, " most"]
    found: Int[Array, ""]
    recent_null: Vector  # a fading sum of the projectors onto the null space of H₀₀
    converged: Flag


def _integrate(
    loop: Callable,
    point: KKTPoint,
    Z0: Vector,
    iters: Scalar,
    samples: int,
    rtol: Any,
    splitting: Splitting | None,
) -> Path:
    xp = namespace(Z0)
    start, offset, valid = _start(point, Z0, rtol)

    def to_sample(course: _Course, end: Scalar) -> tuple[_Course, Vector]:
        course, _ = loop(
            lambda carry: valid & (carry[0].k < end) & (carry[1] < _MOST_STEPS),
            lambda carry: (_step(point, carry[0], end, rtol, splitting), carry[1] + 1),
            (course, xp.int32(0)),
            _MOST_STEPS,
        )
        return course._replace(converged=course.converged & (course.k >= end)), course.H

    times = iters * xp.linspace(0, 1, samples + 1, dtype=Z0.dtype)
    course, directions = scan(to_sample, start, times)
    return _path(point, course, directions, times, offset, valid)


def _cone(point: KKTPoint) -> Cone:
    return Cone(point.sdp, point.split.frame, point.split.precision, STALL)


def _start(point: KKTPoint, Z0: Vector, rtol: Any) -> tuple[_Course, Scalar, Flag]:
    """The course at Z0, the share of Z0 − Z̄ outside 𝒞, and whether a forecast can start there."""
    xp = namespace(Z0)
    given = Z0 - point.sdp.layout.unwrap(point.Z)
    H = project_flat(_cone(point), given).value
    offset = ratio(norm(given - H), norm(given))
    start = _Course(
        H,
        xp.zeros((), H.dtype),
        xp.full(_MOST_SPIKES, -1, xp.int32),
        xp.int32(0),
        held(point.split.frame).refine(held(H), rtol)[0].projector(NULL, -NULL),
        xp.array(True),
    )
    return start, offset, (point.status == "ok") & (offset <= _MOST_OFFSET)


def _path(point: KKTPoint, course: _Course, directions: Any, times: Any, offset: Scalar, valid: Flag) -> Path:
    xp = namespace(offset)
    sdp = point.sdp
    iterates = valid_or(valid, sdp.layout.unwrap(point.Z) + directions, xp.nan)
    code = xp.where(valid, xp.where(course.converged, CODES["ok"], CODES["max_iters"]), CODES["outside_cone"])
    status = Status(xp.where(point.status == "ok", code, point.status.code).astype(xp.int32))
    return Path(sdp.wrap(iterates[-1]), sdp.wrap(iterates), times, course.spikes, offset, status)


_forecast = routed(
    differentiated_as(
        functools.partial(_integrate, checkpointed_while), functools.partial(_integrate, plain_while)
    )
)


def _step(point: KKTPoint, course: _Course, end: Scalar, rtol: Any, splitting: Splitting | None) -> _Course:
    """The course after one midpoint step, cut short at `end` or where an eigenvalue of H₀₀ reaches zero."""
    xp = namespace(course.H)
    cone = _cone(point)
    H = course.H
    remaining = end - course.k
    frame, eigenvalues = point.split.frame.refine(H, rtol)

    def stage(carry: tuple, share: Scalar) -> tuple[tuple, None]:
        """Move `share` of a step from H, at the velocity found where the previous stage ended."""
        at, _, converged = carry
        # At an inexact point H leaks out of 𝒞, and δ′(H) can be as large as Ψ/2. On 𝒞 it is zero.
        leak = step_derivative(*held((point.sdp, point.split.frame, at)))
        step, exact = stalled_step(point, at, rtol, 2 * leak, 0.0, splitting)
        # φ need not lie in the span of 𝒞. The first-order dynamics would remove the rest.
        velocity = project_flat(cone.span, step).value
        safe = xp.where(norm(velocity) > 0, _MOST_CHANGE * ratio(norm(H), norm(velocity)), xp.inf)
        length = xp.minimum(xp.minimum(remaining, safe), _time_to_zero(frame, eigenvalues, H, velocity))
        return (project_flat(cone, H + share * length * velocity).value, length, converged & exact), None

    shares = xp.array([0.5, 1], H.dtype)
    (H, length, converged), _ = scan(stage, (H, remaining, course.converged), shares)
    k = xp.where(length >= remaining, end, course.k + length)
    return _note_spike(course, held(frame))._replace(H=H, k=k, converged=converged)


_compiled_start = routed(_start)
_compiled_step = routed(_step)
_compiled_path = routed(_path)


def _note_spike(course: _Course, frame: Frame) -> _Course:
    """The course with a spike noted, if H₀₀ has a new null vector.

    One that slides along zero and lands again is not new.
    """
    xp = namespace(course.H)
    familiarity = [xp.diagonal(stack, axis1=1, axis2=2) for stack in frame.stacks(course.recent_null)]
    new = frame.smallest(familiarity, NULL, -NULL) < 0.1
    slot = xp.where(new, course.found, _MOST_SPIKES)
    return course._replace(
        spikes=xp.where(xp.arange(_MOST_SPIKES) == slot, xp.round(course.k).astype(xp.int32), course.spikes),
        found=course.found + new,
        recent_null=0.6 * course.recent_null + frame.projector(NULL, -NULL),
    )


def _time_to_zero(frame: Frame, eigenvalues: tuple[Values, ...], H: Vector, velocity: Vector) -> Scalar:
    """The least s at which the nonsingular part of H₀₀ + s·velocity₀₀ becomes singular."""
    xp = namespace(H)
    rates = []
    for basis, eta, at, V in zip(
        frame.bases, eigenvalues, frame.stacks(H), frame.stacks(velocity), strict=True
    ):
        primal = basis.levels == MOVING
        dual = basis.levels == -MOVING
        weights = ratio(1.0, xp.sqrt(xp.abs(eta)))
        size, growth = (submatrix(M, primal, primal) - submatrix(M, dual, dual) for M in (at, V))
        u = weights * eigh(held(weights[:, :, None] * growth * weights[:, None, :]))[1][:, :, 0]
        # As a Rayleigh quotient, the rate has its derivative without that of u.
        along = [xp.sum(u[:, :, None] * M * u[:, None, :], axis=(1, 2)) for M in (growth, size)]
        rates.append(xp.max(-ratio(*along)))
    rate = xp.max(xp.stack(rates))
    return xp.where(rate > 0, ratio(1.0, rate), xp.inf)
