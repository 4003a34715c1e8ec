"""Whether a run ended with one side still growing, as its records show.

Where an optimum lies at infinity, a large multiplier times a small residual is a large error in the value.
"""

import numpy as np

from ..admm.history import History
from ..admm.judgement import point_of
from ..admm.solution import Solution
from ..base.backend import to_numpy
from ..presolve.step import DUAL, PRIMAL
from ..problem.scaling import scaling_on_host
from .task import Task

_FALL = 100.0  # of r_max over a stretch of Newton's path; about four steps where a side grows
_FAR_ON_PATH = 0.4  # of a side's norm, in the last stretch. Growth as r_max^(−1/8) gives that.
_FAR_FOR_ADMM = 0.1  # the same in the second half of its iterations. Growth as k^(1/6) gives that.
_LEAST_NORM_ON_PATH = 32.0  # in own units. A path starts about that far out, and may move late within it.
_LEAST_ITERATIONS = 200  # in fewer, ADMM is still leaving its start


def growing_side(task: Task, solution: Solution) -> int | None:
    """The side that went far in the last stretch of a run, and further than in the one before, if any.

    `solution` is that of `task` itself, in NumPy's arrays.
    """
    X, y, S = point_of(task.sdp, solution)
    history = solution.history.trimmed()
    if solution.newton_steps:
        X, _, S = to_numpy(task.settings.units).point(X, y, S)
        stretches = _stretches_of_path(history)
        far = _FAR_ON_PATH
        least = _LEAST_NORM_ON_PATH
    elif task.method == "admm" and solution.status == "converged":
        scaling = scaling_on_host(task.sdp, task.settings.scale)
        X, S = X / scaling.primal, S / scaling.dual
        stretches = _stretches_of_admm(history)
        far = _FAR_FOR_ADMM
        least = 0.0
    else:
        return None
    for side, V, steps in ((DUAL, S, history.dS), (PRIMAL, X, history.dX)):
        earlier, last = stretches @ np.nan_to_num(steps)
        size = float(np.linalg.norm(V))
        if 0 < earlier < last and last > far * max(size, 1) and size > least:
            return side
    return None


def doubt_of(side: int | None) -> str | None:
    """The report's words for a growing side."""
    if side is None:
        return None
    return (
        f"{('X', 'y')[side]} was still growing when the run ended, so the objective may be much further off "
        "than the residuals suggest. limitdyn verify (in Python, limitdyn.verify) gives proved bounds."
    )


def _stretches_of_path(history: History) -> np.ndarray:
    """For the last two stretches before the best Newton step, a 1 at each of their records."""
    errors = np.where(history.mu > 0, history.r_max, np.nan)
    records = np.arange(len(errors))
    ends = [int(np.nanargmin(errors))] if np.isfinite(errors).any() else [0]
    for _ in range(2):
        before = np.flatnonzero(errors[: ends[0]] >= _FALL * errors[ends[0]])
        ends.insert(0, before[-1] if len(before) else ends[0])
    return np.array([(records > ends[k]) & (records <= ends[k + 1]) & (history.mu > 0) for k in range(2)])


def _stretches_of_admm(history: History) -> np.ndarray:
    """For the second quarter and the second half of a run, the iterations that each record stands for."""
    k = np.r_[0, history.iteration]
    counts = [np.diff(np.clip(k, k[-1] * share, 2 * k[-1] * share)) for share in (1 / 4, 1 / 2)]
    return np.array(counts) * (k[-1] >= _LEAST_ITERATIONS)
