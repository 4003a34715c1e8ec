"""`verify`: proved bounds for any problem that `run` takes, from any solution or from none."""

import math
import os
import signal
from typing import Any

import jax
import numpy as np

from ..admm.solution import Solution
from ..base.arrays import check_positive, is_traced
from ..base.errors import InputError
from ..formats.load import as_problem
from ..formats.view import ModelView
from ..problem.blocks import BlockMatrix
from ..problem.sdp import SDP, check_problem
from ..runs.driver import Driver
from ..runs.job import Options, run_job
from ..runs.store import Run
from .bounds import DEFAULT_SECONDS, DEFAULT_TOL, Bounds, bounds_of
from .stored import problem_of, solution_in

INTERRUPTED = "interrupted"  # how the reason begins after Ctrl-C

_SOLVE_SHARE = 0.6  # of the time limit


def verify(
    sdp: Any,
    solution: Solution | Run | str | os.PathLike | None = None,
    *,
    tol: float = DEFAULT_TOL,
    time_limit: float | None = None,
) -> Bounds:
    """Return a lower and an upper bound on the optimal value, proved for the data as loaded.

    The value is that of the side which the problem's convention calls primal. A poor solution can cost time
    or tightness, but never makes a bound false. Ctrl-C ends the search, and returns the best bounds so far.

    Args:
        sdp: an `SDP`, a file, a built-in name, a CVXPY problem, or the folder of a run whose problem can be
            found by its name. A CVXPY problem's bounds have its own sign and constant.
        solution: a `Solution` of any method, a `Run` or its folder, finished or not. By default the method
            "auto" finds one.
        tol: the search ends once the bounds are this close, relative to their size.
        time_limit: seconds after which to return the best bounds so far. Without one, no stage starts
            that is priced above two minutes.
    """
    check_positive(tol, "tol")
    driver = Driver(time_limit)
    if isinstance(sdp, str | os.PathLike) and os.path.isdir(os.path.expanduser(sdp)):
        solution = sdp if solution is None else solution
        sdp = problem_of(sdp)[0]
    problem = as_problem(sdp)[0]
    check_problem(problem)
    model = ModelView.of(sdp, problem)
    if is_traced(problem, solution, tol):
        raise InputError("verify needs concrete data; call it outside jit, vmap and grad")
    try:
        point = _solved(problem, driver) if solution is None else _checked(problem, solution)
        with driver.signals.held():
            seconds = DEFAULT_SECONDS if time_limit is None else time_limit - driver.seconds
            bounds = bounds_of(
                problem if model is None else model.exact, point, float(tol), driver.must_stop, seconds
            )
    finally:
        driver.signals.pass_on([signal.SIGTERM])
    if model:
        bounds = of_model(model, bounds)
    if driver.interrupted and bounds.reason:
        bounds = Bounds(bounds.lower, bounds.upper, f"{INTERRUPTED}; {bounds.reason}")
    return bounds


def of_model(model: ModelView, bounds: Bounds) -> Bounds:
    """The bounds of a model's SDP with the model's sign and constant, and in its words."""
    reason = bounds.reason
    if reason and math.isinf(bounds.lower) != math.isinf(bounds.upper):
        lacking = "the model" if math.isinf(bounds.upper) else "its dual"
        reason = (
            f"one bound is missing, since no point of {lacking} was proved feasible. The other holds for "
            "CVXPY's conic form, whose rounding can decide the value of a model without an interior "
            f"(of that form: {reason})"
        )
    return Bounds(*model.bounds(bounds.lower, bounds.upper), reason)


def _solved(sdp: SDP, driver: Driver) -> Solution:
    """A solution by the method "auto", within its share of the time limit."""
    limit = None if driver.time_limit == math.inf else _SOLVE_SHARE * driver.time_limit
    solution = run_job(sdp, Options(method="auto", time_limit=limit)).solution
    if solution.status == "interrupted":
        driver.signals.caught.add(signal.SIGINT)
    return solution


def _checked(sdp: SDP, given: Any) -> Solution:
    """The solution in what was given, which must have the problem's shapes."""
    if isinstance(given, str | os.PathLike):
        given = solution_in(given, sdp)
    solution = given.solution if isinstance(given, Run) else given
    if not isinstance(solution, Solution):
        raise InputError(f"expected a Solution, a Run or a run's folder, not {type(given).__name__}")
    if np.ndim(solution.iterations):
        raise InputError("this Solution is a batch; verify one of its parts, as in solution[0]")
    expected = _shapes(sdp.C), np.shape(sdp.b)
    for source in (solution, solution.certificate):
        if (_shapes(source.X), np.shape(source.y)) != expected:
            raise InputError("the solution belongs to another problem: its X or y has other shapes")
    return jax.tree.map(np.asarray, solution)


def _shapes(matrix: Any) -> Any:
    return (matrix.layout, np.shape(matrix.flat)) if isinstance(matrix, BlockMatrix) else np.shape(matrix)
