"""Interior-point solvers on a file. In CSDP and SDPA, y is our −y, and the first matrix is our S."""

import math
import re
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.io
import scipy.sparse as sp

import limitdyn as ld

from .audit import TARGET, Audit, audit, residual
from .fresh import Process, launch

_FILE = "problem.dat-s"
_RESOLUTION = 1e-3  # seconds, of the difference between two processes
# SDPA's defaults in its order, but with no bounds on the objective, and with every digit printed.
_SDPA = (100, TARGET, 100, 2, -1e30, 1e30, 0.1, 0.2, 0.9, TARGET, *["%+.16e"] * 4)


class Result(NamedTuple):
    seconds: float = math.nan
    audit: Audit = Audit(math.nan, math.nan)
    megabytes: float = math.nan


def _run(folder: str, limit: float, program: str, *arguments: Any) -> Process:
    if not shutil.which(program):
        raise ld.InputError(f"this case needs {program}; on Debian, install coinor-csdp and sdpa")
    return launch([program, *arguments], limit, folder)


def _written(source: str, folder: str) -> ld.SDP:
    """The problem as the peers see it, once it is in `folder` in SDPA's format. Free variables are split."""
    ld.write_sdpa(ld.load(source, factor=False), Path(folder, _FILE))
    return ld.load(Path(folder, _FILE), factor=False)


def csdp(source: str, limit: float, whole: bool = False) -> Result:
    """CSDP's result at the target, or at its tighter defaults if it claims that and misses.

    Its reading and writing count only in the `whole` time.
    """
    with tempfile.TemporaryDirectory() as folder:
        sdp = _written(source, folder)

        def run(**parameters: float) -> Process:
            Path(folder, "param.csdp").write_text("".join(f"{k}={v}\n" for k, v in parameters.items()))
            return _run(folder, limit, "csdp", _FILE, "solution")

        idle = 0 if whole else run(maxiter=0).seconds
        for parameters in (dict.fromkeys(("axtol", "atytol", "objtol"), TARGET), {}):
            process = run(**parameters)
            if process.seconds >= limit:
                return Result()
            found = _csdp_audit(sdp, Path(folder, "solution"))
            if found.reaches(TARGET) or not process.succeeded:
                break
    return Result(max(process.seconds - idle, _RESOLUTION), found, process.megabytes)


def _csdp_audit(sdp: ld.SDP, solution: Path) -> Audit:
    first, *lines = solution.read_text().splitlines()
    entries = np.loadtxt(lines, ndmin=2)
    matrix, block, row, column = (entries[:, :4].astype(int) - 1).T
    S, X = pair = np.zeros((2, sdp.layout.size))
    pair[matrix, sdp.layout.position(block, row, column)] = entries[:, 4]
    pair[matrix, sdp.layout.position(block, column, row)] = entries[:, 4]
    return audit(sdp, X, -np.array(first.split(), float), S)


def sdpa(source: str, limit: float) -> Result:
    """SDPA's result, timed by its own clock, which counts reading but not writing."""
    with tempfile.TemporaryDirectory() as folder:
        sdp = _written(source, folder)
        Path(folder, "param.sdpa").write_text("".join(f"{value} setting\n" for value in _SDPA))
        process = _run(folder, limit, "sdpa", "-ds", _FILE, "-o", "solution", "-p", "param.sdpa")
        if not process.succeeded:
            return Result()
        point, _, times = Path(folder, "solution").read_text().partition("xVec")[2].partition("main loop")
    y, matrices = np.split(np.array(re.findall(r"[+-]\d\.\d+e[+-]\d+", point), float), [sdp.m])
    S, X = pair = np.zeros((2, sdp.layout.size))
    pair[:, sdp.layout.from_listed(np.arange(sdp.layout.size))] = matrices.reshape(2, -1)
    seconds = float(times.partition("total time =")[2].split()[0])
    return Result(seconds, audit(sdp, X, -y, S), process.megabytes)


def second_order(path: str, limit: float) -> Result:
    """Clarabel on a SeDuMi file of non-negative and second-order cones, which it takes as they are."""
    began = time.perf_counter()
    file = scipy.io.loadmat(path, simplify_cells=True)
    A = sp.csr_array(file["A"], dtype=float)
    b, c = (sp.coo_array(file[key]).toarray() for key in "bc")
    b = b.ravel().astype(float)
    c = c.ravel().astype(float)
    linear = int(file["K"]["l"])
    sizes = np.atleast_1d(file["K"]["q"]).tolist()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = limit
    cones = [clarabel.NonnegativeConeT(linear), *map(clarabel.SecondOrderConeT, sizes)]
    no_squares = sp.csc_matrix((len(b), len(b)))
    answer = clarabel.DefaultSolver(no_squares, -b, sp.csc_matrix(A.T), c, cones, settings).solve()
    seconds = time.perf_counter() - began
    X, y, S = map(np.array, (answer.z, answer.x, answer.s))
    starts = np.cumsum([1] * linear + sizes)[:-1]
    parts = [part for vector in (X, S) for part in np.split(vector, starts)]
    outside = max((np.linalg.norm(part[1:]) - part[0]) / (np.linalg.norm(part) or 1) for part in parts)
    return Result(seconds, Audit(residual(A, b, c, X, y, S), max(0, outside)))
