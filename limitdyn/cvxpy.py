"""A CVXPY solver: `problem.solve(solver=limitdyn.cvxpy.Solver())`. It needs the cvxpy extra."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

try:
    from cvxpy import settings
    from cvxpy.reductions.solvers.conic_solvers.scs_conif import SCS
except ImportError as error:
    raise ImportError("limitdyn.cvxpy needs CVXPY: install limitdyn's cvxpy extra") from error

from .formats.conic import from_conic, to_conic
from .runs.checkpoint import stored_method
from .runs.job import run
from .runs.store import MAIN

__all__ = ["Solver"]

# SCS's codes, which the inherited `invert` reads.
_SOLVED, _INACCURATE, _UNBOUNDED, _INFEASIBLE, _FAILED = 1, 2, -1, -2, -4
_CODES = {"converged": _SOLVED, "primal_infeasible": _INFEASIBLE, "dual_infeasible": _UNBOUNDED}
_INACCURATE_BELOW = 1e-3  # r_max and r_local; a run that ends above it has failed
_ADMM_OPTIONS = {"sigma", "accelerate", "scale", "projection", "stride"}


class Solver(SCS):
    """limitdyn for CVXPY problems with linear and semidefinite constraints.

    Keywords, given here or to `problem.solve`, are those of `limitdyn.run`. The method is "auto", or plain
    "admm" if one of them concerns only ADMM. The `Solution` is in
    `problem.solver_stats.extra_stats["solution"]`. The class borrows the SCS interface's conic form, which
    CVXPY keeps right across its own versions; SCS itself is not run.
    """

    SUPPORTED_CONSTRAINTS = [
        cone
        for cone in SCS.SUPPORTED_CONSTRAINTS
        if "PSD" in cone.__name__ or cone.__name__ in ("Zero", "NonNeg")
    ]

    def __init__(self, **options: Any):
        super().__init__()
        self.options = options

    def name(self) -> str:
        return "LIMITDYN"

    def supports_quad_obj(self) -> bool:
        return False

    def cite(self, data: Any) -> str:
        return ""

    def solve_via_data(
        self, data: dict, warm_start: bool, verbose: bool, solver_opts: dict, solver_cache: Any = None
    ) -> dict:
        options = {"progress": verbose, **self.options, **solver_opts}
        options.pop("use_quad_obj", None)
        began = time.perf_counter()
        sdp = from_conic(data, options.pop("dtype", None))
        ready = time.perf_counter()
        result = run(sdp, **{"method": _default_method(options), **options})
        solution, code = result.solution, _code_of(result.report)
        info = {
            "status_val": code,
            "iter": int(solution.iterations),
            "pobj": float(np.dot(data[settings.C], solution.y)),
            "setup_time": 1e3 * (ready - began),
            "solve_time": 1e3 * (time.perf_counter() - ready),
        }
        duals = to_conic(sdp.layout, solution.certificate.X if code == _INFEASIBLE else solution.X)
        return {"x": solution.y, "y": duals, "info": info, "solution": solution}


def _code_of(report: Mapping[str, Any]) -> int:
    # With data in physical units, rounding alone can hold r_max above the tolerance. Then r_local decides.
    if report["status"] == "no_progress" and report["r_local"] < report["tol"]:
        return _SOLVED
    close = report["r_max"] < _INACCURATE_BELOW and report["r_local"] < _INACCURATE_BELOW
    return _CODES.get(report["status"], _INACCURATE if close else _FAILED)


def _default_method(options: dict[str, Any]) -> str:
    """A run that is resumed keeps the method that began it."""
    resumed = options.get("resume") and options.get("out")
    stored = stored_method(Path(options["out"]).expanduser() / MAIN) if resumed else None
    return stored or ("admm" if options.keys() & _ADMM_OPTIONS else "auto")
