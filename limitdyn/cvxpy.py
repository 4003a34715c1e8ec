"""For CVXPY models: `problem.solve(solver=Solver())`, and `Layer`. It needs the cvxpy extra."""

import dataclasses
import inspect
import os
import signal
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

try:
    from cvxpy import SolverError, settings

    from .formats.conic_interface import Interface, Refused
    from .layer import Layer, LayerResult
except ImportError as error:
    raise ImportError("limitdyn.cvxpy needs CVXPY: install limitdyn's cvxpy extra") from error

from .admm.convergence import SLACK
from .admm.solution import Solution
from .base.errors import InputError, InputWarning
from .base.status import MESSAGES
from .formats.conic import to_conic, unsupported_cones, warn_of_undetermined
from .formats.conic_cones import Cones
from .formats.translation import Translation
from .geometry.survey import Survey
from .presolve.equilibration import Equilibration
from .presolve.step import DUAL
from .problem.sdp import SDP
from .runs.checkpoint import is_checkpoint_of, stored_method
from .runs.job import Options, run, run_job
from .runs.store import MAIN, Run, claimed, save_run
from .solving.options import CLOSE, method_for
from .solving.units import Trial, in_best_units, restored, start_in

__all__ = ["Layer", "LayerResult", "Solver"]

_OPTIONS = {*inspect.signature(run).parameters, "dtype"} - {"problem"}
_STATUSES = {
    "converged": settings.OPTIMAL,
    "primal_infeasible": settings.INFEASIBLE,
    "dual_infeasible": settings.UNBOUNDED,
    **dict.fromkeys(("max_iters", "time_limit", "interrupted"), settings.USER_LIMIT),
}


class _UnknownOption(InputError, TypeError):
    """An unknown keyword. It is also a TypeError, as it would be anywhere else."""


class _Unsolved(SolverError):
    """A run ended with a status for which CVXPY has no true word. The error carries its `solution`."""

    def __init__(self, solution: Solution):
        super().__init__(
            f"limitdyn ended at r_max {solution.r_max:.1e} and r_local {solution.r_local:.1e}. "
            f"{MESSAGES[solution.status.name]} This error's `solution` holds it."
        )
        self.solution = solution

    def __reduce__(self) -> tuple:
        """Pickle by the solution.

        A pool's worker pickles its errors, and the default would pass the message.
        """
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
        """Whether two solvers have the same options. CVXPY forgets a warm start when the solver changes."""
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
        began = time.perf_counter()
        cache = {} if solver_cache is None else solver_cache
        dtype = given.pop("dtype", None)
        options = _options(given)
        translation = _translated(data, dtype, options)
        warn_of_undetermined(data, translation.solved)
        ready = time.perf_counter()
        earlier = cache.pop(self.name(), None)
        # A checkpoint is tied to its start, so a stored run does not take one unasked.
        if warm_start and options.init is None and not options.out and _fits(earlier, translation.stated):
            options = dataclasses.replace(options, init=earlier)
        answer = _answer(translation, options)
        if answer.status in settings.SOLUTION_PRESENT:
            cache[self.name()] = answer.solution
        if not translation.cones.rotated and answer.status != settings.USER_LIMIT:
            answer = _confirmed(answer, data, dtype, _unstored(options, ready))
        if answer.doubt and answer.status in settings.SOLUTION_PRESENT:
            warnings.warn(answer.doubt, InputWarning, stacklevel=2)
        info = {
            "status_val": answer.status,
            "iter": int(answer.solution.iterations),
            "pobj": float(np.dot(data[settings.C], answer.primal)),
            "setup_time": 1e3 * (ready - began),
            "solve_time": 1e3 * (time.perf_counter() - ready),
        }
        return {"x": answer.primal, "y": answer.dual, "info": info, "solution": answer.solution}


class _Answer(NamedTuple):
    """A run's outcome in CVXPY's terms: its status, and its primal and dual variables."""

    status: str
    primal: Float[np.ndarray, " columns"]
    dual: Float[np.ndarray, " rows"]
    solution: Solution
    doubt: str | None


def _translated(data: dict, dtype: Any, options: Options) -> Translation:
    """The translation to run. It is as written for plain ADMM, and for a checkpoint or start of that SDP."""
    if options.method == "admm":
        return Translation.as_written(data, dtype)
    balanced = Translation.balanced(data, dtype)
    checkpoint = Path(options.out).expanduser() / MAIN if options.resume and options.out else None
    foreign = options.init is not None and not _fits(options.init, balanced.stated)
    if not (balanced.cones.rotated and (checkpoint or foreign)):
        return balanced
    written = Translation.as_written(data, dtype)
    return written if foreign or (checkpoint and is_checkpoint_of(checkpoint, written.solved)) else balanced


def _answer(translation: Translation, options: Options) -> _Answer:
    """The outcome of a run in the translation's units, or of one more in units that its solution suggests."""
    stated = translation.stated
    began = time.perf_counter()

    def tried(units: Equilibration | None, sdp: SDP, options: Options) -> Trial:
        result = run_job(sdp, options)
        return Trial(units, restored(units, result.solution), (sdp, result))

    def again(units: Equilibration | None, **changes: Any) -> Trial:
        return tried(
            units, translation.in_units(units), dataclasses.replace(_unstored(options, began), **changes)
        )

    start = start_in(translation.units, stated, options.init)
    trial = tried(translation.units, translation.solved, dataclasses.replace(options, init=start))
    if options.method != "admm":
        trial = in_best_units(
            stated,
            lambda sdp, y: translation.fit(sdp, y),  # which most models never need
            trial,
            again,
            options.tol,
            has_squares=bool(translation.cones.rotated),
        )
    solved, result = trial.source
    if trial.solution is not result.solution and options.out:
        _store(result.report, trial.solution, stated, options.out)
    try:
        status, solution = _judged(solved, options, result)
    except _Unsolved:
        raise _Unsolved(trial.solution) from None
    solution = trial.solution if solution is result.solution else restored(trial.units, solution)
    ray = dataclasses.replace(solution, X=solution.certificate.X)
    point = stated.variables(ray if status == settings.INFEASIBLE else solution)
    multipliers = to_conic(point, translation.cones)
    if solution.status == "solved_on_face" and solution.r_max >= CLOSE:
        multipliers *= np.nan  # there may be none
    return _Answer(status, point.y, multipliers, solution, result.report["doubt"])


def _store(report: Mapping[str, Any], solution: Solution, stated: SDP, out: str | os.PathLike) -> None:
    """Replace the stored results of a rescaled run by those in the model's units."""
    objective = report["objective"] and float(solution.objective)
    variables = None if solution.status == "not_finite" else stated.variables(solution)
    with claimed(out, resume=True, overwrite=False) as folder:
        assert folder
        save_run(
            Run(solution, {**report, "objective": objective}, variables=variables), folder, stated.layout
        )


def _unstored(options: Options, began: float) -> Options:
    """The options of a further run from cold, in the time that is left."""
    left = options.time_limit and max(options.time_limit - (time.perf_counter() - began), 1e-3)
    return dataclasses.replace(options, init=None, out=None, resume=False, overwrite=False, time_limit=left)


def _confirmed(answer: _Answer, data: dict, dtype: Any, options: Options) -> _Answer:
    """The answer to a model as written, unless it has badly scaled squares and their own units refute it."""
    if not Cones.with_rotated(data).rotated or (balanced := Translation.balanced(data, dtype)).units is None:
        return answer
    kept = {name: getattr(options, name) for name in ("tol", "time_limit", "passed_on")}
    second = _answer(balanced, Options(method="auto", **kept))
    if not {answer.status, second.status} <= {settings.OPTIMAL, settings.OPTIMAL_INACCURATE}:
        return answer if answer.status == second.status else second
    first_value, second_value = (np.dot(data[settings.C], each.primal) for each in (answer, second))
    size = max(abs(second_value), float(balanced.units.primal * balanced.units.dual))
    allowed = max(CLOSE, SLACK * (options.tol or 0)) * size
    return answer if abs(first_value - second_value) <= allowed else second


def _fits(start: Any, sdp: SDP) -> bool:
    """Whether a start has the problem's shape. That can change with a parameter's rank."""
    if start is None or (isinstance(start, Solution) and start.y.shape != sdp.b.shape):
        return False
    try:
        sdp.flatten(start.X if isinstance(start, Solution) else start, "init")
    except InputError:
        return False
    return True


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
    """The options of a run from the given keywords. A run that is resumed keeps the method that began it."""
    resumed = given.get("resume") and given.get("out")
    stored = stored_method(Path(given["out"]).expanduser() / MAIN) if resumed else None
    method = stored or method_for(given)
    return Options(**{"method": method, **given}, passed_on=(signal.SIGINT, signal.SIGTERM))


def _judged(sdp: SDP, options: Options, result: Run) -> tuple[str, Solution]:
    """CVXPY's status for a run, and the solution behind it. It raises `_Unsolved` if there is none.

    A ray along which the objective falls shows unboundedness only if some point is feasible, so a second run
    looks for one.
    """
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
    """CVXPY's word for a run that ended on a face, if it has a true one.

    The model's variables are the side of S. X tells of them only if they have an interior.
    """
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
