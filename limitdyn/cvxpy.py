"""For CVXPY models: `problem.solve(solver=Solver())`, and `Layer`. It needs the cvxpy extra."""

import dataclasses
import inspect
import signal
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

try:
    from cvxpy import SolverError, settings

    from .formats.conic_interface import Interface, Refused
    from .layer import Layer, LayerResult
except ImportError as error:
    raise ImportError("limitdyn.cvxpy needs CVXPY: install limitdyn's cvxpy extra") from error

from .admm.solution import Solution
from .base.errors import InputError
from .base.status import MESSAGES
from .formats.conic import from_conic, to_conic, unsupported_cones, with_room
from .geometry.survey import Survey
from .presolve.step import DUAL
from .problem.blocks import Matrix
from .problem.sdp import SDP
from .runs.checkpoint import stored_method
from .runs.job import Options, run, run_job
from .runs.store import MAIN, Run
from .solving.options import CLOSE, method_for

__all__ = ["Layer", "LayerResult", "Solver"]

_OPTIONS = {*inspect.signature(run).parameters, "dtype"} - {"problem"}
_STATUSES = {
    "converged": settings.OPTIMAL,
    "primal_infeasible": settings.INFEASIBLE,
    "dual_infeasible": settings.UNBOUNDED,
    **dict.fromkeys(("max_iters", "time_limit", "interrupted"), settings.USER_LIMIT),
}


class _UnknownOption(InputError, TypeError):
    """An unknown keyword is a TypeError anywhere else."""


class _Unsolved(SolverError):
    def __init__(self, solution: Solution):
        super().__init__(
            f"limitdyn ended at r_max {solution.r_max:.1e} and r_local {solution.r_local:.1e}. "
            f"{MESSAGES[solution.status.name]} This error's `solution` holds it."
        )
        self.solution = solution

    def __reduce__(self) -> tuple:
        """A pool's worker sends its errors by pickle, which would call `__init__` with the message."""
        return type(self), (self.solution,)


class Solver(Interface):
    """limitdyn for CVXPY problems with linear, second-order and semidefinite constraints.

    Keywords, given here or to `problem.solve`, are those of `limitdyn.run`, and `dtype`. The method is
    "auto", or plain "admm" if one of them concerns only ADMM. The `Solution` is in
    `problem.solver_stats.extra_stats["solution"]`.
    """

    # The inherited `invert` looks its codes up here.
    STATUS_MAP: dict[Any, str] = {
        name: name
        for name in (*_STATUSES.values(), settings.OPTIMAL_INACCURATE, settings.INFEASIBLE_OR_UNBOUNDED)
    }

    def __init__(self, **options: Any):
        super().__init__()
        self.options = _checked(options)

    def __eq__(self, other: object) -> bool:
        """CVXPY forgets a problem's warm start when its solver changes."""
        if not isinstance(other, Solver) or self.options.keys() != other.options.keys():
            return False
        pairs = ((value, other.options[name]) for name, value in self.options.items())
        return all(a is b or (np.isscalar(a) and np.isscalar(b) and a == b) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(frozenset(self.options))

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: dict | None = None
    ) -> dict:
        given = {"progress": verbose, **self.options, **_checked(solver_opts)}
        if refusal := unsupported_cones(data):
            raise Refused(refusal)
        began, cache = time.perf_counter(), {} if solver_cache is None else solver_cache
        sdp = with_room(from_conic(data, given.pop("dtype", None)), data)
        ready, options = time.perf_counter(), _options(given)
        earlier = cache.pop(self.name(), None)
        # A checkpoint is tied to its start, so a stored run does not take one unasked.
        if warm_start and options.init is None and not options.out and _fits(earlier, sdp):
            options = dataclasses.replace(options, init=earlier)
        result = run_job(sdp, options)
        status, solution = _judged(sdp, options, result)
        if status in settings.SOLUTION_PRESENT:
            cache[self.name()] = solution
        ray = dataclasses.replace(solution, X=solution.certificate.X)
        point = sdp.variables(ray if status == settings.INFEASIBLE else solution)
        info = {
            "status_val": status,
            "iter": int(solution.iterations),
            "pobj": float(np.dot(data[settings.C], point.y)),
            "setup_time": 1e3 * (ready - began),
            "solve_time": 1e3 * (time.perf_counter() - ready),
        }
        multipliers = to_conic(point)
        if solution.status == "solved_on_face" and solution.r_max >= CLOSE:
            multipliers *= np.nan  # there may be none
        return {"x": point.y, "y": multipliers, "info": info, "solution": solution}


def _fits(earlier: Solution | None, sdp: SDP) -> bool:
    """Whether a cached solution has the problem's shape. That can change with a parameter's rank."""
    if earlier is None or earlier.y.shape != sdp.b.shape:
        return False
    return _shapes(earlier.X) == _shapes(sdp.C)


def _shapes(matrix: Matrix) -> tuple:
    return jax.tree.structure(matrix), [leaf.shape for leaf in jax.tree.leaves(matrix)]


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    options = {name: value for name, value in options.items() if name != "use_quad_obj"}
    for name in sorted(options.keys() - _OPTIONS):
        hint = (
            "the tolerance is tol"
            if name.startswith("eps")
            else f"the options are {', '.join(sorted(_OPTIONS))}"
        )
        raise _UnknownOption(f"limitdyn has no option {name!r}; {hint}")
    return options


def _options(given: dict[str, Any]) -> Options:
    """A run that is resumed keeps the method that began it."""
    resumed = given.get("resume") and given.get("out")
    stored = stored_method(Path(given["out"]).expanduser() / MAIN) if resumed else None
    method = stored or method_for(given)
    return Options(**{"method": method, **given}, passed_on=(signal.SIGINT, signal.SIGTERM))


def _judged(sdp: SDP, options: Options, result: Run) -> tuple[str, Solution]:
    """A ray along which the objective falls shows unboundedness only if some point is feasible."""
    status = _status(sdp, result)
    if status is None:
        raise _Unsolved(result.solution)
    if status != settings.UNBOUNDED:
        return status, result.solution
    left = options.time_limit and max(options.time_limit - result.report["seconds"], 1e-3)
    plain = dataclasses.replace(options, init=None, out=None, resume=False, overwrite=False, time_limit=left)
    search = run_job(sdp.replace(b=np.zeros(sdp.m)), plain)
    found = _status(sdp, search)
    if found == settings.INFEASIBLE:
        return settings.INFEASIBLE, search.solution
    feasible = found in (settings.OPTIMAL, settings.OPTIMAL_INACCURATE)
    return settings.UNBOUNDED if feasible else settings.INFEASIBLE_OR_UNBOUNDED, result.solution


def _status(sdp: SDP, result: Run) -> str | None:
    """CVXPY's word for the result of a run, if it has a true one."""
    report = result.report
    if report["face_side"]:
        return _status_on_face(sdp, report)
    if report["status"] != "no_progress":
        return _STATUSES.get(report["status"])
    # With data in physical units, rounding alone can hold r_max above the tolerance. Then r_local decides.
    if report["r_local"] < report["tol"]:
        return settings.OPTIMAL
    return settings.OPTIMAL_INACCURATE if report["r_max"] < CLOSE and report["r_local"] < CLOSE else None


def _status_on_face(sdp: SDP, report: Mapping[str, Any]) -> str | None:
    """The model's variables are the side of S. X tells of them only if they have an interior."""
    solved = report["status"] == "solved_on_face"
    if report["face_side"] == "S":
        return settings.OPTIMAL if solved else settings.INFEASIBLE
    if solved and max(report["r_max"], report["r_local"]) >= CLOSE:
        return None
    try:
        survey = Survey(sdp)
        if survey.side(DUAL).margin:
            return settings.OPTIMAL_INACCURATE if solved else settings.UNBOUNDED
    except InputError:  # too large, or in single precision
        pass
    return None
