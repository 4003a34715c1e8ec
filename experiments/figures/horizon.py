"""How far the limit dynamics holds: its error against t and the horizon, beside fast-forward's."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

import limitdyn as ld

from .common import Result, examples, legend_below, log_slope, panels, point_of, shades, sizes, trajectories

T = np.array([1e-2, 1e-3, 1e-4])
SAMPLES, REACH = 20, 2.0  # up to iteration REACH/t
FIXED = 5  # the sample at which errors are set against t


class Course(NamedTuple):
    """By sample. Errors are those of Z, over the distance that ADMM has travelled."""

    real_steps: Float[np.ndarray, " samples"]
    limit_steps: Float[np.ndarray, " samples"]
    forward_steps: Float[np.ndarray, " samples"]
    limit_error: Float[np.ndarray, " samples"]
    forward_error: Float[np.ndarray, " samples"]


def measure(example: ld.Example) -> list[Course]:
    starts, point = np.stack([example.start(t) for t in T]), point_of(example)
    iterations = np.rint(np.outer(REACH / T, np.arange(1, SAMPLES + 1) / SAMPLES)).astype(int)
    real = np.asarray(trajectories(example.sdp, starts, int(iterations.max())))
    courses = []
    for start, run, k in zip(starts, real, iterations, strict=True):
        # More samples shorten its steps, so that the error is the model's and not the integrator's.
        limit = np.asarray(ld.limit_dynamics(point, start, k[-1], samples=10 * SAMPLES).iterates)[::10]
        ends = [jax.device_get(ld.fast_forward(example.sdp, start, 1.0, end)) for end in k]
        speeds = sizes(np.gradient(limit, k[0], axis=0, edge_order=2))[1:]
        errors = (
            sizes(Z - run[k]) / sizes(run[k] - start) for Z in (limit[1:], np.stack([e.Z for e in ends]))
        )
        courses.append(
            Course(sizes(run[k] - run[k - 1]), speeds, np.array([e.dZ[-1] for e in ends]), *errors)
        )
    return courses


def make(cases: dict[str, ld.Example] | None = None) -> Result:
    cases = cases or examples() | {
        f"generated, n = 10, seed {seed}": ld.degenerate(10, seed=seed) for seed in (0, 1)
    }
    figure, axes = panels(3, len(cases), sharey="row")
    horizon, claims = REACH * np.arange(1, SAMPLES + 1) / SAMPLES, {}
    for (steps, errors, fixed), (name, example) in zip(axes.T, cases.items(), strict=True):
        courses = measure(example)
        for t, course, colour in zip(T, courses, shades(len(T)), strict=True):
            steps.semilogy(
                horizon, course.real_steps / t**2, color=colour, lw=4, alpha=0.35, label=f"ADMM, t = {t:g}"
            )
            steps.semilogy(horizon, course.forward_steps / t**2, "--", color=colour, lw=1)
            errors.semilogy(horizon, course.limit_error, "o-", color=colour, ms=3, mfc="none", lw=1)
            errors.semilogy(horizon, course.forward_error, "--", color=colour, lw=1)
        steps.semilogy(
            horizon, courses[-1].limit_steps / T[-1] ** 2, "ko", ms=3, mfc="none", label="limit dynamics"
        )
        steps.plot([], [], "k--", lw=1, label="fast-forward")
        limit, forward = (np.array([course[field][FIXED - 1] for course in courses]) for field in (3, 4))
        fixed.loglog(T, limit, "ko-", ms=3, mfc="none", lw=1)
        fixed.loglog(T, forward, "k--", lw=1)
        steps.set(title=name, xlabel="horizon kt")
        errors.set_xlabel("horizon kt")
        fixed.set_xlabel("t")
        claims[f"{name}: slope of the limit dynamics' error in t"] = log_slope(T[1:], limit[1:])
        claims[f"{name}: fast-forward's largest error"] = float(max(c.forward_error.max() for c in courses))
    labels = "‖ΔZ‖/t²", "error of Z / distance", f"the same at kt = {horizon[FIXED - 1]:g}"
    for ax, label in zip(axes[:, 0], labels, strict=True):
        ax.set_ylabel(label)
    for ax in axes[1:, 0]:
        ax.set_ylim(1e-7, 1)  # lower errors are those of plain iterations
    legend_below(figure, axes[0, 0], len(T) + 2)
    return figure, claims
